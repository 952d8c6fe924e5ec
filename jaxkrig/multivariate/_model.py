"""The fitted matrix factor model."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from ..core import (
    Prediction,
    as_float,
    check_count,
    check_covariates,
    check_rows,
    check_sites,
    check_variables,
    conditioned_status,
    may_have_gaps,
    with_observed,
)
from ..core.linalg import divide
from ..core.runtime import compiled, each_replicate, map_blocks, one_replicate, where_present
from ..core.stats import ErrorMap, NormalIntervals, at_places, delay, in_data_units
from ..core.storage import Saveable
from ._arima import Arima, ArimaEstimates
from ._dynamics import AbstractDynamics, Autoregression, Matrices
from ._gaps import GapModel, impute_factors
from ._panel import Covariates, Regression, Values, expected
from ._spaces import Factors, FirstStage, Ranks
from ._surface import KernelSurface, Surface

GivenCovariates = Real[ArrayLike, "#time #place covariate"] | None
GivenPlaces = Real[ArrayLike, "place dim"]
Targets = Float[Array, "place dim"]
# The covariances of the errors in Z_t at each step, or only their variances.
Errors = Float[Array, "step entry entry"] | Float[Array, "step entry"]


class Interpolant(NamedTuple):
    """The loadings and coefficients as functions of place, with the error of predicting by them."""

    surface: Surface | KernelSurface
    loadings: Float[Array, "spline site_factor"]
    coefficients: Float[Array, "spline coefficient variable"]
    penalty: Float[Array, " site_factor"]
    errors: ErrorMap
    mean_error: Float[Array, " variable"]  # the part of those errors that the regression makes


class MultivariateModel(eqx.Module, Saveable, NormalIntervals):
    """A matrix factor model, as returned by `fit`.

    Loadings and factors have zeros past the ranks, up to `max_ranks`. With `standardise`, they
    and the eigenvalues are those of the standardised variables.

    Attributes:
        ranks: (d, r), the numbers of site factors and variable factors.
        penalty: The roughness penalty of each loading function.
        sites: The coordinates that the model was fitted on.
        status: A `jaxkrig.Status` code, which is 0 when all is well.
    """

    ranks: Ranks
    penalty: Float[Array, " site_factor"]
    sites: Float[Array, "site dim"]
    status: Int[Array, ""]
    # What was learned.
    _regression: Regression
    _spectra: tuple[Float[Array, "2 value"], Float[Array, " variable"]]
    _gap_model: GapModel
    _functions: Interpolant
    _dynamics: AbstractDynamics
    _history: Float[Array, "past site_factor variable_factor"]
    _observed: Bool[Array, " past"]
    _standardised: bool = eqx.field(static=True)
    # The period that the model is conditioned on.
    _y: Float[Array, "_time site variable"]
    _covariates: Covariates
    _factors: Factors
    _factor_variance: Factors  # what gaps add to each entry
    # The first stage, which the earliest saved models lack.
    _partitions: Bool[Array, "partition site"] | None = None
    _half_loadings: Float[Array, "partition site site_factor"] | None = None

    @property
    def site_loadings(self) -> Float[Array, "*batch site site_factor"]:
        """Q_A of section 3.4; zeros at a site without data."""
        return self._gap_model.loadings.sites

    @property
    def variable_loadings(self) -> Float[Array, "*batch variable variable_factor"]:
        """Q_B of section 3.2."""
        return self._gap_model.loadings.variables

    @property
    def bandwidth(self) -> Float[Array, "*batch"] | None:
        """The standard deviation of the kernel, or None if the loading functions are splines."""
        surface = self._functions.surface
        return surface.bandwidth if isinstance(surface, KernelSurface) else None

    @property
    def withheld_error(self) -> dict[str, Float[Array, "*batch variable"]]:
        """The root mean squared error of "predict", at sites that the fit left out in turn."""
        found = each_replicate(lambda m: m._functions.errors.overall() * m._regression.unit, self)
        return {"predict": found}

    @property
    def factors(self) -> Float[Array, "*batch time site_factor variable_factor"]:
        """Z_t of (27)."""
        return each_replicate(lambda m: m._factors * m._unit, self)

    @property
    def signal(self) -> Float[Array, "*batch time site variable"]:
        """The regression, the series' means included, plus Q_A Z_t Q_B′."""
        return each_replicate(_signal, self)

    @property
    def eigenvalues(self) -> tuple[Float[Array | np.ndarray, "..."], ...]:
        """The eigenvalues of M_A1 and M_A2 (20), then M_B (23); float64 past float32's range."""
        unit = each_replicate(lambda m: m._unit, self)
        return tuple(in_data_units(values, unit) for values in self._spectra)

    @property
    def coefficients(self) -> Float[Array, "*batch site variable coefficient"]:
        """Each series' intercept, then its slopes."""
        return each_replicate(lambda m: jnp.moveaxis(m._regression.coefficients, 0, 2), self)

    @property
    def transition(self) -> Float[Array, "*batch lag entry entry"] | None:
        """Φ of (29) for each lag, acting on Z_t flattened row by row; None for an ARIMA."""
        if not isinstance(self._dynamics, Autoregression):
            return None
        return each_replicate(lambda m: m._dynamics.transition.mT, self)

    @property
    def transition_matrices(self) -> Matrices | None:
        """Φ_R and Φ_C of (30) for each lag, or None for other dynamics."""
        return self._dynamics.matrices if isinstance(self._dynamics, Autoregression) else None

    @property
    def arima(self) -> ArimaEstimates | None:
        """The ARIMA of each entry of Z_t, along axes (d, r); None for other dynamics."""

        def as_matrices(model: "MultivariateModel") -> ArimaEstimates | None:
            if not isinstance(model._dynamics, Arima):
                return None
            shape, estimates = model._factors.shape[1:], model._dynamics.estimates
            estimates = estimates._replace(variance=estimates.variance * model._unit**2)
            return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), estimates)

        return each_replicate(as_matrices, self)

    def first_stage(self) -> FirstStage:
        """The estimates from each half of the sites, before section 3.4 joins them.

        Returns:
            The partitions, with each half's loadings (21), factors (25) and signal (26).
        """
        if self._partitions is None:
            raise ValueError("This model was saved without its first stage. Fit it again.")
        gaps = may_have_gaps(self._y, False)
        return each_replicate(lambda m: _first_stage(m, gaps), self)

    @one_replicate
    def loading_functions(self, places: GivenPlaces) -> Float[Array, "place site_factor"]:
        """The loading functions q_a(s) of section 3.4: splines, unless `smoother` was set.

        Args:
            places: Coordinates with shape (place, dim).

        Returns:
            Their values, with shape (place, site factor).
        """
        return _loading_functions(self, self._check_sites(places, "places"))

    @one_replicate
    def predict(
        self,
        new_sites: GivenPlaces,
        *,
        covariates: GivenCovariates = None,
        times: Int[ArrayLike, " row"] | Sequence[int] | None = None,
    ) -> Prediction:
        """Spatial prediction (28), at the times of the data.

        Args:
            new_sites: Coordinates with shape (new site, dim).
            covariates: Their values at those times and the new sites, if the model has any.
            times: The rows of the data to predict; by default all.

        Returns:
            The mean and variance, each with shape (time, new site, variable).
        """
        targets, rows = self._check_sites(new_sites, "new_sites"), check_rows(times, len(self._y))
        z = self._check_covariates(covariates, len(self._y if rows is None else rows), len(targets))
        return _predict(self, targets, z, rows)

    @one_replicate
    def forecast(
        self, steps: int, sites: GivenPlaces | None = None, *, covariates: GivenCovariates = None
    ) -> Prediction:
        """Forecasts (31), from the end of the data.

        Args:
            steps: How many steps ahead to forecast.
            sites: Coordinates with shape (site, dim); by default the model's sites.
            covariates: Their future values, if the model has any.

        Returns:
            The mean and variance, each with shape (steps, site, variable).
        """
        steps = check_count(steps, "steps", 1)
        targets = None if sites is None else self._check_sites(sites, "sites")
        places = len(self.sites if targets is None else targets)
        return _forecast(self, steps, targets, self._check_covariates(covariates, steps, places))

    @one_replicate
    def covariance(
        self, u: Real[ArrayLike, "*u dim"], v: Real[ArrayLike, "*v dim"], lag: ArrayLike = 0
    ) -> Float[Array, "..."]:
        """The covariance (9) of the latent process, cov(ξ_t(u), ξ_{t−lag}(v)).

        Args:
            u: Places with shape (u, dim), or one place with shape (dim,).
            v: The other places, in the same form.
            lag: The lag in steps, which may be negative.

        Returns:
            An array with shape (u, v, variable, variable). A single place has no axis in it.
        """
        if not eqx.is_array(lag):
            most = len(self._history) - 1
            lag = check_count(lag, "lag", -most, most, ", within the times fitted")
        a, b = (
            self._check_sites(jnp.atleast_2d(as_float(x, n)), n) for x, n in ((u, "u"), (v, "v"))
        )
        result = _covariance(self, a, b, jnp.asarray(lag, int))
        return result.reshape(*np.shape(u)[:-1], *np.shape(v)[:-1], *result.shape[2:])

    def fill(self) -> Prediction:
        """The data with their gaps estimated from the factors.

        Returns:
            The mean and variance, in the data's shape. Observed values are kept, with variance 0.
        """
        return each_replicate(_fill, self)

    @one_replicate
    def condition(
        self, y: Real[ArrayLike, "time site variable"], *, covariates: GivenCovariates = None
    ) -> "MultivariateModel":
        """Apply the fitted model to another period at the same sites, without refitting.

        Args:
            y: Values with shape (time, site, variable). NaN means missing.
            covariates: Their values in that period, if the model has any.

        Returns:
            A model with the same parameters, which predicts from `y`.
        """
        y = check_variables(y, self.sites, count=self._y.shape[2]).astype(self._y.dtype)
        return _condition(self, y, self._check_covariates(covariates, *y.shape[:2]))

    @property
    def _unit(self) -> Float[Array, ""]:
        unit = self._regression.unit[0]
        return jnp.ones_like(unit) if self._standardised else unit

    def _check_sites(self, sites: ArrayLike, name: str) -> Targets:
        return check_sites(sites, self._functions.surface.metric, name, self.sites.shape[1])

    def _check_covariates(self, covariates: ArrayLike | None, times: int, places: int) -> Array:
        return check_covariates(covariates, (times, places), self._y, self._covariates.shape[2])


def _latent(
    model: MultivariateModel, factors: Factors, sites: Float[Array, "place site_factor"]
) -> Float[Array, "time place variable"]:
    variables = model.variable_loadings * model._regression.unit[:, None]
    return jnp.einsum("sd,tdv->tsv", sites, factors @ variables.T)


def _signal_variance(
    model: MultivariateModel, covariances: Errors, sites: Float[Array, "place site_factor"]
) -> Float[Array, "step place variable"]:
    b = model.variable_loadings
    if covariances.ndim == 2:
        entries = covariances.reshape(-1, sites.shape[1], b.shape[1])
        return jnp.einsum("sd,tdv->tsv", sites**2, entries @ b.T**2)
    blocks = covariances.reshape(-1, sites.shape[1], b.shape[1], sites.shape[1], b.shape[1])
    return jnp.maximum(jnp.einsum("hacbd,vc,vd,sa,sb->hsv", blocks, b, b, sites, sites), 0)


def _at_places(
    model: MultivariateModel, factors: Factors, covariances: Errors, targets: Targets, z: Covariates
) -> Prediction:
    """The signal of `factors`, whose errors have these `covariances`, at any places."""
    functions = model._functions

    def block(index: Int[Array, " block"]) -> Prediction:
        basis = functions.surface.basis(targets[index]).astype(factors.dtype)
        sites = basis @ functions.loadings
        coefficients = jnp.tensordot(basis, functions.coefficients, 1).swapaxes(0, 1)
        mean = expected(coefficients, at_places(z, index)) + _latent(model, factors, sites)
        variance = functions.errors(targets[index]).T + _signal_variance(model, covariances, sites)
        return Prediction(mean, variance * model._regression.unit**2)

    entries = len(functions.loadings) + len(factors) * model._y.shape[2]
    return map_blocks(block, jnp.arange(len(targets)), entries_per_row=entries, axis=1)


@compiled
def _loading_functions(model: MultivariateModel, targets: Targets) -> Float[Array, "place _"]:
    functions = model._functions
    return functions.surface.basis(targets).astype(model._y.dtype) @ functions.loadings


def _with_regression(model: MultivariateModel, latent: Values) -> Values:
    """The regression plus `latent` at the model's sites. Those without data count as new."""
    regression, z = model._regression, model._covariates
    at_sites = expected(regression.coefficients, z) + latent
    return where_present(
        regression.present[:, None], at_sites, lambda: _predict(model, model.sites, z).mean
    )


@compiled
def _signal(model: MultivariateModel) -> Values:
    return _with_regression(model, _latent(model, model._factors, model.site_loadings))


@compiled
def _first_stage(model: MultivariateModel, gaps: bool) -> FirstStage:
    first, loadings, b = model._partitions, model._half_loadings, model.variable_loadings
    assert first is not None
    assert loadings is not None
    x, seen = model._regression.detrend(model._y, model._covariates, gaps)
    x = model._gap_model.impute(x, seen).x if gaps else x
    halves = jnp.stack([first, ~first], axis=1)[..., None] * loadings[:, None]
    factors = jnp.einsum("phsd,svt,vr->phtdr", halves, x, b)
    latent = jnp.einsum("phsd,phtdr,vr->tsv", halves, factors, b) / len(first)
    signal = _with_regression(model, latent * model._regression.unit)
    return FirstStage(first, loadings, factors * model._unit, signal)


@compiled
def _predict(
    model: MultivariateModel,
    targets: Targets,
    covariates: Covariates,
    rows: Int[Array, " row"] | None = None,
) -> Prediction:
    chosen = slice(None) if rows is None else rows
    variances = model._factor_variance.reshape(len(model._factors), -1)
    return _at_places(model, model._factors[chosen], variances[chosen], targets, covariates)


def _level_error(model: MultivariateModel) -> Float[Array, "site variable"]:
    """The error variance of the mean of each series without data, which splines interpolate."""
    return ~model._regression.known * model._functions.mean_error


@compiled
def _forecast(
    model: MultivariateModel, steps: int, targets: Targets | None, covariates: Covariates
) -> Prediction:
    recent, regression = model._factors, model._regression
    z, variances = (x.reshape(len(x), -1) for x in (recent, model._factor_variance))
    observed = jnp.any(~jnp.isnan(model._y) & regression.known, axis=(1, 2))
    factors, covariances = model._dynamics.forecast(z, variances, observed, steps)
    factors = factors.reshape(steps, *recent.shape[1:])
    at = functools.partial(_at_places, model, factors, covariances, z=covariates)
    if targets is not None:
        return at(targets)
    sites = model.site_loadings
    variance = model._gap_model.noise + _level_error(model)
    at_sites = Prediction(
        expected(regression.coefficients, covariates) + _latent(model, factors, sites),
        (variance + _signal_variance(model, covariances, sites)) * regression.unit**2,
    )
    return where_present(regression.present[:, None], at_sites, lambda: at(model.sites))


@compiled
def _covariance(
    model: MultivariateModel, u: Targets, v: Float[Array, "other dim"], lag: Int[Array, ""]
) -> Float[Array, "place other variable variable"]:
    observed = model._observed[:, None].astype(model._history.dtype)
    z = observed * model._history.reshape(len(observed), -1)
    # The divisor is T, times the share of the pairs of times that were observed.
    share = divide(jnp.sum(observed * delay(observed, lag)), len(z) - jnp.abs(lag))
    blocks = divide(z.T @ delay(z, lag), len(z) * share.astype(z.dtype))
    blocks = blocks.reshape(2 * model._history.shape[1:])
    b = model.variable_loadings * model._regression.unit[:, None]
    left, right = _loading_functions(model, u), _loading_functions(model, v)
    return jnp.einsum("acbd,ic,jd,ua,vb->uvij", blocks, b, b, left, right)


@compiled
def _fill(model: MultivariateModel) -> Prediction:
    regression, y, z = model._regression, model._y, model._covariates
    x, variance, _ = model._gap_model.impute(*regression.detrend(y, z, True))
    at_sites = Prediction(
        expected(regression.coefficients, z) + jnp.moveaxis(x, 2, 0) * regression.unit,
        (jnp.moveaxis(variance, 2, 0) + _level_error(model)) * regression.unit**2,
    )
    present = regression.present[:, None]
    estimates = where_present(present, at_sites, lambda: _predict(model, model.sites, z))
    return with_observed(y, estimates)


@compiled
def _condition(model: MultivariateModel, y: Values, covariates: Covariates) -> MultivariateModel:
    x, seen = model._regression.detrend(y, covariates, True)
    z, variance = impute_factors(model._gap_model, x, seen, model._gap_model.loadings.factors(x))
    status = conditioned_status(model.status, y, covariates)
    return dataclasses.replace(
        model, status=status, _y=y, _covariates=covariates, _factors=z, _factor_variance=variance
    )
