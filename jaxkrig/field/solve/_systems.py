"""Kriging from all the readings, or from some near and far ones."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...core.geometry import KDTree
from ...core.linalg import diagonal, divide, epsilon
from ...core.runtime import map_blocks, only_if
from .._points import FieldSurvey, Points
from ..covariance import AbstractCovariance
from ._kriging import Kriging, jitter, krige_first, precision_on, sites_around
from ._likelihood import (
    ENTRIES_EACH,
    Columns,
    TrendEstimate,
    VecchiaLikelihood,
    among,
    forest,
    neighbours_each,
)

_TREND_BLOCKS, _TREND_NEIGHBOURS = 8192, 20


class Kriged(NamedTuple):
    """Some columns of values at some targets."""

    values: Float[Array, "target column"]
    variance: Float[Array, " target"]
    bias: Float[Array, "target term"]  # what the weights miss of each term of the trend


class AbstractSystem(eqx.Module):
    """The kriging equations of a survey, with the `coefficients` of its trend."""

    survey: FieldSurvey
    coefficients: Float[Array, " term"]
    doubt: Float[Array, "term term"]  # their errors' covariance, which a `bias` passes on

    @abc.abstractmethod
    def krige(
        self,
        covariance: AbstractCovariance,
        columns: Columns,
        targets: Points,
        trend: Float[Array, "target term"],
    ) -> Kriged:
        """Krige the `columns` to `targets`, whose terms are `trend`."""

    @abc.abstractmethod
    def from_others(
        self, covariance: AbstractCovariance, columns: Columns, index: Int[Array, " target"]
    ) -> Kriged:
        """Krige some of the survey's own readings, seen or not, each from all but itself."""

    @abc.abstractmethod
    def error_covariance(
        self,
        covariance: AbstractCovariance,
        targets: Points,
        trend: Float[Array, "target term"],
        around: int,
    ) -> Float[Array, "target target"]:
        """The covariance of the errors at `targets`, from all readings or so many `around`."""

    @abc.abstractmethod
    def estimate(self, kriged: Kriged) -> Float[Array, " target"]:
        """The estimates, from the survey's own values kriged as the first column."""


class ExactSystem(AbstractSystem):
    """Exact kriging."""

    kriging: Kriging

    @staticmethod
    def of(
        covariance: AbstractCovariance,
        survey: FieldSurvey,
        values: Float[Array, " reading"],
        ridge: Float[Array, " term"],
        learned: bool,
    ) -> "ExactSystem":
        """A `learned` covariance keeps the jitter that it had. Another has it only if in need."""
        matrix, seen = among(covariance, survey.points, survey.noise), survey.seen
        parts = precision_on(matrix, seen, None if learned else 0.0)
        if not learned:
            regular = diagonal(parts[0]) * diagonal(matrix) * jitter(jnp.sum(seen), matrix) < 1
            guarded = only_if(~regular, lambda: precision_on(matrix, seen), parts)
            parts = jax.tree.map(lambda a, b: jnp.where(jnp.all(regular), a, b), parts, guarded)
        inverse, logdet = parts
        kriging = Kriging.universal(inverse, logdet, survey.trend, ridge)
        return ExactSystem(
            survey, values @ kriging.trend_weights, jnp.diag(divide(learned, ridge)), kriging
        )

    def krige(
        self,
        covariance: AbstractCovariance,
        columns: Columns,
        targets: Points,
        trend: Float[Array, "target term"],
    ) -> Kriged:
        """See `AbstractSystem`."""

        def block(index: Int[Array, " some"]) -> Kriged:
            own, terms = targets.subset(index), trend[index]
            weights, removed = self.kriging.solve(
                covariance._between(self.survey.points, own), terms.T
            )
            variance = jnp.maximum(covariance._variance(own) - removed, 0)
            return Kriged(weights.T @ columns, variance, terms - weights.T @ self.survey.trend)

        return map_blocks(block, jnp.arange(len(trend)), entries_per_row=2 * len(columns))

    def from_others(
        self, covariance: AbstractCovariance, columns: Columns, index: Int[Array, " target"]
    ) -> Kriged:
        """See `AbstractSystem`. A row of the contrast, over its diagonal entry, gives the error."""
        points, seen, trend, _ = self.survey
        gaps = self.krige(covariance, columns, points.subset(index), trend[index])
        variance = divide(1, diagonal(self.kriging.contrast))[index]
        values = columns[index] - variance[:, None] * (self.kriging.contrast @ columns)[index]
        values = jnp.where(seen[index, None], values, gaps.values)
        return Kriged(values, jnp.where(seen[index], variance, gaps.variance), gaps.bias)

    def error_covariance(
        self,
        covariance: AbstractCovariance,
        targets: Points,
        trend: Float[Array, "target term"],
        around: int,
    ) -> Float[Array, "target target"]:
        """See `AbstractSystem`."""
        cross = covariance._between(self.survey.points, targets)
        return covariance._between(targets, targets) - self.kriging.explained(cross, trend.T)

    def estimate(self, kriged: Kriged) -> Float[Array, " target"]:
        """See `AbstractSystem`. The weights have estimated the trend already."""
        return kriged.values[:, 0]


class NeighbourSystem(AbstractSystem):
    """Kriging from `near` neighbours and `far` ones, with local means and the survey's slopes."""

    trees: KDTree  # over the variable
    near: int = eqx.field(static=True)
    far: int = eqx.field(static=True)
    constants: int = eqx.field(static=True)

    @staticmethod
    def of(
        covariance: AbstractCovariance,
        survey: FieldSurvey,
        values: Float[Array, " reading"],
        ridge: Float[Array, " term"],
        constants: int,
        neighbours: tuple[int, int],
    ) -> "NeighbourSystem":
        """Neighbours are the nearest as the covariance measures distance."""
        variables, scaled = covariance._variables, covariance._geometry(survey.points)
        trees, slopes, doubt = forest(scaled, survey.seen), 0 * ridge, jnp.diag(0 * ridge)
        if len(ridge) > constants:
            blocks = VecchiaLikelihood.of(trees, scaled, _TREND_NEIGHBOURS, _TREND_BLOCKS)
            trend = TrendEstimate.of(
                blocks.sums(covariance, survey, values[:, None], blocks.real), ridge
            )
            slopes, doubt = trend.coefficients[:, 0], trend.covariance
        near, far = (neighbours_each(count, variables) for count in neighbours)
        return NeighbourSystem(survey, slopes, doubt, trees, near, far, constants)

    def krige(
        self,
        covariance: AbstractCovariance,
        columns: Columns,
        targets: Points,
        trend: Float[Array, "target term"],
    ) -> Kriged:
        """See `AbstractSystem`."""
        return self._krige(
            covariance, columns, targets, trend, jnp.zeros_like(targets.position[:, 0]), self.near
        )

    def from_others(
        self, covariance: AbstractCovariance, columns: Columns, index: Int[Array, " target"]
    ) -> Kriged:
        """See `AbstractSystem`. The trend's coefficients stay as they are."""
        points, _, trend, noise = self.survey
        targets = points.subset(index)
        return self._krige(covariance, columns, targets, trend[index], noise[index], self.near + 1)

    def error_covariance(
        self,
        covariance: AbstractCovariance,
        targets: Points,
        trend: Float[Array, "target term"],
        around: int,
    ) -> Float[Array, "target target"]:
        """See `AbstractSystem`. The slopes keep the doubt that the whole survey leaves."""
        scaled = covariance._scaled(targets.position - self.survey.points.position[0])
        variables = len(self.trees.members)
        near, real = map_blocks(
            jax.vmap(lambda at: self._neighbours(at, self.near)),
            scaled[::variables],
            entries_per_row=ENTRIES_EACH * variables * self.near**2,
        )
        near, real = (x.swapaxes(1, 2).reshape(len(x), -1) for x in (near, real))
        chosen, kept = sites_around(near, real, min(around, len(self.survey.seen)))
        local = jax.tree.map(lambda x: x[chosen], self.survey)._replace(seen=kept)
        ridge = divide(1, diagonal(self.doubt)).at[: self.constants].set(0)
        whole = ExactSystem.of(covariance, local, 0 * local.noise, ridge, True)
        return whole.error_covariance(covariance, targets, trend, around)

    def estimate(self, kriged: Kriged) -> Float[Array, " target"]:
        """See `AbstractSystem`."""
        return kriged.values[:, 0] + kriged.bias @ self.coefficients

    def _neighbours(
        self, scaled: Float[Array, " axis"], near: int
    ) -> tuple[Int[Array, "variable each"], Bool[Array, "variable each"]]:
        """The readings around a position, and which of them are real."""
        rows, found = jax.vmap(lambda tree: tree.near_and_far(scaled, near, self.far))(self.trees)
        return rows * len(rows) + jnp.arange(len(rows))[:, None], found

    def _krige(
        self,
        covariance: AbstractCovariance,
        columns: Columns,
        targets: Points,
        trend: Float[Array, "target term"],
        noise: Float[Array, " target"],
        near: int,
    ) -> Kriged:
        survey, variables = self.survey, len(self.trees.members)
        scaled = covariance._scaled(targets.position - survey.points.position[0])

        def one(index: Int[Array, ""]) -> Kriged:
            target = targets.subset(index[None])
            own, found = map(jnp.ravel, self._neighbours(scaled[index], near))
            found &= own != target.row * variables + target.variable
            both = target.join(survey.points.subset(own))
            joint = among(covariance, both, jnp.append(noise[index], survey.noise[own]))
            terms = jnp.vstack([trend[index], survey.trend[own]])
            weights, variance = krige_first(joint, found, terms[:, : self.constants], _least(joint))
            bias = terms[0] - weights @ terms[1:]
            return Kriged(weights @ columns[own], variance + bias @ self.doubt @ bias, bias)

        size = ENTRIES_EACH * (variables * (near + self.far)) ** 2
        return map_blocks(jax.vmap(one), jnp.arange(len(trend)), entries_per_row=size)


def _least(joint: Float[Array, "all all"]) -> float:
    """A jitter of a few roundings: a pivoted solve, unlike an inverse, needs no more."""
    return 4 * epsilon(joint) * len(joint)
