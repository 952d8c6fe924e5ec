"""The functional method: readings at irregular times, which may differ from site to site."""

# Each method names the options that it takes, where the base class accepts any.
# pyright: reportIncompatibleMethodOverride=false

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from ... import functional
from ...core import Prediction, Status, warn
from ..inference import span
from ..parse import Clock
from ..read import Form, Points, Readings, located, read_targets_at
from ..results import Statistics, place_labels, writable
from ._bands import BandRequest, Refittable, standard_error, with_band
from ._base import Settings, centre, check_options
from ._query import CHUNK_VALUES, Predictor, Query, Rows, diagonal

# With more distinct times than this, each site has its own, and results get evenly spaced ones.
_MOST_TIMES, _SPACED_TIMES = 1000, 200
_MARGIN = 0.02  # the share of the span by which a time may lie outside it without a warning
_SITES_AT_ONCE = 256  # in cross-validation, whose folds then share one program


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Functional(Refittable[functional.FunctionalModel, Readings]):
    """A functional model of labelled data. Its estimator's time runs from 0 to 1 over the data."""

    method = "functional"
    _form = Form("one", panel=False)
    _schemes = ("sites", "blocks")

    _regions: pd.Index | None = None  # the names of the estimator's regions

    def fill(
        self,
        level: float = 0.9,
        *,
        times: Any = None,
        quantiles: Any = (),
        above: Any = (),
        **options: Any,
    ) -> xr.Dataset:
        """Each site's smoothed curve. Readings at the times asked for are kept as they are.

        Args:
            level: The probability that the interval holds a new observation.
            times: One time, a list or a slice. By default they are those of the data or, if there
                are over 1,000, 200 evenly spaced ones.
            quantiles: The probabilities whose quantiles are wanted.
            above: The thresholds whose probabilities of exceedance are wanted.
            options: Passed to `FunctionalModel.smooth`.

        Returns:
            A Dataset of the statistics over `time` and `site`.
        """
        data, labels = self._data, self._labels(times)
        asked = Statistics.checked(level, quantiles, above)
        result, t = self._blank(asked, len(labels), len(data.places)), self._scaled(labels)
        result[:] = self._statistics(lambda: self.estimator.smooth(t, **options), asked)
        distinct, row = np.unique(self._clock.steps(labels, "times"), return_inverse=True)
        slot = pd.Index(distinct).get_indexer(self._clock.steps(data.times, "times"))[data.time]
        values = np.full((len(distinct), len(data.places), 1), np.nan)
        values[slot[slot >= 0], data.place[slot >= 0], 0] = data.values[0][slot >= 0]
        return self._label(asked.keep_observed(result, values[row]), labels, data.places, asked)

    def components(
        self, level: float | None = None, *, times: Any = None, **options: Any
    ) -> xr.Dataset:
        """The functional principal components.

        Args:
            level: Adds bands for the `mean` and the `curves`, as `Model.components` describes.
            times: The times at which to evaluate the curves, as for `fill`.
            options: Those of the bands.

        Returns:
            A Dataset with the `mean` curve, the component `curves`, their `variances`, and each
            site's `scores`. With `regions` it has their `region_means` too.
        """
        labels, fitted, data = self._labels(times), self.estimator, self._data
        with self._scope():
            t = self._scaled(labels)
            parts = fitted.mean(t), fitted.components(t), fitted.scores().mean, fitted.variances
            mean, curves, scores, variances = map(np.asarray, parts)
        sites, mapping = place_labels(data, data.places)
        units = {key: x for key, x in data.attrs[0].items() if key == "units"}
        variables = {
            "mean": ("time", mean, data.attrs[0]),
            "curves": (("time", "component"), curves),
            "scores": (("site", "component"), scores, units | mapping),
            "variances": ("component", variances),
        }
        coords = {"time": labels.rename("time"), "component": 1 + np.arange(len(variances))}
        if self._regions is not None:
            with self._scope():
                means = np.asarray(fitted.region_means(t))
            variables["region_means"] = (("time", "region"), means, data.attrs[0])
            coords["region"] = self._regions.rename("region")
        result = xr.Dataset(variables, {**sites, **coords})
        if bands := BandRequest.checked(level, options):
            for name, error in self._errors(bands, t).items():
                result = with_band(result, name, error, bands.level)
        return writable(result)

    def weighted_covariance(self, *, times: Any = None) -> xr.DataArray:
        """Ω of `FunctionalModel.weighted_covariance`, whose eigenfunctions are the components.

        Args:
            times: The times at which to evaluate it, as for `fill`.

        Returns:
            Ω over `time` and `other_time`.
        """
        labels = self._labels(times)
        with self._scope():
            t = self._scaled(labels)
            omega = np.asarray(self.estimator.weighted_covariance(t[:, None], t))
        coords = {name: labels.rename(name) for name in ("time", "other_time")}
        return xr.DataArray(omega, coords, list(coords), "weighted_covariance")

    def _errors(self, bands: BandRequest, t: Float[np.ndarray, " time"]) -> dict[str, np.ndarray]:
        """The standard errors of the curves at `t`, from half-samples at the fit's rank and Δ."""
        fitted, metric = self.estimator, self._data.roles.metric
        values, index, times, sites = _arrays(self._data, self._clock, self.origin, self._dtype)
        options = self._refit_options() | {
            "metric": metric,
            "time_range": (0, 1),
            "regions": fitted.regions,
        }
        options |= {"components": int(fitted.rank), "max_distance": float(fitted.max_distance)}
        # Curves are aligned over the whole span, whichever times were asked for.
        grid = np.r_[t, np.linspace(0, 1, _SPACED_TIMES)].astype(self._dtype)

        def curves(values: Any) -> dict[str, Any]:
            model = functional.fit(values, index, times, sites, **options)
            return {"mean": model.mean(t), "curves": model.components(grid), "status": model.status}

        with self._scope():
            draws = bands.draws(curves, values, sites=sites, site_index=index, metric=metric)
            estimate = np.asarray(fitted.components(grid))[:, : int(fitted.rank)]
            usable = draws["status"] < Status.TOO_FEW_VALUES
            error = bands.aligned_error(draws["curves"][usable], estimate)[: len(t)]
        padded = np.pad(error, ((0, 0), (0, fitted.variances.shape[0] - error.shape[1])))
        return {"mean": standard_error(draws["mean"][usable]), "curves": padded}

    def _ask(self, places: Any, times: Any, *, crs: Any = None, **options: Any) -> Query:
        targets, times, paired = read_targets_at(places, times, self._data.roles, None, None, crs)
        at, labels = targets.places, self._labels(times)
        self._warn_if_far(at)
        predict = self._predictor(at.points, labels, paired, **options)
        return Query(at, labels, paired, at.located, predict)

    @classmethod
    def _estimate(cls, data: Readings, settings: Settings) -> Self:
        options, roles = dict(settings.options), data.roles
        check_options(options, functional.fit)
        if roles.covariates:
            raise ValueError('The functional method takes no covariates. Use method="hybrid".')
        clock, origin = Clock.spanning(data.times, roles.time), centre(data)
        if (ends := options.pop("time_range", None)) is not None:
            clock = Clock.spanning(clock.select(list(ends), data.times), roles.time)
        arrays, names = _arrays(data, clock, origin, settings.dtype), None
        if options.get("regions") is not None:
            options["regions"], names = _numbered_regions(options["regions"], data)
        estimator = functional.fit(*arrays, time_range=(0, 1), metric=roles.metric, **options)
        return cls(estimator, origin, settings.dtype, data, clock, names)

    def _conditioned(self, data: Readings) -> Self:
        arrays = _arrays(data, self._clock, self.origin, self._dtype)
        return dataclasses.replace(self, estimator=self.estimator.condition(*arrays), _data=data)

    def _at_readings(
        self, data: Readings, wanted: Bool[np.ndarray, " reading"], level: float, ahead: int = 0
    ) -> Float[np.ndarray, "4 wanted"]:
        """The four statistics of the `wanted` readings, predicted as if their sites were new."""
        sites, place = np.unique(data.place[wanted], return_inverse=True)
        result = np.empty((4, len(place)))
        size = max(min(CHUNK_VALUES // len(data.times), _SITES_AT_ONCE), 1)
        for start in range(0, len(sites), size):
            batch = (place >= start) & (place < start + size)
            points = data.places.points[np.resize(sites[start:], size)]
            shape = len(data.times), located(points)
            curves = self._in_chunks(self._predictor(points, data.times), shape, Statistics(level))
            result[:, batch] = curves[:, data.time[wanted][batch], place[batch] - start, 0]
        return result

    def _summary(self) -> list[str]:
        data, fitted = self._data, self.estimator
        parts = (fitted.variances, fitted.nugget_variances, fitted.noise_variance)
        sums = np.array([np.asarray(part).sum() for part in parts])
        (shared, alone, noise), reach = sums / sums.sum(), self._length(fitted.max_distance)
        return [
            f"{len(data.time)} readings {span(data.times)}, at {len(np.unique(data.place))} sites",
            f"{int(fitted.rank)} components; pairs of sites up to {reach} apart",
            f"variance: {shared:.0%} shared with neighbours, {alone:.0%} each site's own, "
            f"{noise:.0%} noise",
        ]

    def _labels(self, times: Any) -> pd.Index:
        """The labels that the argument `times` asks for."""
        if times is not None:
            return self._clock.select(times, self._data.times)
        if len(self._data.times) <= _MOST_TIMES:
            return self._data.times
        return self._clock.labels(np.linspace(0, 1, _SPACED_TIMES)).unique()

    def _scaled(self, labels: pd.Index) -> Float[np.ndarray, " time"]:
        """Time labels on the estimator's scale of 0 to 1, with a warning for any outside it."""
        steps = self._clock.steps(labels, "times")
        if (beyond := np.abs(steps - 0.5) > 0.5 + _MARGIN).any():
            warn(
                f"The time {labels[np.argmax(beyond)]} is outside the data's span, where curves "
                'keep their last value. To forecast, use method="hybrid".'
            )
        return steps.astype(self._dtype)

    def _predictor(
        self, points: Points, labels: pd.Index, paired: bool = False, **options: Any
    ) -> Predictor:
        """A function that predicts some of `points` at all times, or each at its `paired` one."""
        t = self._scaled(labels)

        def predict(index: Rows) -> Prediction:
            when = t[index] if paired else t
            return self.estimator.predict(self._local(points[index]), when, **options)

        return diagonal(predict) if paired else predict


def _numbered_regions(regions: Any, data: Readings) -> tuple[np.ndarray, pd.Index]:
    """Each site's region as a number, and the regions' names, from a mapping of the sites' ids."""
    if not isinstance(regions, (Mapping, pd.Series)) or not data.places.named:
        raise ValueError(
            "`regions` must map each site's id to its region. Name the ids with `site=`, and pass "
            'a dict or a Series, like `table.groupby("site")["region"].first()`.'
        )
    regions = pd.Series(regions)
    if regions.index.has_duplicates:
        raise ValueError("`regions` names a site twice. Give each site one region.")
    numbers, names = pd.factorize(regions.reindex(data.places.ids).to_numpy(), sort=True)
    if (numbers < 0).any():
        raise ValueError(
            f"`regions` lacks {data.places.describe(int(np.argmin(numbers)))}. Add it."
        )
    return numbers, pd.Index(names)


def _arrays(data: Readings, clock: Clock, origin: np.ndarray, dtype: str) -> tuple[np.ndarray, ...]:
    """The arguments of `functional.fit`: values, their site indices, their times, and the sites."""
    t = clock.steps(data.times, data.roles.time)[data.time]
    if (outside := (t < 0) | (t > 1)).any():
        raise ValueError(
            f"The reading of {data.times[data.time[np.argmax(outside)]]} is outside the "
            "model's span of time. Drop it, or fit with a `time_range` that holds it."
        )
    sites = (data.places.points - origin).astype(dtype)
    return data.values[0].astype(dtype), data.place, t.astype(dtype), sites
