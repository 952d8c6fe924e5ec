"""The sums of (4.5) over pairs of observations."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.runtime import map_blocks, sum_blocks
from ._bins import Grid, bounds
from ._kernels import Kernel, KernelSums
from ._structure import PairStructure
from ._survey import SlotData

PAIRS = ("all", "disjoint")

T = TypeVar("T")


class Pairs(eqx.Module):
    """Each step's observations `now`, paired with those of a step `before` it."""

    now: SlotData
    before: SlotData
    # Which slots pair up: "crossed" is all with all, "distinct" all with all others, "matched" each
    # with the same slot of `before`, and "squared" each observation with itself.
    pairing: str = eqx.field(static=True)

    @staticmethod
    def of(data: SlotData, lag: int, pairs: str) -> "Pairs":
        """The pairs `lag` steps apart: all, or the paper's disjoint slots (2i − 1, 2i)."""
        steps, slots = data.y.shape
        now, before = (jax.tree.map(lambda x, s=s: x[s : s + steps - lag], data) for s in (lag, 0))
        if pairs == "all":
            return Pairs(now, before, "crossed" if lag else "distinct")
        odd, even = slice(0, slots - 1, 2), slice(1, slots, 2)
        return Pairs(
            jax.tree.map(lambda x: x[:, odd], now),
            jax.tree.map(lambda x: x[:, even], before),
            "matched",
        )

    @staticmethod
    def with_themselves(data: SlotData) -> "Pairs":
        """Each observation with itself, for the variance."""
        return Pairs(data, data, "squared")

    @property
    def size(self) -> int:
        """The number of pairs, the absent ones included."""
        return self.now.y.size * self._partners

    def in_blocks(self, length: int) -> tuple[SlotData, SlotData]:
        """`now` and `before` with a first axis for blocks of steps, and zeros past the last."""
        count = -(-len(self.now.y) // length)

        def cut(x: Array) -> Array:
            padded = jnp.pad(x, [(0, count * length - len(x))] + [(0, 0)] * (x.ndim - 1))
            return padded.reshape(count, length, *x.shape[1:])

        return jax.tree.map(cut, (self.now, self.before))

    def total(self, fn: Callable[..., T], structure: PairStructure, entries_per_pair: int) -> T:
        """The sum of `fn(points, values, counts)` over blocks of the pairs."""

        def block(real: Array, rows: Int[Array, " row"]) -> T:
            points, values, counts = self._terms(structure, rows)
            counts = real[:, None] * counts
            return fn(points.reshape(-1, points.shape[2]), values.ravel(), counts.ravel())

        return sum_blocks(
            block, jnp.arange(self.now.y.size), entries_per_row=self._partners * entries_per_pair
        )

    def grid(self, structure: PairStructure) -> Grid:
        """The range of H over the pairs."""

        def ends(rows: Int[Array, " row"]) -> tuple[Array, Array]:
            points, _, counts = self._terms(structure, rows)
            return jnp.stack(jax.vmap(bounds)(points, counts), axis=1), jnp.max(counts, axis=1)

        points, counts = map_blocks(
            ends, jnp.arange(self.now.y.size), entries_per_row=8 * self._partners
        )
        return bounds(points, jnp.stack([counts, counts], axis=1))

    def factorised(
        self,
        kernel: Kernel,
        u: Float[Array, "u dim"],
        v: Float[Array, "v dim"],
        bandwidth: Float[Array, " axis"],
    ) -> KernelSums:
        """The sums for H = (u, v), where the kernel is K(U − u) K(U′ − v).

        With a_t(u) = Σ_i y_ti K(U_ti − u), all pairs give Σ_t a_t(u) a_{t−s}(v), from which those
        of an observation with itself are taken.
        """

        def weighted(
            data: SlotData, places: Array, width: Array
        ) -> Float[Array, "2 step slot place"]:
            weights = kernel.weights(data.flat().places, places, width).reshape(*data.y.shape, -1)
            return jnp.stack([data.y, data.seen])[..., None] * weights

        def block(real: Array, steps: Int[Array, " step"]) -> KernelSums:
            now, before = jax.tree.map(lambda x: x[steps], (self.now, self.before))
            now = now._replace(y=real[:, None] * now.y, seen=real[:, None] * now.seen)
            a = weighted(now, u, bandwidth[: u.shape[1]])
            b = weighted(before, v, bandwidth[u.shape[1] :])
            sums, count = 0, 0
            if self.pairing != "crossed":
                sums = jnp.stack(
                    [jnp.tensordot(x, z, ((0, 1), (0, 1))) for x, z in zip(a, b, strict=True)]
                )
                count = jnp.sum(now.seen * before.seen)
            if not self._by_slot:
                gross = jnp.sum(a, axis=2).mT @ jnp.sum(b, axis=2)
                # Where one observation has all the weight, the difference is rounding error.
                sums = (gross - sums) * (
                    jnp.abs(gross - sums)[1] > 100 * jnp.finfo(a.dtype).eps * jnp.abs(gross[1])
                )
                count = jnp.sum(now.seen, axis=1) @ jnp.sum(before.seen, axis=1) - count
            numerator, denominator = jnp.asarray(sums)
            return KernelSums(numerator, denominator, jnp.asarray(count))

        steps, slots = self.now.y.shape
        return sum_blocks(block, jnp.arange(steps), entries_per_row=4 * slots * (len(u) + len(v)))

    def sample(self, structure: PairStructure, most: int) -> tuple[Array, Array, Array]:
        """H, the product and the count of about `most` pairs, spread over the steps."""
        size = self.now.y.size
        rows = np.random.default_rng(0).permutation(size)[: max(most // self._partners, 1)]
        points, values, counts = self._terms(structure, jnp.asarray(rows))
        return points.reshape(-1, points.shape[2]), values.ravel(), counts.ravel()

    @property
    def _by_slot(self) -> bool:
        return self.pairing in ("matched", "squared")

    @property
    def _partners(self) -> int:
        return 1 if self._by_slot else self.before.y.shape[1]

    def _terms(
        self, structure: PairStructure, rows: Int[Array, " row"]
    ) -> tuple[Array, Array, Array]:
        """H, the product and the count of every pair that begins with one of these observations."""
        step, slot = jnp.divmod(rows, self.now.y.shape[1])
        first = jax.tree.map(lambda x: x[step, slot][:, None], self.now)
        other = jax.tree.map(
            lambda x: x[step, slot][:, None] if self._by_slot else x[step], self.before
        )
        counts = first.seen * other.seen
        if self.pairing == "distinct":
            counts *= slot[:, None] != jnp.arange(self._partners)
        points = jnp.where(counts[..., None] > 0, structure(first.places, other.places), 0)
        return points, first.y * other.y, counts
