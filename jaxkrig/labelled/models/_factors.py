"""The two factor methods: latent factors of one variable, and matrix factors of several."""

# pyright: reportIncompatibleMethodOverride=false

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Float, PyTree

from ... import latent, multivariate
from ...core.stats import at_places
from ...latent import LatentModel
from ...multivariate import MultivariateModel
from ..read import Form, Panel, Places, Points, read_targets
from ..results import place_labels, writable
from ._bands import BandRequest, Refittable, with_band
from ._base import check_options
from ._covariates import stack
from ._panel import PanelModel

E = TypeVar("E", LatentModel, MultivariateModel)

# The options of `latent.fit` that a resample does not take from the fitted model.
_LATENT_OPTIONS = "partitions", "lags", "weights", "block_size", "scheme", "gap_floor"
_LONGEST_PERIOD = 60  # steps: an ARIMA's start costs the cube of it
_LEAST_SEASONS = 3  # a seasonal difference uses up one, and a seasonal lag another


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FactorModel(Refittable[E, Panel], PanelModel[E]):
    """What the two factor methods share: fits to resampled blocks of time."""

    def _resampled(self, bands: BandRequest, loadings: Callable[..., PyTree]) -> PyTree:
        """`loadings(y, sites, **options)` of each resample, with covariates resampled alike."""
        panel, held = self._data, self._held
        y, z = self._values(panel.values, held, self._dtype), stack(self._covariates, panel.roles)
        z, key = at_places(z, held), jax.random.key(bands.seed)
        shared = {"key": key, "metric": panel.roles.metric, "complete": not np.isnan(y).any()}

        def statistic(resample: tuple) -> PyTree:
            return loadings(resample[0], self.estimator.sites, covariates=resample[1], **shared)

        z = None if z is None else np.broadcast_to(z, (len(y), *z.shape[1:]))
        return bands.draws(statistic, (y, z))

    def _banded(
        self,
        parts: xr.Dataset,
        name: str,
        error: Float[np.ndarray, "site factor"],
        bands: BandRequest,
    ) -> xr.Dataset:
        """`parts` with the band of the maps called `name`."""
        maps = np.zeros((error.shape[1], len(self._fitted)), error.dtype)
        maps[:, self._fitted] = error.T
        return with_band(parts, name, maps.reshape(parts[name].shape), bands.level)


class Latent(FactorModel[LatentModel]):
    """A latent factor model of labelled data. `tune=True` cross-validates its tuning parameters."""

    method = "latent"
    _form = Form("one")

    def components(self, level: float | None = None, **options: Any) -> xr.Dataset:
        """The principal components of the latent process.

        Args:
            level: Adds bands for the `loadings`, as `Model.components` describes.
            options: Those of the bands.

        Returns:
            A Dataset with the `loadings` as one map for each `factor`, the `factors` over time,
            and the map of the nugget's `noise_variance`.
        """
        fitted, rank = self.estimator, int(self.estimator.rank)
        with self._scope():
            loadings, factors = (
                np.asarray(x)[:, :rank] for x in (fitted.site_loadings, fitted.factors)
            )
            noise = np.asarray(fitted.noise_variance)[:, None]
        units = {key: x for key, x in self._data.attrs[0].items() if key == "units"}
        parts = _maps(self._data, self._fitted, loadings, "loadings", "factor")
        parts["noise_variance"] = _maps(self._data, self._fitted, noise, "noise", "one")["noise"][0]
        if bands := BandRequest.checked(level, options):
            parts = self._banded(parts, "loadings", self._error(bands, loadings), bands)
        return _numbered(parts.assign(factors=(("time", "factor"), factors, units)), "factor")

    def loading_functions(self, places: Any, *, crs: Any = None) -> xr.DataArray:
        """The loadings of `components`, smoothed to any places.

        Args:
            places: As for `predict`.
            crs: As for `predict`.

        Returns:
            One map for each `factor`.
        """
        rank = int(self.estimator.rank)
        maps = self._mapped(
            places, crs, lambda u: self.estimator.loading_functions(u)[:, :rank], "factor"
        )
        return _numbered(maps, "factor")["maps"].rename("loadings")

    def covariance(self, places: Any, at: Any, lag: int = 0, *, crs: Any = None) -> xr.Dataset:
        """The latent process's covariance between `places` and one place `lag` steps earlier.

        Args:
            places: As for `predict`.
            at: The one place, in the same form.
            lag: The lag in steps, which may be negative.
            crs: As for `predict`.

        Returns:
            A Dataset with `covariance` over the places.
        """
        if len(anchor := self._places(at, crs).points) != 1:
            raise ValueError(f"`at` has {len(anchor)} places. Pass one.")
        maps = self._mapped(
            places, crs, lambda u: self.estimator.covariance(u, self._local(anchor), lag), "at"
        )
        return writable(maps.isel(at=0).rename(maps="covariance"))

    def _places(self, places: Any, crs: Any) -> Places:
        return read_targets(
            places, self._data.roles._replace(covariates=()), None, None, crs
        ).places

    def _mapped(
        self, places: Any, crs: Any, columns: Callable[[Points], ArrayLike], dim: str
    ) -> xr.Dataset:
        """A function's `columns` at `places`, as maps along `dim`."""
        at = self._places(places, crs)
        self._warn_if_far(at, self._held)
        with self._scope():
            values = np.asarray(columns(self._local(at.points[at.located])))
        return _maps(self._data, at.located, values, "maps", dim, at).drop_vars("time")

    def _error(self, bands: BandRequest, estimate: np.ndarray) -> np.ndarray:
        """The standard errors of the loadings, at the fit's rank and τ."""
        given, fitted = self._refit_options(), self.estimator
        if given.get("covariance") is not None or given.get("loadings") is not None:
            raise ValueError(
                "Bands cannot repeat your own `covariance` or `loadings` on a resample. Use "
                "`jaxkrig.bootstrap`, with a statistic that does."
            )
        if not estimate.size:
            return estimate
        options = {name: given[name] for name in _LATENT_OPTIONS if name in given}
        options |= {"rank": estimate.shape[1], "tau": float(fitted.tau)}

        def loadings(*data: Any, **shared: Any) -> PyTree:
            return latent.fit(*data, **shared, **options, bandwidth=fitted.bandwidth).site_loadings

        with self._scope():
            return bands.aligned_error(self._resampled(bands, loadings), estimate)

    @classmethod
    def _fitter(cls, panel: Panel, options: Mapping[str, Any]) -> Callable[..., LatentModel]:
        options = dict(options)
        fit = latent.tune if options.pop("tune", False) else latent.fit
        check_options(options, fit, latent.fit, switch="tune")
        return functools.partial(fit, **options)

    def _summary(self) -> list[str]:
        fitted, bandwidth = self.estimator, self._length(self.estimator.bandwidth)
        learned = f"rank {int(fitted.rank)}, tau {float(fitted.tau):.3g}, bandwidth {bandwidth}"
        return [*super()._summary(), learned]


class Multivariate(FactorModel[MultivariateModel]):
    """A matrix factor model of the standardised variables."""

    method = "multivariate"
    _form = Form("all")

    def components(self, level: float | None = None, **options: Any) -> xr.Dataset:
        """The factors and their loadings on sites and on variables.

        Args:
            level: Adds bands for both kinds of loadings, as `Model.components` describes.
            options: Those of the bands.

        Returns:
            A Dataset with `site_loadings` as maps, `variable_loadings`, and each time's matrix of
            `factors`.
        """
        fitted, (d, r) = self.estimator, map(int, self.estimator.ranks)
        with self._scope():
            a, b, z = map(
                np.asarray, (fitted.site_loadings, fitted.variable_loadings, fitted.factors)
            )
        parts = _maps(self._data, self._fitted, a[:, :d], "site_loadings", "site_factor").assign(
            variable_loadings=(("variable", "variable_factor"), b[:, :r]),
            factors=(("time", "site_factor", "variable_factor"), z[:, :d, :r]),
            variable=list(self._data.roles.values),
        )
        if bands := BandRequest.checked(level, options):
            at_sites, of_variables = self._errors(bands, a[:, :d], b[:, :r])
            parts = self._banded(parts, "site_loadings", at_sites, bands)
            parts = with_band(parts, "variable_loadings", of_variables, bands.level)
        return _numbered(parts, "site_factor", "variable_factor")

    def _errors(self, bands: BandRequest, *estimates: np.ndarray) -> list[np.ndarray]:
        """The standard errors of the loadings on sites and on variables, at the fit's ranks."""
        given, ranks = self._refit_options(), tuple(x.shape[1] for x in estimates)
        if not all(ranks):
            return [0 * x for x in estimates]
        options = {"standardise": True, "ranks": ranks}
        options |= {name: given[name] for name in ("partitions", "standardise") if name in given}

        def loadings(*data: Any, **shared: Any) -> PyTree:
            model = multivariate.fit(*data, **shared, **options)
            return model.site_loadings, model.variable_loadings

        with self._scope():
            return list(map(bands.aligned_error, self._resampled(bands, loadings), estimates))

    @classmethod
    def _fitter(cls, panel: Panel, options: Mapping[str, Any]) -> Callable[..., MultivariateModel]:
        check_options(options, multivariate.fit)
        period = _period(panel) if options.get("dynamics") == "arima" else None
        defaults: dict[str, Any] = {"standardise": True, "period": period}
        return functools.partial(multivariate.fit, **defaults | dict(options))

    def _summary(self) -> list[str]:
        sites, variables = self.estimator.ranks
        return [*super()._summary(), f"{sites} site factors and {variables} variable factors"]


def _period(panel: Panel) -> int | None:
    """The shortest of the day, the week and the year that an ARIMA can take as its season."""
    longest = min(_LONGEST_PERIOD, len(panel.times) // _LEAST_SEASONS)
    whole = [int(n) for n in panel.clock.seasons if n.is_integer() and n <= longest]
    return min(whole, default=None)


def _maps(
    panel: Panel,
    fitted: np.ndarray,
    loadings: Float[np.ndarray, "site factor"],
    name: str,
    dim: str,
    places: Places | None = None,
) -> xr.Dataset:
    """A Dataset with the panel's labels, and `loadings` as maps: NaN at a place without data."""
    places = panel.places if places is None else places
    frame, (coords, mapping) = places.frame, place_labels(panel, places)
    maps = np.full((loadings.shape[1], len(fitted)), np.nan, loadings.dtype)
    maps[:, fitted] = np.where(
        loadings.any(axis=1) | (places is not panel.places), loadings.T, np.nan
    )
    variable = (dim, *frame.dims), maps.reshape(len(maps), *frame.shape), mapping
    return xr.Dataset({name: variable}, {**coords, "time": panel.times.rename("time")})


def _numbered(parts: xr.Dataset, *dims: str) -> xr.Dataset:
    """`parts` with each of the dimensions `dims` labelled 1, 2, 3 and so on."""
    return writable(parts.assign_coords({dim: 1 + np.arange(parts.sizes[dim]) for dim in dims}))
