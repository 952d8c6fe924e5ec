"""The lag-window spectral density, its eigenvectors, and the filter that projects on them."""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from ..core.linalg import descending_eigh, divide
from ..core.runtime import map_blocks, only_if, sum_blocks
from ._lags import Field, Lagged, lagged_products, phases, signed_grid

WINDOWS = {"epanechnikov": lambda u: 1 - u**2, "bartlett": lambda u: 1 - u}
# A covariance from under this share of the usual pairs is shrunk, lest its error seem a factor.
_FEW_PAIRS = 0.25

T = TypeVar("T")
Vectors = Complex[Array, "frequency series factor"]


def half_frequencies(reach: tuple[int, ...]) -> Float[np.ndarray, "frequency axis"]:
    """The θ_k = 2πj / (2B_k + 1) up to θ = 0. The rest mirror them: Σ(−θ) is Σ(θ) conjugated."""
    grid = signed_grid(reach)
    return 2 * np.pi * grid[: len(grid) // 2 + 1] / (2 * np.array(reach) + 1)


def frequency_weights(reach: tuple[int, ...], like: Array) -> Float[Array, " frequency"]:
    """The weights of `half_frequencies` in a mean over all frequencies."""
    half = math.prod(2 * lag + 1 for lag in reach) // 2
    return jnp.asarray(np.r_[np.full(half, 2), 1] / (2 * half + 1), like.real.dtype)


def mirrored(half: Inexact[Array, " frequency *rest"], reach: tuple[int, ...]) -> Array:
    """A quantity at `half_frequencies`, extended to all, with an axis for each of `reach`."""
    whole = jnp.concatenate([half, half[-2::-1].conj()]) if len(half) > 1 else half
    return whole.reshape(*(2 * lag + 1 for lag in reach), *half.shape[1:])


def two_sided(taps: Lagged, reach: tuple[int, ...]) -> Float[Array, "... series series"]:
    """Coefficients with C(−h) = C(h)′ at all lags, with an axis for each of `reach`."""
    whole = jnp.concatenate([taps[:0:-1, ::-1].mT, taps])
    return whole.reshape(*(2 * lag + 1 for lag in reach), *taps.shape[2:])


def _forward_lags(reach: tuple[int, ...]) -> Int[np.ndarray, "lag axis"]:
    grid = signed_grid(reach)
    return grid[grid[:, 0] >= 0]


def autocovariances(x: Field, seen: Bool[Array, "..."] | None, reach: tuple[int, ...]) -> Lagged:
    """The autocovariances Γ(h) = Σ_s x(s + h) x(s)′ / N, rescaled for pairs lost to gaps."""
    sides, sums = np.array(x.shape[:-1]), lagged_products(x, reach)
    complete = sums / int(sides.prod())
    if seen is None:
        return complete
    inside = np.prod(1 - np.abs(_forward_lags(reach)) / sides, axis=1)

    def rescaled() -> Lagged:
        pairs = jnp.round(lagged_products(seen.astype(x.dtype), reach))
        share = inside.reshape(*sums.shape[:2], 1, 1).astype(x.dtype)
        least = _FEW_PAIRS * share * jnp.mean(pairs[0, pairs.shape[1] // 2])
        return divide(sums, jnp.maximum(pairs, least)) * share

    return only_if(~seen, rescaled, complete)


class SpectralDensity(eqx.Module):
    """The lag-window spectral density Σ(θ) = Σ_h Π_k K(h_k / B_k) Γ(h) exp(−i h·θ).

    The sum runs over lags up to `support`, and `reach` fixes the frequencies.
    """

    weighted: Float[Array, "lag series series"]
    span: Float[Array, ""]  # Σ K², the number of points per effective sample
    support: tuple[int, ...] = eqx.field(static=True)
    reach: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        covariances: Lagged,
        bandwidth: Float[Array, " axis"],
        window: str,
        support: tuple[int, ...],
        reach: tuple[int, ...],
    ):
        lags = np.abs(_forward_lags(support)).astype(bandwidth.dtype)
        weights = jnp.where(
            (lags < bandwidth) | (lags == 0), WINDOWS[window](divide(lags, bandwidth)), 0
        )
        # Adding the adjoint gives the lags h₀ < 0, and those with h₀ = 0 a second time.
        weights, copies = jnp.prod(weights, axis=1), (1 + (lags[:, 0] == 0)).astype(bandwidth.dtype)
        self.span, weights = 2 * jnp.sum(weights**2 / copies), weights / copies
        self.weighted = weights[:, None, None] * covariances.reshape(-1, *covariances.shape[2:])
        self.support, self.reach = support, reach

    def map(
        self,
        fn: Callable[[Complex[Array, "block series series"]], T],
        frequencies: Float[np.ndarray, "frequency axis"],
    ) -> T:
        """`fn` of the density at `frequencies`, a block of them at a time."""
        (lags, count, _), dtype = self.weighted.shape, self.weighted.dtype

        def block(theta: Float[Array, "block axis"]) -> T:
            waves = phases(theta, jnp.asarray(_forward_lags(self.support), dtype)).reshape(-1, lags)
            parts = (waves @ self.weighted.reshape(lags, -1)).reshape(-1, 2, count, count)
            cosines, sines = parts.swapaxes(0, 1)
            return fn(jax.lax.complex(cosines + cosines.mT, sines.mT - sines))

        return map_blocks(block, jnp.asarray(frequencies, dtype), entries_per_row=8 * count**2)

    def components(self, most: int) -> tuple[Float[Array, "frequency series"], Vectors]:
        """The dynamic eigenvalues, largest first, and the `most` leading eigenvectors."""

        def leading(density: Complex[Array, "block series series"]) -> tuple[Array, Array]:
            values, vectors = descending_eigh(density)
            return values, vectors[..., :most]

        return self.map(leading, half_frequencies(self.reach))


def filter_taps(vectors: Vectors, reach: tuple[int, ...]) -> Lagged:
    """C(h), the mean over θ of P(θ) exp(i h·θ), for the projectors P on `vectors`."""
    dtype, count = vectors.real.dtype, vectors.shape[1]
    theta, lags = half_frequencies(reach), jnp.asarray(_forward_lags(reach), dtype)

    def block(
        real: Array, vectors: Vectors, theta: Array, weights: Array
    ) -> Float[Array, "lag entry"]:
        a = jnp.concatenate([vectors.real, vectors.imag], 2)
        b = jnp.concatenate([-vectors.imag, vectors.real], 2)
        parts = jnp.concatenate([a, b], axis=1) @ a.mT  # Re P, then −Im P
        waves = phases(theta, lags) * (real * weights)[:, None, None]
        return waves.reshape(-1, len(lags)).T @ parts.reshape(-1, count**2)

    rows = vectors, jnp.asarray(theta, dtype), frequency_weights(reach, vectors)
    taps = sum_blocks(block, *rows, entries_per_row=3 * count**2)
    return taps.reshape(reach[0] + 1, -1, count, count)
