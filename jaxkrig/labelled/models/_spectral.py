"""The spectral method: many variables on a grid."""

# Each method names the options that it takes, where the base class accepts any.
# pyright: reportIncompatibleMethodOverride=false

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Float

from ... import spectral
from ...core import Prediction, check_count
from ..inference import span
from ..read import Form, Panel
from ..results import Statistics, label, place_labels, writable
from ._bands import BandRequest, Refittable, standard_error, with_band
from ._base import Settings, check_options
from ._lattice import check_spacing, lattice_axes, lattice_index, on_lattice


class Spectral(Refittable[spectral.SpectralModel, Panel]):
    """A spectral factor model of labelled data, fitted to the standardised variables."""

    method = "spectral"
    _form = Form("all")
    _schemes = ()

    def components(self, level: float | None = None, **options: Any) -> xr.Dataset:
        """Split the data into the part that the factors explain and the rest.

        Args:
            level: Adds a band for `common_share`, as `Model.components` describes.
            options: Those of the bands.

        Returns:
            A Dataset with the `common` component, which includes the means, the `idiosyncratic`
            rest, each variable's `common_share` of variance, and `interior`, which is true where
            the filter's window reaches no edge and no masked cell.
        """
        panel, fitted = self._data, self.estimator
        with self._scope():
            signal = self._at_places(fitted.signal)
            share, inside = np.asarray(fitted.common_share), np.asarray(fitted.interior)
        both = np.stack([signal, panel.values.astype(signal.dtype) - signal])
        common, rest = label(both, "part", panel, panel.times, panel.places)
        rest.attrs = {key: x for key, x in rest.attrs.items() if not key.endswith("_name")}
        inside = inside[:, *lattice_index(panel)].reshape(common.shape[:-1])
        parts = {"common": common, "idiosyncratic": rest, "interior": (common.dims[:-1], inside)}
        result = xr.Dataset(parts | {"common_share": ("variable", share)})
        if bands := BandRequest.checked(level, options):
            error = standard_error(self._resampled(bands, lambda model: model.common_share))
            result = with_band(result, "common_share", error, bands.level)
        return writable(result)

    def shocks(self) -> xr.DataArray:
        """The common shocks, identified as for `SpectralModel.impulse_responses`.

        Returns:
            White noises of variance about 1, over `time`, the places and `factor`.
        """
        panel, factors = self._data, self._factors()
        with self._scope():
            values = self._at_places(self.estimator.shocks)[..., : len(factors)]
        frame, (coords, mapping) = panel.places.frame, place_labels(panel, panel.places)
        values = values.reshape(len(values), *frame.shape, len(factors))
        coords |= {"time": panel.times.rename("time"), "factor": factors}
        shocks = xr.DataArray(values, coords, ("time", *frame.dims, "factor"), attrs=mapping)
        return writable(shocks.to_dataset(name="shocks"))["shocks"]

    def impulse_responses(
        self, lags: Any = None, level: float | None = None, **options: Any
    ) -> xr.Dataset:
        """Each variable's response, in its own units, to a common shock of size 1.

        Args:
            lags: The largest lag, one number or one for each axis; by default the filter's.
            level: Adds a band, as for `components`.
            options: Those of the band.

        Returns:
            A Dataset with the `responses` over the lags, `variable` and `factor`. Lags count steps
            and cells, toward higher coordinates or along a curvilinear grid's dimensions.
        """
        with self._scope():
            responses = self._trimmed(self.estimator.impulse_responses(lags))
        result = self._over_lags(responses, "factor").to_dataset(name="responses")
        if not (bands := BandRequest.checked(level, options)):
            return result
        draws = self._trimmed(self._resampled(bands, lambda model: model.impulse_responses(lags)))
        # Variables are aligned in standard deviations, so that no unit outweighs the others.
        sd = np.nanstd(self._data.values, axis=(0, 1)).astype(self._dtype)[:, None]
        sd = np.where(sd > 0, sd, 1)
        with self._scope():
            error = sd * bands.aligned_error(draws / sd, responses / sd)
        return with_band(result, "responses", error, bands.level)

    def filter(self) -> xr.DataArray:
        """The coefficients that give each `variable`'s common part from the `other` variables.

        Returns:
            C(h) over the lags, as `impulse_responses` counts them, `variable` and `other`.
        """
        with self._scope():
            return self._over_lags(np.asarray(self.estimator.filter), "other").rename("filter")

    def spectra(self) -> xr.Dataset:
        """The spectral densities and their eigenanalysis, at frequencies in radians a step.

        Returns:
            A Dataset with the complex `spectral_density`, `common_density` and
            `idiosyncratic_density` between each `variable` and `other`, and the standardised
            variables' `eigenvalues`, leading `eigenvectors` and `variance_share`.
        """
        fitted, names = self.estimator, list(self._data.roles.values)
        axes = [f"{name}_frequency" for name in lattice_axes(self._data)]
        with self._scope():
            whole, common = np.asarray(fitted.spectral_density), np.asarray(fitted.common_density)
            pairs = *axes, "variable", "other"
            parts = {
                "spectral_density": (pairs, whole),
                "common_density": (pairs, common),
                "idiosyncratic_density": (pairs, whole - common),
                "eigenvalues": ((*axes, "number"), np.asarray(fitted.eigenvalues)),
                "eigenvectors": ((*axes, "variable", "factor"), self._trimmed(fitted.eigenvectors)),
                "variance_share": (axes, np.asarray(fitted.variance_share)),
            }
        coords = {"variable": names, "other": names, "number": 1 + np.arange(len(names))}
        coords |= {"factor": self._factors(), **dict(zip(axes, fitted.frequencies, strict=True))}
        return xr.Dataset(parts, coords)

    def forecast(
        self,
        steps: int,
        places: Any = None,
        level: float = 0.9,
        *,
        quantiles: Any = (),
        above: Any = (),
        **options: Any,
    ) -> xr.Dataset:
        """See `Model.forecast`. The places are the grid's own. It takes `order=` and `radius=`."""
        if places is not None:
            raise self._cannot("forecast at new places")
        check_options(options, spectral.SpectralModel.forecast)
        panel, asked = self._data, Statistics.checked(level, quantiles, above)
        times = self._clock.labels(
            panel.positions[-1] + 1 + np.arange(check_count(steps, "steps", 1))
        )

        def ahead() -> Prediction:
            return Prediction._make(map(self._at_places, self.estimator.forecast(steps, **options)))

        return self._label(self._statistics(ahead, asked), times, panel.places, asked)

    def fill(
        self,
        level: float = 0.9,
        *,
        quantiles: Any = (),
        above: Any = (),
        nearby: bool | None = None,
    ) -> xr.Dataset:
        """See `Model.fill`.

        Args:
            level: The probability that the interval holds a new observation.
            quantiles: The probabilities whose quantiles are wanted.
            above: The thresholds whose probabilities of exceedance are wanted.
            nearby: As for `SpectralModel.fill`.

        Returns:
            The statistics of `predict`, at the data's own times and places.
        """
        panel, asked = self._data, Statistics.checked(level, quantiles, above)
        result = self._statistics(
            lambda: Prediction._make(map(self._at_places, self.estimator.fill(nearby=nearby))),
            asked,
        )
        result = asked.keep_observed(result, panel.values)
        return self._label(result, panel.times, panel.places, asked)

    @classmethod
    def _estimate(cls, data: Panel, settings: Settings) -> Self:
        check_options(settings.options, spectral.fit)
        if len(names := list(data.roles.values)) < 2:
            raise ValueError(
                f"The spectral method finds what several variables share, and {names[0]!r} is "
                'alone. For one variable, use method="hybrid" or method="latent".'
            )
        if data.roles.covariates:
            raise ValueError('The spectral method takes no covariates. Use method="hybrid".')
        options = {"standardise": True, **settings.options}
        estimator = spectral.fit(on_lattice(data).astype(settings.dtype), **options)
        return cls(estimator, np.zeros(len(data.roles.coords)), settings.dtype, data, data.clock)

    def _conditioned(self, data: Panel) -> Self:
        check_spacing(data, self._data)
        estimator = self.estimator.condition(on_lattice(data).astype(self._dtype))
        return dataclasses.replace(self, estimator=estimator, _data=data)

    def _summary(self) -> list[str]:
        panel, fitted, rank = self._data, self.estimator, int(self.estimator.rank)
        eigenvalues = np.asarray(fitted.eigenvalues).clip(0).reshape(-1, len(panel.roles.values))
        variances = eigenvalues.sum(0)  # over the frequencies
        sides = " × ".join(str(index.max() + 1) for index in lattice_index(panel))
        return [
            f"{len(panel.times)} times {span(panel.times)} on a grid of {sides}, "
            f"{np.isnan(panel.values).mean():.1%} missing",
            f"{rank} factors hold {variances[:rank].sum() / (variances.sum() or 1):.0%} of the "
            f"variance; lags up to {fitted.max_lag}",
        ]

    def _resampled(
        self, bands: BandRequest, statistic: Callable[[spectral.SpectralModel], ArrayLike]
    ) -> np.ndarray:
        """The `statistic` of a fit to each resample, at this fit's rank."""
        x = on_lattice(self._data).astype(self._dtype)
        options = {"standardise": True, **self._refit_options(), "max_rank": None}
        options |= {"rank": int(self.estimator.rank), "complete": not np.isnan(x).any()}
        with self._scope():
            return bands.draws(lambda x: statistic(spectral.fit(x, **options)), x)

    def _factors(self) -> np.ndarray:
        return 1 + np.arange(int(self.estimator.rank))

    def _trimmed(self, x: ArrayLike) -> np.ndarray:
        """`x` without the zeros that pad its last axis, of factors."""
        return np.asarray(x)[..., : int(self.estimator.rank)]

    def _over_lags(self, values: np.ndarray, last: str) -> xr.DataArray:
        """An array labelled by its lags, then `variable`, and `last`: "factor" or "other"."""
        axes = zip(lattice_axes(self._data), values.shape, strict=False)
        coords = {f"{name}_lag": np.arange(side) - side // 2 for name, side in axes}
        names = np.array(self._data.roles.values)
        coords |= {"variable": names, last: self._factors() if last == "factor" else names}
        return xr.DataArray(values, coords, list(coords))

    def _at_places(self, field: ArrayLike) -> Float[np.ndarray, "time place variable"]:
        """A field on the lattice, taken at the data's places. Masked cells are NaN."""
        masked = ~self._data.has_data & self._data.places.is_grid
        return np.where(masked[:, None], np.nan, np.asarray(field)[:, *lattice_index(self._data)])
