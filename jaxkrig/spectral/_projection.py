"""The best linear predictor of a point's series from the values near it in time and space.

The autocovariances among a window of points form one matrix, which is estimated without a lag
window. Each series is in units of its idiosyncratic standard deviation, so the matrix's leading
eigenvectors are generalised principal components (Forni, Hallin, Lippi and Reichlin, 2005). Its
other eigenvalues are raised to a floor, which is chosen on withheld points.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core import Prediction
from ..core.linalg import Eigensystem, divide, epsilon, masked_mean, solve
from ..core.runtime import constant, in_any_replicate, map_blocks, only_if, sum_blocks
from ..core.stats import floored_inverse
from ._lags import Field, signed_grid

Offsets = Int[Array, "neighbour axis"]  # from a point to those in its window; the first is zero
Points = Int[Array, "point axis"]

_FLOORS = (30, 6, 2, 0.5, 0.08, 0.01, 1e-3)  # largest first, so that it wins when nothing is scored
_ROWS, _ROWS_AN_ENTRY = 2**14, 16  # windows in the covariance; more change the errors by under 1%
_TRIAL_VALUES, _TRIAL_ROWS = 8000, (128, 512)  # withheld, and the least and the most windows
_CHOICE_VALUES = 1000  # of those, to compare floors: errors on the same values differ precisely
_LEAST_GAIN = 1e-3  # of a variance, so that a window with no information counts as an empty one
_POOLED_ROWS = 10  # the weight of all series' errors in the error of each
# Solves are compiled for these shares of a window missing, and for no fewer gaps than this.
_GAP_SHARES, _LEAST_GAPS = (0.12, 0.3, 0.6), 64


def window_radii(sides: tuple[int, ...], max_lag: tuple[int, ...], radius: int) -> tuple[int, ...]:
    """`radius` on each axis, or less where the lattice is narrow, or 0 where no lags are used."""
    return tuple(min(radius * (b > 0), (n - 1) // 2) for n, b in zip(sides, max_lag, strict=True))


def box(radii: tuple[int, ...]) -> Offsets:
    """The window that reaches `radii` in both directions along each axis."""
    grid = signed_grid(radii)
    return jnp.asarray(np.roll(grid, -(len(grid) // 2), axis=0))


def past(radii: tuple[int, ...], order: int, step: Int[Array, ""]) -> Offsets:
    """The window of a forecast `step` ahead: `order` times, within `radii` on the lattice."""
    cells = signed_grid(radii)
    lags = np.repeat(np.arange(order), len(cells))
    behind = jnp.asarray(np.c_[-lags, np.tile(cells, (order, 1))]).at[:, 0].add(-step)
    return jnp.pad(behind, ((1, 0), (0, 0)))


def all_points(sides: tuple[int, ...]) -> Points:
    """The points of a lattice in row-major order."""
    return jnp.stack(jnp.unravel_index(jnp.arange(math.prod(sides)), sides), axis=1)


def project(
    history: Field,
    x: Float[Array, "..."],
    offsets: Offsets,
    points: Points,
    wanted: Bool[Array, " point"],
) -> Prediction:
    """Krige the series that `x` lacks at the `wanted` points, with the covariance of `history`.

    Both are centred, and NaN where missing. Points and their windows may lie outside the lattice.
    """
    count, size = x.shape[-1], len(offsets) * x.shape[-1]
    rows, real = _sample(history, offsets, max(_ROWS, _ROWS_AN_ENTRY * size))
    withheld = np.arange(len(rows))[3::4][: np.clip(_TRIAL_VALUES // count, *_TRIAL_ROWS)]
    sums = _products(history, offsets, rows, real)
    trial = rows[withheld], real[withheld]
    rest = Eigensystem.of(divide(*(sums - _products(history, offsets, *trial))))
    least = 100 * epsilon(x) * constant(rest.values[0])
    floors = jnp.maximum(jnp.array(_FLOORS, x.dtype), least)
    floor, stated, measured = _choose_floor(rest, floors, history, offsets, *trial)

    system = Eigensystem.of(divide(*sums))
    mean, variance = _krige(floored_inverse(system, floor), x, offsets, points, wanted)
    # The floor inflates variances. They are rescaled to be right at two ends: for a window like
    # the withheld ones, and for an empty one.
    empty = system.quadratic(lambda v: jnp.maximum(v, floor), system.vectors[:count])[:, 0]
    whole = masked_mean(jnp.nan_to_num(history) ** 2, ~jnp.isnan(history), tuple(range(x.ndim - 1)))
    start = stated - _LEAST_GAIN * empty
    lost = jnp.clip(divide(variance - start, empty - start), 0, 1)
    variance = measured * jnp.minimum(divide(variance, stated), 1)
    return Prediction(mean, variance + lost * jnp.maximum(whole - measured, 0))


def _windows(x: Array, offsets: Offsets, points: Points, outside: float | int) -> Array:
    """The values in each point's window as one row, with `outside` past the lattice."""
    index = points[:, None] + offsets
    inside = jnp.all((index >= 0) & (index < np.array(x.shape[:-1])), axis=2, keepdims=True)
    values = x.at[*jnp.moveaxis(index, 2, 0)].get(mode="clip")
    return jnp.where(inside, values, outside).reshape(len(points), len(offsets) * x.shape[-1])


def _scrambled(count: int) -> Array:
    """Integers that look random and are the same at every call."""
    z = (jnp.arange(count, dtype=jnp.uint32) + 1) * np.uint32(2654435761)
    return (z ^ (z >> 15)) * np.uint32(2246822519)


def _sample(history: Field, offsets: Offsets, most: int) -> tuple[Points, Bool[Array, " point"]]:
    """Up to `most` points in random order, and which have data and a window inside the lattice."""
    points = all_points(history.shape[:-1])
    inside = (points + offsets.min(0) >= 0) & (
        points + offsets.max(0) < np.array(history.shape[:-1])
    )
    usable = jnp.all(inside, axis=1) & ~jnp.all(jnp.isnan(history), axis=-1).ravel()
    chosen = jnp.lexsort([_scrambled(len(points)), ~usable])[:most]
    return points[chosen], usable[chosen]


def _products(
    x: Field, offsets: Offsets, points: Points, real: Bool[Array, " point"]
) -> Float[Array, "2 entry entry"]:
    """The sums of products of two entries of a window, and the number of terms in each sum."""

    def block(kept: Array, points: Array, real: Array) -> Array:
        z = _windows(x, offsets, points, np.nan)
        seen = ~jnp.isnan(z) & (kept & real)[:, None]
        z, ones = jnp.where(seen, z, 0), seen.astype(z.dtype)
        squares = z.T @ z
        pairs = jnp.full_like(squares, jnp.sum(kept & real))
        return jnp.stack([squares, only_if(jnp.isnan(x), lambda: ones.T @ ones, pairs)])

    return sum_blocks(block, points, real, entries_per_row=len(offsets) * x.shape[-1])


def _choose_floor(
    system: Eigensystem,
    floors: Float[Array, " floor"],
    x: Field,
    offsets: Offsets,
    points: Points,
    real: Bool[Array, " point"],
) -> tuple[Float[Array, ""], Float[Array, " series"], Float[Array, " series"]]:
    """The floor that best predicts `points`, with each series' stated and measured error there."""
    truth = _windows(x, offsets[:1], points, np.nan)
    scored = ~jnp.isnan(truth) & real[:, None]
    if not len(points):
        return floors[0], *jnp.zeros((2, x.shape[-1]), x.dtype)

    def trial(totals: Array, turn: Int[Array, ""]) -> tuple[Array, tuple[Array, Array, Array]]:
        """Each floor in turn on a few of the points, and last the best on all of them."""
        last = turn == len(floors)
        floor = floors[jnp.where(last, jnp.argmin(totals), turn)]
        used = real & (last | (jnp.arange(len(real)) < _CHOICE_VALUES // x.shape[-1] + 32))
        mean, variance = _krige(floored_inverse(system, floor), x, offsets, points, used, True)
        squares = jnp.sum(jnp.where(scored & used[:, None], mean - truth, 0) ** 2, axis=0)
        stated = masked_mean(variance, used[:, None], 0)
        return totals.at[turn].set(jnp.sum(squares), mode="drop"), (floor, stated, squares)

    turns = jax.lax.scan(trial, jnp.zeros_like(floors), jnp.arange(len(floors) + 1))[1]
    (floor, stated, squares), counts = (z[-1] for z in turns), jnp.sum(scored, 0, x.dtype)
    pooled = stated * divide(jnp.sum(squares), counts @ stated)
    return floor, stated, (squares + _POOLED_ROWS * pooled) / (counts + _POOLED_ROWS)


def _krige(
    precision: Float[Array, "entry entry"],
    x: Float[Array, "..."],
    offsets: Offsets,
    points: Points,
    wanted: Bool[Array, " point"],
    hide: bool = False,
) -> Prediction:
    """The Gaussian conditional of each point's gaps, or with `hide` of all its series.

    Points are sorted by their windows' patterns of gaps, so that those along an edge or a coast
    share one solve.
    """
    count, size = x.shape[-1], len(precision)
    codes = jnp.sum(~jnp.isnan(x) * _scrambled(count), axis=-1, keepdims=True, dtype=jnp.uint32)
    codes = _windows(codes, offsets, points, 0) * (_scrambled(size + len(offsets))[size:] | 1)
    order = jnp.lexsort([jnp.sum(codes, axis=1, dtype=jnp.uint32), ~wanted])

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def step(state: tuple, row: tuple[Array, Array]) -> tuple[tuple, Prediction]:
        z = _windows(x, offsets, row[0][None], np.nan)[0]
        seen = ~jnp.isnan(z) & (jnp.arange(size) >= hide * count)
        changed = row[1] & jnp.any(seen != state[0])
        state = only_if(changed, lambda: (seen, *_kriging_weights(precision, seen, count)), state)
        return state, Prediction(state[1] @ jnp.where(seen, z, 0), state[2])

    def block(points: Array, wanted: Array) -> Prediction:
        start = jnp.ones(size, bool), jnp.zeros((count, size), x.dtype), jnp.zeros(count, x.dtype)
        return only_if(wanted, lambda: jax.lax.scan(step, start, (points, wanted))[1])

    found = map_blocks(block, points[order], wanted[order], entries_per_row=4 * size)
    return jax.tree.map(lambda z: z[jnp.argsort(order)] * wanted[:, None], found)


def _kriging_weights(
    precision: Float[Array, "entry entry"], seen: Bool[Array, " entry"], count: int
) -> tuple[Float[Array, "series entry"], Float[Array, " series"]]:
    """The weights −Q_mm⁻¹ Q_mo and variances diag Q_mm⁻¹ of gaps m in the first `count` entries."""
    size, listed = len(seen), jnp.argsort(seen, stable=True)
    widths = [int(share * size) for share in _GAP_SHARES if share * size >= _LEAST_GAPS] + [size]

    def among(width: int) -> tuple[Array, Array]:
        gaps, identity = listed[:width], jnp.eye(width, dtype=precision.dtype)
        real, rows = ~seen[gaps], precision[gaps]
        targets = (real[:, None] & (gaps[:, None] == jnp.arange(count))).astype(rows.dtype)
        solved = solve(jnp.where(real[:, None] & real, rows[:, gaps], identity), targets)
        return -solved.T @ rows, jnp.sum(solved * targets, axis=0)

    choice = sum(in_any_replicate(jnp.sum(~seen) > width).astype(int) for width in widths[:-1])
    return jax.lax.switch(choice, [functools.partial(among, width) for width in widths])
