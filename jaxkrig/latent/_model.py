"""The fitted latent factor model."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from ..core import (
    Prediction,
    as_float,
    check_count,
    check_covariates,
    check_panel,
    check_rows,
    check_sites,
    conditioned_status,
    with_observed,
)
from ..core.linalg import descending_eigh, divide, masked_mean, root
from ..core.runtime import compiled, each_replicate, keeps_float64, one_replicate, where_present
from ..core.stats import ErrorMap, NormalIntervals, Smoother, delay, in_data_units, regression_mean
from ..core.storage import Saveable
from ._factors import HalfLoadings
from ._loadings import Eigenproblem
from ._panel import Covariates
from ._space import krige_in_space
from ._time import forecast_coefficients, krige_in_time

GivenCovariates = Real[ArrayLike, "#time #place covariate"] | None
Targets = Float[Array, "target dim"]


class LatentModel(eqx.Module, Saveable, NormalIntervals):
    """A latent factor model, as returned by `fit` and `tune`.

    Attributes:
        rank: The number of factors.
        tau: The weight of the graph Laplacian penalty.
        bandwidth: The standard deviation of the spatial kernel, in the metric's units.
        status: A `jaxkrig.Status` code, which is 0 when all is well.
    """

    rank: Int[Array, ""]
    tau: Float[Array, ""]
    bandwidth: Float[Array, ""]
    status: Int[Array, ""]
    # What was learned.
    _problem: Eigenproblem
    _factors: HalfLoadings
    _smoother: Smoother
    _error: ErrorMap
    _spectrum_size: int = eqx.field(static=True)
    # The period that the model is conditioned on.
    _y: Float[Array, "_time site"]
    _covariates: Float[Array, "#time #site covariate"]
    _residuals: Float[Array, "_time site"]
    _gap_variance: Float[Array, "_time site"]
    _latent: Float[Array, "time site"]

    @property
    def sites(self) -> Float[Array, "*batch site dim"]:
        """The coordinates that the model was fitted on."""
        return self._smoother.sites

    @property
    def signal(self) -> Float[Array, "*batch time site"]:
        """The regression, site means included, plus the aggregated latent process (3.11)."""
        return each_replicate(_signal, self)

    @property
    def eigenvalues(self) -> Float[Array | np.ndarray, "*batch value"]:
        """The leading eigenvalues of ΣΣ', for (3.7). Past float32's range they are float64."""
        return in_data_units(*each_replicate(_eigenvalues, self))

    @property
    def site_loadings(self) -> Float[Array, "*batch site factor"]:
        """The principal axes of the latent process: one orthonormal basis for all partitions.

        Columns past `rank` are zero, and so are the rows of sites without data.
        """
        return each_replicate(_principal_axes, self)

    @property
    def factors(self) -> Float[Array, "*batch time factor"]:
        """The factor series: the latent process projected on `site_loadings`."""
        return each_replicate(_principal_components, self)

    @property
    def withheld_error(self) -> dict[str, Float[Array, "*batch"]]:
        """The root mean squared error of "predict", at sites that the fit left out in turn."""
        return {"predict": each_replicate(lambda m: m._error.overall()[0], self)}

    @property
    def noise_variance(self) -> Float[Array, "*batch site"]:
        """The nugget variances σ²(s) of (2.2). A site without data has its neighbours' average."""
        return each_replicate(_noise_variance, self)

    @property
    @keeps_float64
    def coefficients(self) -> Float[Array, "*batch site coefficient"]:
        """Each site's intercept, then its slopes (3.15); zeros at a site without data."""
        return self._problem.panel.coefficients.mT

    @property
    @keeps_float64
    def loadings(self) -> Float[Array, "*batch partition member factor"]:
        """The loadings (3.8). A site's row is from its own half; columns past `rank` are zero."""
        loadings = self._factors.loadings
        return loadings.reshape(*loadings.shape[:-4], -1, *loadings.shape[-2:])

    @property
    @keeps_float64
    def partitions(self) -> Bool[Array, "*batch partition member"]:
        """The partitions used, True for the first half."""
        return self._factors.splits.first.reshape(self.loadings.shape[:-1])

    @property
    @keeps_float64
    def members(self) -> Int[Array, "*batch partition member"]:
        """The sites of each partition: all of them, in order, unless `block_size` was given."""
        splits = self._factors.splits
        members = jnp.broadcast_to(splits.members[..., None, :], splits.first.shape)
        return members.reshape(self.loadings.shape[:-1])

    @one_replicate
    def loading_functions(
        self, places: Real[ArrayLike, "place dim"]
    ) -> Float[Array, "place factor"]:
        """The loading functions a_j(s): `site_loadings`, smoothed by the kernel of (4.10).

        Args:
            places: Coordinates with shape (place, dim).

        Returns:
            Their values, with shape (place, factor).
        """
        return _loading_functions(self, self._check_sites(places, "places"))

    @one_replicate
    def covariance(
        self, u: Real[ArrayLike, "*u dim"], v: Real[ArrayLike, "*v dim"], lag: ArrayLike = 0
    ) -> Float[Array, "..."]:
        """The covariance Σ_k(u, v) = cov(ξ_t(u), ξ_{t−k}(v)) of (2.3), without the nugget.

        Args:
            u: Places with shape (u, dim), or one place with shape (dim,).
            v: The other places, in the same form.
            lag: The lag k in steps, which may be negative.

        Returns:
            An array with shape (u, v). A single place has no axis in it.
        """
        if not eqx.is_array(lag):
            most = len(self._problem.panel.residuals) - 1
            lag = check_count(lag, "lag", -most, most, ", within the times fitted")
        a, b = (
            self._check_sites(jnp.atleast_2d(as_float(x, n)), n) for x, n in ((u, "u"), (v, "v"))
        )
        result = _covariance(self, a, b, jnp.asarray(lag, int))
        return result.reshape(np.shape(u)[:-1] + np.shape(v)[:-1])

    @one_replicate
    def forecast_coefficients(self, steps: int = 1, *, order: int = 3) -> Float[Array, "..."]:
        """The matrices Φ of (4.12), x̂_{t+j} = Σ_l Φ_jl x_{t−l}, for each half's factors x (3.9).

        Args:
            steps: The largest j.
            order: The number of past steps used, as for `forecast`.

        Returns:
            An array with shape (partition, half, step, lag, factor, factor), in the basis of
            `loadings`. The lags l start at 0.
        """
        return _forecast_coefficients(self, *self._check_steps(steps, order))

    @one_replicate
    def predict(
        self,
        new_sites: Real[ArrayLike, "place dim"],
        *,
        covariates: GivenCovariates = None,
        times: Int[ArrayLike, " row"] | Sequence[int] | None = None,
    ) -> Prediction:
        """Kriging in space (4.10), at the times of the data.

        Args:
            new_sites: Coordinates with shape (new site, dim).
            covariates: Their values at those times and the new sites, if the model has any.
            times: The rows of the data to predict; by default all.

        Returns:
            The mean and variance, each with shape (time, new site).
        """
        targets, rows = self._check_sites(new_sites, "new_sites"), check_rows(times, len(self._y))
        z = self._check_covariates(covariates, len(self._y if rows is None else rows), len(targets))
        return _predict(self, targets, z, rows)

    @one_replicate
    def forecast(
        self,
        steps: int,
        sites: Real[ArrayLike, "place dim"] | None = None,
        *,
        order: int = 3,
        covariates: GivenCovariates = None,
    ) -> Prediction:
        """Kriging in time (4.14), from the end of the data.

        Args:
            steps: How many steps ahead to forecast.
            sites: Coordinates with shape (site, dim); by default the model's sites.
            order: The number of past steps used, the paper's j₀ + 1.
            covariates: Their future values, if the model has any.

        Returns:
            The mean and variance, each with shape (steps, site).
        """
        steps, order = self._check_steps(steps, order)
        targets = None if sites is None else self._check_sites(sites, "sites")
        places = len(self.sites if targets is None else targets)
        z = self._check_covariates(covariates, steps, places)
        return _forecast(self, steps, order, targets, z)

    def fill(self) -> Prediction:
        """The data with their gaps kriged (4.15).

        Returns:
            The mean and variance, in the data's shape. Observed values are kept, with variance 0.
        """
        return each_replicate(_fill, self)

    @one_replicate
    def condition(
        self, y: Real[ArrayLike, "time site"], *, covariates: GivenCovariates = None
    ) -> "LatentModel":
        """Apply the fitted model to another period at the same sites, without refitting.

        Args:
            y: Values with shape (time, site). NaN means missing.
            covariates: Their values in that period, if the model has any.

        Returns:
            A model with the same parameters, which predicts from `y`.
        """
        y = check_panel(y, self.sites).astype(self._y.dtype)
        return _condition(self, y, self._check_covariates(covariates, *y.shape))

    def _check_steps(self, steps: int, order: int) -> tuple[int, int]:
        times, why = len(self._problem.panel.residuals), ", the number of times fitted"
        return check_count(steps, "steps", 1), check_count(order, "order", 1, times, why)

    def _check_sites(self, sites: ArrayLike, name: str) -> Targets:
        return check_sites(sites, self._smoother.metric, name, self.sites.shape[1])

    def _check_covariates(self, covariates: ArrayLike | None, times: int, places: int) -> Array:
        return check_covariates(covariates, (times, places), self._y, self._covariates.shape[2])


def _smooth(
    model: LatentModel, latent: Float[Array, "time site"], targets: Targets, z: Covariates
) -> Float[Array, "time target"]:
    coefficients = model._problem.panel.coefficients
    return krige_in_space(model._smoother, coefficients, latent, targets, z, model.bandwidth)


@compiled
def _signal(model: LatentModel) -> Float[Array, "time site"]:
    latent, z, present = model._latent, model._covariates, model._smoother.present
    at_sites = regression_mean(model._problem.panel.coefficients, z) + latent
    return where_present(present, at_sites, lambda: _smooth(model, latent, model.sites, z))


@compiled
def _eigenvalues(model: LatentModel) -> tuple[Float[Array, " value"], Float[Array, ""]]:
    return model._problem.spectrum(model._spectrum_size), model._problem.unit


@compiled
def _principal_axes(model: LatentModel) -> Float[Array, "site factor"]:
    problem, size = model._problem, model._factors.loadings.shape[3]
    latent = model._factors.project(problem.panel.residuals / problem.unit)
    if len(latent) < latent.shape[1]:  # the smaller Gram matrix has the same eigenvalues
        axes = latent.T @ descending_eigh(latent @ latent.T)[1][:, :size]
        axes = divide(axes, root(jnp.sum(axes**2, axis=0)))
    else:
        axes = descending_eigh(latent.T @ latent)[1][:, :size]
    return axes * jnp.where(jnp.sum(axes**3, axis=0) < 0, -1, 1) * (jnp.arange(size) < model.rank)


@compiled
def _principal_components(model: LatentModel) -> Float[Array, "time factor"]:
    return model._latent @ _principal_axes(model)


@compiled
def _loading_functions(model: LatentModel, targets: Targets) -> Float[Array, "target factor"]:
    return model._smoother(_principal_axes(model).T, targets, model.bandwidth).T


@compiled
def _noise_variance(model: LatentModel) -> Float[Array, " site"]:
    """For the projection P, the mean of x (x − Px) at a site is σ² (1 − P_ss)."""
    panel, x = model._problem.panel, model._problem.panel.residuals
    products = jnp.sum(panel.seen * x * (x - model._factors.project(x)), axis=0)
    freedom = jnp.maximum(jnp.sum(panel.seen, axis=0) - len(panel.coefficients) - model.rank, 1)
    at_sites = divide(
        products, freedom.astype(x.dtype) * (1 - model._factors.leverages(x.shape[1]))
    )
    at_sites, average = (
        jnp.maximum(at_sites, 0),
        dataclasses.replace(model._smoother, kind="constant"),
    )
    return where_present(
        panel.present, at_sites, lambda: average(at_sites[None], model.sites, model.bandwidth)[0]
    )


@compiled
def _covariance(
    model: LatentModel, u: Targets, v: Float[Array, "other dim"], lag: Int[Array, ""]
) -> Float[Array, "target other"]:
    axes = _principal_axes(model)
    series = model._factors.project(model._problem.panel.residuals) @ axes
    # The factors hold the part of the noise that lies along their loadings.
    noise = (lag == 0) * (axes.T * _noise_variance(model)) @ axes
    moments = series.T @ delay(series, lag) / len(series) - noise
    left, right = (model._smoother(axes.T, places, model.bandwidth) for places in (u, v))
    return left.T @ moments @ right


@compiled
def _forecast_coefficients(model: LatentModel, steps: int, order: int) -> Float[Array, "..."]:
    return forecast_coefficients(model._problem.panel, model._factors, steps, order)


@compiled
def _predict(
    model: LatentModel,
    targets: Targets,
    covariates: Covariates,
    rows: Int[Array, " row"] | None = None,
) -> Prediction:
    chosen = slice(None) if rows is None else rows
    mean = _smooth(model, model._latent[chosen], targets, covariates)
    # Gaps add to the latent process's error: their kriging variance less the noise variance.
    panel, x = model._problem.panel, model._problem.panel.residuals
    noise = masked_mean((x - model._factors.project(x)) ** 2, panel.seen, 0)
    from_gaps = masked_mean(jnp.maximum(model._gap_variance - noise, 0), panel.present, 1)[:, None]
    return Prediction(mean, model._error(targets) + from_gaps[chosen])


@compiled
def _forecast(
    model: LatentModel, steps: int, order: int, targets: Targets | None, covariates: Covariates
) -> Prediction:
    panel = model._problem.panel
    ahead = krige_in_time(panel, model._factors, model.rank, model._residuals, steps, order)

    def at(targets: Targets) -> Prediction:
        # Local linear weights can be negative, so variances are averaged with constant ones.
        average = dataclasses.replace(model._smoother, kind="constant")
        variance = average(ahead.latent_error, targets, model.bandwidth) + model._error(targets)
        return Prediction(_smooth(model, ahead.latent, targets, covariates), variance)

    if targets is not None:
        return at(targets)
    mean = regression_mean(panel.coefficients, covariates) + ahead.latent
    at_sites = Prediction(mean, ahead.error)
    return where_present(model._smoother.present, at_sites, lambda: at(model.sites))


@compiled
def _fill(model: LatentModel) -> Prediction:
    panel, y, z = model._problem.panel, model._y, model._covariates
    kriged = regression_mean(panel.coefficients, z) + model._residuals
    at_sites, present = Prediction(kriged, model._gap_variance), model._smoother.present
    estimates = where_present(present, at_sites, lambda: _predict(model, model.sites, z))
    return with_observed(y, estimates)


@compiled
def _condition(
    model: LatentModel, y: Float[Array, "_time site"], covariates: Covariates
) -> LatentModel:
    panel = model._problem.panel
    x, variance = panel.impute(*panel.detrend(y, covariates))
    latent = model._factors.project(x)
    model = dataclasses.replace(model, status=conditioned_status(model.status, y, covariates))
    return dataclasses.replace(
        model, _y=y, _covariates=covariates, _residuals=x, _gap_variance=variance, _latent=latent
    )
