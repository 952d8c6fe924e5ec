"""What a fit holds, and the programs that turn it into results on the data's own scale."""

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
from ...observation import (
    Distribution,
    ErrorCovariance,
    Scale,
    Screen,
    Transform,
    share_on_bounds,
    shared_near_bound,
)
from .._calibration import TaskCalibration
from .._data import Count, Panel
from .._structure import AbstractStructure, Posterior, Targets
from ..mean import Covariates
from ._errors import in_space, in_time, simulate_errors
from ._extremes import LocalExtremes, add_nearby, positions_of
from ._newcomers import Newcomers

Rows = Int[Array, " row"]

_LEAST_LEFT = 0.05  # of a variance, when a stated measurement error would take it all


class HybridState(eqx.Module):
    """A structure with its data and its calibrations.

    The posterior ends at the last time with any value. Rows after that, in the data or not, are
    forecasts.
    """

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
    _extremes: LocalExtremes | None = None
    _empty_rows: Covariates | None = None  # the covariates of the empty rows that end the data
    _noise: Float[Array, " _site"] | None = None  # the usual variance of measurement errors

    def _distribution(self, task: str) -> Distribution:
        """A task's distribution. One without a calibration of its own has that of "predict"."""
        shapes = self._calibrations.get(task, self._calibrations["predict"]).shapes
        transform = Transform.named(None) if self._scale.calibrated_after else self._scale.transform
        return Distribution(transform, self._screen.bounds, shapes)


def _moments(
    model: HybridState, task: str, kriged: Prediction, horizon: Rows | None = None
) -> Prediction:
    """The calibrated mean and variance on the data's scale, from the structure's estimates."""
    distribution, kriged = model._distribution(task), model._scale.unscaled(kriged)
    if model._scale.calibrated_after:
        kriged = model._scale.transform.moments(kriged)
    horizon = jnp.ones((), int) if horizon is None else horizon
    return distribution.moments(distribution.at_horizons(Distribution.calibrated, horizon, kriged))


def _without_noise(model: HybridState, found: Prediction, at_sites: bool = False) -> Prediction:
    """Estimates less the usual variance of measurement errors: each site's, or the network's."""
    if (noise := model._noise) is None:
        return found
    usual = jnp.nanmean(noise)
    noise = jnp.where(jnp.isnan(noise), usual, noise) if at_sites else usual
    return Prediction(found.mean, jnp.maximum(found.variance - noise, _LEAST_LEFT * found.variance))


def _kriged(model: HybridState, targets: Targets, z: Covariates, rows: Rows | None) -> Prediction:
    """The structure's estimates at `targets`, corrected by any sites that opened after the fit."""
    kriged = model._structure.predict(model._posterior, targets, z, rows)
    if (new := model._newcomers) is None:
        return kriged
    return new.elsewhere(model._structure, new.evidence.at(rows), kriged, targets, z)


def _foreseen(
    model: HybridState, steps: int, horizon: Rows, targets: Targets | None, z: Covariates
) -> Prediction:
    """The same for the times that lie `horizon` ahead, which is at most `steps`."""
    structure, posterior, new = model._structure, model._posterior, model._newcomers
    found = structure.forecast(posterior, steps, horizon, targets, z)
    if new is None or targets is None:
        return found
    return new.elsewhere(structure, new.ahead(posterior.length, horizon), found, targets, z)


def _at_places(
    model: HybridState, targets: Targets, z: Covariates, rows: Rows | None, steps: int
) -> tuple[Prediction, Prediction]:
    """The structure's estimates and the calibrated ones, for `rows` up to `steps` past the data."""
    length = model._posterior.length
    kriged = _kriged(model, targets, z, rows if rows is None else jnp.minimum(rows, length - 1))
    both = kriged, _moments(model, "predict", kriged)
    if steps and rows is not None:
        horizon = jnp.maximum(rows - length + 1, 1)
        kriged = _foreseen(model, steps, horizon, targets, z)
        ahead = kriged, _moments(model, "forecast", kriged, horizon)
        both = jax.tree.map(lambda a, b: jnp.where(rows[:, None] < length, a, b), both, ahead)
    return both[0], _without_noise(model, both[1])


def _at_fitted_sites(
    model: HybridState, found: Prediction, complete: bool, as_new: Callable[[Targets], Prediction]
) -> Prediction:
    """The estimates `found` at the structure's sites, in the user's order and each site's units.

    Unless the network is known to be `complete`, a site without data is estimated `as_new`.
    """
    sites, screen, asked = model._structure.sites, model._screen, model._scale.asked
    if not complete:
        found = where_present(sites.present, found, lambda: as_new(sites.coordinates))
    found = Prediction(*(x[:, jnp.argsort(model._order)] for x in found))
    mean, variance = asked.latent(found)
    mean, variance = asked.moments(
        Prediction(screen.shift + screen.gain * mean, screen.gain**2 * variance)
    )
    converted = Prediction(jnp.clip(mean, *screen.bounds), variance)
    found = jax.tree.map(lambda a, b: jnp.where(screen.converted, a, b), converted, found)
    return _without_noise(model, found, at_sites=True)


@compiled(effort="least")
def predict(
    model: HybridState, targets: Targets, covariates: Covariates, rows: Rows | None, steps: int
) -> Prediction:
    """Estimates at `targets` for all the data's rows, or for some, up to `steps` past them."""
    return _at_places(model, targets, covariates, rows, steps)[1]


@compiled(effort="least")
def forecast(
    model: HybridState,
    steps: int,
    horizon: Rows,
    targets: Targets | None,
    covariates: Covariates,
    complete: bool,
) -> Prediction:
    """Forecasts at `targets`, or at the fitted sites, which all had data if `complete`."""

    def at(targets: Targets | None, z: Covariates) -> Prediction:
        return _moments(model, "forecast", _foreseen(model, steps, horizon, targets, z), horizon)

    if targets is not None:
        return _without_noise(model, at(targets, covariates))
    z = at_places(covariates, model._order)
    return _at_fitted_sites(model, at(None, z), complete, lambda sites: at(sites, z))


@compiled(effort="least")
def forecast_newcomers(
    model: HybridState, new: Newcomers, steps: int, horizon: Rows, z: Covariates
) -> Prediction:
    """Forecasts at the sites that opened after the fit."""
    estimates = model._structure.forecast(model._posterior, steps, horizon, new.sites, z)
    estimates = new.here(model._structure, new.ahead(model._posterior.length, horizon), estimates)
    return _without_noise(model, _moments(model, "forecast", estimates, horizon))


@compiled(effort="least")
def fill(
    model: HybridState, shift: Panel | float, factor: Panel | float, complete: bool
) -> Prediction:
    """The filled data, with a `shift` of the estimates and a `factor` on their variances."""
    posterior = model._posterior

    def corrected(task: str, mean: Array, variance: Array) -> Prediction:
        return _moments(model, task, Prediction(mean + shift, variance * factor))

    def as_new(sites: Targets) -> Prediction:
        return corrected("predict", *_kriged(model, sites, posterior.covariates, None))

    estimates = corrected("fill", *model._structure.fill(posterior, model._calibrations["fill"]))
    return with_observed(model._y, _at_fitted_sites(model, estimates, complete, as_new))


@compiled(effort="least")
def fill_newcomers(model: HybridState, new: Newcomers) -> Prediction:
    """The filled data of the sites that opened after the fit."""
    estimates = model._structure.predict(model._posterior, new.sites, new.covariates)
    estimates = new.here(model._structure, new.evidence, estimates)
    return with_observed(new.y, _without_noise(model, _moments(model, "predict", estimates)))


@compiled
def sample(
    model: HybridState,
    extremes: LocalExtremes | None,
    key: PRNGKeyArray,
    count: int,
    targets: Targets,
    covariates: Covariates,
    rows: Rows | None,
    steps: int,
    sites: Count,
) -> Float[Array, "draw time place"]:
    """Joint draws at `targets`, for the rows that `predict` takes. So many `sites` are real.

    Correlated normal scores pass through each value's own quantile function, so the draws have the
    distribution that `predict` and `interval` state.
    """
    structure, bounds = model._structure, model._screen.bounds
    network = structure.ensemble.network
    kriged, shared = _at_places(model, targets, covariates, rows, steps)
    given = structure, model._posterior, model._newcomers, structure.locate(targets, covariates)
    now, later = (model._distribution(task) for task in ("sample", "forecast"))
    roughness = now.shapes[0].roughness if model._scale.calibrated_after else 1.0
    errors = simulate_errors(*given, rows, steps, kriged.variance, sites, roughness)
    rows, whole = jnp.arange(len(kriged.mean)) if rows is None else rows, shared
    if extremes is not None:
        whole = add_nearby(extremes, shared, bounds, rows, network, targets)
    own = 1 - divide(shared.variance, whole.variance)
    censored = share_on_bounds(jnp, model._y, bounds)
    common = shared_near_bound(jnp, shared.mean, root(shared.variance), bounds, censored)
    horizon = jnp.maximum(rows - model._posterior.length + 1, 0)
    latent = now.transform.latent(whole)

    def draw(key: PRNGKeyArray) -> Float[Array, "time place"]:
        scores = errors(key)
        if model._scale.calibrated_after:
            regional = jax.vmap(
                lambda row: jax.random.normal(jax.random.fold_in(key, 2 + row), (1,), common.dtype)
            )(rows)
            scores = root(1 - common) * scores + root(common) * regional
        if extremes is not None:
            local = extremes.scores(
                positions_of(network, targets), rows, jax.random.fold_in(key, 1)
            )
            scores = root(1 - own) * scores + root(own) * local
        values = now.values(latent, scores)
        if not steps:
            return values
        ahead = later.at_horizons(lambda d, x: d.values(*x), horizon, (latent, scores))
        return jnp.where(horizon[:, None] > 0, ahead, values)

    return jax.lax.map(draw, jax.random.split(key, count))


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
