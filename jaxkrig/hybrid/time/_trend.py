"""The level and the trend of the anomalies, which a forecast carries on with their uncertainty."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.linalg import divide, masked_mean
from .._data import Count, Rows

_PLACEBOS = 6  # the slowest cosines after the one that a trend resembles
# The correlation of the coming trend with the past one, which is as large. So half of a trend is
# carried, as in the theta method (Hyndman and Billah, 2003), and the rest is uncertainty.
_CARRIED = 0.5


class DampedTrend(NamedTuple):
    """A line at each site, about the middle of the record."""

    level: Float[Array, " site"]
    slope: Float[Array, " site"]
    level_variance: Float[Array, " site"]
    slope_variance: Float[Array, " site"]

    @staticmethod
    def of(x: Rows, length: Count, active: Bool[Array, " site"]) -> "DampedTrend":
        """Least squares on the first `length` times, with slopes shrunk by their share of noise.

        Slow cosines see the same autocorrelated noise as a line does.
        """
        step = jnp.arange(x.shape[1], dtype=x.dtype)
        real, count = step < length, length.astype(x.dtype)
        clock = real * (step - (count - 1) / 2)
        size = jnp.sum(clock**2)
        order = jnp.arange(2, 2 + _PLACEBOS, dtype=x.dtype)[:, None]
        cosines = real * jnp.cos(np.pi * order * (step + 0.5) / count) * (order < count)
        cosines -= jnp.outer(cosines @ clock, divide(clock, size))
        lines = jnp.stack([real / count, divide(clock, size)])
        level, slopes, *placebos = jnp.concatenate([lines, 2**0.5 * cosines / count]) @ x.T * active
        noise = jnp.stack(placebos) * divide(count, size) ** 0.5

        def kept(slopes: Array, noise: Array) -> Float[Array, ""]:
            return jnp.maximum(1 - divide(jnp.mean(noise**2), jnp.mean(slopes**2)), 0)

        shared = [active * masked_mean(a, active, -1)[..., None] for a in (slopes, noise)]
        parts = shared, [slopes - shared[0], noise - shared[1]]
        slope = sum(kept(*part) * part[0] for part in parts)
        doubt = sum(kept(*part) * jnp.mean(part[1] ** 2, axis=0) for part in parts)
        variance = (1 - _CARRIED**2) * slope**2 + doubt
        return DampedTrend(
            level, _CARRIED * slope, jnp.mean(jnp.stack(placebos) ** 2, axis=0), variance
        )  # pyright: ignore[reportArgumentType]
