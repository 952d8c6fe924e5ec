"""The parts of the data that are kriged separately, since each has its own spatial pattern."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.linalg import ridge_solve
from ...core.stats import convolve, regression_mean
from .._data import Count, Panel, Rows
from ._weights import AbstractWeights

BANDS = ("level", "slopes", "factors", "slow", "fast")

FACTORS = 6  # weaker ones are too noisy to have a pattern of their own
_WINDOW = 13  # of the running mean that parts slow from fast
_BELL = np.hanning(_WINDOW + 2)[1:-1] / np.hanning(_WINDOW + 2)[1:-1].sum()
RUN_UP = 8  # the slow band of a forecast needs this many of the latest steps
_SLOW_SHARE = 1 / 8  # of the degrees of freedom in time, for that window
_SLOPE_MAPS = 4  # more slopes than this are mostly shrunk away
# Sites are few and the field's form is never exact, so that past about this many replicates
# more time steps should not outweigh its prior.
_ENOUGH = 30


class SpatialFactors(NamedTuple):
    """The leading latent factors: how they are read from some sites, and every site's loadings."""

    sites: Int[Array, " anchor"]
    basis: Float[Array, "anchor factor"]
    loadings: Float[Array, "site factor"]

    @staticmethod
    def fit(
        x: Rows, sites: Int[Array, " anchor"], basis: Float[Array, "anchor factor"]
    ) -> "SpatialFactors":
        """The regression of the anomalies `x` on the factors of a `basis`."""
        series = basis.T @ x[sites]
        return SpatialFactors(sites, basis, ridge_solve(series @ series.T, series @ x.T).T)

    def bands(
        self,
        coefficients: Float[Array, "coefficient site"],
        regressors: Float[Array, "time slope"],
        x: Rows,
        length: Count,
        sites: Int[Array, " some"] | slice = slice(None),
    ) -> Float[Array, "band time _some"]:
        """Every band at some of the sites. Slopes are kriged, so all share the `regressors`."""
        own, common = coefficients[:, sites], (self.loadings[sites] @ self._series(x)).T
        level, rest = jnp.broadcast_to(own[0], common.shape), x[sites].T - common
        slopes, slow = regression_mean(own, regressors[:, None]) - level, slow_part(rest, length)
        return jnp.stack([level, slopes, common, slow, rest - slow])

    def parts(self, x: Rows, weights: AbstractWeights) -> tuple[Array, Array, Array]:
        """The factors' part of `x` kriged, and the rest by the slow and the fast band's weights."""
        common = self._series(x).T @ weights.combine(slice(2, None), self.loadings)
        slow, fast = weights.combine(slice(3, None), x) - common[1:]
        return common[0], slow, fast

    def krige(
        self, x: Rows, length: Count | int, weights: AbstractWeights
    ) -> Float[Array, "time place"]:
        """The anomalies at some places. Smoothing in time commutes with kriging."""
        common, slow, fast = self.parts(x, weights)
        return common + fast + slow_part(slow - fast, length)

    def krige_at(
        self, x: Rows, length: Count, rows: Int[Array, " row"]
    ) -> Callable[[AbstractWeights], Float[Array, "row place"]]:
        """`krige` for some of the times alone, which smooths at the sites instead."""
        window = jnp.clip(rows + jnp.arange(_WINDOW)[:, None] - _WINDOW // 2, 0, length - 1)
        smooth = sum(float(weight) * x[:, own] for weight, own in zip(_BELL, window, strict=True))
        both = jnp.hstack([x[:, rows], smooth])

        def krige(weights: AbstractWeights) -> Float[Array, "row place"]:
            common, slow, fast = self.parts(both, weights)
            return (common + fast)[: len(rows)] + (slow - fast)[len(rows) :]

        return krige

    def errors(
        self,
        coefficients: Float[Array, "coefficient site"],
        regressors: Float[Array, "time slope"],
        x: Rows,
        length: Count,
        sites: Int[Array, " some"],
        weights: AbstractWeights,
    ) -> Float[Array, "band time some"]:
        """The `bands` at some of the sites, less their estimates by these `weights`."""
        left = coefficients.at[:, sites].add(-weights.coefficients(coefficients))
        common, slow, fast = self.parts(x, weights)
        kriged = jnp.stack([common, slow_part(slow, length), fast - slow_part(fast, length)])
        return self.bands(left, regressors, x, length, sites).at[2:].add(-kriged)

    def _series(self, x: Rows) -> Float[Array, "factor time"]:
        return self.basis.T @ x[self.sites]


def slow_part(x: Panel, length: Count | int) -> Panel:
    """A centred running mean of the first `length` rows."""
    half = _WINDOW // 2 + 1
    # `convolve` looks back, so a centred window is read from half a window later.
    later = x[jnp.minimum(jnp.arange(len(x) + half), length - 1)]
    return convolve(jnp.asarray(_BELL, x.dtype)[None, None], later[:, None])[half:, 0]


def replicates(length: Count, slopes: int, factors: Count | int) -> Float[Array, " band"]:
    """How many independent maps each band counts for."""
    slow = length * _SLOW_SHARE
    maps = jnp.array([min(slopes, _SLOPE_MAPS), factors, slow, length - slow])
    return jnp.append(1, maps / (1 + maps / _ENOUGH))
