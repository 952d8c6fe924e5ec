"""The mean and the gaps, a patch of neighbouring sites at a time.

A patch is a tile, which is a leaf of a k-d tree, with a rim of other sites around it. Results are
kept for the tile alone. Each principal component, or mode, of a patch's anomalies is an independent
AR(2) process, so broad patterns may outlast fine ones.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ...core.geometry import KDTree
from ...core.linalg import descending_eigh, divide, epsilon, masked_mean, root
from ...core.runtime import only_if
from ...core.stats import regression_mean
from .._data import Mask, Panel, Sites
from ..mean import Design, fit_mean
from ..time import (
    CANDIDATES,
    ROUGH_TOLERANCE,
    Blend,
    ShrinkageInputs,
    blended,
    first_levels,
    gap_variances,
    learn_blend,
    least_squares_fill,
    rough_covariance,
)

T = TypeVar("T")

RIM = 56  # sites: about two rings around a tile, which screen off the rest
TOLERANCE = 1e-3  # of the solver that imputes, well below the statistical error of any gap
_MOST_ROUNDS = 5  # of EM beyond the first two, if everything were missing
_POOLING = 4  # autocorrelations are averaged over modes within about ± 1/3 in log rank


class Patches(NamedTuple):
    """The sites of each patch, with its tile's first, and which of them are not padding."""

    members: Int[Array, "patch member"]
    real: Bool[Array, "patch member"]

    @staticmethod
    def of(tiles: KDTree) -> "Patches":
        """A patch for each leaf of a k-d tree."""
        leaves = jnp.arange(len(tiles.members))
        rims, real = jax.lax.map(lambda leaf: tiles.around_leaf(leaf, RIM), leaves)
        return Patches(jnp.hstack([tiles.members, rims]), jnp.hstack([tiles.real, real]))

    def gather(
        self, fn: Callable[..., tuple[list[Array], T]], sites: int, *each: PyTree
    ) -> tuple[list[Array], T]:
        """Call `fn(members, real, *parts)` for every patch, with its slice of `each` as `parts`.

        `fn` returns two things. The first is a list of arrays with a row for each member, whose
        tiles' rows are assembled into arrays over all the `sites`. The second is stacked by patch.
        """

        def step(by_site: list[Array], patch: tuple) -> tuple[list[Array], T]:
            rows, rest = fn(*patch)
            index = jnp.where(patch[1], patch[0], sites)[: self.core]
            pairs = zip(by_site, rows, strict=True)
            return [old.at[index].set(new[: self.core], mode="drop") for old, new in pairs], rest

        shapes = jax.eval_shape(fn, *jax.tree.map(lambda x: x[0], (*self, *each)))[0]
        zeros = [jnp.zeros((sites, *like.shape[1:]), like.dtype) for like in shapes]
        return jax.lax.scan(step, zeros, (*self, *each))

    @property
    def core(self) -> int:
        """The number of members that belong to a patch's tile, and not to its rim."""
        return self.members.shape[1] - RIM


class Modes(NamedTuple):
    """The process of a patch's anomalies x: the columns of x @ `vectors` are independent AR(2).

    Attributes:
        vectors: The principal axes, scaled so that each mode has variance 1.
        partials: Each mode's partial autocorrelations at lags 1 and 2.
        long_run: The precision of a lasting shift at each site, for each step that it lasts.
    """

    vectors: Float[Array, "*patch member member"]
    partials: Float[Array, "*patch 2 member"]
    long_run: Float[Array, "*patch member"]

    @staticmethod
    def of(
        covariance: Float[Array, "member member"], x: Panel, active: Bool[Array, " member"]
    ) -> "Modes":
        """The modes of a `covariance`, with the autocorrelations that they have in `x`."""
        values, vectors = descending_eigh(covariance * active[:, None] * active)
        values = jnp.maximum(values, epsilon(x) ** 0.6 * values[0] + epsilon(x) ** 1.5)
        vectors = active[:, None] * vectors / values**0.5
        z, log_rank = x @ vectors, jnp.log1p(jnp.arange(len(values), dtype=x.dtype))
        # Modes of similar rank have similar autocorrelations, so their estimates are pooled.
        alike = jnp.exp(-_POOLING * (log_rank[:, None] - log_rank) ** 2)
        lag_1, lag_2 = (
            1 - divide(jnp.mean((z[k:] - z[:-k]) ** 2, 0) @ alike, 2 * jnp.mean(z**2, 0) @ alike)
            for k in (1, 2)
        )
        lag_1 = jnp.clip(lag_1, -0.95, 0.999)
        # The covariance's shrinkage suits the many fine modes. It can understate the variance of
        # the few broad ones, on which long gaps depend, so theirs is raised to the sample's.
        vectors /= jnp.maximum(jnp.mean(z**2, 0) @ alike / jnp.sum(alike, 0), 1) ** 0.5
        partials = jnp.stack([lag_1, jnp.clip((lag_2 - lag_1**2) / (1 - lag_1**2), -0.8, 0.6)])
        return Modes(vectors, partials, vectors**2 @ jnp.prod((1 - partials) / (1 + partials), 0))

    def whiten(self, x: Panel) -> Panel:
        """The modes' shocks with variance 1, by the lattice form of an autoregression."""
        z, (lag_1, lag_2) = x @ self.vectors, self.partials
        forward, backward = (
            (a - lag_1 * b) / root(1 - lag_1**2) for a, b in ((z[1:], z[:-1]), (z[:-1], z[1:]))
        )
        later = (forward[1:] - lag_2 * backward[:-1]) / root(1 - lag_2**2)
        return jnp.concatenate([z[:1], forward[:1], later])

    def precisions(self) -> Float[Array, "2 member member"]:
        """The precision of one time given no other, and given all others."""
        lag_1, lag_2 = self.partials
        gain = (1 + (lag_1 * (1 - lag_2)) ** 2 + lag_2**2) / ((1 - lag_1**2) * (1 - lag_2**2))
        return jnp.stack([self.vectors, self.vectors * gain]) @ self.vectors.T

    def impute(
        self,
        x: Panel,
        gaps: Mask,
        tolerance: float,
        perturbation: Panel | None = None,
        precision: Panel | None = None,
    ) -> tuple[Panel, Bool[Array, ""]]:
        """`x` with its `gaps` moved to their conditional mean, and whether that converged.

        With `x` all zero and white noise as the `perturbation`, it is a draw of that mean's error.
        A value whose measurement error has a `precision` is estimated too.
        """
        extra = jnp.zeros_like(x) if perturbation is None else perturbation

        def fill() -> tuple[Panel, Bool[Array, ""]]:
            chain, real = (
                (jnp.diag(self.precisions()[1]), self.long_run),
                jnp.ones((len(x), 1), bool),
            )
            problem = self.whiten, jnp.add, x, gaps, real, chain
            return least_squares_fill(*problem, tolerance, extra, precision)

        return only_if(gaps, fill, (x, jnp.array(True))) if precision is None else fill()

    def gap_variance(self, gaps: Mask) -> Panel:
        """The variance of each imputed value, and 0 elsewhere."""
        return gap_variances(self.precisions, gaps, ~gaps)


class PatchFit(NamedTuple):
    """The state of EM in one patch: the mean's coefficients, and the process of the anomalies."""

    coefficients: Float[Array, "coefficient member"]
    anomalies: Panel
    error: Panel  # a draw of the imputed values' errors
    modes: Modes
    blend: Blend


def fit_patch(
    y: Panel,
    seen: Mask,
    regressors: Float[Array, " time #member slope"],
    design: Design,
    sites: Sites,
    blend: Blend | None,
    key: PRNGKeyArray,
) -> PatchFit:
    """Fit one patch by a few rounds of stochastic EM, and more rounds the more is missing.

    `blend` holds the weights of the shrinkage estimate of the covariance. If None, they are
    learned.
    """
    active, times = sites.active, len(y)
    network = sites.network(jnp.zeros_like(y, shape=(len(active), 0)))
    no_basis, gaps = jnp.zeros_like(y, shape=(len(active), 1)), ~seen & active
    geometry = ShrinkageInputs(no_basis, network.distances, network.spacing, active)
    level = first_levels(y, seen, active[None], geometry.distances, network.spacing)
    x = (seen & active) * (y - level)

    def improve(step: Array, state: PatchFit) -> PatchFit:
        # Imputed means alone would overstate the correlations and understate the variances, so
        # a draw of their errors is added to the sums of products.
        white = jax.random.rademacher(jax.random.fold_in(key, step), y.shape, y.dtype)
        x, error = jax.lax.map(
            lambda task: state.modes.impute(task[0], gaps, ROUGH_TOLERANCE, task[1])[0],
            (jnp.stack([state.anomalies, 0 * y]), jnp.stack([0 * y, white])),
        )
        full = jnp.where(active, regression_mean(state.coefficients, regressors) + x, level)
        coefficients = fit_mean(full, regressors, design, jnp.ones(times, bool), active)
        x = active * (full - regression_mean(coefficients, regressors))
        weights = learn_blend(jnp.stack([x, error]), times, geometry) if blend is None else blend
        covariance = blended((x.T @ x + error.T @ error) / times, weights, geometry)
        return PatchFit(coefficients, x, error, Modes.of(covariance, x + error, active), weights)

    modes = Modes.of(rough_covariance(x, seen & active, geometry.distances)[1], x, active)
    coefficients = jnp.pad(level[None], ((0, regressors.shape[2]), (0, 0)))
    start = PatchFit(coefficients, x, 0 * x, modes, jnp.zeros(CANDIDATES, y.dtype))
    missing = masked_mean(gaps.astype(y.dtype), active)
    rounds = 1 + jnp.ceil(_MOST_ROUNDS * missing).astype(int) + (missing > 0)
    return jax.lax.fori_loop(0, rounds, improve, start)
