"""The distribution of a new observation, learned from a model's estimates of withheld values.

A Gaussian model knows nothing of bounds, skew, or a spread that grows with the level. Two steps
add them. First its mean and variance are corrected by smooth functions of themselves. Then

    value = mean + unit × w,        unit = min(3 standard errors, the distance to a bound),

where w has a tabulated shape, which changes as the bound comes near, and gives the value that mean
and that standard error. A value on the bound has w = ∓1 whatever the mean, so the table holds a
mass at zero exactly.

Learning is bookkeeping on a sample of errors, so it runs in NumPy unless it is being traced.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from ..core import Prediction
from ..core.linalg import divide, root
from ..core.runtime import Numbers, compiled, constant
from ._bounds import within_bounds
from ._shape import (
    ON_BOUND,
    PRIOR,
    REACH,
    SATURATIONS,
    SCORES,
    Knots,
    Sample,
    Values,
    between,
    empirical_table,
    interpolate,
    matched_table,
    ratio,
)

Rows = list[tuple[Array, Array]]  # indices, each with its weight

# Groups of the withheld values, finer in the tails, where amounts change their behaviour fastest.
_EDGES = (0, 0.08, 0.25, 0.5, 0.75, 0.9, 0.97, 1)  # JAX would keep an array's first precision
_EASING = 0.2  # of w past a bound, over which an interval turns one-sided without a jump
_SATURATING = 1e6
_MOST_VALUES = 32_000  # about so many fix every quantile
_BATCHES = 32  # of whole clusters, whose disagreement shows what is chance
_POWERS, _POWER_PRIOR = (-0.8, 0.5), 0.25  # limits that keep variances in order, and a deviation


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
        table: At each of those knots, the quantiles of w. Between two bounds there are such rows
            for each of `SATURATIONS` in turn.
    """

    bounds: Float[Numbers, " 2"]
    limits: Float[Numbers, " 2"]
    levels: Float[Numbers, " level"]
    shifts: Float[Numbers, " level"]
    by_level: Float[Numbers, " level"]
    variances: Float[Numbers, " variance"]
    by_variance: Float[Numbers, " variance"]
    nearness: Knots
    table: Float[Numbers, "row score"]

    @staticmethod
    def fit(
        withheld: tuple[Float[Numbers, "row cluster"], Float[Numbers, "#row cluster"]],
        truth: Float[Numbers, "row cluster"],
        scored: Bool[Numbers, "row cluster"],
        bounds: Float[Numbers, " 2"],
        lasting: Float[Numbers, ""] | float = 0.0,
        enclosed: bool = False,
    ) -> "Predictive":
        """Learn from the `withheld` means and variances of the `scored` values.

        The errors within a column, such as one site's, may be correlated: a `lasting` share of
        their variance is the same in all rows. If `enclosed`, both bounds are finite.
        """
        return _learn(*constant((*withheld, truth, scored, bounds)), lasting, enclosed)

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
        unit, rows = self._rows(moments)
        return jnp.clip(moments.mean + unit * self._w(rows, score), *self.bounds)

    def exceedance(
        self, moments: Prediction, value: Float[Array, "*#shape"]
    ) -> Float[Array, "*shape"]:
        """The chance that a new observation is above `value`, by inverting `quantile`."""
        unit, rows = self._rows(moments)
        w, scores = divide(value - moments.mean, unit), jnp.asarray(SCORES, unit.dtype)

        def climb(below: tuple[Array, Array], column: tuple[Array, Array]) -> tuple[tuple, None]:
            (score, low), high = below, _mixed(rows, column[0].__getitem__)
            share = jnp.where(w >= high, 1, jnp.maximum(divide(w - low, high - low), 0))
            return (score + share * column[1], high), None

        first = _mixed(rows, lambda row: self.table[row, 0])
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
        unit, rows = self._rows(moments)
        scores = jnp.stack([-central, -one_sided, one_sided, central])
        w = jax.vmap(self._w, (None, 0))(rows, scores)
        low, inner_low, inner_high, high = moments.mean + unit * w

        def eased(end: Array, inner: Array, excess: Array) -> Array:
            share = divide(jnp.clip(excess, 0, _EASING * unit), _EASING * unit)
            return jnp.clip(end + share * (inner - end), *self.bounds)

        lower = eased(low, inner_low, high - self.bounds[1])
        upper = eased(high, inner_high, self.bounds[0] - low)
        return jnp.minimum(lower, moments.mean), jnp.maximum(upper, moments.mean)

    @property
    def roughness(self) -> Float[Array, ""]:
        """The mean squared slope of the quantiles of 3w in the normal score, far from bounds.

        A small change in a score becomes a change in the value whose variance is so many times its
        own. It is 1 for a Gaussian, and more for heavy tails.
        """
        scores = jnp.asarray(SCORES, self.table.dtype)
        slopes = REACH * jnp.diff(self.table[len(self.nearness) // 2]) / jnp.diff(scores)
        return jnp.average(slopes**2, weights=jnp.diff(ndtr(scores)))

    def _rows(self, moments: Prediction) -> tuple[Array, Rows]:
        """The unit of w, and the rows of the table that each value lies between, with weights."""
        unit, nearness = self._unit(jnp, moments.mean, root(moments.variance))
        rows = between(jnp, nearness, self.nearness)
        if len(self.table) == len(self.nearness):
            return unit, rows
        most = (moments.mean - self.bounds[0]) * (self.bounds[1] - moments.mean)
        layers = between(jnp, divide(moments.variance, most), jnp.asarray(SATURATIONS, unit.dtype))
        return unit, [(k * len(self.nearness) + i, a * b) for k, a in layers for i, b in rows]

    def _w(self, rows: Rows, score: Float[Array, "..."]) -> Float[Array, "..."]:
        """The table interpolated at a normal `score`, and extended in proportion beyond it."""
        knots = jnp.asarray(SCORES, self.table.dtype)
        columns, beyond = between(jnp, score, knots), jnp.maximum(jnp.abs(score) / knots[-1], 1)
        if score.ndim == 0:  # one column serves all the values
            return beyond * _mixed(rows, _mixed(columns, lambda k: self.table[:, k]).__getitem__)
        return beyond * _mixed(rows, lambda i: _mixed(columns, lambda k: self.table[i, k]))

    def _moments(self, xp: ModuleType, mean: Values, variance: Values) -> tuple[Values, Values]:
        mean = xp.clip(mean, *self.limits)
        shift, by_level = interpolate(xp, mean, self.levels, self.shifts, self.by_level)
        (by_variance,) = interpolate(xp, variance, self.variances, self.by_variance)
        # A variance larger than any withheld one, far from the data, keeps all of its excess.
        factor, excess = by_level * by_variance, xp.maximum(variance - self.variances[-1], 0)
        variance = factor * variance + xp.maximum(1 - factor, 0) * excess
        mean = xp.clip(mean + shift, *self.bounds)
        if len(self.table) > len(self.nearness):  # it is greatest if all values lie on the bounds
            variance = xp.minimum(variance, (mean - self.bounds[0]) * (self.bounds[1] - mean))
        return mean, variance

    def _unit(self, xp: ModuleType, mean: Values, sd: Values) -> tuple[Values, Values]:
        """The unit of w, and the nearness of a bound."""
        below, above = mean - self.bounds[0], self.bounds[1] - mean
        unit = xp.clip(xp.minimum(below, above), 0, REACH * sd)
        return unit, xp.where(below < above, 1, -1) * (ratio(xp, unit, REACH * sd, 1.0) - 1)


def _mixed(parts: Rows, at: Callable[[Array], Array]) -> Array:
    return jnp.asarray(sum(weight * at(index) for index, weight in parts))


@compiled(numpy=True)
def _learn(
    xp: ModuleType,
    mean: Numbers,
    variance: Numbers,
    truth: Numbers,
    scored: Numbers,
    bounds: Numbers,
    lasting: Numbers | float,
    enclosed: bool,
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
        return ratio(xp, members @ x, xp.sum(members, axis=-1))

    beyond = weights * xp.stack([mean <= bounds[0], mean >= bounds[1]])
    limits = xp.where(xp.any(beyond, axis=1), xp.clip(average(beyond, truth), *bounds), bounds)
    mean, one = xp.clip(mean, *limits), xp.ones(len(_EDGES) - 1, truth.dtype)
    (levels, at_level), (variances, at_variance) = (
        _groups(xp, x, weights) for x in (mean, variance)
    )
    table = xp.tile(xp.asarray(SCORES, one.dtype), (len(one) * (1 + enclosed), 1))
    learned = Predictive(bounds, limits, levels, 0 * one, one, variances, one, one, table)

    # Kriging is unbiased, so its mean is corrected only where a bound bends it.
    near = average(at_level, (learned._unit(xp, mean, variance**0.5)[1] != 0).astype(one.dtype))
    shifts = near * average(at_level, truth - mean)
    shifts *= _beyond_chance(xp, at_level, truth - mean, batches)
    # A shift toward a bound fades out at that bound, which the mean so never reaches.
    inward = xp.stack([shifts[0] >= 0, shifts[-1] <= 0]) | xp.isinf(bounds)
    outer, edges = xp.stack([shifts[0], shifts[-1]]) * inward, xp.stack([levels[0], levels[-1]])
    edges = xp.where(inward, edges, bounds)
    levels, shifts = (
        xp.concatenate([e[:1], x, e[1:]]) for x, e in ((levels, edges), (shifts, outer))
    )
    learned = dataclasses.replace(learned, levels=levels, shifts=shifts, by_level=1 + 0 * levels)
    centre = learned._moments(xp, mean, variance)[0]
    squares = ratio(xp, (truth - centre) ** 2, variance)

    def factors(squares: Sample) -> Float[Numbers, " level"]:
        # A lasting error does not change as the estimate moves, unless a bound makes it.
        found = _factors(xp, at_level, weights, squares, batches, 1 - lasting * (1 - near))
        return xp.pad(found, 1, "edge")

    # The level explains what it can. A power of the model's variance then explains more.
    by_level = factors(squares)
    left = squares / interpolate(xp, mean, levels, by_level)[0]
    by_variance = _power(xp, at_variance, variances, left, batches)
    left = squares / interpolate(xp, variance, variances, by_variance)[0]
    # Values that all lie on the bounds, such as 0 and 1, have the greatest variance that there is.
    binary = enclosed & ~xp.any((weights > 0) & (bounds[0] < truth) & (truth < bounds[1]))
    by_level = factors(left) * xp.where(binary, _SATURATING, 1).astype(one.dtype)
    learned = dataclasses.replace(learned, by_level=by_level, by_variance=by_variance)

    centre, spread = learned._moments(xp, mean, variance)
    unit, nearness = learned._unit(xp, centre, spread**0.5)
    w = ratio(xp, truth - centre, unit)
    w = xp.where(truth <= bounds[0], xp.minimum(w, -ON_BOUND), w)
    w = xp.where(truth >= bounds[1], xp.maximum(w, ON_BOUND), w)
    knots, members = _groups(xp, nearness, weights)
    rows = xp.sum(weights) / xp.maximum(xp.sum(xp.any(scored, axis=0)), 1).astype(one.dtype)
    table = empirical_table(xp, w, knots, members, 1 / (1 + lasting**2 * rows))
    knots, table = matched_table(xp, knots, table, enclosed)
    return dataclasses.replace(learned, nearness=knots, table=table)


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
    return xp.clip(ratio(xp, members @ x, xp.sum(members, 1)), low[:, 0], high[:, 0]), members


def _group_means(
    xp: ModuleType, members: Numbers, x: Sample, batches: Numbers
) -> tuple[Knots, Knots]:
    """Each group's mean of `x`, and that mean's variance, from the sums over batches."""
    counts = xp.sum(members, axis=1)
    means = ratio(xp, members @ x, counts)
    sums = (members * (x - means[:, None])) @ batches
    used = xp.sum(members @ batches > 0, axis=1).astype(x.dtype)
    noise = ratio(xp, xp.sum(sums**2, axis=1) * used, counts**2 * (used - 1))
    return means, xp.where(used > 1, noise, means**2)


def _beyond_chance(xp: ModuleType, members: Numbers, x: Sample, batches: Numbers) -> Knots:
    """The share of each group's mean of `x` that chance does not explain."""
    means, noise = _group_means(xp, members, x, batches)
    return xp.maximum(1 - ratio(xp, noise, means**2, 1.0), 0)


def _log_means(
    xp: ModuleType, members: Numbers, squares: Sample, batches: Numbers
) -> tuple[Knots, Knots]:
    """The logarithm of each group's mean of `squares`, which are about 1, and its variance."""
    (means, noise), counts = _group_means(xp, members, squares, batches), xp.sum(members, axis=1)
    logs = xp.log((counts * means + 1) / (counts + 1))
    return logs, ratio(xp, noise, means**2) + 2 / (counts + 1)


def _factors(
    xp: ModuleType,
    members: Numbers,
    weights: Sample,
    squares: Sample,
    batches: Numbers,
    share: Knots,
) -> Knots:
    """Each group's mean of `squares`, shrunk to the overall one (James and Stein).

    Only a `share` of its departure from that, on a logarithmic scale, is kept.
    """
    overall = (weights @ squares + PRIOR) / (xp.sum(weights) + PRIOR)
    logs, noise = _log_means(xp, members, squares / overall, batches)
    # A mean of heavy-tailed squares looks surest where it has missed the tail.
    noise = xp.maximum(noise, xp.mean(noise))
    signal = xp.maximum(xp.mean(logs**2 - noise), 0)
    return overall * xp.exp(share * logs * signal / (signal + noise))


def _power(xp: ModuleType, members: Numbers, x: Knots, squares: Sample, batches: Numbers) -> Knots:
    """The factors xᵖ, where p is the regression slope of log mean `squares` on log `x`."""
    logs, noise = _log_means(xp, members, squares, batches)
    x, weights = xp.log(xp.where(x > 0, x, 1)), 1 / xp.maximum(noise, xp.mean(noise))
    x = x - weights @ x / xp.sum(weights)
    return xp.exp(x * xp.clip(weights @ (x * logs) / (weights @ x**2 + _POWER_PRIOR**-2), *_POWERS))
