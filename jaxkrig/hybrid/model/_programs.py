"""What a fit holds, and the programs that turn it into results on the data's own scale."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...core import Prediction, with_observed
from ...core.linalg import diagonal, divide, root
from ...core.runtime import compiled, where_present
from ...core.stats import at_places
from ...field.solve import with_diagonal
from ...observation import Distribution, ErrorCovariance, Scale, Screen
from .._calibration import TaskCalibration
from .._data import Count, Panel
from .._structure import AbstractStructure, Posterior, Targets
from ..mean import Covariates
from ._errors import in_space, in_time, simulate_errors
from ._newcomers import Newcomers

Rows = Int[Array, " row"] | None


class HybridState(eqx.Module):
    """A structure with its data and its calibrations."""

    status: Int[Array, ""]
    _order: Int[Array, " site"]  # the user's column for each of the structure's sites
    _scale: Scale
    _structure: AbstractStructure
    _calibrations: dict[str, TaskCalibration]
    _shares: dict[str, Float[Array, ""]]
    _y: Float[Array, "_time _site"]  # as given: all else may be padded
    _posterior: Posterior
    _screen: Screen
    _one_cycle: bool = eqx.field(static=True, default=False)  # no cycle was seen twice
    _newcomers: Newcomers | None = None

    def _distribution(self, task: str) -> Distribution:
        """A task's distribution. One without a calibration of its own has that of "predict"."""
        shapes = self._calibrations.get(task, self._calibrations["predict"]).shapes
        return Distribution(self._scale.transform, self._screen.bounds, shapes)


def _calibrated(model: HybridState, task: str, kriged: Prediction) -> Prediction:
    """The calibrated mean and variance of the transformed data, from the structure's estimates."""
    horizon, kriged = jnp.arange(1, len(kriged.mean) + 1), model._scale.unscaled(kriged)
    return model._distribution(task).at_horizons(Distribution.calibrated, horizon, kriged)


def _moments(model: HybridState, task: str, kriged: Prediction) -> Prediction:
    """The mean and variance on the data's scale, from the structure's estimates."""
    return model._distribution(task).moments(_calibrated(model, task, kriged))


def _kriged(model: HybridState, targets: Targets, z: Covariates, rows: Rows = None) -> Prediction:
    """The structure's estimates at `targets`, corrected by any sites that opened after the fit."""
    kriged = model._structure.predict(model._posterior, targets, z, rows)
    if (new := model._newcomers) is None:
        return kriged
    return new.elsewhere(model._structure, new.evidence.at(rows), kriged, targets, z)


def _at_fitted_sites(
    model: HybridState,
    calibrated: Prediction,
    complete: bool,
    as_new: Callable[[Targets], Prediction],
) -> Prediction:
    """Moments in the user's order and each site's units, from `calibrated` ones.

    Unless the network is known to be `complete`, a site without data is estimated `as_new`.
    """
    sites, screen = model._structure.sites, model._screen
    if not complete:
        calibrated = where_present(sites.present, calibrated, lambda: as_new(sites.coordinates))
    mean, variance = (x[:, jnp.argsort(model._order)] for x in calibrated)
    converted = Prediction(screen.shift + screen.gain * mean, screen.gain**2 * variance)
    return model._distribution("predict").moments(converted)


@compiled(effort="least")
def predict(model: HybridState, targets: Targets, covariates: Covariates, rows: Rows) -> Prediction:
    """Estimates at `targets`, for some `rows` of the data or for all."""
    return _moments(model, "predict", _kriged(model, targets, covariates, rows))


@compiled(effort="least")
def forecast(
    model: HybridState, steps: int, targets: Targets | None, covariates: Covariates, complete: bool
) -> Prediction:
    """The next `steps` at `targets`, or at the fitted sites, which all had data if `complete`."""
    structure, posterior, new = model._structure, model._posterior, model._newcomers

    def at(targets: Targets | None, z: Covariates) -> Prediction:
        found = structure.forecast(posterior, steps, targets, z)
        if new is not None and targets is not None:
            found = new.elsewhere(structure, new.ahead(posterior.length, steps), found, targets, z)
        return _calibrated(model, "forecast", found)

    if targets is not None:
        return model._distribution("forecast").moments(at(targets, covariates))
    z = at_places(covariates, model._order)
    return _at_fitted_sites(model, at(None, z), complete, lambda sites: at(sites, z))


@compiled(effort="least")
def forecast_newcomers(model: HybridState, new: Newcomers, steps: int, z: Covariates) -> Prediction:
    """The next `steps` at the sites that opened after the fit."""
    estimates = model._structure.forecast(model._posterior, steps, new.sites, z)
    estimates = new.here(model._structure, new.ahead(model._posterior.length, steps), estimates)
    return _moments(model, "forecast", estimates)


@compiled(effort="least")
def fill(
    model: HybridState, shift: Panel | float, factor: Panel | float, complete: bool
) -> Prediction:
    """The filled data, with a `shift` of the estimates and a `factor` on their variances."""
    posterior = model._posterior

    def corrected(task: str, mean: Array, variance: Array) -> Prediction:
        return _calibrated(model, task, Prediction(mean + shift, variance * factor))

    def as_new(sites: Targets) -> Prediction:
        return corrected("predict", *_kriged(model, sites, posterior.covariates))

    estimates = corrected("fill", *model._structure.fill(posterior, model._calibrations["fill"]))
    return with_observed(model._y, _at_fitted_sites(model, estimates, complete, as_new))


@compiled(effort="least")
def fill_newcomers(model: HybridState, new: Newcomers) -> Prediction:
    """The filled data of the sites that opened after the fit."""
    estimates = model._structure.predict(model._posterior, new.sites, new.covariates)
    estimates = new.here(model._structure, new.evidence, estimates)
    return with_observed(new.y, _moments(model, "predict", estimates))


@compiled
def sample(
    model: HybridState,
    key: PRNGKeyArray,
    count: int,
    targets: Targets,
    covariates: Covariates,
    rows: Rows,
    sites: Count,
) -> Float[Array, "draw time place"]:
    """Joint draws at `targets`, for some `rows` of the data or all. So many `sites` are real."""
    structure, distribution = model._structure, model._distribution("sample")
    kriged, keys = _kriged(model, targets, covariates, rows), jax.random.split(key, count)
    given = structure, model._posterior, model._newcomers, structure.locate(targets, covariates)
    errors = simulate_errors(*given, rows, kriged.variance, keys, sites)
    values = functools.partial(distribution.values, _calibrated(model, "sample", kriged))
    return jax.lax.map(values, divide(errors, root(kriged.variance)))


@compiled
def error_covariance(
    model: HybridState, targets: Targets, covariates: Covariates, around: int
) -> ErrorCovariance:
    """Each band's covariance of the errors at `targets`, and apart from it their nuggets."""
    structure, unit = model._structure, model._scale.unit**2
    places = structure.locate(targets, covariates)
    whole = in_space(structure, model._posterior, model._newcomers, places, around)[0]
    nugget = jnp.clip(structure.ensemble.nugget(places), 0, diagonal(whole))
    return ErrorCovariance(unit * with_diagonal(whole, -nugget)[None], unit * nugget[None])


@compiled(effort="least")
def error_series(model: HybridState) -> Float[Array, "1 band time probe"]:
    """Rows whose products, times a band's `error_covariance`, give that between two times."""
    series = in_time(model._structure, model._posterior)
    return series.at[2:].multiply(root(model._posterior.volatility)[:, None])[None]
