"""The two factor methods: latent factors of one variable, and matrix factors of several."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from ... import latent, multivariate
from ...latent import LatentModel
from ...multivariate import MultivariateModel
from ..read import Form, Panel
from ..results import place_labels, writable
from ._base import check_options
from ._panel import PanelModel

_LONGEST_PERIOD = 60  # steps: an ARIMA's start costs the cube of it
_LEAST_SEASONS = 3  # a seasonal difference uses up one, and a seasonal lag another


class Latent(PanelModel[LatentModel]):
    """A latent factor model of labelled data. `tune=True` cross-validates its tuning parameters."""

    method = "latent"
    _form = Form("one")

    def components(self) -> xr.Dataset:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The principal components of the latent process.

        Returns:
            A Dataset with the `loadings` as one map for each `factor`, and the `factors` over time.
        """
        fitted, rank = self.estimator, int(self.estimator.rank)
        with self._scope():
            loadings, factors = (
                np.asarray(x)[:, :rank] for x in (fitted.site_loadings, fitted.factors)
            )
        units = {key: x for key, x in self._data.attrs[0].items() if key == "units"}
        parts = _maps(self._data, self._fitted, loadings, "loadings", "factor")
        return _numbered(parts.assign(factors=(("time", "factor"), factors, units)), "factor")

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


class Multivariate(PanelModel[MultivariateModel]):
    """A matrix factor model of the standardised variables."""

    method = "multivariate"
    _form = Form("all")

    def components(self) -> xr.Dataset:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The factors and their loadings on sites and on variables.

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
        return _numbered(parts, "site_factor", "variable_factor")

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
) -> xr.Dataset:
    """A Dataset with the panel's labels, and `loadings` as maps: NaN at a place without data."""
    frame, (coords, mapping) = panel.places.frame, place_labels(panel, panel.places)
    maps = np.full((loadings.shape[1], len(fitted)), np.nan, loadings.dtype)
    maps[:, fitted] = np.where(loadings.any(axis=1), loadings.T, np.nan)
    variable = (dim, *frame.dims), maps.reshape(-1, *frame.shape), mapping
    return xr.Dataset({name: variable}, {**coords, "time": panel.times.rename("time")})


def _numbered(parts: xr.Dataset, *dims: str) -> xr.Dataset:
    """`parts` with each of the dimensions `dims` labelled 1, 2, 3 and so on."""
    return writable(parts.assign_coords({dim: 1 + np.arange(parts.sizes[dim]) for dim in dims}))
