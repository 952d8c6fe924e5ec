"""The distribution of a new observation, learned from a model's estimates of withheld values.

A Gaussian model knows nothing of bounds, skew, or a spread that grows with the level. Two steps
add them. First its mean and variance are corrected by smooth functions of themselves. Then

    value = mean + unit × w,        unit = min(3 standard errors, the distance to a bound),

where w has mean 0 and a tabulated shape, which changes as the bound comes near. A value on the
bound has w = ∓1 whatever the mean, so the table holds a mass at zero exactly.

Learning is bookkeeping on a sample of errors, so it runs in NumPy unless it is being traced.
"""

import dataclasses
import functools
from collections.abc import Sequence
from statistics import NormalDist
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from ..core import Prediction
from ..core.linalg import divide, root
from ..core.runtime import Numbers, compiled, constant
from ._bounds import within_bounds

Values = Float[Numbers, "*shape"]
Sample = Float[Numbers, " value"]
Knots = Float[Numbers, " knot"]

# The table's columns: the normal scores of both ends of these central intervals.
_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 0.997)
_UPPER = np.array([NormalDist().inv_cdf((1 + level) / 2) for level in _LEVELS])
_SCORES = np.r_[-_UPPER[::-1], _UPPER]
_SHARES = np.array([NormalDist().cdf(score) for score in _SCORES])
# Groups of the withheld values, finer in the tails, where amounts change their behaviour fastest.
_EDGES = (0, 0.08, 0.25, 0.5, 0.75, 0.9, 0.97, 1)  # JAX would keep an array's first precision
_REACH = 3.0  # standard errors, beyond which a bound does not shape the distribution
_ON_BOUND = 1.001  # w for a value on a bound: a little past it, whatever the rounding
_SLOPES = (0.3, 10.0)  # of w past a bound, lest the chance of one quantile set it
_EASING = 0.2  # of w past a bound, over which an interval turns one-sided without a jump
_MOST_VALUES = 32_000  # about so many fix every quantile
_BATCHES = 32  # of whole clusters, whose disagreement shows what is chance
_POWERS, _POWER_PRIOR = (-0.8, 0.5), 0.25  # limits that keep variances in order, and a deviation
_PRIOR = 50  # values that behave as a Gaussian model expects: few errors say little of tails


class Predictive(eqx.Module):
    """Corrections to a model's means and variances, and the shape of the distribution about them.

    Each correction is linear between its knots and constant beyond them.

    Attributes:
        bounds: The least and the greatest value.
        limits: The least and the greatest mean, since no value is sure to lie on a bound.
        levels: Knots in the model's mean, at which `shifts` are added to it and the variance is
            multiplied by `by_level`.
        variances: Knots in the model's variance, at which it is multiplied by `by_variance`.
        nearness: Knots in the nearness of a bound: −1 on the lower one, 0 when both are over three
            standard errors away, and 1 on the upper one.
        table: At each of those knots, the quantiles of w.
    """

    bounds: Float[Numbers, " 2"]
    limits: Float[Numbers, " 2"]
    levels: Knots
    shifts: Knots
    by_level: Knots
    variances: Knots
    by_variance: Knots
    nearness: Knots
    table: Float[Numbers, "knot score"]

    @staticmethod
    def fit(
        withheld: tuple[Float[Numbers, "row cluster"], Float[Numbers, "#row cluster"]],
        truth: Float[Numbers, "row cluster"],
        scored: Bool[Numbers, "row cluster"],
        bounds: Float[Numbers, " 2"],
    ) -> "Predictive":
        """Learn from the `withheld` means and variances of the `scored` values.

        The errors within a column, such as one site's, may be correlated.
        """
        return _learn(*constant((*withheld, truth, scored, bounds)))

    def moments(self, kriged: Prediction) -> Prediction:
        """The corrected mean and variance, from those that the model gave."""
        mean, variance = self._moments(jnp, *kriged)
        return Prediction(jnp.where(kriged.variance > 0, mean, kriged.mean), variance)

    def quantile(
        self, moments: Prediction, score: Float[Array, "*#shape"]
    ) -> Float[Array, "*shape"]:
        """The value below which a new observation falls as often as a normal one below `score`.

        Standard normal scores give draws.
        """
        return jnp.clip(self._uncensored(moments, self._columns(score))[0][0], *self.bounds)

    def exceedance(
        self, moments: Prediction, value: Float[Array, "*#shape"]
    ) -> Float[Array, "*shape"]:
        """The chance that a new observation is above `value`, by inverting `quantile`."""
        unit, nearness = self._unit(jnp, moments.mean, root(moments.variance))
        w, scores = divide(value - moments.mean, unit), jnp.asarray(_SCORES, unit.dtype)

        def climb(below: tuple[Array, Array], column: tuple[Array, Array]) -> tuple[tuple, None]:
            (score, low), (high,) = below, _interpolate(jnp, nearness, self.nearness, column[0])
            share = jnp.where(w >= high, 1, jnp.maximum(divide(w - low, high - low), 0))
            return (score + share * column[1], high), None

        (first,) = _interpolate(jnp, nearness, self.nearness, self.table[:, 0])
        start = scores[0] * jnp.maximum(divide(-w, -first), 1), first
        score, last = jax.lax.scan(climb, start, (self.table.T[1:], jnp.diff(scores)))[0]
        score += scores[-1] * jnp.maximum(divide(w, last) - 1, 0)
        chance = jnp.where(unit > 0, ndtr(-score), moments.mean > value)
        return within_bounds(chance, value, self.bounds)

    def interval(
        self, moments: Prediction, central: Float[Array, ""], one_sided: Float[Array, ""]
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """An interval about the mean, given the normal scores of a central and a one-sided one.

        It is central, except that no value falls past an end that lies on a bound. The other end
        then comes in, so that the level stays right.
        """
        rows = self._columns(jnp.stack([-central, -one_sided, one_sided, central]))
        (low, inner_low, inner_high, high), unit = self._uncensored(moments, *rows.T)

        def eased(end: Array, inner: Array, excess: Array) -> Array:
            share = divide(jnp.clip(excess, 0, _EASING * unit), _EASING * unit)
            return jnp.clip(end + share * (inner - end), *self.bounds)

        lower = eased(low, inner_low, high - self.bounds[1])
        upper = eased(high, inner_high, self.bounds[0] - low)
        return jnp.minimum(lower, moments.mean), jnp.maximum(upper, moments.mean)

    def _columns(self, score: Float[Array, "*shape"]) -> Float[Array, " knot *shape"]:
        """The table interpolated at a normal `score`, and extended in proportion beyond it."""
        knots = jnp.asarray(_SCORES, self.table.dtype)
        inside = jnp.clip(score, knots[0], knots[-1])
        rows = jax.vmap(jnp.interp, (None, None, 0))(inside, knots, self.table)
        return rows * jnp.maximum(jnp.abs(score) / knots[-1], 1)

    def _uncensored(self, moments: Prediction, *columns: Array) -> tuple[list[Array], Array]:
        """mean + unit × w for each of the table's `columns`, before any clipping, and the unit."""
        unit, nearness = self._unit(jnp, moments.mean, root(moments.variance))
        each = _interpolate(jnp, nearness, self.nearness, *columns)
        return [moments.mean + unit * w for w in each], unit

    def _moments(self, xp: ModuleType, mean: Values, variance: Values) -> tuple[Values, Values]:
        mean = xp.clip(mean, *self.limits)
        shift, by_level = _interpolate(xp, mean, self.levels, self.shifts, self.by_level)
        (by_variance,) = _interpolate(xp, variance, self.variances, self.by_variance)
        # A variance larger than any withheld one, far from the data, keeps all of its excess.
        factor, excess = by_level * by_variance, xp.maximum(variance - self.variances[-1], 0)
        variance = factor * variance + xp.maximum(1 - factor, 0) * excess
        return xp.clip(mean + shift, *self.bounds), variance

    def _unit(self, xp: ModuleType, mean: Values, sd: Values) -> tuple[Values, Values]:
        """The unit of w, and the nearness of a bound."""
        below, above = mean - self.bounds[0], self.bounds[1] - mean
        unit = xp.clip(xp.minimum(below, above), 0, _REACH * sd)
        return unit, xp.where(below < above, 1, -1) * (_ratio(xp, unit, _REACH * sd, 1.0) - 1)


def _interpolate(xp: ModuleType, x: Values, knots: Knots, *tables: Numbers) -> Sequence[Numbers]:
    """Each table at `x`. A table has a row for each knot, with one entry or one for each `x`."""
    left = xp.sum(x[..., None] > knots[1:-1], axis=-1, dtype="int32")
    share = xp.clip((x - knots[left]) * _ratio(xp, 1.0, xp.diff(knots))[left], 0, 1)

    def at_left(rows: Numbers) -> Numbers:
        return rows[left] if rows.ndim == 1 else xp.take_along_axis(rows, left[None], 0)[0]

    return [at_left(table) + share * at_left(xp.diff(table, axis=0)) for table in tables]


def _ratio(
    xp: ModuleType, top: Numbers | float, bottom: Numbers, otherwise: float = 0.0
) -> Numbers:
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), otherwise)


@compiled(numpy=True)
def _learn(
    xp: ModuleType,
    mean: Numbers,
    variance: Numbers,
    truth: Numbers,
    scored: Numbers,
    bounds: Numbers,
) -> Predictive:
    """Fit the shifts, then the factors on the variance, then the table, each given the last."""
    chosen, weights = _sample(xp, (scored & (variance > 0)).T.ravel())
    weights = weights.astype(truth.dtype)
    batches = weights[:, None] * (chosen[:, None] // len(truth) % _BATCHES == xp.arange(_BATCHES))
    mean, variance, truth = (
        xp.where(weights > 0, xp.broadcast_to(x, truth.shape).T.ravel()[chosen], 0)
        for x in (mean, variance, truth)
    )

    def average(members: Numbers, x: Sample) -> Numbers:
        return _ratio(xp, members @ x, xp.sum(members, axis=-1))

    beyond = weights * xp.stack([mean <= bounds[0], mean >= bounds[1]])
    limits = xp.where(xp.any(beyond, axis=1), xp.clip(average(beyond, truth), *bounds), bounds)
    mean, one = xp.clip(mean, *limits), xp.ones(len(_EDGES) - 1, truth.dtype)
    (levels, at_level), (variances, at_variance) = (
        _groups(xp, x, weights) for x in (mean, variance)
    )
    table = xp.outer(one, xp.asarray(_SCORES, one.dtype))
    learned = Predictive(bounds, limits, levels, 0 * one, one, variances, one, one, table)

    # Kriging is unbiased, so its mean is corrected only where a bound bends it.
    near = (learned._unit(xp, mean, variance**0.5)[1] != 0).astype(truth.dtype)
    shifts = average(at_level, near) * average(at_level, truth - mean)
    shifts *= _beyond_chance(xp, at_level, truth - mean, batches)
    learned = dataclasses.replace(learned, shifts=shifts)
    centre = learned._moments(xp, mean, variance)[0]
    squares = _ratio(xp, (truth - centre) ** 2, variance)
    # The level explains what it can. A power of the model's variance then explains more.
    by_level = _factors(xp, at_level, weights, squares, batches)
    left = squares / _interpolate(xp, mean, levels, by_level)[0]
    by_variance = _power(xp, at_variance, variances, left, batches)
    left = squares / _interpolate(xp, variance, variances, by_variance)[0]
    by_level = _factors(xp, at_level, weights, left, batches)
    learned = dataclasses.replace(learned, by_level=by_level, by_variance=by_variance)

    centre, spread = learned._moments(xp, mean, variance)
    unit, nearness = learned._unit(xp, centre, spread**0.5)
    w = _ratio(xp, truth - centre, unit)
    w = xp.where(truth <= bounds[0], xp.minimum(w, -_ON_BOUND), w)
    w = xp.where(truth >= bounds[1], xp.maximum(w, _ON_BOUND), w)
    knots, members = _groups(xp, nearness, weights)
    return dataclasses.replace(learned, nearness=knots, table=_table(xp, w, knots, members))


def _sample(xp: ModuleType, scored: Numbers) -> tuple[Numbers, Numbers]:
    """The places of evenly spaced `scored` entries, and which of them are not padding."""
    size, running = min(len(scored), _MOST_VALUES), xp.cumsum(scored)
    whole, rest = xp.divmod(xp.maximum(running[-1], size), size)
    rank = xp.arange(size) * whole + xp.arange(size) * rest // size
    return xp.minimum(xp.searchsorted(running, rank + 1), len(scored) - 1), rank < running[-1]


def _groups(xp: ModuleType, x: Sample, weights: Sample) -> tuple[Knots, Numbers]:
    """The means and the members' weights of groups of like `x`. Equal values stay together."""
    ranks = xp.asarray(_EDGES) * xp.maximum(xp.sum(weights) - 1, 0)
    edges = xp.sort(xp.where(weights > 0, x, xp.max(x)))[xp.round(ranks).astype(int), None]
    low, high = edges[:-1], edges[1:]
    inside = (low <= x) & (x <= high)
    # A value that fills a group of its own must not swamp the next one too.
    others = inside & ~xp.any(inside & (low == high), axis=0)
    members = weights * xp.where((others @ weights > 0)[:, None], others, inside)
    return xp.clip(_ratio(xp, members @ x, xp.sum(members, 1)), low[:, 0], high[:, 0]), members


def _group_means(
    xp: ModuleType, members: Numbers, x: Sample, batches: Numbers
) -> tuple[Knots, Knots]:
    """Each group's mean of `x`, and that mean's variance, from the sums over batches."""
    counts = xp.sum(members, axis=1)
    means = _ratio(xp, members @ x, counts)
    sums = (members * (x - means[:, None])) @ batches
    used = xp.sum(members @ batches > 0, axis=1).astype(x.dtype)
    noise = _ratio(xp, xp.sum(sums**2, axis=1) * used, counts**2 * (used - 1))
    return means, xp.where(used > 1, noise, means**2)


def _beyond_chance(xp: ModuleType, members: Numbers, x: Sample, batches: Numbers) -> Knots:
    """The share of each group's mean of `x` that chance does not explain."""
    means, noise = _group_means(xp, members, x, batches)
    return xp.maximum(1 - _ratio(xp, noise, means**2, 1.0), 0)


def _log_means(
    xp: ModuleType, members: Numbers, squares: Sample, batches: Numbers
) -> tuple[Knots, Knots]:
    """The logarithm of each group's mean of `squares`, which are about 1, and its variance."""
    (means, noise), counts = _group_means(xp, members, squares, batches), xp.sum(members, axis=1)
    logs = xp.log((counts * means + 1) / (counts + 1))
    return logs, _ratio(xp, noise, means**2) + 2 / (counts + 1)


def _factors(
    xp: ModuleType, members: Numbers, weights: Sample, squares: Sample, batches: Numbers
) -> Knots:
    """Each group's mean of `squares`, shrunk to the overall one (James and Stein)."""
    overall = (weights @ squares + _PRIOR) / (xp.sum(weights) + _PRIOR)
    logs, noise = _log_means(xp, members, squares / overall, batches)
    # A mean of heavy-tailed squares looks surest where it has missed the tail.
    noise = xp.maximum(noise, xp.mean(noise))
    signal = xp.maximum(xp.mean(logs**2 - noise), 0)
    return overall * xp.exp(logs * signal / (signal + noise))


def _power(xp: ModuleType, members: Numbers, x: Knots, squares: Sample, batches: Numbers) -> Knots:
    """The factors xᵖ, where p is the regression slope of log mean `squares` on log `x`."""
    logs, noise = _log_means(xp, members, squares, batches)
    x, weights = xp.log(xp.where(x > 0, x, 1)), 1 / xp.maximum(noise, xp.mean(noise))
    x = x - weights @ x / xp.sum(weights)
    return xp.exp(x * xp.clip(weights @ (x * logs) / (weights @ x**2 + _POWER_PRIOR**-2), *_POWERS))


def _table(xp: ModuleType, w: Sample, nearness: Knots, members: Numbers) -> Numbers:
    """Each group's quantiles of `w`, with mean 0."""
    shares, scores = (xp.asarray(x, w.dtype) for x in (_SHARES, _SCORES))
    order = xp.argsort(w)
    running = xp.cumsum(members[:, order], axis=1)
    counts = running[:, -1:]
    wanted = xp.clip(shares * (counts + 1), 1, counts)
    ranks = xp.stack([xp.searchsorted(*row) for row in zip(running, wanted, strict=True)])
    found = w[order[xp.minimum(ranks, len(w) - 1)]]
    # Where a bound is near, no Gaussian is a fair prior.
    near, upper = (nearness != 0)[:, None], (nearness > 0)[:, None]
    shrinkage = xp.where(near & (counts > 0), 0, _PRIOR / (counts + _PRIOR))
    table = found + shrinkage * (scores / _REACH - found)

    def mirrored(rows: Numbers) -> Numbers:
        return xp.where(upper, -rows[:, ::-1], rows)

    # From here on the bound is the lower one. Quantiles on it go on falling as if it censored
    # them, so that interpolation leaves it at the right share.
    table, mass = mirrored(table), xp.sum(members * (xp.where(upper, -w, w) <= -1), 1)[:, None]
    leaves, free = xp.interp(_ratio(xp, mass, counts), shares, scores), table > -1
    first = xp.argmax(free, axis=1)[:, None]
    slope = _ratio(xp, xp.take_along_axis(table, first, 1) + 1, scores[first] - leaves)
    censored = xp.clip(slope, *_SLOPES) * xp.minimum(scores - leaves, 0) - _ON_BOUND
    table = xp.where(near & ~free, censored.astype(w.dtype), table)
    table = xp.maximum(table, xp.where(scores == scores[-1], 1 / _REACH, table))
    to_grid, density = (xp.asarray(x, w.dtype) for x in _quadrature())
    for _ in range(2):  # stretching the far side leaves the mass on the bound where it is
        values = table @ to_grid
        below = xp.clip(values, xp.where(near, -1, values), 0) @ density
        stretch = -below / (xp.maximum(values, 0) @ density)
        table = xp.where(table > 0, stretch[:, None] * table, table)
    return mirrored(table)


@functools.cache
def _quadrature() -> tuple[Float[np.ndarray, "score node"], Float[np.ndarray, " node"]]:
    """From the table's columns to a fine grid of scores, and the normal weights of that grid."""
    grid = np.linspace(-5, 5, 201)
    density, beyond = np.exp(-(grid**2) / 2), np.maximum(np.abs(grid) / _SCORES[-1], 1)
    hats = np.array([np.interp(grid, _SCORES, row) for row in np.eye(len(_SCORES))])
    return hats * beyond, density / density.sum()
