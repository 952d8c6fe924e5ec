"""Sums over lags on a lattice: autocovariances, and the filter.

After a Fourier transform over space, each wave number is a separate time series, and a lag in time
is one small product. Complex numbers are kept as real pairs, whose products are several times
faster. Only lags h₀ ≥ 0 in time are kept, since both Γ(−h) = Γ(h)′ and C(−h) = C(h)′.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.runtime import map_blocks, sum_blocks

Field = Float[Array, "time *lattice series"]
Lagged = Float[Array, "time_lag space_lag series series"]
Waves = Float[Array, "wave 2 time series"]


def signed_grid(reach: tuple[int, ...]) -> Int[np.ndarray, "point axis"]:
    """All vectors of integers with |h_k| ≤ `reach`[k], in row-major order."""
    shape = [2 * r + 1 for r in reach]
    return np.indices(shape).reshape(len(reach), math.prod(shape)).T - np.array(reach, int)


def phases(a: Float[Array, "a axis"], b: Float[Array, "b axis"]) -> Float[Array, "a 2 b"]:
    """The cosine and sine of every inner product."""
    angle = a @ b.T
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)


class _Torus(NamedTuple):
    """The lattice, padded with enough zeros that no lag wraps round."""

    sides: tuple[int, ...]
    reach: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(
            side + r + (side + r) % 2 for side, r in zip(self.sides, self.reach, strict=True)
        )

    def frequencies(self, like: Array) -> tuple[Float[Array, "wave axis"], Float[Array, " wave"]]:
        """The waves of a real transform, and the weight of each in its inverse."""
        if not self.sides:
            return jnp.zeros((1, 0), like.dtype), jnp.ones(1, like.dtype)
        axes = [*map(np.fft.fftfreq, self.shape[:-1]), np.fft.rfftfreq(self.shape[-1])]
        cycles = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        weights = (1 + (cycles[:, -1] % 0.5 > 0)) / math.prod(self.shape)
        return jnp.asarray(2 * np.pi * cycles, like.dtype), jnp.asarray(weights, like.dtype)

    def transform(self, x: Field) -> Waves:
        if not self.sides:
            return jnp.stack([x, jnp.zeros_like(x)])[None]
        waves = jnp.fft.rfftn(x, self.shape, range(1, x.ndim - 1)).reshape(len(x), -1, x.shape[-1])
        return jnp.stack([waves.real, waves.imag]).transpose(2, 0, 1, 3)

    def restore(self, waves: Waves) -> Field:
        if not self.sides:
            return waves[0, 0]
        z = jax.lax.complex(waves[:, 0], waves[:, 1]).swapaxes(0, 1)
        z = z.reshape(len(z), *self.shape[:-1], -1, z.shape[-1])
        return jnp.fft.irfftn(z, self.shape, range(1, z.ndim - 1))[:, *map(slice, self.sides)]


def _shift(x: Waves, lag: Int[Array, ""], most: int) -> Waves:
    padded = jnp.pad(x, ((0, 0), (0, 0), (most, most), (0, 0)))
    return jax.lax.dynamic_slice_in_dim(padded, most - lag, x.shape[2], axis=2)


def _over_i(x: Waves) -> Waves:
    """The complex numbers in `x`, divided by i."""
    return jnp.stack([x[:, 1], -x[:, 0]], axis=1)


def lagged_products(x: Field, reach: tuple[int, ...]) -> Lagged:
    """Σ_s x(s + h) x(s)′ over the pairs inside the lattice."""
    torus, (times, count) = _Torus(x.shape[1:-1], reach[1:]), (len(x), x.shape[-1])
    lags = jnp.asarray(signed_grid(reach[1:]), x.dtype)

    def block(real: Array, waves: Waves, frequencies: Array, weights: Array) -> Lagged:
        left = jnp.concatenate([waves, _over_i(waves)], 3).reshape(len(waves), 2 * times, -1).mT
        back = phases(-frequencies, lags) * (real * weights)[:, None, None]
        back = back.reshape(-1, len(lags)).T

        def at(lag: Int[Array, ""]) -> Float[Array, "space_lag series series"]:
            products = left @ _shift(waves, lag, reach[0]).reshape(len(waves), 2 * times, count)
            return (back @ products.reshape(-1, count**2)).reshape(-1, count, count)

        return jax.lax.map(at, jnp.arange(reach[0] + 1))

    entries = 4 * count * (count + 2 * times)
    return sum_blocks(block, torus.transform(x), *torus.frequencies(x), entries_per_row=entries)


def apply_filter(taps: Lagged, x: Field, reach: tuple[int, ...]) -> Field:
    """Σ_h C(h) x(s − h), with zeros past the edges."""
    torus, (times, count) = _Torus(x.shape[1:-1], reach[1:]), (len(x), x.shape[-1])
    lags = jnp.asarray(signed_grid(reach[1:]), x.dtype)

    def block(waves: Waves, frequencies: Array) -> Waves:
        forward = phases(frequencies, lags).reshape(-1, len(lags))
        plain, turned = (z.reshape(len(waves), 2 * times, count) for z in (waves, _over_i(waves)))
        mirrored = jnp.concatenate([plain, -turned], axis=2)

        def add(total: Waves, step: tuple[Array, Array]) -> tuple[Waves, None]:
            # The transfer function is cosines − i sines at this lag, and its adjoint at minus it.
            lag, at_lag = step
            both = (forward @ at_lag.reshape(len(lags), -1)).reshape(len(waves), 2, count, count)
            past = (plain @ both[:, 0].mT + turned @ both[:, 1].mT).reshape(waves.shape)
            future = (mirrored @ both.reshape(len(waves), -1, count)).reshape(waves.shape)
            total += _shift(past, lag, reach[0])
            return total + (lag > 0) * _shift(future, -lag, reach[0]), None

        return jax.lax.scan(add, jnp.zeros_like(waves), (jnp.arange(len(taps)), taps))[0]

    entries = 4 * count * (count + 3 * times)
    return torus.restore(
        map_blocks(block, torus.transform(x), torus.frequencies(x)[0], entries_per_row=entries)
    )
