"""Each site's nearest sites, and what they read at each time.

Medians and quantiles do the work of screening, so no value is too wild for it. It runs in NumPy
unless it is being traced.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.geometry import KDTree, embed
from ..core.runtime import Numbers, compiled, constant

Rows = Float[Numbers, "site time"]
BySite = Float[Numbers, " site"]
Neighbours = Int[Numbers, "site near"]  # nearest first, with the site itself for any that lack

NEAR = 8  # sites: a ring around each
BLOCK = 2**20  # values at a time
_WITNESSES = 3  # the fewest neighbours whose median survives one bad value


def neighbours_of(
    y: Float[Array, "time site"], sites: Float[Array, "site dim"], metric: str, large: bool
) -> Neighbours:
    """The nearest sites with any data to each. In a `large` network a k-d tree finds them."""
    located = _located(*constant((sites, y)), metric)
    return _nearest_of_many(*located) if large else _nearest_sites(*located)


@compiled(numpy=True)
def _located(xp: ModuleType, sites: Numbers, y: Numbers, metric: str) -> tuple[Numbers, Numbers]:
    return embed(sites, metric), ~xp.all(xp.isnan(y), axis=0)


@compiled(numpy=True)
def _nearest_sites(
    xp: ModuleType, positions: Float[Numbers, "site axis"], present: Bool[Numbers, " site"]
) -> Neighbours:
    order, site = xp.lexsort(positions.T), xp.arange(len(positions))[:, None]
    squares = sum((axis[:, None] - axis[order]) ** 2 for axis in positions.T)
    squares = xp.where(present[order] & (order != site), squares, np.inf)
    best = xp.argsort(squares, axis=1, stable=True)[:, :NEAR]
    return xp.where(xp.take_along_axis(squares, best, 1) < np.inf, order[best], site)


@compiled(effort="least")
def _nearest_of_many(
    positions: Float[Array, "site axis"], present: Bool[Array, " site"]
) -> Neighbours:
    tiles = KDTree(positions, present, 8 * NEAR)

    def around(site: Int[Array, ""]) -> Int[Array, " near"]:
        near, real = tiles.nearest(positions[site], NEAR + 1)
        near = jnp.where(real, near, site)
        return near[jnp.argsort(near == site, stable=True)][:NEAR]

    return jax.lax.map(around, jnp.arange(len(positions)), batch_size=min(len(positions), 1024))


def ring(
    xp: ModuleType, rows: Rows, near: Neighbours, sites: Int[Numbers, " some"]
) -> Float[Numbers, "some time near"]:
    """The values of some `sites`' neighbours, with NaN for a neighbour that is lacking."""
    near = near[sites]
    return xp.where((near == sites[:, None])[:, None], np.nan, rows[near].swapaxes(1, 2))


def ring_summary(xp: ModuleType, values: Float[Numbers, "*rest near"]) -> tuple[Numbers, ...]:
    """The median of the neighbours' `values`, and the lowest and highest that they bear out.

    A real event, such as a storm, is seen by two of the neighbours or by one of the nearest two.
    The median is NaN if there are too few of them.
    """
    ranked, count = xp.sort(values, axis=-1), xp.sum(~xp.isnan(values), axis=-1)
    ranks = (count - 1) // 2, count // 2, xp.ones_like(count), count - 2
    below, above, low, high = (_at_rank(xp, ranked, rank) for rank in ranks)
    for nearest in values[..., 0], values[..., 1]:
        low, high = xp.fmin(low, nearest), xp.fmax(high, nearest)
    return xp.where(count >= _WITNESSES, (below + above) / 2, np.nan), low, high


def by_blocks(xp: ModuleType, fn: Callable[[Any], tuple], shape: tuple[int, ...]) -> list[Numbers]:
    """The results of `fn(sites)` for blocks of the rows of an array with this `shape`, joined."""
    count, size = shape[0], max(BLOCK // shape[1], 1)
    blocks = [fn(xp.arange(start, min(start + size, count))) for start in range(0, count, size)]
    return [xp.concatenate(part) for part in zip(*blocks, strict=True)]


def quantile(
    xp: ModuleType, x: Float[Numbers, "*rest value"], share: float
) -> Float[Numbers, "*rest"]:
    """The nearest value to a quantile along the last axis, of those that are not NaN."""
    return quantiles(xp, x, share)[0]


def quantiles(
    xp: ModuleType, x: Float[Numbers, "*rest value"], *shares: float
) -> list[Float[Numbers, "*rest"]]:
    """Several such quantiles, from one sort."""
    ranked, last = xp.sort(x, axis=-1), xp.sum(~xp.isnan(x), axis=-1) - 1
    return [_at_rank(xp, ranked, xp.asarray(xp.round(p * last).astype(int))) for p in shares]


def latest_rows(xp: ModuleType, flags: Bool[Numbers, " time *rest"]) -> Int[Numbers, " time *rest"]:
    """At each time, the latest row so far whose flag is set, or a very early one if none is."""
    step = xp.arange(len(flags), dtype="int32").reshape(-1, *[1] * (flags.ndim - 1))
    latest: Any = np.maximum.accumulate if xp is np else jax.lax.cummax
    return latest(xp.where(flags, step, -(10**8)), axis=0)


def next_rows(xp: ModuleType, flags: Bool[Numbers, " time *rest"]) -> Int[Numbers, " time *rest"]:
    """At each time, the first row from then on whose flag is set, or a very late one if none is."""
    return len(flags) - 1 - latest_rows(xp, flags[::-1])[::-1]


def _at_rank(
    xp: ModuleType, ranked: Float[Numbers, "*rest value"], rank: Int[Numbers, "*rest"]
) -> Float[Numbers, "*rest"]:
    return xp.take_along_axis(ranked, xp.maximum(rank, 0)[..., None], axis=-1)[..., 0]
