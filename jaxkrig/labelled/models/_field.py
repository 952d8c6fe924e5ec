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
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ... import field
from ...core import Prediction, naming_places
from ...field._observed import check_sizes
from ...field.covariance import SMOOTHNESS
from ...observation import SIZES, ErrorCovariance
from ..inference import ModelSummary, span
from ..parse import Clock
from ..read import (
    NO_TIMES,
    Form,
    Readings,
    Roles,
    Survey,
    Targets,
    names_column,
    read_timed_targets,
)
from ..results import Result, Statistics, outlier_table
from . import _survey_inference as inference
from ._base import Model, Settings, centre, check_options
from ._covariates import gather, stack, unmasked
from ._default import DefaultModel, by_variable
from ._query import Inputs, Query, Rows

_DAY, _YEAR = 86_400.0, 365.2425  # in seconds, and in days
_REVISITED = 5  # sites with several times, fewer of which cannot show what lasts
_DRIFT = 0.01  # of the survey's extent, beyond which a site has moved
_KEPT = "far from its neighbours, and kept"
_MOST_TIMES = 100  # with more, a map for each of the data's times is unlikely to be meant


class _WithLatent(Prediction):
    """A prediction with its `latent` one, which spares the `estimator` finding that again."""

    latent: Prediction
    estimator: field.FieldModel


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
        with self._scope():
            values[seen] = np.where(self.estimator._gaps(), np.nan, values[seen])
        if np.isnan(values[seen]).any():
            result[:, :, seen] = self._statistics(self._filled, asked)
        result = asked.keep_observed(result, values[None])
        if not data.crossed:
            return self._label(result, data.times[data.time], data.places, asked, paired=True)
        result = result.reshape(asked.size, -1, len(data.places), values.shape[1])
        return self._label(result, data.times[data.time[:: len(data.places)]], data.places, asked)

    def effects(self, level: float = 0.9) -> pd.DataFrame:
        """See `Model.effects`."""
        with self._scope():
            return inference.effects(self, _counted(self._data), level)

    def rate(self) -> Self:
        """See `Model.rate`."""
        return dataclasses.replace(self, estimator=self.estimator.rate())

    def average(self, regions: Any, *args: Any, **options: Any) -> xr.Dataset:
        """See `Model.average`. For counts it is the mean of the rate or the chance."""
        return DefaultModel.average(self._continuous, regions, *args, **options)

    def suggest_sites(self, candidates: Any, count: int, **options: Any) -> pd.DataFrame:
        """See `Model.suggest_sites`."""
        return DefaultModel.suggest_sites(self._continuous, candidates, count, **options)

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
        if "sites" in options:
            raise ValueError("`sites` is for arrays. Name the column of ids with `site=`.")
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
        options["family"] = data.roles.family
        if "covariance" not in options and _is_revisited(data):
            years = clock.unit == "second" and np.ptp(clock.steps(data.times, "times")) > _YEAR
            options = {"period": _YEAR if years else None, **options, "sites": _sites(data)}
        with naming_places(functools.partial(_describe, data)):
            estimator = field.fit(**blank._observed(data), **options)
        return dataclasses.replace(blank, estimator=estimator)

    def _conditioned(self, data: Survey) -> Self:
        if data.timed != self._data.timed:
            raise ValueError(f"The model's data have the time {self._data.roles.time!r}. Add it.")
        sites = None if self.estimator._data.layout.sites is None else _sites(data)
        with naming_places(functools.partial(_describe, data)):
            estimator = self.estimator.condition(**self._observed(data), sites=sites)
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
        return inference.trend(self._continuous, places, times, asked, **options)

    def _weights(self, query: Query) -> xr.DataArray:
        return inference.weights(self, _counted(self._data), query)

    def _summary(self) -> list[str]:
        data, model, seen = self._data, self.estimator, _counted(self._data)
        when = f", {span(data.times)}" if data.timed else ""
        how = "exactly" if model.exact else "from neighbours"
        lines = [f"{seen.sum():,} readings{when}, kriged {how}"]
        if isinstance(model.covariance, field.Nested):
            lines += self._terms(model.covariance, data.timed)
        if isinstance(parts := model.covariance, field.Revisited):
            for name, part in ("lasting", parts.lasting), ("changing", parts.changing):
                lines.append(f"{name} field: standard deviation {np.sum(part.sills) ** 0.5:.3g}")
                lines += (f"  {line}" for line in self._terms(part, name == "changing"))
        listed, kept = np.asarray(model.outliers), np.asarray(model._kept())
        odd = f"extremes kept: {np.sum(listed & kept)}; outliers left out: {np.sum(listed & ~kept)}"
        return [*lines, f"transform: {', '.join(model.transform)}; {odd}"]

    def _terms(self, covariance: field.Nested, timed: bool) -> Iterator[str]:
        sills = np.asarray(covariance.sills).diagonal(0, 1, 2)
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
        options["censored"] = None if data.censored is None else data.censored[seen]
        if data.sizes is not None:
            options[SIZES[data.roles.family]] = data.sizes[seen]
        return {"values": values[seen].astype(self._dtype), "points": points, **options}

    def _inputs(self, data: Readings, rows: Rows) -> Inputs:
        """The point, the time, the size and the covariates of some readings."""
        steps = self._clock.steps(data.times, data.roles.time)[data.time[rows]]
        z = stack(list(data.covariates[rows].T), data.roles)
        sizes = getattr(data, "sizes", None)
        sizes = np.ones(len(rows)) if sizes is None else sizes[rows]
        points = data.places.points[data.place[rows]]
        return np.column_stack([points, steps, sizes, *([] if z is None else [z])])

    def _arguments(self, inputs: Inputs) -> tuple[np.ndarray, dict[str, Any]]:
        """The points of some inputs, and their times and covariates as the estimator's keywords."""
        points, steps, _, z = np.hsplit(inputs, len(self.origin) + np.arange(3))
        times = steps[:, 0] if self._data.timed else None
        return self._local(points), {"times": times, "covariates": z}

    @property
    def _of_counts(self) -> bool:
        """Whether results are of new counts, and so depend on an exposure or on trials."""
        return self.estimator._calibration.sizes is not None

    @property
    def _continuous(self) -> Self:
        """The model itself, or that of its counts' rate."""
        return self.rate() if self._of_counts else self

    def _per(self, sizes: Float[np.ndarray, " place"]) -> Self:
        """The model for new counts of these `sizes`, if it is of counts."""
        if not self._of_counts:
            return self
        with self._scope():
            return dataclasses.replace(self, estimator=self.estimator.per(sizes))

    def _predict_at(self, inputs: Inputs, times: int = 1) -> Prediction:
        points, options = self._arguments(inputs)
        estimator = self._per(inputs[:, len(self.origin) + 1]).estimator
        moments, latent = estimator._predict(points, **options)
        return _with_latent(estimator, moments, latent, times)

    def _filled(self) -> Prediction:
        """The estimates at the rows that the estimator holds, given the other values."""
        data, held = self._data, _counted(self._data)
        estimator = (self if data.sizes is None else self._per(data.sizes[held])).estimator
        moments, latent = estimator._at_rows(np.arange(held.sum()), True)
        return _with_latent(estimator, moments, latent, 1)

    def _uncertainty(self, prediction: Prediction, asked: Statistics) -> list[ArrayLike]:
        if not isinstance(prediction, _WithLatent):
            return super()._uncertainty(prediction, asked)
        viewed = dataclasses.replace(self, estimator=prediction.estimator)
        found = viewed._uncertainty(prediction.latent, asked)
        return [np.reshape(x, prediction.mean.shape) for x in found]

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
        sizes = self._sizes_at(places, roles, from_places, covariates, crs, steps)
        parts, z = [at.points[None], steps[..., None], sizes], None
        if roles.covariates:
            parts.append(z := self._gathered(each, roles, steps))

        def inputs(time: Rows, place: Rows) -> Inputs:
            whole = (np.broadcast_to(x, (len(steps), len(at), x.shape[2])) for x in parts)
            return np.hstack([x[time, place] for x in whole])

        def predict(index: Rows) -> Prediction:
            return self._predict_at(inputs(*_pairs(len(steps), index)), len(steps))

        def sample(index: Rows, **given: Any) -> Array:
            points, options = self._arguments(rows := inputs(*_pairs(len(steps), index)))
            estimator = self._per(rows[:, len(self.origin) + 1]).estimator
            return estimator.sample(points, **given, **options)

        wanted = unmasked(at, z) & unmasked(at, sizes)
        return Query(at, labels, paired, wanted, predict, each[0].chunks, inputs, sample)

    def _sizes_at(
        self, places: Any, roles: Roles, clock: Clock | None, covariates: Any, crs: Any, steps: Any
    ) -> Float[np.ndarray, "#time #place 1"]:
        """The exposures or trials of new counts, which are read as a covariate is."""
        if not self._of_counts or isinstance(roles.size, float | None):
            return np.full((1, 1, 1), (self._of_counts and roles.size) or 1.0)
        roles = roles._replace(covariates=(roles.size,), classes=(), rasters=())
        each = read_timed_targets(places, roles, clock, covariates, crs)[0]
        if roles.size not in each[0].covariates:
            raise ValueError(
                f"A new count needs its {SIZES[roles.family]}. Add {roles.size!r} to `places`, or "
                "map the rate or the chance itself with `model.rate()`."
            )
        sizes = self._gathered(each, roles, steps)
        with naming_places(each[0].places.describe):
            by_place: Any = np.moveaxis(sizes, 1, 0)
            check_sizes(by_place, roles.family, by_place)
        return sizes

    def _gathered(
        self, each: list[Targets], roles: Roles, steps: np.ndarray
    ) -> Float[np.ndarray, "#time #place covariate"]:
        """The covariates of some `roles`, from the targets of each time or of all times."""
        pairs = zip(each, np.split(steps, len(each)), strict=True)
        found = (gather(x, roles, self._clock, t if self._data.timed else None) for x, t in pairs)
        return np.concatenate([x for x in found if x is not None])


def _pairs(times: int, places: Rows) -> tuple[Rows, Rows]:
    """Some places, at one time after another."""
    return np.repeat(np.arange(times), len(places)), np.tile(places, times)


def _counted(data: Survey) -> Bool[np.ndarray, " reading"]:
    """The readings that the estimator holds."""
    return data.seen & ~data.copies


def _sites(data: Survey) -> Int[np.ndarray, " counted"]:
    """The number of each held reading's site: by its id if it has one, and else by its place."""
    place = data.place[_counted(data)]
    by_place = np.unique(data.places.points[place], axis=0, return_inverse=True)[1].ravel()
    if not data.places.named:
        return by_place
    by_id = pd.factorize(data.places.ids[place])[0]
    return np.where(by_id < 0, by_id.max() + 1 + by_place, by_id)


def _is_revisited(data: Survey) -> bool:
    """Whether one variable was read repeatedly at named sites that stay where they are."""
    if not (data.timed and data.places.named and len(data.values) == 1):
        return False
    held = _counted(data)
    rows = pd.DataFrame(data.places.positions(data.roles.metric)[data.place[held]])
    by_site, times = rows.groupby(sites := _sites(data)), pd.Series(data.time[held])
    drift = np.asarray(by_site.max()) - np.asarray(by_site.min())
    extent = np.ptp(rows.to_numpy(), axis=0).max()
    moved = np.mean(drift.max(axis=1) > _DRIFT * extent)
    return bool(np.sum(times.groupby(sites).nunique() > 1) >= _REVISITED and moved < 0.1)


def _describe(data: Survey, counted: int) -> str:
    """The place and any time of one of the readings that the estimator holds, for a message."""
    row = np.flatnonzero(_counted(data))[counted]
    when = f" at {data.times[data.time[row]]}".removesuffix(" 00:00:00") * data.timed
    return data.places.describe(int(data.place[row])) + when


def _with_latent(
    estimator: field.FieldModel, moments: Prediction, latent: Prediction, times: int
) -> Prediction:
    """An estimator's prediction, with an axis for so many `times`."""
    shaped: list[Any] = [np.asarray(x).reshape(times, -1, x.shape[1]) for x in moments]
    if estimator._calibration.family is None:
        return Prediction(*shaped)
    prediction = _WithLatent(*shaped)
    prediction.latent, prediction.estimator = latent, estimator._viewed(given_latent=True)
    return prediction
