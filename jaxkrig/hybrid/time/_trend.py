"""The level and linear trend of the anomalies, which forecasts extend with their uncertainty."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.linalg import divide, masked_mean
from .._data import Count, Rows

_PLACEBOS = 6  # slow cosines that measure the noise; the slowest of all is too like a trend
# The assumed correlation of the future slope with the past one, which has the same variance. So
# half of a slope is extended, as in the theta method (Hyndman and Billah, 2003).
_CARRIED = 0.5


class DampedTrend(NamedTuple):
    """A line at each site: its `level` at the record's middle, and the `slope` to extend."""

    level: Float[Array, " site"]
    slope: Float[Array, " site"]
    level_variance: Float[Array, " site"]
    slope_variance: Float[Array, " site"]

    @staticmethod
    def of(x: Rows, length: Count, active: Bool[Array, " site"]) -> "DampedTrend":
        """Fit a line to each site's first `length` anomalies by least squares, and shrink it.

        The slopes' mean over the sites and their departures from it are each multiplied by the
        James–Stein weight max(1 − noise² / slope², 0). The noise is measured by placebos: the
        coefficients of slow cosines, which see the same autocorrelated errors as a line and none of
        the trend. The variance of the slope includes the part of it that is not extended.
        """
        step = jnp.arange(x.shape[1], dtype=x.dtype)
        real, count = step < length, length.astype(x.dtype)
        clock = real * (step - (count - 1) / 2)
        clock_squares = jnp.sum(clock**2)
        order = jnp.arange(2, 2 + _PLACEBOS, dtype=x.dtype)[:, None]
        cosines = real * jnp.cos(np.pi * order * (step + 0.5) / count) * (order < count)
        cosines -= jnp.outer(cosines @ clock, divide(clock, clock_squares))
        lines = jnp.stack([real / count, divide(clock, clock_squares)])
        level, slopes, *placebos = jnp.concatenate([lines, 2**0.5 * cosines / count]) @ x.T * active
        noise = jnp.stack(placebos) * divide(count, clock_squares) ** 0.5

        def shrinkage(slopes: Array, noise: Array) -> Float[Array, ""]:
            return jnp.maximum(1 - divide(jnp.mean(noise**2), jnp.mean(slopes**2)), 0)

        shared = [active * masked_mean(a, active, -1)[..., None] for a in (slopes, noise)]
        parts = shared, [slopes - shared[0], noise - shared[1]]
        slope = sum(shrinkage(*part) * part[0] for part in parts)
        error_variance = sum(shrinkage(*part) * jnp.mean(part[1] ** 2, axis=0) for part in parts)
        variance = (1 - _CARRIED**2) * slope**2 + error_variance
        level_variance = jnp.mean(jnp.stack(placebos) ** 2, axis=0)
        return DampedTrend(level, _CARRIED * slope, level_variance, variance)  # pyright: ignore[reportArgumentType]
