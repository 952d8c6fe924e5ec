"""The restricted likelihood, exact or by Vecchia's approximation, with prediction errors."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...core.geometry import KDTree
from ...core.linalg import custom_jvp, diagonal, divide
from ...core.runtime import map_blocks
from .._points import FieldSurvey, Points
from ..covariance import AbstractCovariance
from ._kriging import Share, invert, jitter, krige_first, precision_on, with_diagonal

Columns = Float[Array, "reading column"]

MOST_EXACT = 3000  # the most values fitted exactly: their inverse takes a second and 72 MB
NEIGHBOURS = 30  # in Vecchia's approximation
BLOCKS = 4096  # the sample of Vecchia's terms, which is enough for a few dozen parameters
_WHOLE_SHARE = 1 / 8  # the share of that sample that is spent near the start of the ordering
_LEAST_EACH = 10  # the fewest neighbours from each of several variables


class LikelihoodSums(NamedTuple):
    """The statistics that the likelihood needs, for some columns Z under a covariance K.

    Each scored reading is also predicted from others, and `precision` is that of its error.
    """

    gram: Float[Array, "column column"]  # Z′K⁻¹Z
    logdet: Float[Array, ""]
    scaled: Float[Array, "scored column"]  # the errors of those predictions, times the precision
    precision: Float[Array, " scored"]


class TrendEstimate(NamedTuple):
    """The generalised least squares fit of a trend, whose terms are the last columns of Z."""

    coefficients: Float[Array, "term value"]
    covariance: Float[Array, "term term"]
    squares: Float[Array, " value"]  # of the residuals
    logdet: Float[Array, ""]  # of K and of the terms' information, as in the restricted likelihood

    @staticmethod
    def of(sums: LikelihoodSums, ridge: Float[Array, " term"]) -> "TrendEstimate":
        """The fit from `sums`, where `ridge` is each coefficient's prior precision."""
        first = len(sums.gram) - len(ridge)
        covariance, logdet = invert(with_diagonal(sums.gram[first:, first:], ridge))
        moments = sums.gram[first:, :first]
        coefficients = covariance @ moments
        squares = diagonal(sums.gram)[:first] - jnp.sum(moments * coefficients, axis=0)
        return TrendEstimate(coefficients, covariance, squares, sums.logdet + logdet)

    def withheld(
        self, sums: LikelihoodSums
    ) -> tuple[Float[Array, "scored value"], Float[Array, " scored"]]:
        """Each scored reading's prediction error and variance, with the trend fitted without it."""
        values, terms = jnp.split(sums.scaled, [len(self.squares)], axis=1)
        variance = divide(1, sums.precision - jnp.sum(terms @ self.covariance * terms, axis=1))
        return (values - terms @ self.coefficients) * variance[:, None], variance


class AbstractLikelihood(eqx.Module):
    """A method of computing `LikelihoodSums`.

    `scored` indexes the readings that it predicts, and `real` is False for those that are padding.
    """

    scored: Int[Array, " scored"]
    real: Bool[Array, " scored"]

    @abc.abstractmethod
    def sums(
        self,
        covariance: AbstractCovariance,
        survey: FieldSurvey,
        values: Columns,
        used: Bool[Array, " scored"],
        share: Share | None = None,
    ) -> LikelihoodSums:
        """The sums of `values` and the trend over the `used` readings; `share` is the jitter."""


class ExactLikelihood(AbstractLikelihood):
    """The exact likelihood, by one factorisation. Each reading is predicted from all the others."""

    def sums(
        self,
        covariance: AbstractCovariance,
        survey: FieldSurvey,
        values: Columns,
        used: Bool[Array, " scored"],
        share: Share | None = None,
    ) -> LikelihoodSums:
        """The sums, from the inverse of the `used` readings' covariance matrix."""
        columns = jnp.concatenate([values, survey.trend], axis=1)
        matrix = among(covariance, survey.points, survey.noise)
        share = jitter(jnp.sum(used), matrix) if share is None else share
        return exact_sums(with_diagonal(matrix, share * diagonal(matrix)), columns, used)[0]


@custom_jvp
def exact_sums(
    matrix: Array, columns: Array, used: Array
) -> tuple[LikelihoodSums, Float[Array, "reading reading"]]:
    inverse, logdet = precision_on(matrix, used, 0.0)
    scaled = inverse @ columns
    return LikelihoodSums(columns.T @ scaled, logdet, scaled, diagonal(inverse)), inverse


@exact_sums.defjvp
def _exact_sums_jvp(primals: tuple, tangents: tuple) -> tuple:
    # With Q = K⁻¹, dQ = −Q dK Q. The likelihood's gradient then needs no further n³ operations.
    (sums, inverse), (d_matrix, d_columns, _) = exact_sums(*primals), tangents
    moved, d_inverse = d_matrix @ sums.scaled, -inverse @ d_matrix @ inverse
    d_gram = d_columns.T @ sums.scaled + sums.scaled.T @ (d_columns - moved)
    d_scaled = inverse @ (d_columns - moved)
    change = LikelihoodSums(d_gram, jnp.sum(inverse * d_matrix), d_scaled, diagonal(d_inverse))
    return (sums, inverse), (change, d_inverse)


class VecchiaLikelihood(AbstractLikelihood):
    """Vecchia's approximation, which predicts each reading from its nearest predecessors.

    The readings are in a maximin ordering. A block is one reading with those neighbours.
    """

    near: Int[Array, "scored near"]
    found: Bool[Array, "scored near"]

    @staticmethod
    def of(
        trees: KDTree,
        position: Float[Array, "point axis"],
        neighbours: int,
        most: int | None = None,
        key: PRNGKeyArray | None = None,
    ) -> "VecchiaLikelihood":
        """The blocks of all the readings, or a sample of `most` that covers all scales alike.

        `trees` has a tree for each variable, over the points at each `position`.
        """
        variables, leaves, _ = trees.members.shape
        by_rank = trees.rank(jnp.arange(leaves))
        members, real = (x[:, by_rank, 0].T.ravel() for x in (trees.members, trees.real))
        total, count = len(position) * variables, jnp.sum(real)
        turn = jnp.arange(total) if most is None or total <= most else _sample(count, most, key)
        slot = jnp.nonzero(real, size=total)[0][turn]
        rank, variable = jnp.divmod(slot, variables)
        each, indices = neighbours_each(neighbours, variables), jnp.arange(variables)

        def search(point: Array, rank: Array, variable: Array) -> tuple[Array, Array]:
            before = jax.vmap(lambda tree, rank: tree.nearest_before(position[point], rank, each))
            near, found = before(trees, rank + (indices < variable))
            return (near * variables + indices[:, None]).ravel(), found.ravel()

        size = 8 * each * variables * (trees.depth + 1) ** 2
        near, found = map_blocks(
            jax.vmap(search), members[slot], rank, variable, entries_per_row=size
        )
        return VecchiaLikelihood(members[slot] * variables + variable, turn < count, near, found)

    def sums(
        self,
        covariance: AbstractCovariance,
        survey: FieldSurvey,
        values: Columns,
        used: Bool[Array, " scored"],
        share: Share | None = None,
    ) -> LikelihoodSums:
        """The sums over the `used` blocks. Readings that are not `used` are still predicted."""
        columns = jnp.concatenate([values, survey.trend], axis=1)
        weights, variance = self.weights(covariance, survey, share)
        errors = columns[self.scored] - jnp.sum(weights[..., None] * columns[self.near], axis=1)
        scaled = errors / variance[:, None]
        logdet = jnp.sum(jnp.where(used, jnp.log(variance), 0))
        return LikelihoodSums((used[:, None] * errors).T @ scaled, logdet, scaled, 1 / variance)

    def weights(
        self, covariance: AbstractCovariance, survey: FieldSurvey, share: Share | None = None
    ) -> tuple[Float[Array, "scored near"], Float[Array, " scored"]]:
        """Each reading's simple kriging from its neighbours: the weights, and the variance."""

        def one(block: Array, found: Array) -> tuple[Array, Array]:
            joint = among(covariance, survey.points.subset(block), survey.noise[block])
            return krige_first(joint, found, joint[:, :0], share)

        blocks = jnp.column_stack([self.scored, self.near])
        size = ENTRIES_EACH * blocks.shape[1] ** 2
        return map_blocks(jax.vmap(one), blocks, self.found, entries_per_row=size)


ENTRIES_EACH = 32  # working memory per entry of a block, set so that blocks stay in the cache


def among(
    covariance: AbstractCovariance, points: Points, noise: Float[Array, " reading"]
) -> Float[Array, "reading reading"]:
    """The covariance matrix of some readings."""
    return with_diagonal(covariance._between(points, points), noise)


def forest(position: Float[Array, "point axis"], seen: Bool[Array, " reading"]) -> KDTree:
    """A k-d tree for each variable, so that a rarely measured one still supplies neighbours."""
    return jax.vmap(lambda present: KDTree(position, present, 1), 1)(
        seen.reshape(len(position), -1)
    )


def neighbours_each(neighbours: int, variables: int) -> int:
    """The number of neighbours to take from each variable, for about `neighbours` in all."""
    return max(-(-neighbours // variables), min(neighbours, _LEAST_EACH))


def _sample(count: Int[Array, ""], most: int, key: PRNGKeyArray | None) -> Int[Array, " scored"]:
    """`most` distinct indices into an ordering of `count`, about equally many at each scale.

    Each block's term is a true conditional likelihood, so any choice of blocks gives unbiased
    estimating equations. Nearly all blocks are at the finest scale, so a uniform sample would miss
    the few coarse ones, which determine predictions in wide gaps.
    """
    step, spare = jnp.arange(most), jnp.maximum(count - most, 0)
    offset = 0.5 if key is None else jax.random.uniform(key, (most,), jnp.float32)
    rate = jnp.log1p(spare / (_WHOLE_SHARE * most))
    skipped = _WHOLE_SHARE * most * jnp.expm1(rate * (step + offset) / most)
    return step + jnp.minimum(skipped.astype(step.dtype), spare)


def log_density(
    sums: LikelihoodSums, survey: FieldSurvey, live: Bool[Array, " term"], restricted: bool
) -> Float[Array, ""]:
    """The first column's log likelihood. Terms of the trend that are not `live` must be zero.

    The `restricted` one is the density of orthonormal contrasts, which does not depend on the
    trend's coefficients. The other is the density of the values, at the likeliest coefficients.
    """
    trend = survey.seen[:, None] * survey.trend
    ridge, freedom = (~live).astype(trend.dtype), jnp.sum(survey.seen) - jnp.sum(live)
    fit, plain = TrendEstimate.of(sums, ridge), invert(with_diagonal(trend.T @ trend, ridge))[1]
    count, logdet = (
        (freedom, fit.logdet - plain) if restricted else (jnp.sum(survey.seen), sums.logdet)
    )
    return -(count.astype(trend.dtype) * math.log(2 * math.pi) + logdet + fit.squares[0]) / 2
