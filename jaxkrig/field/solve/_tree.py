"""A k-d tree that orders points from coarse to fine, and finds neighbours at every scale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...core.geometry import Tiles, smallest

Found = tuple[Int[Array, " near"], Bool[Array, " near"]]


class Tree(NamedTuple):
    """Points as the leaves of a full binary tree, in which node k has the children 2k and 2k + 1.

    A node stands for its first leaf. So each level holds one point of each of its cells, at the
    same corner, and taking the levels in turn halves the gaps again and again. That is the maximin
    ordering on a lattice, and near it elsewhere, at the cost of sorting.
    """

    members: Int[Array, " leaf"]
    real: Bool[Array, " leaf"]
    boxes: Float[Array, "node 2 axis"]  # the lower and the upper corner

    @staticmethod
    def of(position: Float[Array, "point axis"], present: Bool[Array, " point"]) -> "Tree":
        """The tree of the `present` points, whatever their order."""
        tiles = Tiles(jax.lax.stop_gradient(position), present, 1)
        leaves = jnp.stack([tiles.low, -tiles.high], axis=1)
        count, half = len(leaves), jnp.ones(2, leaves.dtype).at[1].set(-1)[:, None]

        def rise(_: Array, boxes: Array) -> Array:
            return boxes.at[:count].set(jnp.minimum(boxes[::2], boxes[1::2]))

        boxes = jnp.concatenate([jnp.full_like(leaves, jnp.inf), leaves])
        boxes = jax.lax.fori_loop(0, count.bit_length() - 1, rise, boxes).at[0].set(jnp.inf)
        return Tree(tiles.members[:, 0], tiles.real[:, 0], half * boxes)

    @property
    def depth(self) -> int:
        """The number of levels below the root."""
        return self.members.shape[-1].bit_length() - 1

    def rank(self, leaf: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        """A leaf's place in the ordering, and the reverse: its bits, read backwards."""
        bit = jnp.arange(self.depth, dtype=leaf.dtype)
        return jnp.sum(((leaf[..., None] >> bit) & 1) << bit[::-1], axis=-1, dtype=leaf.dtype)

    def earlier(self, position: Float[Array, " axis"], rank: Int[Array, ""], count: int) -> Found:
        """The `count` points nearest to `position` among those before a `rank`."""
        leaves, squares = map(jnp.ravel, self._candidates(position, 2 * count))
        return self._best(leaves, jnp.where(self.rank(leaves) < rank, squares, jnp.inf), count)

    def around(self, position: Float[Array, " axis"], near: int, far: int) -> Found:
        """The `near` nearest points, and about `far` more: the next nearest of each level.

        In a wide hole the nearest all lie on one shore, and the coarse levels reach the others.
        """
        leaves, squares = self._candidates(position, near if far else 2 * near)
        best = smallest(squares.ravel(), min(near, squares.size))
        found = self._found(leaves.ravel()[best], squares.ravel()[best])
        if not far:
            return found
        rest = squares.ravel().at[best].set(jnp.inf).reshape(squares.shape)
        each = min(-(-far // len(rest)), rest.shape[1])
        more = jax.vmap(lambda leaves, squares: self._best(leaves, squares, each))(leaves, rest)
        return jnp.append(found[0], more[0]), jnp.append(found[1], more[1])

    def _candidates(
        self, position: Float[Array, " axis"], width: int
    ) -> tuple[Int[Array, "level beam"], Float[Array, "level beam"]]:
        """Descend through the `width` nearest cells of each level, and list the points met.

        Gives their leaves and squared distances. A first child stands for the same point as its
        parent, so only second children are listed, and no point comes twice.
        """
        position, total = jax.lax.stop_gradient(position), len(self.members)
        top = min(width.bit_length() - 1, self.depth)

        def squares(node: Array) -> Array:
            low, high = self.boxes[node].swapaxes(0, 1)
            gaps = jnp.maximum(jnp.maximum(low - position, position - high), 0)
            return jnp.asarray(sum(gap**2 for gap in gaps.T))

        def listed(node: Array, level: Array | int) -> tuple[Array, Array]:
            own = node << (self.depth - level)
            return jnp.maximum(own - total, 0), squares(own)

        def descend(beam: Array, level: Array) -> tuple[Array, tuple[Array, Array]]:
            second = jnp.where(beam > 0, 2 * beam + 1, 0)  # node 0 is empty
            children = jnp.append(2 * beam, second)
            return children[smallest(squares(children), width)], listed(second, level)

        slots = jnp.arange(width)
        beam = jnp.where(slots < 2**top, 2**top + slots, 0)
        below = jax.lax.scan(descend, beam, jnp.arange(top + 1, self.depth + 1))[1]
        first = listed(beam, top)
        return jnp.vstack([first[0], below[0]]), jnp.vstack([first[1], below[1]])

    def _best(self, leaves: Array, squares: Array, count: int) -> Found:
        best = smallest(squares, count)
        return self._found(leaves[best], squares[best])

    def _found(self, leaves: Array, squares: Array) -> Found:
        return self.members[leaves], jnp.isfinite(squares)
