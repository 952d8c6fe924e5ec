"""The field method: one survey, or readings scattered in space and time."""

# Each method names the options that it takes, where the base class accepts any.
# pyright: reportIncompatibleMethodOverride=false

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Bool, Float

from ... import field
from ...core import Prediction, check_count
from ...field.covariance import SMOOTHNESS
from ..parse import Clock, require
from ..read import NO_TIMES, Form, Readings, Survey, names_column, read_timed_targets
from ..results import Result, Statistics, label, outlier_table, quantile_crps, writable
from ._base import Model, Settings, centre, check_options, span
from ._covariates import gather, stack, unmasked
from ._joint import JointErrors
from ._query import Inputs, Query, Rows

_DAY = 86_400.0
_MOST_TIMES = 100  # with more, a map for each of the data's times is unlikely to be meant


class Field(JointErrors, Model[field.FieldModel, Survey]):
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

    def sample(
        self,
        places: Any,
        count: int,
        *,
        seed: int = 0,
        times: Any = None,
        covariates: Any = None,
        crs: Any = None,
    ) -> xr.DataArray:
        """See `Model.sample`."""
        query = self._ask(places, times, covariates=covariates, crs=crs)
        index, variables = np.flatnonzero(query.wanted), len(self._data.values)
        assert query.inputs is not None
        with self._scope():
            key, arguments = _key(seed), self._arguments(query.inputs(*_pairs(query.rows, index)))
            own = np.asarray(self.estimator.sample(count=count, key=key, **arguments))
        draws = np.full((len(own), query.rows, len(query.places), variables), np.nan, own.dtype)
        draws[:, :, index] = own.reshape(*draws.shape[:2], -1, variables)
        return writable(label(draws, "sample", self._data, query.times, query.places, query.paired))

    def outliers(self) -> pd.DataFrame:
        """See `Model.outliers`. Data without times have no such column."""
        data = self._data
        with self._scope():
            found, (low, high) = jax.device_get((self.estimator.outliers, self.estimator.bounds))
        point, variable = np.nonzero(found)
        rows = np.flatnonzero(_counted(data))[point]
        values = np.stack(data.values, axis=1)[rows, variable]
        beyond = (values < low[variable]) | (values > high[variable])
        reasons = np.where(beyond, "out of bounds", "far from its neighbours").tolist()
        table = outlier_table(data, data.time[rows], data.place[rows], variable, values, reasons)
        return table if data.timed else table.drop(columns="time")

    @classmethod
    def _arrange(cls, readings: Any, clock: Clock | None = None) -> Survey:
        return readings

    @classmethod
    def _estimate(cls, data: Survey, settings: Settings) -> Self:
        options, names = dict(settings.options), data.roles.values
        check_options(options, field.fit)
        if "times" in options:
            raise ValueError("`times` is for `predict`. Name the data's own with `time=`.")
        for option in ("transform", "bounds", "mean"):
            if isinstance(each := options.get(option), Mapping):
                own = {require({name: {} for name in names}, k, option): x for k, x in each.items()}
                options[option] = [own.get(name) for name in names]
        clock = Clock(NO_TIMES, "number", 1.0)
        if data.timed:
            clock = Clock.spanning(data.times, data.roles.time)
            clock = dataclasses.replace(clock, step=_DAY if clock.unit == "second" else 1.0)
        # A covariance of the user's own may depend on where a point is.
        moved = options.get("covariance") is None or settings.dtype != "float64"
        origin = centre(data, data.has_data) * moved
        blank = cls(None, origin, settings.dtype, data, clock)  # pyright: ignore[reportArgumentType]
        arguments = blank._observed(data) | {
            "key": _key(settings.seed),
            "metric": data.roles.metric,
        }
        return dataclasses.replace(blank, estimator=field.fit(**arguments, **options))

    def _conditioned(self, data: Survey) -> Self:
        if data.timed != self._data.timed:
            raise ValueError(f"The model's data have the time {self._data.roles.time!r}. Add it.")
        estimator = self.estimator.condition(**self._observed(data))
        return dataclasses.replace(self, estimator=estimator, _data=data)

    def _bounds(self, prediction: Prediction, level: float, task: str) -> tuple[Array, Array]:
        return self.estimator.interval(prediction, level)

    def _quantile(self, prediction: Prediction, share: float, task: str) -> Array:
        return self.estimator.quantile(prediction, share)

    def _exceedance(self, prediction: Prediction, threshold: float, task: str) -> Array:
        return self.estimator.exceedance(prediction, threshold)

    def _error_covariance(self, inputs: Inputs, around: int) -> tuple[np.ndarray, np.ndarray]:
        found = self.estimator._errors(**self._arguments(inputs), around=around)
        covariance, nugget = (np.asarray(x)[:, None] for x in found)
        return covariance, nugget

    def _limits(self) -> np.ndarray:
        return np.asarray(self.estimator.bounds)

    def _crps(self, result: Result, truth: np.ndarray, task: str, horizon: int = 1) -> np.ndarray:
        moments = Prediction(*jax.device_get((result[0], result[1] ** 2)))
        with self._scope():
            return quantile_crps(lambda p: np.asarray(self.estimator.quantile(moments, p)), truth)

    def _at_readings(
        self, data: Readings, wanted: Bool[np.ndarray, " reading"], level: float, ahead: int = 0
    ) -> Float[np.ndarray, "4 wanted variable"]:
        """The statistics of withheld readings."""
        return self._at_rows(data, wanted & _seen(data), Statistics(level))[:, 0, wanted]

    def _summary(self) -> list[str]:
        data, own, seen = self._data, self.estimator, _counted(self._data)
        when = f", {span(data.times)}" if data.timed else ""
        how = "exactly" if own.exact else "from neighbours"
        lines = [f"{seen.sum():,} readings{when}, kriged {how}"]
        if isinstance(own.covariance, field.Nested):
            lines += self._terms(own.covariance)
        left_out = int(np.asarray(own.outliers).sum())
        return [*lines, f"transform: {', '.join(own.transform)}; outliers left out: {left_out}"]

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
        for row, column in np.argwhere(np.isnan(data.covariates) & seen[:, None])[:1]:
            raise ValueError(
                f"The covariate {data.roles.covariates[column]!r} has no value for "
                f"{data.places.describe(int(data.place[row]))}. Supply one, or drop that row."
            )
        own = self._arguments(self._inputs(data, np.flatnonzero(seen)))
        errors = None if data.errors is None else data.errors[seen]
        own["points"] = own.pop("new_points")
        return own | {"values": values[seen].astype(self._dtype), "measurement_error": errors}

    def _inputs(self, data: Readings, rows: Rows) -> Inputs:
        """The point, the time and the covariates of some readings."""
        steps = self._clock.steps(data.times, data.roles.time)[data.time[rows]]
        z = stack(list(data.covariates[rows].T), data.roles)
        return np.column_stack(
            [data.places.points[data.place[rows]], steps, *([] if z is None else [z])]
        )

    def _arguments(self, inputs: Inputs) -> dict[str, Any]:
        points, steps, z = np.hsplit(inputs, len(self.origin) + np.arange(2))
        times = steps[:, 0] if self._data.timed else None
        return {"new_points": self._local(points), "times": times, "covariates": z}

    def _at_rows(
        self, data: Readings, wanted: Bool[np.ndarray, " reading"], asked: Statistics
    ) -> Result:
        """New readings at the places and times of some of the data's, and NaN at the rest."""

        def predict(rows: Rows) -> Prediction:
            return _by_time(self.estimator.predict(**self._arguments(self._inputs(data, rows))))

        return self._in_chunks(predict, (1, wanted), asked)

    def _ask(self, places: Any, times: Any, *, covariates: Any = None, crs: Any = None) -> Query:
        data, roles, clock = self._data, self._data.roles, self._clock
        if times is not None and not data.timed:
            raise ValueError("The model's data have no times. Leave `times` out.")
        if names_column(times, places, roles):
            roles, times = roles._replace(time=times), None
        own = clock if data.timed and times is None else None
        each, labels, paired = read_timed_targets(places, roles, own, covariates, crs)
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
            arguments = self._arguments(inputs(*_pairs(len(steps), index)))
            return _by_time(self.estimator.predict(**arguments), len(steps))

        return Query(at, labels, paired, unmasked(at, z), predict, each[0].chunks, inputs)


def _pairs(times: int, places: Rows) -> tuple[Rows, Rows]:
    """Some places, at one time after another."""
    return np.repeat(np.arange(times), len(places)), np.tile(places, times)


def _seen(data: Readings) -> Bool[np.ndarray, " reading"]:
    return np.asarray(~np.isnan(data.values).all(axis=0))


def _counted(data: Survey) -> Bool[np.ndarray, " reading"]:
    """The readings that the estimator holds."""
    return _seen(data) & ~data.copies


def _by_time(prediction: Prediction, times: int = 1) -> Prediction:
    return jax.tree.map(lambda x: np.asarray(x).reshape(times, -1, x.shape[1]), prediction)


def _key(seed: int) -> Array:
    return jax.random.key(check_count(seed, "seed", 0))
