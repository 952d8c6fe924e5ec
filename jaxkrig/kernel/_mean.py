"""The kernel mean (3.3) over places, and its bandwidth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.linalg import divide
from ..core.runtime import map_blocks, map_few, sum_blocks
from ..core.stats import minimise
from ._bins import NODES, Grid, Table, bounds
from ._kernels import Kernel, KernelSums
from ._survey import FOLDS, SlotData

# With more observations the mean is binned or, past three dimensions, uses a sample of this size.
MOST_EXACT = 4096

# A tiny prior weight, which takes the mean to the overall level far from all data.
_PRIOR = 1e-12
_BINNED_SAMPLE, _EXACT_SAMPLE = 50_000, 2000  # for tuning, at a linear and a quadratic cost


class Mean(NamedTuple):
    """The kernel mean (3.3), kept as the observations that it averages or as a table of sums."""

    source: SlotData | Table
    kernel: Kernel
    bandwidth: Float[Array, " dim"]
    limit: Float[Array, ""]

    @staticmethod
    def of(
        data: SlotData, kernel: Kernel, bandwidth: Float[Array, " dim"], binned: bool | None
    ) -> "Mean":
        """The mean of `data`. If `binned` is None, it is binned only for many observations."""
        flat, limit = data.flat(), jnp.max(jnp.abs(data.y))
        many = data.y.size > MOST_EXACT if binned is None else binned
        if many and len(bandwidth) in NODES:
            grid = _grid(data)
            bins = sum_blocks(
                lambda real, y, places, seen: grid.collect(places, y, real * seen),
                *flat,
                entries_per_row=64,
            )
            return Mean(grid.smooth(bins, kernel, bandwidth), kernel, bandwidth, limit)
        return Mean(data.sample(MOST_EXACT).flat() if many else flat, kernel, bandwidth, limit)

    def sums(self, places: Float[Array, "place dim"]) -> KernelSums:
        """The kernel sums at `places`."""
        source = self.source

        def block(places: Float[Array, "block dim"]) -> tuple[Array, Array]:
            if isinstance(source, Table):
                return source(places)[:2]
            y, points, seen = source
            return self.kernel.sums(points, y, seen, places, self.bandwidth)[:2]

        exact = isinstance(source, SlotData)
        numerator, denominator = map_blocks(
            block, places, entries_per_row=min(source.y.size, MOST_EXACT) if exact else 32
        )
        counts = jnp.sum(source.seen) if exact else source.sums.counts
        return KernelSums(numerator, denominator, counts)

    def __call__(self, places: Float[Array, "*place dim"]) -> Float[Array, "*place"]:
        """The mean, clipped to the data's largest size, which higher-order kernels can exceed."""
        sums = self.sums(places.reshape(-1, places.shape[-1]))
        mean = divide(sums.numerator, (sums.denominator > 0) * (sums.denominator + _PRIOR))
        return jnp.clip(mean, -self.limit, self.limit).reshape(places.shape[:-1])


def _grid(data: SlotData) -> Grid:
    """A grid over the places, leaving out a few remote ones that would make it too coarse."""
    return bounds(data.places, data.seen).within(*data.reach())


def mean_bandwidth(data: SlotData, kernel: Kernel) -> Float[Array, " dim"]:
    """The bandwidths with which the other blocks of time best predict each block's values."""
    spread, dim = data.spread() * kernel.spread, data.places.shape[2]
    sample = data.sample(_BINNED_SAMPLE if dim in NODES else _EXACT_SAMPLE)
    folds = jax.vmap(SlotData.flat)(sample.in_folds())
    grid = _grid(data) if dim in NODES else None
    bins = grid and jax.vmap(grid.collect)(folds.places, folds.y, folds.seen)
    # A bandwidth under two cells cannot be binned, and is hardly ever wanted.
    least = 2 * grid.cell if grid else 0

    def loss(theta: Float[Array, " dim"]) -> tuple[Float[Array, ""], Float[Array, " dim"]]:
        bandwidth = least + spread * jnp.exp(theta)

        def error(fold: Array) -> Float[Array, ""]:
            withheld, others = jax.tree.map(lambda x: x[fold], folds), jnp.arange(FOLDS) != fold
            if grid:
                rest = jax.tree.map(lambda x: jnp.tensordot(others.astype(x.dtype), x, 1), bins)
                sums = grid.smooth(rest, kernel, bandwidth)(withheld.places)
            else:
                rest = folds._replace(seen=folds.seen * others[:, None]).flat()
                sums = kernel.sums(rest.places, rest.y, rest.seen, withheld.places, bandwidth)
            mean = divide(sums.numerator, jnp.abs(sums.denominator) + 1e-3)
            return withheld.seen @ (withheld.y - mean) ** 2

        total = jnp.sum(map_few(error, jnp.arange(FOLDS)))
        return divide(total, jnp.sum(folds.y**2)) + 1e-5 * jnp.sum(theta**2), bandwidth

    starts = [jnp.full(dim, start, data.y.dtype) for start in (-3, -1.5, 0, 1.5)]
    return minimise(loss, starts, max_evaluations=12, tolerance=1e-4)[1]
