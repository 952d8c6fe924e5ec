"""The covariance (8) in space and time, from pairs of sites, with its knots by BIC (21)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.geometry import KDTree, arcs, chords
from ..core.runtime import map_few, only_if
from ..core.stats import GroupSums, Splines
from ._readings import ScaledReadings
from ._regression import Equations, least, live_products, products, unpack

# BIC's limits in distance and in time: the cost grows as the cube of the coefficients.
MAX_KNOTS = (6, 8)
# R(0, t, t) is at most the data's variance, and a sound estimate's error is well under its size.
IMPOSSIBLE_VARIANCE = 2


class TensorSpline(NamedTuple):
    """R̂(u, t₁, t₂), a spline in the distance over Δ and in both times."""

    space: Splines
    time: Splines
    coefficients: Float[Array, "distance spline spline"]

    def integral(
        self, nodes: Float[Array, " node"], weights: Float[Array, " node"]
    ) -> Float[Array, "spline spline"]:
        """The coefficients of its integral over the distances by a quadrature, as in (10)."""
        return jnp.tensordot(weights @ self.space(nodes), self.coefficients, 1)


class _Columns(NamedTuple):
    """The columns that are not padding, in bases padded to one size for several knot counts."""

    live: Bool[np.ndarray, "option column"]

    @staticmethod
    def of(counts: Int[np.ndarray, " option"]) -> tuple["_Columns", "_Columns"]:
        """The columns of the splines' `products`, and the columns of the splines themselves."""
        live = np.arange(counts.max() + 4) < counts[:, None] + 4
        return _Columns(live_products(live)), _Columns(live)

    def pack(self, x: Float[Array, "option *row column"]) -> Float[Array, "*row live"]:
        """The live columns of all options, side by side."""
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., np.flatnonzero(self.live)]

    def unpack(self, x: Float[Array, " live *row"]) -> Float[Array, "option column *row"]:
        """The inverse of `pack`, along the first axis: padding columns come back as zeros."""
        index = np.where(self.live, np.cumsum(self.live).reshape(self.live.shape) - 1, len(x))
        return jnp.take(x, index, 0, mode="fill", fill_value=0)


def _pair_equations(
    tiles: KDTree,
    sums: GroupSums,
    spaces: Splines,
    times: Splines,
    reach: Float[Array, ""],
    metric: str,
) -> Equations:
    """The normal equations of (8), for each basis in distance with each basis in time.

    They are Σ B(u)B(u)′ ⊗ G_i ⊗ G_i′ and Σ B(u) ⊗ c_i ⊗ c_i′ over pairs of sites, where G_i is Σ
    B(t)B(t)′ and c_i is Σ y B(t) over site i's readings. One pass serves every count of knots.
    Tiles of sites more than Δ apart are skipped, so the cost grows as the number of pairs within Δ.
    """
    in_space, in_time = (
        _Columns.of(np.arange(s.most + 1)[-np.size(s.knots) :]) for s in (spaces, times)
    )
    sums = jax.tree.map(lambda x: x[:, tiles.members], sums)
    packed = [columns.pack(x) for columns, x in zip(in_time, sums[:2], strict=True)]
    place = jnp.arange(tiles.members.size).reshape(tiles.members.shape)
    index = jnp.arange(len(place))

    def between(i: Int[Array, ""], j: Int[Array, ""]) -> list[Array]:
        """For each site of tile j, the sums over its partners in tile i."""
        distance = arcs(chords(tiles.positions[i], tiles.positions[j]), metric)
        near = (distance <= reach) & tiles.real[i, :, None] & tiles.real[j]
        near = (near & (place[i, :, None] < place[j])).astype(reach.dtype)
        share = (distance / reach).astype(reach.dtype)
        basis = near[..., None] * jax.vmap(lambda space: space(share))(spaces)
        terms = zip(packed, in_space, (products(basis), basis), strict=True)
        splined = [jnp.tensordot(x[i].T, columns.pack(b), 1) for x, columns, b in terms]
        return splined + [x[0, i] @ near for x in sums[2:]]

    def with_tile(j: Int[Array, ""]) -> list[Array]:
        close = (tiles.leaf_distances(j) <= reach) & (index <= j)
        partial = _sum_over(lambda i: between(i, j), close)
        terms = zip(in_time, partial, sums[:2], strict=False)
        splined = [jnp.einsum("tajs,tjb->stab", c.unpack(p), x[:, j]) for c, p, x in terms]
        return splined + [p @ x[0, j] for p, x in zip(partial[2:], sums[2:], strict=True)]

    totals = _sum_over(with_tile, jnp.any(tiles.real, axis=1))
    gram, moment = (c.unpack(x).swapaxes(1, 2) for c, x in zip(in_space, totals, strict=False))
    squares, count = (jnp.full(gram.shape[:2], 2 * x) for x in totals[2:])
    return Equations(gram + gram.mT, moment + moment.mT, squares, count)


def _sum_over(
    fn: Callable[[Int[Array, ""]], list[Array]], wanted: Bool[Array, " tile"]
) -> list[Array]:
    """The sum of `fn` over the `wanted` tiles. It must be zero for the others."""

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def add(total: list[Array], i: Int[Array, ""]) -> tuple[list[Array], None]:
        return only_if(wanted[i], lambda: jax.tree.map(jnp.add, total, fn(i)), total), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, jnp.zeros((), int)))
    return jax.lax.scan(add, zeros, jnp.arange(len(wanted)))[0]


def fit_tensor(
    data: ScaledReadings,
    tiles: KDTree,
    reach: Float[Array, ""],
    metric: str,
    knots: tuple[int, int] | None,
    spacing: Callable[[Int[Array, ""], int], Splines],
    smoothing: float,
    most: tuple[int, int],
) -> tuple[TensorSpline, Float[Array, ""]]:
    """R̂ of (8) and its number of pairs. `spacing` places the knots in distance.

    Without `knots`, BIC (21) chooses among all pairs of counts up to `most`. It treats the products
    of readings as independent, so it can favour splines that swing wildly at distance 0, where
    there are no pairs. Those that imply an impossible variance are passed over, unless all do.
    """
    most = knots or most
    in_space, in_time = (jnp.array([k]) if knots else jnp.arange(k + 1) for k in most)
    spaces = jax.vmap(lambda count: spacing(count, most[0]))(in_space)
    times = jax.vmap(lambda count: Splines(count, most[1]))(in_time)
    sums = jax.vmap(data.sums)(times)
    equations = _pair_equations(tiles, sums, spaces, times, reach, metric)

    def solve(option: Int[Array, ""], equations: Equations) -> tuple[TensorSpline, Array]:
        s, t = jnp.divmod(option, len(in_time))
        space, time = spacing(in_space[s], most[0]), Splines(in_time[t], most[1])
        chosen = jax.tree.map(lambda x: x[s, t], equations)
        coefficients, bic = chosen.solve([space, time, time], smoothing)
        return TensorSpline(space, time, coefficients), bic

    def score(option: Int[Array, ""]) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        tensor, bic = solve(option, jax.lax.stop_gradient(equations))
        gram = unpack(jnp.sum(sums.gram, axis=1)[option % len(in_time)])
        implied = jnp.sum(tensor.coefficients[0] * gram)  # Σ R̂(0, t, t) over the readings
        return bic, implied > IMPOSSIBLE_VARIANCE * jnp.sum(sums.squares[0])

    best = jnp.zeros((), int)
    if knots is None:
        bic, impossible = map_few(score, jnp.arange(equations.counts.size))
        best = least(jnp.where(impossible & ~jnp.all(impossible), jnp.inf, bic))
    return solve(best, equations)[0], equations.counts[0, 0]
