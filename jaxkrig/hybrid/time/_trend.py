"""The level and the trends of the anomalies, which forecasts extend with their uncertainty.

The dynamics return to zero. For them to return to a line instead, a forecast gains the line's
future, less the dynamics' forecast from the line's past.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core import Prediction
from ...core.linalg import divide, masked_mean
from .._data import Count, Rows

_PLACEBOS = 6  # slow cosines that measure the noise; the slowest of all is too like a trend
# The assumed correlation of the future slope with the past one, which has the same variance. So
# half of a slope is extended, as in the theta method (Hyndman and Billah, 2003).
_CARRIED = 0.5
_RECENT = 16  # steps, over which the recent slope is taken
_ORIGINS, _REPLAYED = 16, 12  # of the past forecasts that judge that slope, and the steps of each

Advance = Callable[[Float[Array, "site latest"], int], Float[Array, "step site"]]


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


def trend_forecast(
    x: Rows,
    length: Count,
    active: Bool[Array, " site"],
    advance: Advance,
    memory: int,
    steps: int,
    recent_weight: Float[Array, ""] | None,
) -> Prediction:
    """The mean and variance that the level and the trends of `x` add to the next `steps`.

    `advance` forecasts from the latest `memory` times. Beside half of the whole record's slope, the
    recent slope is carried as far as past forecasts would have gained by it, if it has a weight.
    """
    trend, count = DampedTrend.of(x, length, active), length.astype(x.dtype)
    past = jnp.maximum(count + jnp.arange(-memory, 0, dtype=x.dtype), 0)
    # A trend is carried for no longer than it was seen.
    future = count + jnp.minimum(jnp.arange(steps, dtype=x.dtype), count)
    clock, level, slope = jnp.concatenate([past, future]) - (count - 1) / 2, *trend[:2]
    if recent_weight is not None:
        line = level[:, None] + slope[:, None] * (jnp.arange(x.shape[1]) - (count - 1) / 2)
        recent = recent_weight * _support(x, line, length, advance, memory) * _recent(x, length)
        level, slope = level - recent * (count - 1) / 2, slope + recent  # it starts at the end

    def unforeseen(line: Float[Array, "2 site"]) -> Float[Array, "step site"]:
        path = line[0] + clock[:, None] * line[1]
        return path[memory:] - advance(path[:memory].T, steps)

    one = active.astype(x.dtype)
    lines = jnp.array([[level, slope], [one, 0 * one], [0 * one, one]])
    mean, of_level, of_slope = jax.lax.map(unforeseen, lines)
    return Prediction(mean, of_level**2 * trend.level_variance + of_slope**2 * trend.slope_variance)


def _recent(x: Rows, length: Count) -> Float[Array, " site"]:
    """The mean change in a step, over the latest of the first `length` times."""
    span = jnp.clip(length - 1, 0, _RECENT)
    return divide(x[:, length - 1] - x[:, length - 1 - span], span.astype(x.dtype))


def _support(x: Rows, line: Rows, length: Count, advance: Advance, memory: int) -> Float[Array, ""]:
    """The share of the recent slope that would have best corrected forecasts about the `line`.

    It is a regression over origins in the last two thirds of the record, shrunk by its own noise
    (James and Stein) and kept within [0, 1].
    """
    lags = jnp.arange(-memory, _REPLAYED)

    def replay(origin: Count) -> tuple[Float[Array, ""], Float[Array, ""]]:
        rows = jnp.clip(origin + lags, 0, length - 1)
        ramp = _recent(x, origin)[:, None] * (rows - origin + 1).astype(x.dtype)
        errors, gains = jax.lax.map(
            lambda path: path[:, memory:].T - advance(path[:, :memory], _REPLAYED),
            jnp.stack([x[:, rows] - line[:, rows], ramp]),
        )
        gains *= (origin + lags[memory:, None]) < length
        return jnp.sum(gains * errors), jnp.sum(gains**2)

    origins = jnp.maximum(length * (_ORIGINS + 2 * jnp.arange(_ORIGINS)) // (3 * _ORIGINS), 1)
    products, squares = jax.lax.map(replay, origins)
    share = divide(jnp.sum(products), jnp.sum(squares))
    overlap = jnp.maximum(1.5 * _ORIGINS * _REPLAYED / length.astype(x.dtype), 1)
    noise = overlap * jnp.sum(divide(products - share * squares, jnp.sum(squares)) ** 2)
    return jnp.clip(share - divide(noise, share), 0, 1) * (share > 0)
