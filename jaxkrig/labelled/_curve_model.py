"""Models of readings at each site's own times: the functional method."""

# Each method names the options that it takes, where the base class accepts any.
# pyright: reportIncompatibleMethodOverride=false

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from .. import functional
from ..core import FitWarning
from ._align import reread
from ._model import CHUNK_VALUES, Model, Result, as_result, centre, keep_observed, span, warn_if_far
from ._records import Records, read_records
from ._targets import read_places
from ._times import Clock

_MOST_TIMES = 1000
_SPACED_TIMES = 200


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CurveModel(Model):
    """A functional model. Its `estimator` has time running from 0 to 1 over the data's span."""

    _data: Records
    _clock: Clock  # on which that span is one step

    @classmethod
    def of(
        cls, method: str, data: Records, seed: int, dtype: str, options: dict[str, Any]
    ) -> "CurveModel":
        """Fit all the readings."""
        if data.roles.covariates:
            raise ValueError('The functional method takes no covariates. Use method="hybrid".')
        options = dict(options)
        ends = options.pop("time_range", None)
        if ends is not None:
            ends = Clock.spanning(data.times, data.roles.time).select(list(ends), data.times)
        ends = data.times if ends is None else ends
        origin, clock = centre(data, data.places.points), Clock.spanning(ends, data.roles.time)
        model = cls(method, None, origin, dtype, data, clock)
        estimator = functional.fit(
            *model._arrays(data), time_range=(0, 1), metric=data.roles.metric or "", **options
        )
        return dataclasses.replace(model, estimator=estimator)

    def predict(
        self, places: Any, level: float = 0.9, *, times: Any = None, **options: Any
    ) -> xr.Dataset:
        """Whole curves at `places`. By default `times` are the data's, or 200 if those are many."""
        data = self._data
        targets, _ = read_places(places, data.roles, one_per_site=False)
        warn_if_far(targets, data.places.positions(data.roles.metric), data.roles.metric)
        labels = self._labels(times)
        return self._label(
            self._curves(targets.points, labels, level, **options), labels, targets, level
        )

    def fill(self, level: float = 0.9, *, times: Any = None, **options: Any) -> xr.Dataset:
        """Each site's own curve at `times`, as for `predict`. Readings at those times are kept."""
        data, labels = self._data, self._labels(times)
        result, wanted = self._blank(len(labels), len(data.places)), self._scaled(labels)
        with self._precision():
            result[:] = as_result(self._statistics(self.estimator.smooth(wanted, **options), level))
        distinct, row = np.unique(self._clock.steps(labels, "times"), return_inverse=True)
        own = pd.Index(distinct).get_indexer(self._clock.steps(data.times, "times"))[data.time]  # pyright: ignore[reportArgumentType]
        values = np.full((len(distinct), len(data.places), 1), np.nan)
        values[own[own >= 0], data.place[own >= 0], 0] = data.values[own >= 0]
        return self._label(keep_observed(result, values[row]), labels, data.places, level)

    def components(self, *, times: Any = None) -> xr.Dataset:
        """The `mean` and the component `curves` at `times`, with the sites' `scores`."""
        labels, own, frame = self._labels(times), self.estimator, self._data.places.frame
        with self._precision():
            t = self._scaled(labels)
            mean, curves, scores, variances = map(
                np.asarray, (own.mean(t), own.components(t), own.scores().mean, own.variances)
            )
        units = {"units": self._data.units[0]} if self._data.units[0] else {}
        return xr.Dataset(
            {
                "mean": ("time", mean, units),
                "curves": (("time", "component"), curves),
                "scores": (("site", "component"), scores, units),
                "variances": ("component", variances),
            },
            {
                **frame.coords,
                "time": labels.rename("time"),
                "component": 1 + np.arange(len(variances)),
            },
        )

    def condition(self, new_data: Any) -> "CurveModel":
        """The same learned structure on other readings, at any sites, within the same span."""
        data = reread(read_records, new_data, self._data, self._clock, moving=False)
        with self._precision():
            return dataclasses.replace(
                self, estimator=self.estimator.condition(*self._arrays(data)), _data=data
            )

    def _at_readings(
        self, data: Records, wanted: np.ndarray, level: float
    ) -> Float[np.ndarray, "4 reading"]:
        """The statistics of some readings, as if their sites were new."""
        sites, place = np.unique(data.place[wanted], return_inverse=True)
        result, size = np.empty((4, len(place))), max(min(CHUNK_VALUES // len(data.times), 256), 1)
        for start in range(0, len(sites), size):
            own = (place >= start) & (place < start + size)
            curves = self._curves(
                data.places.points[np.resize(sites[start:], size)], data.times, level
            )
            result[:, own] = curves[:, data.time[wanted][own], place[own] - start, 0]
        return result

    def _summary(self) -> list[str]:
        data, own = self._data, self.estimator
        parts = (own.variances.sum(), own.nugget_variances.sum(), own.noise_variance)
        shares = np.array(parts) / sum(map(float, parts))
        return [
            f"{len(data.values)} readings {span(data.times)}, at {len(np.unique(data.place))} "
            "sites",
            f"{int(own.rank)} components; pairs of sites up to {self._length(own.max_distance)} "
            "apart",
            "variance: {:.0%} shared with neighbours, {:.0%} each site's own, {:.0%} noise".format(
                *shares
            ),
        ]

    def _arrays(self, data: Records) -> tuple[np.ndarray, ...]:
        steps = self._clock.steps(data.times, data.roles.time)
        outside = (steps[data.time] < 0) | (steps[data.time] > 1)
        if outside.any():
            raise ValueError(
                f"The reading of {data.times[data.time[np.argmax(outside)]]} is outside the "
                "model's span of time. Drop it, or fit with a `time_range` that holds it."
            )
        return (
            data.values.astype(self._dtype),
            data.place,
            steps[data.time].astype(self._dtype),
            self._local(data.places.points),
        )

    def _labels(self, times: Any) -> pd.Index:
        if times is not None:
            return self._clock.select(times, self._data.times)
        if len(self._data.times) <= _MOST_TIMES:
            return self._data.times
        return self._clock.labels(np.linspace(0, 1, _SPACED_TIMES)).unique()

    def _scaled(self, labels: pd.Index) -> Float[np.ndarray, " time"]:
        steps = self._clock.steps(labels, "times")
        if (beyond := np.abs(steps - 0.5) > 0.52).any():
            warnings.warn(
                f"The time {labels[np.argmax(beyond)]} is outside the data's span, where curves "
                'keep their last value. To forecast, use method="hybrid".',
                FitWarning,
                stacklevel=4,
            )
        return steps.astype(self._dtype)

    def _curves(self, points: np.ndarray, labels: pd.Index, level: float, **options: Any) -> Result:
        t = self._scaled(labels)
        return self._in_chunks(
            lambda index: self.estimator.predict(self._local(points[index]), t, **options),
            len(t),
            len(points),
            level,
        )
