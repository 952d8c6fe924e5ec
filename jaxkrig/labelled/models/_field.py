"""The field method: one survey, or readings scattered in space and time."""

# Each method names the options that it takes, where the base class accepts any.
# pyright: reportIncompatibleMethodOverride=false

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Bool, Float

from ... import field
from ...core import Prediction
from ...field._inputs import naming_rows
from ...field.covariance import SMOOTHNESS
from ...observation import ErrorCovariance
from ..inference import ModelSummary, span
from ..parse import Clock
from ..read import NO_TIMES, Form, Readings, Survey, names_column, read_timed_targets
from ..results import Result, Statistics, outlier_table
from . import _survey_inference as inference
from ._base import Model, Settings, centre, check_options
from ._covariates import gather, stack, unmasked
from ._default import DefaultModel, by_variable
from ._query import Inputs, Query, Rows

_DAY = 86_400.0
_KEPT = "far from its neighbours, and kept"
_MOST_TIMES = 100  # with more, a map for each of the data's times is unlikely to be meant


class Field(DefaultModel, Model[field.FieldModel, Survey]):
    """A field model. Its estimator counts dates in days, and other times in their own unit."""

    method = "field"
    _form = Form("dataset", panel=False, moving=True, survey=True)

    def fill(self, level: float = 0.9, *, quantiles: Any = (), above: Any = ()) -> xr.Dataset:
        """The data with their gaps estimated, but for those that lack a place or a covariate."""
        data, values = self._data, np.stack(self._data.values, axis=1)
        asked, seen = Statistics.checked(level, quantiles, above), _counted(data)
        complete = data.places.located[data.place] & ~np.isnan(data.covariates).any(axis=1)
        result = self._at_rows(data, complete & ~seen, asked)
        if np.isnan(values[seen]).any():
            result[:, :, seen] = self._statistics(lambda: _by_time(self.estimator.fill()), asked)
        result = asked.keep_observed(result, values[None])
        if not data.crossed:
            return self._label(result, data.times[data.time], data.places, asked, paired=True)
        result = result.reshape(asked.size, -1, len(data.places), values.shape[1])
        return self._label(result, data.times[data.time[:: len(data.places)]], data.places, asked)

    def outliers(self) -> pd.DataFrame:
        """See `Model.outliers`. Data without times have no such column."""
        data = self._data
        with self._scope():
            found, kept = jax.device_get((self.estimator.outliers(), self.estimator._kept()))
        point, variable = np.nonzero(found.spikes | found.out_of_bounds)
        rows, beyond = np.flatnonzero(_counted(data))[point], found.out_of_bounds[point, variable]
        values = np.stack(data.values, axis=1)[rows, variable]
        far = np.where(kept[point, variable], _KEPT, "far from its neighbours")
        reasons = np.where(beyond, "out of bounds", far).tolist()
        table = outlier_table(data, data.time[rows], data.place[rows], variable, values, reasons)
        return table if data.timed else table.drop(columns="time")

    @classmethod
    def _arrange(cls, readings: Any, clock: Clock | None = None) -> Survey:
        return readings

    @classmethod
    def _estimate(cls, data: Survey, settings: Settings) -> Self:
        options = by_variable(settings.options, data.roles.values)
        check_options(options, field.fit)
        if "times" in options:
            raise ValueError("`times` is for `predict`. Name the data's own with `time=`.")
        clock = Clock(NO_TIMES, "number", 1.0)
        if data.timed:
            clock = Clock.spanning(data.times, data.roles.time)
            clock = dataclasses.replace(clock, step=_DAY if clock.unit == "second" else 1.0)
        # A covariance of the user's own may depend on where a point is.
        moved = options.get("covariance") is None or settings.dtype != "float64"
        origin = centre(data, data.has_data) * moved
        blank = cls(None, origin, settings.dtype, data, clock)  # pyright: ignore[reportArgumentType]
        options |= {"key": jax.random.key(settings.seed), "metric": data.roles.metric}
        with naming_rows(functools.partial(_describe, data)):
            estimator = field.fit(**blank._observed(data), **options)
        return dataclasses.replace(blank, estimator=estimator)

    def _conditioned(self, data: Survey) -> Self:
        if data.timed != self._data.timed:
            raise ValueError(f"The model's data have the time {self._data.roles.time!r}. Add it.")
        with naming_rows(functools.partial(_describe, data)):
            estimator = self.estimator.condition(**self._observed(data))
        return dataclasses.replace(self, estimator=estimator, _data=data)

    def _error_covariance(self, inputs: Inputs, around: int) -> ErrorCovariance:
        points, options = self._arguments(inputs)
        return self.estimator.error_covariance(points, **options, neighbours=around)

    def _at_readings(
        self, data: Readings, wanted: Bool[np.ndarray, " reading"], level: float, ahead: int = 0
    ) -> Float[np.ndarray, "4 wanted variable"]:
        """The statistics of withheld readings."""
        return self._at_rows(data, wanted & data.seen, Statistics(level))[:, 0, wanted]

    def _report(self, level: float) -> ModelSummary:
        return inference.summary(self, _counted(self._data), level)

    def _residuals(self, seed: int) -> pd.DataFrame:
        return inference.residuals(self, _counted(self._data), seed)

    def _trend(self, places: Any, times: Any, asked: Statistics, **options: Any) -> xr.Dataset:
        return inference.trend(self, places, times, asked, **options)

    def _weights(self, query: Query) -> xr.DataArray:
        return inference.weights(self, _counted(self._data), query)

    def _summary(self) -> list[str]:
        data, model, seen = self._data, self.estimator, _counted(self._data)
        when = f", {span(data.times)}" if data.timed else ""
        how = "exactly" if model.exact else "from neighbours"
        lines = [f"{seen.sum():,} readings{when}, kriged {how}"]
        if isinstance(model.covariance, field.Nested):
            lines += self._terms(model.covariance)
        listed, kept = np.asarray(model.outliers), np.asarray(model._kept())
        odd = f"extremes kept: {np.sum(listed & kept)}; outliers left out: {np.sum(listed & ~kept)}"
        return [*lines, f"transform: {', '.join(model.transform)}; {odd}"]

    def _terms(self, covariance: field.Nested) -> Iterator[str]:
        sills, timed = np.asarray(covariance.sills).diagonal(0, 1, 2), self._data.timed
        *shares, nugget = np.mean(sills / sills.sum(axis=0), axis=1)
        stretches = np.asarray(covariance.stretches)
        for smoothness, share, stretch in zip(SMOOTHNESS, shares, stretches, strict=True):
            ranges = self._length(1 / np.linalg.svd(stretch[: len(stretch) - timed])[1])
            lasting = f"; in time {1 / np.linalg.norm(stretch[-1]):.3g}" * timed
            yield f"Matérn {smoothness}: {share:.0%} of the variance, ranges {ranges}{lasting}"
        bent = covariance.warp is not None and np.asarray(covariance.warp.amplitudes).any()
        yield f"nugget: {nugget:.0%}; {'nonstationary' if bent else 'stationary'}"

    def _observed(self, data: Survey) -> dict[str, Any]:
        """The estimator's arguments for the readings that have a value."""
        seen, values = _counted(data), np.stack(data.values, axis=1)
        if (absent := np.isnan(data.covariates) & seen[:, None]).any():
            row, column = np.argwhere(absent)[0]
            raise ValueError(
                f"The covariate {data.roles.covariates[column]!r} has no value for "
                f"{data.places.describe(int(data.place[row]))}. Supply one, or drop that row."
            )
        points, options = self._arguments(self._inputs(data, np.flatnonzero(seen)))
        options["measurement_error"] = None if data.errors is None else data.errors[seen]
        return {"values": values[seen].astype(self._dtype), "points": points, **options}

    def _inputs(self, data: Readings, rows: Rows) -> Inputs:
        """The point, the time and the covariates of some readings."""
        steps = self._clock.steps(data.times, data.roles.time)[data.time[rows]]
        z = stack(list(data.covariates[rows].T), data.roles)
        return np.column_stack(
            [data.places.points[data.place[rows]], steps, *([] if z is None else [z])]
        )

    def _arguments(self, inputs: Inputs) -> tuple[np.ndarray, dict[str, Any]]:
        """The points of some inputs, and their times and covariates as the estimator's keywords."""
        points, steps, z = np.hsplit(inputs, len(self.origin) + np.arange(2))
        times = steps[:, 0] if self._data.timed else None
        return self._local(points), {"times": times, "covariates": z}

    def _predict_at(self, inputs: Inputs, times: int = 1) -> Prediction:
        points, options = self._arguments(inputs)
        return _by_time(self.estimator.predict(points, **options), times)

    def _at_rows(
        self, data: Readings, wanted: Bool[np.ndarray, " reading"], asked: Statistics
    ) -> Result:
        """New readings at the places and times of some of the data's, and NaN at the rest."""
        return self._in_chunks(
            lambda rows: self._predict_at(self._inputs(data, rows)), (1, wanted), asked
        )

    def _ask(self, places: Any, times: Any, *, covariates: Any = None, crs: Any = None) -> Query:
        data, roles, clock = self._data, self._data.roles, self._clock
        if times is not None and not data.timed:
            raise ValueError("The model's data have no times. Leave `times` out.")
        if names_column(times, places, roles):
            roles, times = roles._replace(time=times), None
        from_places = clock if data.timed and times is None else None
        each, labels, paired = read_timed_targets(places, roles, from_places, covariates, crs)
        self._warn_if_far(at := each[0].places, data.has_data)
        if times is not None:
            labels = clock.select(times, data.times)
        elif labels is None and len(labels := data.times) > _MOST_TIMES:
            raise ValueError(
                f"The data have {len(labels):,} times. Say which to predict with `times=`, or give "
                f"each place its own in a column {roles.time!r}."
            )
        steps = clock.steps(labels, "times").reshape((1, -1) if paired else (-1, 1))
        parts, z = [at.points[None], steps[..., None]], None
        if roles.covariates:
            pairs = zip(each, np.split(steps, len(each)), strict=True)
            found = (gather(x, roles, clock, t if data.timed else None) for x, t in pairs)
            parts.append(z := np.concatenate([x for x in found if x is not None]))

        def inputs(time: Rows, place: Rows) -> Inputs:
            whole = (np.broadcast_to(x, (len(steps), len(at), x.shape[2])) for x in parts)
            return np.hstack([x[time, place] for x in whole])

        def predict(index: Rows) -> Prediction:
            return self._predict_at(inputs(*_pairs(len(steps), index)), len(steps))

        def sample(index: Rows, **given: Any) -> Array:
            points, options = self._arguments(inputs(*_pairs(len(steps), index)))
            return self.estimator.sample(points, **given, **options)

        return Query(at, labels, paired, unmasked(at, z), predict, each[0].chunks, inputs, sample)


def _pairs(times: int, places: Rows) -> tuple[Rows, Rows]:
    """Some places, at one time after another."""
    return np.repeat(np.arange(times), len(places)), np.tile(places, times)


def _counted(data: Survey) -> Bool[np.ndarray, " reading"]:
    """The readings that the estimator holds."""
    return data.seen & ~data.copies


def _describe(data: Survey, counted: int) -> str:
    """The place and any time of one of the readings that the estimator holds, for a message."""
    row = np.flatnonzero(_counted(data))[counted]
    when = f" at {data.times[data.time[row]]}".removesuffix(" 00:00:00") * data.timed
    return data.places.describe(int(data.place[row])) + when


def _by_time(prediction: Prediction, times: int = 1) -> Prediction:
    return jax.tree.map(lambda x: np.asarray(x).reshape(times, -1, x.shape[1]), prediction)
