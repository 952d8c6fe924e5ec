"""A k-d tree that is built and searched inside compiled programs, with arrays of fixed size."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..linalg import root

Position = Float[Array, " axis"]
# The indices of some points, and which entries are real. The rest pad a search that found too few.
Found = tuple[Int[Array, " near"], Bool[Array, " near"]]

_SPARE = 4  # the beam's width over the leaves wanted, at which it all but never loses one


class KDTree(eqx.Module):
    """Points in the leaves of a full binary tree. Each leaf is a compact tile of the map.

    Node 1 is the root, node k has the children 2k and 2k + 1, and node 0 is empty. Every search is
    a beam search: it descends through a fixed number of the nearest nodes on each level. So its
    cost grows as log n, and it may rarely miss a neighbour for one that is slightly farther.

    With one point in each leaf, the tree also orders the points from coarse to fine. A node is
    represented by its first leaf, so each level holds one point from the same corner of each of its
    cells. Taking the levels in turn gives the maximin ordering on a lattice, and nearly so
    elsewhere. `rank`, `nearest_before` and `near_and_far` need such a tree.

    Attributes:
        members: The indices of the points in each leaf.
        real: Which of those are points, and not padding.
        positions: The members' positions.
        boxes: The lower and the upper corner of each node's bounding box.
    """

    members: Int[Array, "leaf member"]
    real: Bool[Array, "leaf member"]
    positions: Float[Array, "leaf member axis"]
    boxes: Float[Array, "node 2 axis"]

    def __init__(
        self, positions: Float[Array, "site axis"], present: Bool[Array, " site"], leaf_size: int
    ):
        """Halve the `present` points along their longest side, until each leaf has `leaf_size`."""
        count, fixed = len(positions), jax.lax.stop_gradient(positions)
        depth = max(math.ceil(math.log2(count / leaf_size)), 0)
        leaves = 2**depth
        slots = leaves * -(-count // leaves)
        # Ties are settled by the other coordinates, so the points' own order does not matter.
        order = jnp.pad(jnp.lexsort([*fixed.T, ~present]), (0, slots - count))
        real = present[order] & (jnp.arange(slots) < count)

        def negated_boxes(order: Array, real: Array) -> Float[Array, "slot 2 axis"]:
            """Each point as the box (−lower, upper), so that a maximum merges boxes."""
            return jnp.where(real[:, None, None], fixed[order, None] * signs, -jnp.inf)

        def halve(level: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            (order, real), cell = state, jnp.arange(slots) // (slots >> level)
            sides = jnp.sum(jax.ops.segment_max(negated_boxes(*state), cell, leaves, True), axis=1)
            key = jnp.where(real, fixed[order, jnp.argmax(sides, axis=1)[cell]], jnp.inf)
            return tuple(jax.lax.sort((cell, key, order, real), num_keys=2)[2:])

        def merge_children(_: Array, boxes: Array) -> Array:
            return boxes.at[:leaves].set(jnp.maximum(boxes[::2], boxes[1::2]))

        signs = jnp.array([[-1], [1]], fixed.dtype)
        order, real = jax.lax.fori_loop(0, depth, halve, (order, real))
        self.members, self.real = order.reshape(leaves, -1), real.reshape(leaves, -1)
        self.positions = positions[self.members]
        boxes = jnp.max(negated_boxes(order, real).reshape(*self.real.shape, 2, -1), axis=1)
        boxes = jnp.concatenate([jnp.full_like(boxes, -jnp.inf), boxes])
        self.boxes = signs * jax.lax.fori_loop(0, depth, merge_children, boxes).at[0].set(-jnp.inf)

    @property
    def depth(self) -> int:
        """The number of levels below the root."""
        return self.members.shape[-2].bit_length() - 1

    def leaf_distances(self, leaf: Int[Array, ""]) -> Float[Array, " leaf"]:
        """The distance from one leaf's box to every leaf's, which is infinite for an empty one."""
        lows, highs = self.boxes[len(self.members) :].swapaxes(0, 1)
        return root(_squared_gaps(lows, highs, lows[leaf], highs[leaf]))

    def nearest(self, position: Position, count: int) -> Found:
        """The `count` points nearest to `position`, nearest first, or all if there are fewer."""
        position, (leaves, size) = jax.lax.stop_gradient(position), self.members.shape
        searched = min(leaves, max(10 * count // size, 6))
        return self._near_box(position, position, min(count, leaves * size), searched)

    def around_leaf(self, leaf: Int[Array, ""], count: int) -> Found:
        """The `count` points of other leaves that are nearest to a leaf's box."""
        leaves, size = self.members.shape
        low, high = self.boxes[leaves + leaf]
        return self._near_box(low, high, count, max(10 * count // size, 16), leaf)

    def rank(self, leaf: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        """A leaf's place in the coarse-to-fine ordering: its bits reversed, and vice versa."""
        bit = jnp.arange(self.depth, dtype=leaf.dtype)
        return jnp.sum(((leaf[..., None] >> bit) & 1) << bit[::-1], axis=-1, dtype=leaf.dtype)

    def nearest_before(self, position: Position, rank: Int[Array, ""], count: int) -> Found:
        """The `count` points nearest to `position` among those before a `rank` in the ordering."""
        leaves, squares = map(jnp.ravel, self._by_level(position, 2 * count))
        return self._closest(leaves, jnp.where(self.rank(leaves) < rank, squares, jnp.inf), count)

    def near_and_far(self, position: Position, near: int, far: int) -> Found:
        """The `near` nearest points, and about `far` more: the next nearest on each level.

        In a wide hole the nearest points all lie on one side, and coarse levels reach the others.
        """
        leaves, squares = self._by_level(position, near if far else 2 * near)
        best = smallest(squares.ravel(), min(near, squares.size))
        found = self.members[leaves.ravel()[best], 0], jnp.isfinite(squares.ravel()[best])
        if not far:
            return found
        rest = squares.ravel().at[best].set(jnp.inf).reshape(squares.shape)
        per_level = min(-(-far // len(rest)), rest.shape[1])
        more = jax.vmap(functools.partial(self._closest, count=per_level))(leaves, rest)
        return jnp.append(found[0], more[0]), jnp.append(found[1], more[1])

    def _descend(
        self, low: Position, high: Position, width: int
    ) -> tuple[Int[Array, " beam"], Int[Array, "level beam"]]:
        """Descend through the `width` nodes of each level that are nearest to a box.

        Returns the nodes reached on the last level, and for each level the first leaves of the
        nodes met there, also as node numbers. A first child has the same first leaf as its parent,
        so only second children are listed, and no leaf comes twice.
        """
        top, slots = min(width.bit_length() - 1, self.depth), jnp.arange(width)

        def step(beam: Array, level: Array) -> tuple[Array, Array]:
            second = jnp.where(beam > 0, 2 * beam + 1, 0)
            children = jnp.append(2 * beam, second)
            kept = smallest(self._squared_distances(children, low, high), width)
            return children[kept], second << (self.depth - level)

        start = jnp.where(slots < 2**top, 2**top + slots, 0)
        beam, met = jax.lax.scan(step, start, jnp.arange(top + 1, self.depth + 1))
        return beam, jnp.vstack([start << (self.depth - top), met])

    def _near_box(
        self, low: Position, high: Position, count: int, searched: int, skip: Array | int = -1
    ) -> Found:
        """The `count` points nearest to a box in the `searched` nearest leaves, but leaf `skip`."""
        beam = jnp.sort(self._descend(low, high, _SPARE * searched)[0])  # ties go to the first leaf
        leaves = beam[smallest(self._squared_distances(beam, low, high), searched)]
        leaves -= len(self.members)  # which is negative for the empty node
        real = self.real[leaves] & ((leaves >= 0) & (leaves != skip))[:, None]
        points = jax.lax.stop_gradient(self.positions[leaves]).reshape(real.size, -1)
        squares = jnp.where(real.ravel(), _squared_gaps(points, points, low, high), jnp.inf)
        best = smallest(squares, count)
        return self.members[leaves].ravel()[best], real.ravel()[best]

    def _by_level(
        self, position: Position, width: int
    ) -> tuple[Int[Array, "level beam"], Float[Array, "level beam"]]:
        """The leaves that a descent to `position` meets on each level, and squared distances."""
        position = jax.lax.stop_gradient(position)
        nodes = self._descend(position, position, width)[1]
        squares = self._squared_distances(nodes.ravel(), position, position).reshape(nodes.shape)
        return jnp.maximum(nodes - len(self.members), 0), squares

    def _squared_distances(self, nodes: Array, low: Position, high: Position) -> Array:
        lows, highs = self.boxes[nodes].swapaxes(0, 1)
        return _squared_gaps(lows, highs, low, high)

    def _closest(self, leaves: Array, squares: Array, count: int) -> Found:
        best = smallest(squares, count)
        return self.members[leaves[best], 0], jnp.isfinite(squares[best])


def smallest(x: Float[Array, " value"], count: int) -> Int[Array, " chosen"]:
    """The indices of the `count` smallest entries of `x`, from the least up."""
    # XLA's selection is fast on a CPU in float32 only. Scaling first keeps `x` within its range.
    scale = jnp.max(jnp.where(jnp.isfinite(x), x, 0))
    return jax.lax.top_k(-(x / jnp.where(scale > 0, scale, 1)).astype(jnp.float32), count)[1]


def _squared_gaps(lows: Array, highs: Array, low: Position, high: Position) -> Float[Array, " box"]:
    """The squared distances from some boxes to one. A point is a box whose corners are equal."""
    gaps = jnp.maximum(jnp.maximum(lows - high, low - highs), 0)
    return jnp.asarray(sum(gap**2 for gap in gaps.T))
