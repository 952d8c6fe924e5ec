"""What a fit holds, and the programs that turn it into results on the data's own scale."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...core import Prediction
from ...core.linalg import diagonal, divide, root
from ...core.runtime import compiled, keeps_float64, where_present
from ...core.stats import Predictive, at_places, within_bounds
from ...field.solve import with_diagonal
from ...observation import Scale, Screen, restored, transformed
from .._calibration import Calibration, Horizon
from .._data import Count, Panel
from .._structure import AbstractStructure, Posterior, Targets
from ..mean import Covariates
from ._errors import in_space, in_time, simulate_errors
from ._newcomers import Newcomers

Rows = Int[Array, " row"] | None


class Fitted(eqx.Module):
    """A structure with its data and its calibrations."""

    status: Int[Array, ""]
    _order: Int[Array, " site"]
    _scale: Scale
    _structure: AbstractStructure
    _calibrations: dict[str, Calibration]
    _shares: dict[str, Float[Array, ""]]
    _y: Float[Array, "_time _site"]  # as given: all else may be padded
    _posterior: Posterior
    _screen: Screen | None = None  # None in early models, which trust all data and know no bounds
    _one_cycle: bool = eqx.field(static=True, default=False)  # no cycle was seen twice
    _newcomers: Newcomers | None = None

    @property
    def transform(self) -> str | None:
        """The function of the data that is modelled, if any."""
        return self._scale.transform

    @property
    def bounds(self) -> Float[Array, "*batch 2"]:
        """The least and the greatest value that a result can have. Either may be infinite."""
        if self._screen is not None:
            return self._screen.bounds
        ends = np.array([0 if self.transform else -np.inf, np.inf], self._y.dtype)
        return keeps_float64(jnp.asarray)(np.broadcast_to(ends, (*self.status.shape, 2)))


def _calibrated(model: Fitted, task: str, own: Prediction) -> Prediction:
    """From the structure's estimates to those of the transformed data."""
    horizon, own = jnp.arange(1, len(own.mean) + 1), model._scale.unscaled(own)
    return model._calibrations[task].by_horizon(Predictive.moments, horizon, own)


def _outward(model: Fitted, calibrated: Prediction) -> Prediction:
    mean, variance = model._scale.outward(calibrated)
    return Prediction(jnp.clip(mean, *model.bounds) if model.transform else mean, variance)


def _bounded(model: Fitted, calibrated: Prediction) -> Prediction:
    mean, variance = model._scale.outward(calibrated)
    return Prediction(jnp.clip(mean, *model.bounds), variance)


def _kriged(model: Fitted, targets: Targets, z: Covariates, rows: Rows = None) -> Prediction:
    own = model._structure.predict(model._posterior, targets, z, rows)
    if (new := model._newcomers) is None:
        return own
    return new.elsewhere(model._structure, new.evidence.at(rows), own, targets, z)


def _at_own_sites(
    model: Fitted, own: Prediction, complete: bool, as_new: Callable[[Targets], Prediction]
) -> Prediction:
    """`own` in the user's order and each site's units. A site without data counts as a new one."""
    sites, screen = model._structure.sites, model._screen
    if not complete:
        own = where_present(sites.present, own, lambda: as_new(sites.coordinates))
    mean, variance = (x[:, jnp.argsort(model._order)] for x in own)
    if screen is not None:
        mean, variance = screen.shift + screen.gain * mean, screen.gain**2 * variance
    return _bounded(model, Prediction(mean, variance))


def _with_observed(y: Float[Array, "time site"], estimates: Prediction) -> Prediction:
    gaps = jnp.isnan(y)
    return Prediction(jnp.where(gaps, estimates.mean, y), jnp.where(gaps, estimates.variance, 0))


@compiled(effort="least")
def predict(model: Fitted, targets: Targets, covariates: Covariates, rows: Rows) -> Prediction:
    """Estimates at `targets`, for some `rows` of the data or for all."""
    return _outward(model, _calibrated(model, "predict", _kriged(model, targets, covariates, rows)))


@compiled(effort="least")
def forecast(
    model: Fitted, steps: int, targets: Targets | None, covariates: Covariates, complete: bool
) -> Prediction:
    """The next `steps` at `targets`, or at the sites that were fitted."""
    structure, posterior, new = model._structure, model._posterior, model._newcomers

    def at(targets: Targets | None, z: Covariates) -> Prediction:
        own = structure.forecast(posterior, steps, targets, z)
        if new is not None and targets is not None:
            own = new.elsewhere(structure, new.ahead(posterior.length, steps), own, targets, z)
        return _calibrated(model, "forecast", own)

    if targets is not None:
        return _outward(model, at(targets, covariates))
    z = at_places(covariates, model._order)
    return _at_own_sites(model, at(None, z), complete, lambda sites: at(sites, z))


@compiled(effort="least")
def forecast_newcomers(model: Fitted, new: Newcomers, steps: int, z: Covariates) -> Prediction:
    """The next `steps` at the sites that opened after the fit."""
    own = model._structure.forecast(model._posterior, steps, new.sites, z)
    own = new.here(model._structure, new.ahead(model._posterior.length, steps), own)
    return _bounded(model, _calibrated(model, "forecast", own))


@compiled(effort="least")
def fill(model: Fitted, shift: Panel | float, factor: Panel | float, complete: bool) -> Prediction:
    """The filled data, with a `shift` of the estimates and a `factor` on their variances."""
    posterior = model._posterior

    def corrected(task: str, own: Prediction) -> Prediction:
        return _calibrated(model, task, Prediction(own.mean + shift, own.variance * factor))

    def as_new(sites: Targets) -> Prediction:
        return corrected("predict", _kriged(model, sites, posterior.covariates))

    own = corrected("fill", model._structure.fill(posterior, model._calibrations["fill"]))
    return _with_observed(model._y, _at_own_sites(model, own, complete, as_new))


@compiled(effort="least")
def fill_newcomers(model: Fitted, new: Newcomers) -> Prediction:
    """The filled data of the sites that opened after the fit."""
    own = model._structure.predict(model._posterior, new.sites, new.covariates)
    own = _calibrated(model, "predict", new.here(model._structure, new.evidence, own))
    return _with_observed(new.y, _bounded(model, own))


@compiled
def sample(
    model: Fitted,
    key: PRNGKeyArray,
    count: int,
    targets: Targets,
    covariates: Covariates,
    sites: Count,
) -> Float[Array, "draw time place"]:
    """Joint draws at `targets`. So many `sites` are real."""
    structure, learned = model._structure, model._calibrations["predict"].learned
    own, keys = _kriged(model, targets, covariates), jax.random.split(key, count)
    given = structure, model._posterior, model._newcomers, structure.locate(targets, covariates)
    errors = simulate_errors(*given, own.variance, keys, sites)
    moments = _calibrated(model, "predict", own)

    def values(errors: Float[Array, "time place"]) -> Float[Array, "time place"]:
        if learned is None:
            return moments.mean + model._scale.unit * errors
        return learned.quantile(moments, divide(errors, root(own.variance)))

    return jnp.clip(restored(jnp, jax.lax.map(values, errors), model.transform), *model.bounds)


@compiled
def error_covariance(
    model: Fitted, targets: Targets, covariates: Covariates, around: int
) -> tuple[Float[Array, "band place place"], Float[Array, "band place"]]:
    """Each band's covariance of the errors at `targets`, and apart from it their nuggets."""
    structure, unit = model._structure, model._scale.unit**2
    places = structure.locate(targets, covariates)
    whole = in_space(structure, model._posterior, model._newcomers, places, around)[0]
    nugget = jnp.clip(structure.ensemble.nugget(places), 0, diagonal(whole))
    return unit * with_diagonal(whole, -nugget), unit * nugget


@compiled(effort="least")
def error_series(model: Fitted) -> Float[Array, "band time probe"]:
    """Rows whose products, times a band's `error_covariance`, give that between two times."""
    series = in_time(model._structure, model._posterior)
    return series.at[2:].multiply(root(model._posterior.volatility)[:, None])


@compiled(effort="least")
def quantiles(
    scale: Scale,
    calibration: Calibration,
    bounds: Array,
    horizon: Horizon,
    scores: list[Array],
    mean: Array,
    variance: Array,
) -> tuple[Array, ...]:
    """The quantile at one normal score, or the interval whose level has these two."""

    def own_ends(predictive: Predictive, moments: Prediction) -> tuple[Array, ...]:
        if len(scores) == 1:
            return (predictive.quantile(moments, *scores),)
        return predictive.interval(moments, *scores)

    ends = calibration.by_horizon(own_ends, horizon, scale.backward(Prediction(mean, variance)))
    ends = (restored(jnp, end, scale.transform) for end in ends)
    return tuple(jnp.where(variance > 0, jnp.clip(end, *bounds), mean) for end in ends)


@compiled(effort="least")
def exceedance(
    scale: Scale,
    calibration: Calibration,
    bounds: Array,
    horizon: Horizon,
    threshold: Array,
    mean: Array,
    variance: Array,
) -> tuple[Array]:
    """The chance of a value above `threshold`."""
    reached = {None: True, "log": threshold > 0, "sqrt": threshold >= 0}[scale.transform]
    value = transformed(jnp, jnp.where(reached, threshold, 1), scale.transform)
    moments = scale.backward(Prediction(mean, variance))
    chance = calibration.by_horizon(lambda own, x: own.exceedance(x, value), horizon, moments)
    chance = within_bounds(jnp.where(reached, chance, 1), threshold, bounds)
    return (jnp.where(variance > 0, chance, mean > threshold),)
