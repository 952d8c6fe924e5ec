"""Neighbours for sites that were visited repeatedly: some sites, and some readings of each.

A target's nearest readings would all be of one or two sites, and of other sites at other times. The
differences among the sites' levels would then pass for changes in time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.geometry import KDTree
from ...core.linalg import epsilon
from ...core.runtime import map_blocks
from ._tiles import TileLikelihood

Found = tuple[Int[Array, " near"], Bool[Array, " near"]]

_SITES = (10, 6)  # the nearest of all sites, and of those with long records
_AROUND, _ALONG = (0, -1, 1), (1 / 8, 1 / 2, 7 / 8)  # readings about a time; shares of a record
_TILE_SITES, _TILE_TIMES, _LAGS = 21, 4, (0, 1, 4)
_TILES = (4, 16)  # the least and the most, of which a quarter are thinned
_GOLDEN = 0.618034  # whose multiples spread evenly over the unit interval


class Visits(NamedTuple):
    """An index of a survey's readings by site and time. A site stands at its first reading.

    Attributes:
        order: The readings, sorted by site and then by time.
        times: Their times, in that order.
        start: For each reading, where its site's readings start in that order.
        length: For each reading, how many its site has.
        trees: The sites, and those of them whose records span half of the survey's times.
    """

    order: Int[Array, " reading"]
    times: Float[Array, " reading"]
    start: Int[Array, " reading"]
    length: Int[Array, " reading"]
    trees: KDTree

    @staticmethod
    def of(
        position: Float[Array, "reading axis"],
        site: Int[Array, " reading"],
        seen: Bool[Array, " reading"],
    ) -> "Visits":
        """Index the `seen` readings. The last axis of their positions is the time."""
        position, key = jax.lax.stop_gradient(position), jnp.where(seen, site, jnp.max(site) + 1)
        order = jnp.lexsort([position[:, -1], key])
        start, end = (jnp.searchsorted(key[order], key, side) for side in ("left", "right"))
        times, first = position[order, -1], seen & (order[start] == jnp.arange(len(seen)))
        spans = seen * (times[end - 1] - times[start])
        present = jnp.stack([first, first & (2 * spans >= jnp.max(spans))])
        trees = jax.vmap(lambda present: KDTree(position[:, :-1], present, 1))(present)
        return Visits(order, times, start, end - start, trees)

    def around(self, position: Float[Array, " axis"]) -> Found:
        """The readings to krige from: each site's nearest in time first, then more of each."""
        each = jax.vmap(lambda tree: tree.nearest(position[:-1], max(_SITES)))(self.trees)
        sites, real = (jnp.append(x[0, : _SITES[0]], x[1, : _SITES[1]]) for x in each)
        along = np.array(_ALONG, "float32")[:, None] * self.length[sites]
        nearest = self._rank_at(sites, position[-1]) + np.array(_AROUND)[:, None]
        return self._readings(sites, real, jnp.vstack([nearest, along.astype(nearest.dtype)]))

    def tiles(self, seen: Bool[Array, " reading"]) -> TileLikelihood:
        """Tiles of a few sites each, with their readings near a few times that they share."""
        tree = jax.tree.map(lambda x: x[0], self.trees)
        sites, count = jnp.sum(tree.real), int(np.clip(len(seen) // 200, *_TILES))
        turn = np.arange(count, dtype="float32")[:, None]
        thinning = np.maximum(4 * (turn + 1) / count - 3, 0)
        strides = jnp.maximum(sites / _TILE_SITES, 1).astype("float32") ** thinning
        room = jnp.maximum(sites - strides * _TILE_SITES + 1, 0) * (turn * _GOLDEN % 1)
        leaves = (room + strides * np.arange(_TILE_SITES)).astype(int)
        shares = (np.arange(_TILE_TIMES) + (turn * _GOLDEN**2 + 0.5) % 1) / _TILE_TIMES
        ordered = jnp.sort(jnp.where(seen[self.order], self.times, jnp.inf))
        anchors = ordered[(shares.astype("float32") * (jnp.sum(seen) - 1)).astype(int)]

        def one(leaves: Int[Array, " site"], anchors: Float[Array, " time"]) -> Found:
            members = tree.members[jnp.minimum(leaves, len(tree.members) - 1), 0]
            ranks = jax.vmap(self._rank_at, (None, 0))(members, anchors)
            ranks = (ranks + np.array(_LAGS)[:, None, None]).reshape(-1, len(members))
            return self._readings(members, leaves < sites, ranks)

        scored, real = jax.vmap(one)(leaves, anchors)
        return TileLikelihood(scored.ravel(), real.ravel(), scored.shape[1])

    def first_at(
        self, data: Float[Array, "reading axis"], targets: Float[Array, "target axis"]
    ) -> Int[Array, " target"]:
        """The first reading of the site at each target's place, or −1 unless just one is there."""
        tree = jax.tree.map(lambda x: x[0], self.trees)

        def one(place: Float[Array, " space"]) -> Int[Array, ""]:
            near, real = tree.nearest(place, 2)
            here = real & (jnp.max(jnp.abs(data[near, :-1] - place), axis=1) <= tolerance)
            return jnp.where(here[0] & (jnp.sum(here) == 1), near[0], -1)

        tolerance = 8 * epsilon(data) * jnp.max(jnp.abs(data[:, :-1]))
        return map_blocks(jax.vmap(one), targets[:, :-1], entries_per_row=4096)

    def _rank_at(self, sites: Int[Array, " site"], time: Float[Array, ""]) -> Int[Array, " site"]:
        """The rank, within each site's record, of the reading nearest to a time, by bisection."""
        start = self.start[sites]

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) // 2
            later = (2 * time > self.times[middle] + self.times[middle + 1]) & (middle < ends[1])
            return jnp.where(later, middle + 1, ends[0]), jnp.where(later, ends[1], middle)

        ends = start, start + self.length[sites] - 1
        return jax.lax.fori_loop(0, len(self.times).bit_length(), halve, ends)[0] - start

    def _readings(
        self, sites: Int[Array, " site"], real: Bool[Array, " site"], ranks: Int[Array, "each site"]
    ) -> Found:
        """The readings with these `ranks` in the sites' records. No real one comes twice."""
        index = self.order[self.start[sites] + jnp.clip(ranks, 0, self.length[sites] - 1)].ravel()
        real = jnp.tile(real, len(ranks))
        return index, real & ~jnp.any(jnp.tril((index[:, None] == index) & real, -1), axis=1)
