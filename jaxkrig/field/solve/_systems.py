"""Kriging a survey: exactly from all its readings, or from each target's neighbours."""

import abc
import dataclasses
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
from ._kriging import Kriging, jitter, krige_first, precision_on, sites_around, with_diagonal
from ._likelihood import (
    ENTRIES_EACH,
    Columns,
    TrendEstimate,
    VecchiaLikelihood,
    among,
    forest,
    neighbours_each,
)
from ._visits import Visits

Terms = Float[Array, "target term"]  # of the trend

# The size of Vecchia's approximation when it estimates the slopes of a large survey.
_TREND_BLOCKS, _TREND_NEIGHBOURS = 32_768, 20


class Kriged(NamedTuple):
    """The result of kriging some columns of values Z with weights w.

    Attributes:
        values: The weighted sums w′Z.
        variance: The variance of the kriging error.
        bias: f − F′w, the part of the target's trend terms f that the weights do not reproduce. It
            is 0 for a term whose coefficient has a flat prior and is estimated by the weights.
    """

    values: Float[Array, "target column"]
    variance: Float[Array, " target"]
    bias: Terms


class AbstractSystem(eqx.Module):
    """The kriging equations of a survey.

    Attributes:
        survey: The readings to krige from.
        coefficients: The generalised least squares estimate of the trend's coefficients.
        coefficient_covariance: The matrix V for which a `bias` b adds b′Vb to the error variance.
            It is the coefficients' prior covariance in exact kriging, and their error covariance in
            kriging from neighbours.
    """

    survey: FieldSurvey
    coefficients: Float[Array, " term"]
    coefficient_covariance: Float[Array, "term term"]

    @abc.abstractmethod
    def krige(
        self, covariance: AbstractCovariance, columns: Columns, targets: Points, trend: Terms
    ) -> Kriged:
        """Krige `columns` of values at the survey's readings to `targets` with terms `trend`."""

    @abc.abstractmethod
    def from_others(
        self, covariance: AbstractCovariance, columns: Columns, index: Int[Array, " target"]
    ) -> Kriged:
        """Krige the survey's readings at `index`, seen or not, each from all but itself."""

    @abc.abstractmethod
    def error_covariance(
        self, covariance: AbstractCovariance, targets: Points, trend: Terms, around: int
    ) -> Float[Array, "target target"]:
        """The covariance of the kriging errors among `targets`, from at most `around` readings.

        Exact kriging uses all the readings, whatever `around` is.
        """

    @abc.abstractmethod
    def estimate(self, kriged: Kriged) -> Float[Array, " target"]:
        """The estimates with their trend, given `kriged` data as the first column."""


class ExactSystem(AbstractSystem):
    """Universal kriging from all the readings, through one inverse of their covariance."""

    kriging: Kriging

    @staticmethod
    def of(
        covariance: AbstractCovariance,
        survey: FieldSurvey,
        values: Float[Array, " reading"],
        ridge: Float[Array, " term"],
        learned: bool,
    ) -> "ExactSystem":
        """Solve the equations, where `ridge` holds the prior precisions of the coefficients.

        A `learned` covariance gets the jitter that it was learned with. A given one gets it only if
        its matrix is nearly singular, so that results equal those of the textbook equations.
        """
        matrix, seen = among(covariance, survey.points, survey.noise), survey.seen
        floor = jitter(jnp.sum(seen), matrix) * (diagonal(matrix) - survey.noise)
        parts = precision_on(with_diagonal(matrix, learned * floor), seen, 0.0)
        if not learned:
            regular = diagonal(parts[0]) * diagonal(matrix) * jitter(jnp.sum(seen), matrix) < 1
            guarded = only_if(
                ~regular, lambda: precision_on(with_diagonal(matrix, floor), seen, 0.0), parts
            )
            parts = jax.tree.map(lambda a, b: jnp.where(jnp.all(regular), a, b), parts, guarded)
        inverse, logdet = parts
        kriging = Kriging.universal(inverse, logdet, survey.trend, ridge)
        prior_covariance = jnp.diag(divide(learned, ridge))
        return ExactSystem(survey, values @ kriging.trend_weights, prior_covariance, kriging)

    def krige(
        self, covariance: AbstractCovariance, columns: Columns, targets: Points, trend: Terms
    ) -> Kriged:
        """Krige in blocks of targets, at a cost of n² for each target."""

        def block(index: Int[Array, " some"]) -> Kriged:
            some, terms = targets.subset(index), trend[index]
            cross = covariance._between(self.survey.points, some)
            weights, explained = self.kriging.solve(cross, terms.T)
            variance = jnp.maximum(covariance._variance(some) - explained, 0)
            return Kriged(weights.T @ columns, variance, terms - weights.T @ self.survey.trend)

        return map_blocks(block, jnp.arange(len(trend)), entries_per_row=2 * len(columns))

    def from_others(
        self, covariance: AbstractCovariance, columns: Columns, index: Int[Array, " target"]
    ) -> Kriged:
        """Leave out each reading by Dubrule's identity, with no further solve.

        For the `contrast` P, the error at a seen reading i is (Pz)_i / P_ii, with variance 1 /
        P_ii. A gap is kriged like any target.
        """
        points, seen, trend, _ = self.survey
        gaps = self.krige(covariance, columns, points.subset(index), trend[index])
        variance = divide(1, diagonal(self.kriging.contrast))[index]
        values = columns[index] - variance[:, None] * (self.kriging.contrast @ columns)[index]
        values = jnp.where(seen[index, None], values, gaps.values)
        return Kriged(values, jnp.where(seen[index], variance, gaps.variance), gaps.bias)

    def error_covariance(
        self, covariance: AbstractCovariance, targets: Points, trend: Terms, around: int
    ) -> Float[Array, "target target"]:
        """The prior covariance among the `targets`, less what all the readings explain."""
        cross = covariance._between(self.survey.points, targets)
        return covariance._between(targets, targets) - self.kriging.explained(cross, trend.T)

    def estimate(self, kriged: Kriged) -> Float[Array, " target"]:
        """The weighted sum of the data alone, since exact weights already estimate the trend."""
        return kriged.values[:, 0]


class NeighbourSystem(AbstractSystem):
    """Kriging from each target's neighbours, with a local mean and the whole survey's slopes.

    Attributes:
        trees: A k-d tree for each variable, stacked.
        near: How many of the nearest readings of each variable are used.
        far: About how many more are taken from coarser scales.
        constants: How many leading terms of the trend are means, which are estimated locally.
        local: Whether they are, if that is open. Pseudo-readings can be too weak to give a mean.
        visits: If there is such an index, it chooses the neighbours in place of the trees.
    """

    trees: KDTree
    near: int = eqx.field(static=True)
    far: int = eqx.field(static=True)
    constants: int = eqx.field(static=True)
    local: Bool[Array, ""] | None = None
    visits: Visits | None = None

    @staticmethod
    def of(
        covariance: AbstractCovariance,
        survey: FieldSurvey,
        values: Float[Array, " reading"],
        ridge: Float[Array, " term"],
        constants: int,
        neighbours: tuple[int, int],
    ) -> "NeighbourSystem":
        """Build the trees and estimate the slopes. Distance is measured in units of the ranges."""
        variables, scaled = covariance._variables, covariance._geometry(survey.points)
        trees = forest(scaled, survey.seen)
        slopes, error_covariance = 0 * ridge, jnp.diag(0 * ridge)
        if len(ridge) > constants:
            blocks = VecchiaLikelihood.of(trees, scaled, _TREND_NEIGHBOURS, _TREND_BLOCKS)
            sums = blocks.sums(covariance, survey, values[:, None], blocks.real)
            trend = TrendEstimate.of(sums, ridge)
            slopes, error_covariance = trend.coefficients[:, 0], trend.covariance
        near, far = (neighbours_each(count, variables) for count in neighbours)
        return NeighbourSystem(survey, slopes, error_covariance, trees, near, far, constants)

    def with_trend(self, trend: TrendEstimate, taken: Bool[Array, ""]) -> "NeighbourSystem":
        """The system with this `trend`, its means included, if it is to be `taken`."""
        return dataclasses.replace(
            self,
            coefficients=jnp.where(taken, trend.coefficients[:, 0], self.coefficients),
            coefficient_covariance=jnp.where(taken, trend.covariance, self.coefficient_covariance),
            local=~taken,
        )

    def krige(
        self, covariance: AbstractCovariance, columns: Columns, targets: Points, trend: Terms
    ) -> Kriged:
        """Solve one small system for each target."""
        noise = jnp.zeros_like(targets.position[:, 0])
        return self._krige(covariance, columns, targets, trend, noise, self.near)

    def from_others(
        self, covariance: AbstractCovariance, columns: Columns, index: Int[Array, " target"]
    ) -> Kriged:
        """Krige each reading from its neighbours. The slopes are not estimated again without it."""
        points, _, trend, noise = self.survey
        targets = points.subset(index)
        return self._krige(covariance, columns, targets, trend[index], noise[index], self.near + 1)

    def error_covariance(
        self, covariance: AbstractCovariance, targets: Points, trend: Terms, around: int
    ) -> Float[Array, "target target"]:
        """The error covariance of exact kriging from at most `around` readings near the targets.

        The slopes' error variances from the whole survey serve as their prior variances.
        """
        scaled = self._searched(covariance, targets)
        variables = len(self.trees.members)
        near, real = map_blocks(
            jax.vmap(lambda at: self._neighbours(at, self.near)),
            scaled[::variables],
            entries_per_row=ENTRIES_EACH * variables * self.near**2,
        )
        near, real = (x.swapaxes(1, 2).reshape(len(x), -1) for x in (near, real))
        chosen, kept = sites_around(near, real, min(around, len(self.survey.seen)))
        local = jax.tree.map(lambda x: x[chosen], self.survey)._replace(seen=kept)
        ridge = divide(1, diagonal(self.coefficient_covariance))
        ridge = ridge.at[: self.constants].multiply(1 - self._local_means)
        exact = ExactSystem.of(covariance, local, 0 * local.noise, ridge, True)
        return exact.error_covariance(covariance, targets, trend, around)

    def estimate(self, kriged: Kriged) -> Float[Array, " target"]:
        """The weighted sum of the data, plus the slopes times the terms that the weights miss."""
        return kriged.values[:, 0] + kriged.bias @ self.coefficients

    @property
    def _local_means(self) -> Int[Array, ""] | int:
        return 1 if self.local is None else self.local.astype("int8")

    def _searched(
        self, covariance: AbstractCovariance, targets: Points
    ) -> Float[Array, "target axis"]:
        """The targets' positions, on the scale on which neighbours are sought."""
        if self.visits is not None:
            return targets.position
        return covariance._scaled(targets.position - self.survey.points.position[0])

    def _neighbours(
        self, scaled: Float[Array, " axis"], near: int
    ) -> tuple[Int[Array, "variable each"], Bool[Array, "variable each"]]:
        """The readings around a `scaled` position, and which of them are real."""
        if self.visits is not None:
            rows, found = self.visits.around(scaled)
            return rows[None], found[None]
        rows, found = jax.vmap(lambda tree: tree.near_and_far(scaled, near, self.far))(self.trees)
        return rows * len(rows) + jnp.arange(len(rows))[:, None], found

    def _krige(
        self,
        covariance: AbstractCovariance,
        columns: Columns,
        targets: Points,
        trend: Terms,
        noise: Float[Array, " target"],
        near: int,
    ) -> Kriged:
        survey, variables = self.survey, len(self.trees.members)
        scaled = self._searched(covariance, targets)

        def one(index: Int[Array, ""]) -> Kriged:
            target = targets.subset(index[None])
            neighbours, found = map(jnp.ravel, self._neighbours(scaled[index], near))
            found &= neighbours != target.row * variables + target.variable  # never from itself
            both = target.join(survey.points.subset(neighbours))
            joint = among(covariance, both, jnp.append(noise[index], survey.noise[neighbours]))
            terms = jnp.vstack([trend[index], survey.trend[neighbours]])
            share = 4 * epsilon(joint) * len(joint)  # a pivoted solve needs less than `jitter`
            means = terms[:, : self.constants] * self._local_means
            weights, variance = krige_first(joint, found, means, share)
            bias = terms[0] - weights @ terms[1:]
            variance += bias @ self.coefficient_covariance @ bias
            return Kriged(weights @ columns[neighbours], variance, bias)

        size = ENTRIES_EACH * (variables * (near + self.far)) ** 2
        return map_blocks(jax.vmap(one), jnp.arange(len(trend)), entries_per_row=size)
