"""Lags, autoregressions and linear prediction of vector series."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..linalg import linear_recurrence, ridge_solve


def delay(x: Float[Array, "time series"], lag: Int[Array, ""] | int) -> Float[Array, "time series"]:
    """The series `lag` steps earlier (later if negative), with zeros past its ends."""
    times = len(x)
    padded = jnp.pad(x, ((times, times), (0, 0)))
    return jax.lax.dynamic_slice_in_dim(padded, times - jnp.clip(lag, -times, times), times)


def recent_past(x: Float[Array, "time series"], order: int) -> Float[Array, "time lagged"]:
    """The lagged design matrix: row t is x_t, x_{t−1}, ..., x_{t−order+1}, with 0 before x_0."""
    padded = jnp.pad(x, ((order - 1, 0), (0, 0)))
    return jnp.concatenate([padded[start : start + len(x)] for start in range(order)[::-1]], axis=1)


def convolve(
    taps: Float[Array, "output input lag"], x: Float[Array, "time input site"]
) -> Float[Array, "time output site"]:
    """The causal filter Σ_l taps[..., l − 1] x_{t−l} over lags l ≥ 1, with x_t = x_0 for t < 0.

    Times are cut into blocks as long as the filter. Each block's output then depends on itself and
    the block before through one banded matrix, so the work is a matrix product.
    """
    (outputs, inputs, size), times = taps.shape, len(x)
    blocks = -(-times // size)
    edges = jnp.broadcast_to(x[0], (size, *x.shape[1:])), x
    rows = jnp.pad(jnp.concatenate(edges), ((0, blocks * size - times), (0, 0), (0, 0)))
    rows = rows.reshape(blocks + 1, size * inputs, -1)
    lag = np.arange(size)[:, None] + size - np.arange(2 * size)
    band = taps[..., np.clip(lag - 1, 0, size - 1)] * ((lag >= 1) & (lag <= size))
    band = band.transpose(2, 0, 3, 1).reshape(size * outputs, 2 * size * inputs)
    # A copy for each block keeps XLA from transposing the whole panel.
    filtered = jnp.broadcast_to(band, (blocks, *band.shape)) @ jnp.hstack([rows[:-1], rows[1:]])
    return filtered.reshape(blocks * size, outputs, -1)[:times]


def autoregression(
    carry: Float[Array, "*#shape"], shocks: Float[Array, " time *shape"]
) -> Float[Array, " time *shape"]:
    """The AR(1) series x_t = carry × x_{t−1} + shocks_t for each entry, starting from 0."""
    return linear_recurrence(jnp.broadcast_to(carry, shocks.shape), shocks)


def linear_predictor(
    x: Float[Array, "time series"], step: Int[Array, ""], order: int
) -> Float[Array, "lagged series"]:
    """The matrix that takes `recent_past` to the best linear prediction `step` ahead.

    It is W⁻¹R' for the block Toeplitz matrix W of a centred series' autocovariances, with
    divisor n. Padding the series with zeros makes those sums one product.
    """
    padded = jnp.pad(x, ((0, order - 1), (0, 0)))
    past = recent_past(padded, order)
    return ridge_solve(past.T @ past, past.T @ delay(padded, -step))
