"""A composite likelihood: the exact ones of some tiles of the points, taken as independent.

Any subset of the readings has a true likelihood, so the sum gives unbiased estimating equations.
Unlike Vecchia's small blocks, a tile holds enough readings to see a field through weak ones, such
as presences, and each reading has one posterior within it.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...core.geometry import KDTree
from ...core.linalg import diagonal
from ...core.runtime import map_blocks
from .._points import FieldSurvey
from ..covariance import AbstractCovariance
from ._kriging import Share, jitter, with_diagonal
from ._likelihood import AbstractLikelihood, Columns, LikelihoodSums, exact_sums

_TILE = 256  # readings, at which building a covariance costs about as much as inverting it
_COMPACT, _THINNED = 12, 4  # the most tiles of each kind that a covariance is learned from


class TileLikelihood(AbstractLikelihood):
    """The tiles' readings, one tile after another. A reading may be in several tiles."""

    size: int = eqx.field(static=True)

    @staticmethod
    def whole(seen: Bool[Array, " reading"]) -> "TileLikelihood":
        """One tile of all the readings, which gives the exact likelihood."""
        return TileLikelihood(jnp.arange(len(seen)), seen, len(seen))

    @staticmethod
    def of(
        position: Float[Array, "point axis"], seen: Bool[Array, " reading"], sample: bool
    ) -> "TileLikelihood":
        """Compact tiles that cover all the points, or a `sample` of tiles that covers all scales.

        A sample has compact tiles spread over the survey, and tiles that take every k-th point, up
        to one that spans the whole survey.
        """
        variables = len(seen) // len(position)
        tree = KDTree(position, jnp.any(seen.reshape(-1, variables), axis=1), 1)
        size = min(max(_TILE >> (variables - 1).bit_length(), 32), len(tree.members))
        count, tiles = jnp.sum(tree.real), -(-len(position) // size)
        needed, tile = -(-count // size), jnp.arange(min(tiles, _COMPACT) if sample else tiles)
        chosen = jnp.where(needed > len(tile), (2 * tile + 1) * needed // (2 * len(tile)), tile)
        # The last tile reaches back, to be full.
        starts = jnp.where(
            tile < needed, jnp.minimum(chosen * size, jnp.maximum(count - size, 0)), count
        )
        leaves = starts[:, None] + jnp.arange(size)
        if sample:
            turns = np.arange(1, 1 + min(_THINNED, -(-tiles // 4)), dtype="float32")[:, None]
            strides = jnp.maximum(count / size, 1).astype("float32") ** (turns / len(turns))
            room = jnp.maximum(count - strides * size, 0) * (turns * 0.618 % 1)
            leaves = jnp.vstack([leaves, (room + strides * np.arange(size)).astype(leaves.dtype)])
        members = tree.members[jnp.minimum(leaves, len(tree.members) - 1)]
        scored = (members * variables + jnp.arange(variables)).ravel()
        real = seen[scored] & jnp.repeat((leaves < count).ravel(), variables)
        return TileLikelihood(scored, real, size * variables)

    def gather(self, tree: PyTree) -> PyTree:
        """Arrays over the readings, as arrays over the tiles' entries."""
        return jax.tree.map(lambda x: x[self.scored], tree)

    def of_entries(self) -> "TileLikelihood":
        """The same tiles, for arrays that have been through `gather`."""
        return TileLikelihood(jnp.arange(len(self.scored)), self.real, self.size)

    def first_entries(self, readings: int) -> Int[Array, " reading"]:
        """Each reading's first entry, or the last entry of all if it is in no tile."""
        entries, last = jnp.arange(len(self.scored)), len(self.scored) - 1
        return jnp.full(readings, last).at[self.scored].min(jnp.where(self.real, entries, last))

    def sums(
        self,
        covariance: AbstractCovariance,
        survey: FieldSurvey,
        values: Columns,
        used: Bool[Array, " scored"],
        share: Share | None = None,
    ) -> LikelihoodSums:
        """The sums over the tiles. Each `used` reading is predicted from the rest of its tile."""
        columns = jnp.concatenate([values, survey.trend], axis=1)

        def one(index: Int[Array, " member"], used: Bool[Array, " member"]) -> LikelihoodSums:
            points = survey.points.subset(index)
            matrix = covariance._between(points, points)
            floor = (jitter(jnp.sum(used), matrix) if share is None else share) * diagonal(matrix)
            matrix = with_diagonal(matrix, floor + survey.noise[index])
            return exact_sums(matrix, columns[index], used)[0]

        tiles = (x.reshape(-1, self.size) for x in (self.scored, used))
        each = map_blocks(jax.vmap(one), *tiles, entries_per_row=16 * self.size**2)
        totals = jnp.sum(each[0], axis=0), jnp.sum(each[1], axis=0)
        return LikelihoodSums(*totals, each.scaled.reshape(len(used), -1), each.precision.ravel())
