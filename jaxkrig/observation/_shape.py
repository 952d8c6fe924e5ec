"""The shape of a predictive distribution: a table of quantiles, by the nearness of a bound.

A value is mean + unit × w, where the unit is the distance to a bound or 3 standard errors, if that
is less. So w must have mean 0 and standard deviation 1 / 3t, where t = unit / 3 standard errors,
for the quantiles to have the mean and the variance that a prediction states.
"""

import functools
from collections.abc import Callable, Sequence
from statistics import NormalDist
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

from ..core.runtime import Numbers

Values = Float[Numbers, "*shape"]
Sample = Float[Numbers, " value"]
Knots = Float[Numbers, " knot"]
Table = Float[Numbers, "knot score"]

# The table's columns: the normal scores of both ends of these central intervals.
_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 0.997)
_UPPER = np.array([NormalDist().inv_cdf((1 + level) / 2) for level in _LEVELS])
SCORES = np.r_[-_UPPER[::-1], _UPPER]
REACH = 3.0  # standard errors, beyond which a bound does not shape the distribution
ON_BOUND = 1.001  # w for a value on a bound: a little past it, whatever the rounding
# Between two bounds: the variance over its greatest, (mean − lower) (upper − mean).
SATURATIONS = (0, 0.02, 0.06, 0.13, 0.25, 0.45, 0.7, 1)
PRIOR = 50  # values that behave as a Gaussian model expects: few errors say little of tails

_SHARES = np.array([NormalDist().cdf(score) for score in SCORES])
_SLOPES = (0.3, 10.0)  # of w past a bound, lest the chance of one quantile set it
# The rows on each side, as values of t. JAX would keep an array's first precision.
_ROWS = (0.012, 0.018, 0.027, 0.04, 0.057, 0.08, 0.11, 0.15, 0.2, 0.27, 0.36, 0.48, 0.65, 0.85)
# The least and the greatest logarithm, and the count, of the powers and the gains that are tried.
_LOG_POWERS, _LOG_GAINS = (-1.2, 3.2, 23), (-1.0, 3.5, 19)
_BISECTIONS = 16
_SHARED = 0.1  # at which regions' means of planted rain are covered, and real rain's still are


def nearness(xp: ModuleType, mean: Any, sd: Any, bounds: Any) -> Any:
    """1 − t, which is 1 for a `mean` on a bound and 0 for one that is 3 standard errors away."""
    distance = xp.clip(xp.minimum(mean - bounds[0], bounds[1] - mean), 0, REACH * sd)
    return 1 - ratio(xp, distance, REACH * sd, 1.0)


def shared_near_bound(xp: ModuleType, mean: Any, sd: Any, bounds: Any, censored: Any) -> Any:
    """The share of a panel's error variance that all places near a bound have in common at a time.

    Gauges that read zero do not say how far from rain the day was, and that doubt is regional. It
    grows with the share of the data that are `censored`, by lying on a bound.
    """
    return _SHARED * censored * nearness(xp, mean, sd, bounds) ** 2


def share_on_bounds(xp: ModuleType, y: Any, bounds: Any) -> Any:
    """The share of a panel's values that lie on a bound, for each variable if it has several."""
    counts = xp.sum((y == bounds[0]) | (y == bounds[1]), (0, 1)), xp.sum(~xp.isnan(y), (0, 1))
    return ratio(xp, *(x.astype(y.dtype) for x in counts))


def empirical_table(
    xp: ModuleType, w: Sample, sides: Knots, members: Numbers, independent: Numbers
) -> Table:
    """Each group's quantiles of `w`. That share of its `members` counts as `independent`."""
    shares, scores = (xp.asarray(x, w.dtype) for x in (_SHARES, SCORES))
    order = xp.argsort(w)
    running = xp.cumsum(members[:, order], axis=1)
    counts = running[:, -1:]
    wanted = xp.clip(shares * (counts + 1), 1, counts)
    ranks = xp.stack([xp.searchsorted(*row) for row in zip(running, wanted, strict=True)])
    found = w[order[xp.minimum(ranks, len(w) - 1)]]
    # Where a bound is near, no Gaussian is a fair prior.
    near, upper = (sides != 0)[:, None], (sides > 0)[:, None]
    shrinkage = xp.where(near & (counts > 0), 0, PRIOR / (independent * counts + PRIOR))
    table = found + shrinkage * (scores / REACH - found)

    # From here on the bound is the lower one. Quantiles on it go on falling as if it censored
    # them, so that interpolation leaves it at the right share.
    table = xp.where(upper, -table[:, ::-1], table)
    mass = xp.sum(members * (xp.where(upper, -w, w) <= -1), 1)[:, None]
    leaves, free = xp.interp(ratio(xp, mass, counts), shares, scores), table > -1
    first = xp.argmax(free, axis=1)[:, None]
    slope = ratio(xp, xp.take_along_axis(table, first, 1) + 1, scores[first] - leaves)
    censored = xp.clip(slope, *_SLOPES) * xp.minimum(scores - leaves, 0) - ON_BOUND
    table = xp.where(near & ~free, censored.astype(w.dtype), table)
    table = xp.maximum(table, xp.where(scores == scores[-1], 1 / REACH, table))
    return xp.where(upper, -table[:, ::-1], table)


def matched_table(
    xp: ModuleType, sides: Knots, table: Table, enclosed: bool
) -> tuple[Float[Numbers, " finer"], Float[Numbers, "row score"]]:
    """Finer knots in the nearness, and rows from `table` that have the mean and variance of w.

    For data `enclosed` by two bounds, such rows follow for each of `SATURATIONS` in turn.
    """
    scores, t = (xp.asarray(x, table.dtype) for x in (SCORES, _ROWS))
    far = (sides == 0).astype(table.dtype)
    middle = xp.where(xp.any(far > 0), ratio(xp, far @ table, xp.sum(far)), scores / REACH)
    for _ in range(2):  # the tails are extended in proportion, so one shift is not exact
        middle = middle - _moments(xp, middle)[0]
    middle = middle * (_moments(xp, scores / REACH)[1] / _moments(xp, middle)[1]) ** 0.5

    def lower_side(sides: Knots, table: Table, middle: Numbers) -> Numbers:
        """The rows at each t, interpolated in units of the standard error."""
        near = xp.append(sides < 0, False)
        knots = xp.where(near, 1 + xp.append(sides, 0), 1).astype(t.dtype).clip(_ROWS[0])
        rows = xp.where(near[:, None], xp.concatenate([table, table[-1:]]), middle)
        columns = interpolate(xp, t, knots, *(knots * rows.T))
        return xp.stack(columns, axis=1) / xp.maximum(t, knots[0])[:, None]

    halves = (sides, table, middle), (-sides[::-1], -table[::-1, ::-1], -middle[::-1])
    rows, variance = xp.stack([lower_side(*half) for half in halves]), (REACH * t) ** -2
    rows = _tuned(xp, functools.partial(_powered, xp, rows), _LOG_POWERS, variance)
    if enclosed:
        tops = variance / xp.asarray(SATURATIONS[1:], t.dtype)[:, None, None]
        cut = functools.partial(_rescaled, xp, rows, tops)
        rows = xp.concatenate([rows, _tuned(xp, cut, _LOG_GAINS, variance)])
    middle = xp.broadcast_to(middle, (len(rows), 1, len(middle)))
    rows = xp.concatenate([rows[:, 0], middle, -rows[:, 1, ::-1, ::-1]], axis=1)
    return xp.concatenate([t - 1, 0 * t[:1], 1 - t[::-1]]), rows.reshape(-1, len(scores))


def _tuned(
    xp: ModuleType, family: Callable, span: tuple[float, float, int], variance: Numbers
) -> Numbers:
    """The rows of a `family` that have this `variance`, which grows with its one parameter.

    The parameter's logarithm is interpolated on a grid over the `span`.
    """
    logs = xp.linspace(*span, dtype=variance.dtype)
    excess = xp.log(xp.maximum(family(xp.exp(logs)[:, None, None, None])[1], 1e-12) / variance)
    steps = xp.where(
        excess[1:] < 0, 1, xp.clip(ratio(xp, -excess[:-1], xp.diff(excess, axis=0)), 0, 1)
    )
    rows = family(xp.exp(logs[0] + xp.sum(steps, axis=0) * (logs[1] - logs[0])))[0]
    return rows


def _powered(xp: ModuleType, w: Numbers, power: Numbers) -> tuple[Numbers, Numbers]:
    """The quantiles c (1 + w)ᵖ − 1 that have mean 0 above the bound at −1, and their variance.

    A power keeps the mass on the bound, and turns one lognormal into another.
    """
    u, free = (1 + w) / (1 + w[..., -1:]), w > -1
    raised = xp.where(free, u, 1) ** power[..., None]
    # Quantiles past the bound keep their ratio to the first above it, and so where they cross it.
    least = xp.min(xp.where(free, u, 1), axis=-1, keepdims=True)
    u = xp.where(free, raised, u * least ** (power[..., None] - 1))
    w = u / _moments(xp, u, 0.0)[0][..., None] - 1
    for _ in range(2):
        w = (1 + w) / (1 + _moments(xp, w, -1.0)[0][..., None]) - 1
    return w, _moments(xp, w, -1.0)[1]


def _rescaled(xp: ModuleType, w: Numbers, tops: Numbers, gain: Numbers) -> tuple[Numbers, Numbers]:
    """The quantiles gain × w + shift that have mean 0 within [−1, `tops`], and their variance."""
    w = gain[..., None] * w + 0 * tops[..., None]
    low, high = -w[..., -1:], -w[..., :1]
    for _ in range(_BISECTIONS):
        above = _moments(xp, w + (low + high) / 2, -1.0, tops)[0][..., None] > 0
        low, high = xp.where(above, low, (low + high) / 2), xp.where(above, (low + high) / 2, high)
    w = w + (low + high) / 2
    return w, _moments(xp, w, -1.0, tops)[1]


def _moments(
    xp: ModuleType, rows: Numbers, least: float = -np.inf, most: Numbers | float = np.inf
) -> tuple[Numbers, Numbers]:
    """The mean and the mean square of values with these quantiles, cut to two limits."""
    to_grid, density = (xp.asarray(x, rows.dtype) for x in _quadrature())
    values = xp.clip(rows @ to_grid, least, xp.asarray(most, rows.dtype)[..., None])
    return values @ density, values**2 @ density


def between(xp: ModuleType, x: Values, knots: Knots) -> list[tuple[Numbers, Numbers]]:
    """The knots on either side of `x`, with their weights in a linear interpolation."""
    left = xp.sum(x[..., None] > knots[1:-1], axis=-1, dtype="int32")
    share = xp.clip((x - knots[left]) * ratio(xp, 1.0, xp.diff(knots))[left], 0, 1)
    return [(left, 1 - share), (left + 1, share)]


def interpolate(xp: ModuleType, x: Values, knots: Knots, *tables: Knots) -> Sequence[Numbers]:
    """Each table at `x`, which is linear between the knots and constant beyond them."""
    (left, _), (_, share) = between(xp, x, knots)
    return [table[left] + share * xp.diff(table)[left] for table in tables]


def ratio(xp: ModuleType, top: Numbers | float, bottom: Numbers, otherwise: float = 0.0) -> Numbers:
    """`top / bottom` where `bottom` is positive, and `otherwise` elsewhere."""
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), otherwise)


@functools.cache
def _quadrature() -> tuple[Float[np.ndarray, "score node"], Float[np.ndarray, " node"]]:
    """From the table's columns to a fine grid of scores, and the normal weights of that grid."""
    grid = np.linspace(-4.5, 4.5, 121)
    density, beyond = np.exp(-(grid**2) / 2), np.maximum(np.abs(grid) / SCORES[-1], 1)
    hats = np.array([np.interp(grid, SCORES, row) for row in np.eye(len(SCORES))])
    return hats * beyond, density / density.sum()
