"""Variances and predictive distributions, taken from errors on withheld data."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..core import Prediction
from ..core.linalg import divide, masked_mean
from ..core.runtime import Numbers, compiled, each_of
from ..observation import DEPTHS, TASKS, Predictive, Scale, depth_weights
from ._data import Count, Mask, Panel, real_times, steps_to_data

_SPANS = 4  # the record must hold so many of a horizon, or a shorter one serves for it
# Priors, as numbers of observations that behave as the model expects.
_DEPTH_PRIOR = 2  # one long gap must not set the variance of all gaps
_VOLATILITY_PRIOR = 4  # a time with few sites must not set its volatility by chance
_LEVEL_ERROR = 4  # a level from n values adds about this over n to a gap's relative variance


class WithheldErrors(NamedTuple):
    """Withheld values less their estimates, with the variances that the model gave them."""

    errors: Float[Numbers, "time site"]
    variances: Float[Numbers, "#time site"]
    scored: Bool[Numbers, "time site"]
    truth: Float[Numbers, "time site"]  # NaN where the data have a gap


class TaskCalibration(eqx.Module):
    """What the withheld errors of one of `TASKS` showed.

    Attributes:
        error: Their root mean square, in the units of the model's scale.
        shapes: Their distribution: for forecasts, at each of `DEPTHS`.
        growth: For gaps, the factor on the variance at each of `DEPTHS`.
    """

    error: Float[Array, ""]
    shapes: tuple[Predictive, ...]
    growth: Float[Array, " depth"] | None

    def in_gaps(self, steps: Float[Array, "time site"]) -> Panel:
        """The factor on a gap's variance, so many `steps` from its site's nearest value."""
        return jnp.tensordot(jnp.asarray(self.growth), jnp.stack(depth_weights(jnp, steps)), 1)

    def within(self, bounds: Float[Array, " 2"]) -> "TaskCalibration":
        """A copy whose shapes drop each bound that is infinite in `bounds`."""
        return dataclasses.replace(self, shapes=tuple(_loosened(x, bounds) for x in self.shapes))


def calibrations(
    withheld: dict[str, WithheldErrors],
    anomalies: Panel,
    length: Count,
    scale: Scale,
    bounds: Array,
    enclosed: bool,
) -> dict[str, TaskCalibration]:
    """Each task's calibration. The sites' `anomalies` give that of forecasts past one step.

    Data that are `enclosed` have two finite `bounds`.
    """

    def learn(errors: WithheldErrors, gaps: bool = False) -> TaskCalibration:
        growth, lasting, estimates, truth = _prepared(errors, scale.centre, scale.unit, gaps)
        reported = estimates, truth
        if scale.name or scale.knee is not None:
            estimates, truth = _untransformed(scale, estimates, truth)
        reported = reported if scale.name else (estimates, truth)
        error, truth = _finished(reported, truth, errors.scored, scale.unit, bounds)
        shape = Predictive.fit(estimates, truth, errors.scored, bounds, lasting, enclosed)
        return TaskCalibration(error, (shape,), growth)

    farther = (_farther(withheld["forecast"], anomalies, length, np.int32(n)) for n in DEPTHS[1:])
    ahead = each_of(learn, [withheld["forecast"], *farther])
    forecast = dataclasses.replace(ahead[0], shapes=tuple(x.shapes[0] for x in ahead))
    return {t: forecast if t == "forecast" else learn(withheld[t], t == "fill") for t in TASKS}


@compiled(numpy=True)
def _farther(
    xp: ModuleType, ahead: WithheldErrors, x: Numbers, length: Numbers, steps: ArrayLike
) -> WithheldErrors:
    """The errors of regressing the anomalies `x` on those some `steps` before.

    They give the shape of the forecast's distribution at that horizon. The dynamics give its size.
    """
    origins = xp.arange(1, len(x)) - xp.clip(steps, 1, xp.maximum(length // _SPANS, 1))
    scored = ahead.scored & (origins >= 0)[:, None]
    before, after = (xp.where(scored, a, 0) for a in (x[xp.maximum(origins, 0)], x[1:]))
    counts = xp.maximum(xp.sum(scored, axis=0), 1).astype(x.dtype)
    # Each site has an intercept, since forecasts carry its trend.
    before, after = (scored * (a - xp.sum(a, axis=0) / counts) for a in (before, after))
    power = xp.sum(before**2)
    errors = after - xp.sum(before * after) / xp.where(power > 0, power, 1) * before
    return WithheldErrors(errors, (xp.sum(errors**2, axis=0) / counts)[None], scored, ahead.truth)


@compiled(numpy=True)
def _loosened(xp: ModuleType, learned: Predictive, bounds: Numbers) -> Predictive:
    ends, limits = (xp.where(xp.isinf(bounds), bounds, x) for x in (learned.bounds, learned.limits))
    return dataclasses.replace(learned, bounds=ends, limits=limits)


@compiled(numpy=True)
def _prepared(
    xp: ModuleType, withheld: WithheldErrors, centre: Numbers, unit: Numbers, gaps: bool
) -> tuple:
    """The variance's growth in `gaps`, the share of it that lasts at a site, and the estimates and
    the truth on the transformed scale.
    """
    errors, variances, scored, truth = withheld
    errors, growth = xp.where(scored, errors, 0), None
    if gaps:
        steps = steps_to_data(xp, ~xp.isnan(truth) & ~scored).astype(truth.dtype)
        # A long gap's errors are alike, so each of its values counts for less.
        counts = xp.where(scored & (variances > 0), 1 / xp.maximum(steps, 1), 0)
        squares, depths = errors**2 / xp.where(counts > 0, variances, 1), depth_weights(xp, steps)
        factors = [xp.ones((), truth.dtype)]
        for share in depths:  # each starts from the one before, but loses half of any discount
            prior = xp.maximum(factors[-1], factors[-1] ** 0.5)
            total = xp.sum(share * counts * squares) + _DEPTH_PRIOR * prior
            factors.append(total / (xp.sum(share * counts) + _DEPTH_PRIOR))
        growth = xp.stack(factors[1:])
        variances = variances * sum(g * w for g, w in zip(growth, depths, strict=True))
    counts, total = xp.sum(scored, axis=0).astype(truth.dtype), xp.sum(errors**2)
    products = (xp.sum(errors, axis=0) ** 2 - xp.sum(errors**2, axis=0)) / xp.maximum(counts - 1, 1)
    lasting = xp.clip(xp.sum(products) / xp.where(total > 0, total, 1), 0, 1)
    truth = centre + unit * truth
    return growth, lasting, Prediction(truth - unit * errors, unit**2 * variances), truth


@compiled(effort="least")
def _untransformed(scale: Scale, estimates: Prediction, truth: Panel) -> tuple[Prediction, Panel]:
    estimates = Prediction(*jnp.broadcast_arrays(*estimates))
    return scale.transform.moments(estimates), scale.transform.inverse(truth)


@compiled(numpy=True)
def _finished(
    xp: ModuleType,
    reported: tuple[Prediction, Numbers],
    truth: Numbers,
    scored: Numbers,
    unit: Numbers,
    bounds: Numbers,
) -> tuple[Numbers, Numbers]:
    """The RMSE of the `reported` estimates in this `unit`, and the `truth` free of rounding.

    Values that were on a bound are put back on it, whatever scaling did to their last digits.
    """
    errors = xp.where(scored, (reported[1] - reported[0].mean) / unit, 0)
    count = xp.maximum(xp.sum(scored), 1).astype(truth.dtype)
    size = xp.sum(xp.where(scored, xp.abs(truth), 0) / count)
    for end in bounds:
        truth = xp.where(xp.abs(truth - end) <= 32 * xp.finfo(truth.dtype).eps * size, end, truth)
    return (xp.sum(errors**2) / count) ** 0.5, truth


def level_factor(counts: Float[Array, " site"]) -> Float[Array, " site"]:
    """The factor on a site's variances in gaps, for the error of a level from so many values."""
    return 1 + divide(_LEVEL_ERROR, counts)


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
    """The sum of the bands' kriging variances, with a `factor` on the anomalies' three bands."""
    return jnp.sum(variances[:2], axis=0) + factor * jnp.sum(variances[2:], axis=0)


def calibrate_sites(
    errors: Float[Array, "band time site"],
    variances: Float[Array, "band site"],
    truth: Panel,
    scored: Bool[Array, " site"] | bool = True,
) -> tuple[Float[Array, " site"], WithheldErrors]:
    """Each site's mean squared leave-one-out error in the anomalies, and the errors in all."""
    in_anomalies, seen = jnp.sum(errors[2:], axis=0), ~jnp.isnan(truth)
    typical = masked_mean(in_anomalies**2, seen, 0)
    variance = kriging_variance(variances, volatility(in_anomalies, seen, typical, leave_out=True))
    return typical, WithheldErrors(jnp.sum(errors, axis=0), variance, seen & scored, truth)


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
