"""Kernel sums in up to three dimensions, by linear binning.

Terms are shared among the corners of a fine grid's cells, the grid is smoothed one axis at a
time, and results are interpolated. The error is of the order of (cell / bandwidth)².
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.linalg import without_second_derivative
from ._kernels import Kernel, KernelSums

NODES = {1: 512, 2: 192, 3: 48}  # on each axis, by the number of axes
_NO_CURVATURE = (
    "These kernel sums are binned, and linear between a grid's nodes, so no second derivative is "
    'offered in the places or `weights`. Use structure="nonstationary" with `binned=False`, or '
    "take differences of the gradient over a good share of the bandwidth."
)


class Grid(NamedTuple):
    """Equally spaced nodes from `low` to `high` on each axis."""

    low: Float[Array, " axis"]
    high: Float[Array, " axis"]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes on each axis."""
        return (NODES[len(self.low)],) * len(self.low)

    @property
    def cell(self) -> Float[Array, " axis"]:
        """The distance between nodes."""
        return (self.high - self.low) / (self.shape[0] - 1)

    def within(self, low: Float[Array, " axis"], high: Float[Array, " axis"]) -> "Grid":
        """This grid, cut to lie between the limits."""
        return Grid(*(jnp.clip(end, low, high) for end in self))

    def corners(
        self, points: Float[Array, "point axis"]
    ) -> tuple[Int[Array, "point corner"], Float[Array, "point corner"]]:
        """The nodes around each point, with their weights; none for a point outside."""
        points = without_second_derivative(points, _NO_CURVATURE)
        cells, width = self.shape[0] - 1, self.high - self.low
        place = (points - self.low) / jnp.where(width > 0, width, 1) * cells
        inside = jnp.all((place > -0.01) & (place < cells + 0.01), axis=1)
        place = jnp.clip(place, 0, cells)
        below = jnp.minimum(place.astype(int), cells - 1)
        steps = np.array(list(itertools.product((0, 1), repeat=points.shape[1])))
        share = (place - below)[:, None]
        weights = inside[:, None] * jnp.prod(jnp.where(steps, share, 1 - share), axis=2)
        strides = (cells + 1) ** np.arange(points.shape[1])[::-1]
        return (below @ strides)[:, None] + steps @ strides, weights

    def collect(
        self,
        points: Float[Array, "term axis"],
        values: Float[Array, " term"],
        counts: Float[Array, " term"],
    ) -> KernelSums:
        """The kernel sums' terms, shared linearly among the nodes of their cells."""
        nodes, weights = self.corners(points)
        numerator, denominator = (
            jnp.zeros(np.prod(self.shape), values.dtype).at[nodes].add(weights * x[:, None])
            for x in (counts * values, counts)
        )
        return KernelSums(numerator, denominator, jnp.sum(counts))

    def smooth(self, bins: KernelSums, kernel: Kernel, bandwidth: Float[Array, " axis"]) -> "Table":
        """The kernel sums of `bins`, on a grid that reaches a little past them."""
        width = self.high - self.low
        margin = jnp.where(width > 0, jnp.minimum(4 * bandwidth, width / 2), 4 * bandwidth)
        wider = Grid(self.low - margin, self.high + margin)
        both = jnp.stack(bins[:2]).reshape(2, *self.shape)
        for axis in range(len(bandwidth)):
            old, new = (
                jnp.linspace(g.low[axis], g.high[axis], self.shape[0])[:, None]
                for g in (self, wider)
            )
            both = jnp.tensordot(both, kernel.weights(old, new, bandwidth[axis, None]), (1, 0))
        return Table(wider, KernelSums(both[0].ravel(), both[1].ravel(), bins.counts))


class Table(NamedTuple):
    """Kernel sums at a grid's nodes."""

    grid: Grid
    sums: KernelSums

    def __call__(self, queries: Float[Array, "query axis"]) -> KernelSums:
        """The sums at any points; 0 outside the grid."""
        nodes, weights = self.grid.corners(queries)
        numerator, denominator = (jnp.sum(x[nodes] * weights, axis=1) for x in self.sums[:2])
        return KernelSums(numerator, denominator, self.sums.counts)


def bounds(points: Float[Array, "*term axis"], counts: Float[Array, "*term"]) -> Grid:
    """The smallest grid that holds the terms that are present."""
    present, axes = counts[..., None] > 0, tuple(range(counts.ndim))
    low, high = (
        jnp.min(points, axes, where=present, initial=jnp.inf),
        jnp.max(points, axes, where=present, initial=-jnp.inf),
    )
    return Grid(jnp.where(jnp.any(present), low, 0), jnp.where(jnp.any(present), high, 0))
