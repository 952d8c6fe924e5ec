"""Variances and predictive distributions, taken from errors on withheld data."""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, Real

from ..core.linalg import divide, masked_mean
from ..core.runtime import Numbers, compiled, each_of
from ..core.stats import Predictive
from ..observation import Scale, transformed
from ._data import Count, Mask, Panel, real_times, steps_to_data

TASKS = ("predict", "fill", "forecast")

T = TypeVar("T")
Horizon = Real[Array, "*step"]

_DEPTHS = (1, 4, 16, 64)  # steps into a gap or the future, at which it is calibrated
_SPANS = 4  # the record must hold so many of a horizon, or a shorter one serves for it
# Priors, as numbers of observations that behave as the model expects.
_GAP_PRIOR = 5  # a tiny panel must not set its gaps' variance by chance
_DEPTH_PRIOR = 2  # nor one long gap that of them all
_VOLATILITY_PRIOR = 4  # nor a time with few sites its own
_LEVEL_ERROR = 4  # a level from n values adds about this over n to a gap's relative variance


class Errors(NamedTuple):
    """Withheld values less their estimates, with the variances that the model gave them."""

    errors: Float[Numbers, "time site"]
    variances: Float[Numbers, "#time site"]
    scored: Bool[Numbers, "time site"]
    truth: Float[Numbers, "time site"]  # NaN where the data have a gap


class Calibration(eqx.Module):
    """What one task's withheld errors showed.

    Attributes:
        error: Their root mean square, on the model's scale.
        learned: Their distribution, on the scale of the transformed data.
        growth: For gaps, factors on the variance at some depths.
        widths: What early models have in place of a distribution.
        later: For forecasts, the distributions at the depths after the first.
    """

    error: Float[Array, ""]
    learned: Predictive | None = None
    growth: Float[Array, " depth"] | None = None
    widths: Float[Array, " level"] | None = None
    later: tuple[Predictive, ...] = ()

    @staticmethod
    def of(task: str, withheld: Errors, scale: Scale, bounds: Float[Array, " 2"]) -> "Calibration":
        """Learn from a `task`'s errors, for data that keep within `bounds`."""
        error, growth, *given = _prepared(withheld, scale, bounds, task == "fill")
        return Calibration(error, Predictive.fit(*given), growth)

    @property
    def predictive(self) -> Predictive:
        """The distribution of a new observation."""
        return self.learned if self.widths is None else Predictive.symmetric(self.widths)  # pyright: ignore[reportReturnType]

    def by_horizon(self, fn: Callable[..., T], horizon: Horizon, *rows: PyTree) -> T:
        """`fn(predictive, *rows)` at one `horizon`, or at one for each of the `rows`."""

        def at(steps: Array, *own: PyTree) -> T:
            weights = _by_depth(jnp, steps.astype(self.error.dtype))
            mix = functools.partial(_mixed, weights)
            return fn(jax.tree.map(mix, self.predictive, *self.later), *own)

        if not self.later:
            return fn(self.predictive, *rows)
        return (jax.vmap(at) if horizon.ndim else at)(horizon, *rows)

    def in_gaps(self, steps: Float[Array, "time site"]) -> Panel | float:
        """The factor on the variance, so many `steps` from a site's nearest value."""
        if self.growth is None:
            return 1.0
        return jnp.asarray(
            sum(g * w for g, w in zip(self.growth, _by_depth(jnp, steps), strict=True))
        )

    def within(self, bounds: Float[Array, " 2"]) -> "Calibration":
        """The same, without any bound that `bounds` has lost."""
        if self.learned is None:
            return self
        first, *rest = (_loosened(own, bounds) for own in (self.learned, *self.later))
        return dataclasses.replace(self, learned=first, later=tuple(rest))


def calibrations(
    withheld: dict[str, Errors], anomalies: Panel, length: Count, scale: Scale, bounds: Array
) -> dict[str, Calibration]:
    """Each task's calibration. The sites' `anomalies` give that of forecasts past one step."""
    farther = (_farther(withheld["forecast"], anomalies, length, np.int32(n)) for n in _DEPTHS[1:])
    learn = functools.partial(Calibration.of, scale=scale, bounds=bounds)
    first, *rest = each_of(functools.partial(learn, "forecast"), [withheld["forecast"], *farther])
    forecast = dataclasses.replace(first, later=tuple(own.predictive for own in rest))
    return {task: forecast if task == "forecast" else learn(task, withheld[task]) for task in TASKS}


def _mixed(weights: list[Numbers], first: Array, *rest: Array) -> Array:
    """The weighted mean, which is exact where all are equal, as bounds are, infinite or not."""
    steps = (jnp.where(x == first, 0, x - first) for x in rest)
    return first + sum(w * step for w, step in zip(weights[1:], steps, strict=True))


@compiled(numpy=True)
def _farther(
    xp: ModuleType, ahead: Errors, x: Numbers, length: Numbers, steps: ArrayLike
) -> Errors:
    """The errors of regressing the anomalies `x` on those some `steps` before.

    They stand in for the dynamics' own, of which they give the shape but not the size.
    """
    origins = xp.arange(1, len(x)) - xp.clip(steps, 1, xp.maximum(length // _SPANS, 1))
    scored = ahead.scored & (origins >= 0)[:, None]
    before, after = (xp.where(scored, own, 0) for own in (x[xp.maximum(origins, 0)], x[1:]))
    counts = xp.maximum(xp.sum(scored, axis=0), 1).astype(x.dtype)
    # Each site has an intercept, since forecasts carry its trend.
    before, after = (scored * (own - xp.sum(own, axis=0) / counts) for own in (before, after))
    power = xp.sum(before**2)
    errors = after - xp.sum(before * after) / xp.where(power > 0, power, 1) * before
    return Errors(errors, (xp.sum(errors**2, axis=0) / counts)[None], scored, ahead.truth)


@compiled(numpy=True)
def _loosened(xp: ModuleType, learned: Predictive, bounds: Numbers) -> Predictive:
    ends = {
        name: xp.where(xp.isinf(bounds), bounds, getattr(learned, name))
        for name in ("bounds", "limits")
    }
    return dataclasses.replace(learned, **ends)


def _by_depth(xp: ModuleType, steps: Numbers) -> list[Numbers]:
    """The weights of `_DEPTHS` in an interpolation on the logarithm of `steps`."""
    place = xp.log(xp.clip(steps, _DEPTHS[0], _DEPTHS[-1])) / float(np.log(_DEPTHS[1]))
    return [xp.maximum(1 - xp.abs(place - k), 0) for k in range(len(_DEPTHS))]


@compiled(numpy=True)
def _prepared(xp: ModuleType, withheld: Errors, scale: Scale, bounds: Numbers, gaps: bool) -> tuple:
    """The error, the growth in `gaps`, and what a `Predictive` learns from."""
    errors, variances, scored, truth = withheld
    errors, growth = xp.where(scored, errors, 0), None
    if gaps:
        steps = steps_to_data(xp, ~xp.isnan(truth) & ~scored).astype(truth.dtype)
        # A long gap's errors are alike, so each of its values counts for less.
        counts = xp.where(scored & (variances > 0), 1 / xp.maximum(steps, 1), 0)
        squares, depths = errors**2 / xp.where(counts > 0, variances, 1), _by_depth(xp, steps)
        factors = [xp.ones((), truth.dtype)]
        for share in depths:  # each starts from the one before, but loses half of any discount
            prior = xp.maximum(factors[-1], factors[-1] ** 0.5)
            total = xp.sum(share * counts * squares) + _DEPTH_PRIOR * prior
            factors.append(total / (xp.sum(share * counts) + _DEPTH_PRIOR))
        growth = xp.stack(factors[1:])
        variances = variances * sum(g * w for g, w in zip(growth, depths, strict=True))
    error = (xp.sum(errors**2) / xp.maximum(xp.sum(scored), 1).astype(truth.dtype)) ** 0.5
    ends = transformed(xp, xp.maximum(bounds, 0) if scale.transform else bounds, scale.transform)
    # Values that were on a bound are put back on it, whatever scaling did to their last digits.
    truth, slack = (
        scale.centre + scale.unit * truth,
        16 * xp.finfo(truth.dtype).eps * (abs(scale.centre) + scale.unit),
    )
    for end in ends:
        truth = xp.where(xp.abs(truth - end) <= slack, end, truth)
    return (
        error,
        growth,
        (truth - scale.unit * errors, scale.unit**2 * variances),
        truth,
        scored,
        ends,
    )


def calibrate_gaps(
    hidden: Errors, counts: Float[Array, " site"]
) -> tuple[Callable[[Array], Array], Errors]:
    """From errors at `hidden` values: the factor on gap variances for a site's count of values."""

    def for_level(counts: Array) -> Array:
        return 1 + divide(_LEVEL_ERROR, counts)

    errors, variances = hidden.errors, for_level(counts) * hidden.variances * hidden.scored
    squares, count = jnp.sum(divide(errors**2, variances)), jnp.sum(hidden.scored)
    # What flatters short gaps need not hold for a long one, so nothing is taken off here.
    ratio = jnp.maximum((_GAP_PRIOR + squares) / (_GAP_PRIOR + count), 1)
    return lambda counts: ratio * for_level(counts), hidden._replace(variances=ratio * variances)


def volatility(
    errors: Panel, seen: Mask, typical: Float[Array, " site"], *, leave_out: bool = False
) -> Float[Array, " time #site"]:
    """Each time's factor on the anomalies' kriging variance: a calm day is easier to map.

    It is the mean of the sites' squared leave-one-out `errors`, relative to their `typical` ones.
    """
    counted = (seen & (typical > 0)).astype(errors.dtype)
    total, count = (
        jnp.sum(x, axis=1, keepdims=True) - (x if leave_out else 0) + _VOLATILITY_PRIOR
        for x in (counted * divide(errors**2, typical), counted)
    )
    return total / count


def kriging_variance(
    variances: Float[Array, "band place"], factor: Float[Array, " time #place"] | float = 1.0
) -> Float[Array, "*time place"]:
    """The bands' variances together, with a `factor` on those of the anomalies."""
    return jnp.sum(variances[:2], axis=0) + factor * jnp.sum(variances[2:], axis=0)


def calibrate_sites(
    errors: Float[Array, "band time site"],
    variances: Float[Array, "band site"],
    truth: Panel,
    scored: Bool[Array, " site"] | bool = True,
) -> tuple[Float[Array, " site"], Errors]:
    """From each band's leave-one-out errors: their `typical` squares, and the whole errors."""
    in_anomalies, seen = jnp.sum(errors[2:], axis=0), ~jnp.isnan(truth)
    typical = masked_mean(in_anomalies**2, seen, 0)
    variance = kriging_variance(variances, volatility(in_anomalies, seen, typical, leave_out=True))
    return typical, Errors(jnp.sum(errors, axis=0), variance, seen & scored, truth)


def variance_shares(
    mean: Float[Array, " time #site"],
    anomalies: Float[Array, "..."],
    shock_variance: Float[Array, " site"],
    length: Count,
) -> dict[str, Array]:
    """The shares of the variance in time that are due to the mean, the dynamics and the shocks."""
    real = real_times(mean, length)
    regular = jnp.sum(real * (mean - masked_mean(mean, real, 0)) ** 2) / length
    unexplained = jnp.sum(shock_variance)
    anomalous = jnp.maximum(jnp.sum(anomalies**2) / length, unexplained)
    parts = {"mean": regular, "dynamics": anomalous - unexplained, "shocks": unexplained}
    return {name: divide(part, regular + anomalous) for name, part in parts.items()}
