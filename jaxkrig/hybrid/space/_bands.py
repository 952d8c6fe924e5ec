"""The bands of a panel: parts that add up to it, and are kriged under separate covariances.

They are each site's level, the effect of its slopes, the leading factors' part of its anomalies,
and the slow and the fast part of the remaining anomalies.
"""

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

FACTORS = 6  # weaker factors' loadings are too noisy to krige as a band
_WINDOW = 13  # steps in the running mean that separates slow from fast
_BELL = np.hanning(_WINDOW + 2)[1:-1] / np.hanning(_WINDOW + 2)[1:-1].sum()
RUN_UP = 8  # the slow band of a forecast needs this many steps of the data before it
_SLOW_SHARE = 1 / 8  # the slow band's share of the degrees of freedom in time
_SLOPE_MAPS = 4  # the most maps that the slopes count for, since the rest are mostly shrunk away
# The most replicates that a band counts for. Sites are few and the field's form is never exact,
# so a long record should not overwhelm the prior.
_ENOUGH = 30


class SpatialFactors(NamedTuple):
    """The leading latent factors of the anomalies x, which split them into bands.

    The factors' series are f_t = `basis`′ x_t[`sites`], and their part of x_t is `loadings` f_t.
    """

    sites: Int[Array, " anchor"]
    basis: Float[Array, "anchor factor"]
    loadings: Float[Array, "site factor"]

    @staticmethod
    def fit(
        x: Rows, sites: Int[Array, " anchor"], basis: Float[Array, "anchor factor"]
    ) -> "SpatialFactors":
        """Find every site's loadings, by regressing the anomalies `x` on the factors' series."""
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
        """The five bands at some `sites`, from the mean's `coefficients` and the anomalies `x`.

        It is the slopes that are kriged, so their band uses one set of `regressors` for all sites.
        """
        at_sites, common = coefficients[:, sites], (self.loadings[sites] @ self._series(x)).T
        level, rest = jnp.broadcast_to(at_sites[0], common.shape), x[sites].T - common
        slopes = regression_mean(at_sites, regressors[:, None]) - level
        slow = slow_part(rest, length)
        return jnp.stack([level, slopes, common, slow, rest - slow])

    def parts(self, x: Rows, weights: AbstractWeights) -> tuple[Array, Array, Array]:
        """Krige the factors' part of `x`, and the rest twice: by the slow and the fast weights."""
        common = self._series(x).T @ weights.combine(slice(2, None), self.loadings)
        slow, fast = weights.combine(slice(3, None), x) - common[1:]
        return common[0], slow, fast

    def krige(
        self, x: Rows, length: Count | int, weights: AbstractWeights
    ) -> Float[Array, "time place"]:
        """The kriged anomalies at some places.

        Smoothing in time commutes with kriging, so it is done after, at the places.
        """
        common, slow, fast = self.parts(x, weights)
        return common + fast + slow_part(slow - fast, length)

    def krige_at(
        self, x: Rows, length: Count, rows: Int[Array, " row"]
    ) -> Callable[[AbstractWeights], Float[Array, "row place"]]:
        """A function from weights to the kriged anomalies at the times `rows` alone.

        It smooths at the sites before kriging, so that the other times are never kriged.
        """
        window = jnp.clip(rows + jnp.arange(_WINDOW)[:, None] - _WINDOW // 2, 0, length - 1)
        smooth = sum(float(w) * x[:, times] for w, times in zip(_BELL, window, strict=True))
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
        """Each band's kriging errors at some `sites`, given `weights` that predict those sites."""
        coefficient_errors = coefficients.at[:, sites].add(-weights.coefficients(coefficients))
        common, slow, fast = self.parts(x, weights)
        kriged = jnp.stack([common, slow_part(slow, length), fast - slow_part(fast, length)])
        return self.bands(coefficient_errors, regressors, x, length, sites).at[2:].add(-kriged)

    def _series(self, x: Rows) -> Float[Array, "factor time"]:
        return self.basis.T @ x[self.sites]


def slow_part(x: Panel, length: Count | int) -> Panel:
    """A centred running mean of the first `length` rows, with a Hann window and repeated ends."""
    half = _WINDOW // 2 + 1
    # `convolve` looks back, so a centred window is read from half a window later.
    later = x[jnp.minimum(jnp.arange(len(x) + half), length - 1)]
    return convolve(jnp.asarray(_BELL, x.dtype)[None, None], later[:, None])[half:, 0]


def replicates(length: Count, slopes: int, factors: Count | int) -> Float[Array, " band"]:
    """How many independent maps each band counts for in the likelihood. The levels are one."""
    slow = length * _SLOW_SHARE
    maps = jnp.array([min(slopes, _SLOPE_MAPS), factors, slow, length - slow])
    return jnp.append(1, maps / (1 + maps / _ENOUGH))
