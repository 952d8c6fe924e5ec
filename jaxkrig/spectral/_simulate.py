"""Lattices of series that share a few filtered white noises."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..core import check_choice, check_count, check_key
from ..core.runtime import compiled

# The lags over which each design's filters reach.
_REACH = {"finite": 1, "geometric": 12}


class SpectralSimulation(NamedTuple):
    """Simulated data `x`, with the truth: `signal` is their common component χ."""

    x: Float[Array, "time *lattice series"]
    signal: Float[Array, "time *lattice series"]


def simulate(
    key: PRNGKeyArray,
    shape: Sequence[int] = (20, 20, 20),
    series: int = 40,
    *,
    rank: int = 2,
    design: str = "finite",
) -> SpectralSimulation:
    """χ = Σ_h A_h u(s − h) on a lattice, plus standard normal noise.

    The u are white noises, and the lags h in time are not negative.

    Args:
        key: Draws the filters, the white noises and the errors.
        shape: The sides of the lattice, time first.
        series: The number of series at each point.
        rank: The number of white noises u.
        design: In "finite", the A_h are standard normal times 0.5^|h|₁, up to lag 1 on each axis.
            In "geometric", each entry is a ρ^|h|₁, with a standard normal and ρ uniform on (−0.6,
            0.6), up to lag 12.

    Returns:
        The data, with their true common component.
    """
    check_choice(design, "design", _REACH)
    sides = tuple(check_count(side, "shape", 1) for side in np.atleast_1d(shape).tolist())
    counts = check_count(series, "series", 1), check_count(rank, "rank", 0)
    return _simulate(check_key(key, "to simulate"), sides, *counts, design)


@compiled
def _simulate(
    key: PRNGKeyArray, sides: tuple[int, ...], count: int, rank: int, design: str
) -> SpectralSimulation:
    keys, reach = jax.random.split(key, 3), _REACH[design]
    lags = np.ix_(np.arange(reach + 1), *[np.arange(-reach, reach + 1)] * (len(sides) - 1))
    distance = np.asarray(sum(map(np.abs, lags)))
    # On a torus this much larger, the part that is kept has no lag that wraps round.
    torus = [side + n - 1 for side, n in zip(sides, distance.shape, strict=True)]
    axes, size = range(-len(sides), 0), (max(rank, 1), *[1] * len(sides))
    shocks = jnp.fft.rfftn(jax.random.normal(keys[0], (size[0], *torus)), axes=axes) * min(rank, 1)

    def one(key: PRNGKeyArray) -> Float[Array, " time *lattice"]:
        if design == "finite":
            taps = jax.random.normal(key, (size[0], *distance.shape)) * 0.5**distance
        else:
            first, second = jax.random.split(key)
            decay = jax.random.uniform(second, size, minval=-0.6, maxval=0.6)
            taps = jax.random.normal(first, size) * decay**distance
        waves = jnp.sum(jnp.fft.rfftn(taps, torus, axes) * shocks, axis=0)
        return jnp.fft.irfftn(waves, torus, axes)[*map(slice, sides)]

    signal = jnp.moveaxis(jax.lax.map(one, jax.random.split(keys[1], count)), 0, -1)
    return SpectralSimulation(signal + jax.random.normal(keys[2], signal.shape), signal)
