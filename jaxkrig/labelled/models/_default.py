"""What the two default methods share: a learned distribution, and errors that covary."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import ArrayLike

from ...core import Prediction, check_count
from ...core.runtime import counted
from ...observation import AbstractModel, ErrorCovariance, share_on_bounds
from ..parse import require
from ..read import Places, Regions, cell_areas, read_regions
from ..results import Result, Statistics, label, place_columns, quantile_crps, writable
from ._averages import (
    MOST_POINTS,
    ErrorStructure,
    Periods,
    RegionalMeans,
    Series,
    as_totals,
    with_errors,
)
from ._base import Model
from ._query import Inputs, Query, Rows
from ._suggestions import greedy, thinned

_SIZES = (32, 128, 256, 512, 1024, MOST_POINTS)  # so that a few programs serve all regions
_MARGIN = 64  # sites to krige them from, beyond one for each point


class DefaultModel(Model):
    """A model whose estimator is an `AbstractModel`: that of a survey, or of a panel."""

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
        query = self._ask_to_sample(places, times, covariates=covariates, crs=crs)
        index, variables = np.flatnonzero(query.wanted), len(self._data.roles.values)
        assert query.sample is not None
        with self._scope():
            key = jax.random.key(check_count(seed, "seed", 0))
            found = np.asarray(query.sample(index, count=count, key=key))
        draws = np.full((len(found), query.rows, len(query.places), variables), np.nan, found.dtype)
        draws[:, :, index] = found.reshape(*draws.shape[:2], -1, variables)
        return writable(label(draws, "sample", self._data, query.times, query.places, query.paired))

    def average(
        self,
        regions: Any,
        freq: Any = None,
        level: float = 0.9,
        *,
        times: Any = None,
        covariates: Any = None,
        crs: Any = None,
        weights: Any = None,
        total: bool = False,
    ) -> xr.Dataset:
        """See `Model.average`."""
        asked, roles = Statistics.checked(level), self._data.roles
        if freq is not None and roles.time is None:
            raise ValueError("The model's data have no times. Leave `freq` out.")
        found = read_regions(regions, roles, self.sites, crs, weights)
        if total and found.unit is None:
            raise ValueError("A mask one cell wide has no area to total over. Pass a polygon.")

        def evaluate(some: Regions) -> RegionalMeans:
            query = self._ask(some.places, times, covariates=covariates, crs=crs)
            if query.paired:
                raise ValueError("A region's places share their times. Pass those as `times=`.")
            blank = self._blank(asked, query.rows, len(some.labels))
            chunks = functools.partial(self._chunks, query.predict, asked=asked)
            return RegionalMeans.of(query, some, lambda used: chunks((query.rows, used)), blank)

        query, kept, means, *_ = first = evaluate(found)
        periods = Periods.of(query.times, freq)
        limits = np.reshape(np.asarray(self.estimator.bounds), (2, -1))

        def pointwise(index: Rows) -> Result:
            shape = query.rows, np.ones(len(index), bool)
            return self._in_chunks(
                lambda some: query.predict(index[some]), shape, asked, padded=len(index)
            )

        def interval(moments: Result) -> list[np.ndarray]:
            return self._each_statistic(
                lambda: self._prediction(moments.astype(self._dtype)), asked
            )[2:]

        series = self._error_series(query.times)
        censored, ahead = 0.0, np.zeros(query.rows, bool)
        if series is not None:
            censored = share_on_bounds(np, self._data.values, limits)
            seen = np.flatnonzero(~np.isnan(self._data.values).all(axis=(1, 2)))
            ahead = self._data.times.get_indexer(query.times) > seen.max(initial=0)
        parts = self._padded_covariance, series, pointwise, limits, censored, ahead
        errors = ErrorStructure(query, *parts)
        sd = np.full((len(periods.rows), *means.shape[2:]), np.nan)
        for k, (rows, shares) in enumerate(counted(kept.members, "regions", len(found.labels))):
            if len(rows):
                sd[:, k] = errors.of_means(rows, shares, found.continuous, periods, means[:, :, k])
        final = first.settled(found, sd, periods, evaluate)
        sd = np.hypot(sd, final.sampling_error(periods))
        result = with_errors(periods.mean(final.means), sd, asked.level, limits, interval)
        labels = found.labels.to_flat_index().rename("region")
        frame = xr.DataArray(np.zeros(len(labels), bool), {"region": labels}, "region")
        places = Places(np.empty((len(frame), 0)), frame, True, roles.coords)
        labelled = self._label(result.astype(self._dtype), periods.labels, places, asked)
        if freq is not None:
            labelled.coords["steps"] = "time", [len(rows) for rows in periods.rows]
        return as_totals(labelled, final.masses, found.unit or "") if total else labelled

    def suggest_sites(
        self,
        candidates: Any,
        count: int,
        *,
        over: Any = None,
        covariates: Any = None,
        crs: Any = None,
    ) -> pd.DataFrame:
        """See `Model.suggest_sites`."""
        roles, given = self._data.roles, [candidates] if over is None else [candidates, over]
        latest = None if roles.time is None else self._data.times[-1:]
        queries = [self._ask(x, latest, covariates=covariates, crs=crs) for x in given]
        each = [np.flatnonzero(query.wanted) for query in queries]
        room = MOST_POINTS
        if over is not None:
            room = max(MOST_POINTS // 2, MOST_POINTS - min(map(len, each)))
        each = [thinned(rows, room) for rows in each]
        count = check_count(count, "count", 1, len(each[0]), ", the number of candidates weighed")
        inputs = np.concatenate([_inputs(*pair) for pair in zip(queries, each, strict=True)])
        areas, weights = cell_areas(queries[-1].places, roles)[each[-1]], np.zeros(len(inputs))
        weights[-len(areas) :] = areas / areas.sum()
        chosen, gains = greedy(*self._padded_covariance(inputs), weights, len(each[0]), count)
        at = queries[0].places
        columns = place_columns(at, each[0][chosen]) | {"gain": gains}
        table = pd.DataFrame(columns, pd.RangeIndex(1, count + 1, name="rank"))
        table.attrs = {
            "axes": list(at.axes),
            "metric": at.metric or roles.metric,
            "crs": at.crs or roles.crs,
        }
        return table

    def _ask_to_sample(self, places: Any, times: Any, **options: Any) -> Query:
        return self._ask(places, times, **options)

    def _uncertainty(self, prediction: Prediction, asked: Statistics) -> list[ArrayLike]:
        model: AbstractModel = self.estimator
        quantiles = (model.quantile(prediction, share) for share in asked.quantiles)
        chances = (model.exceedance(prediction, x) for x in asked.thresholds)
        return [*model.interval(prediction, asked.level), *quantiles, *chances]

    def _crps(self, result: Result, truth: np.ndarray, task: str, horizon: int = 1) -> np.ndarray:
        def quantile(share: float) -> np.ndarray:
            return np.atleast_3d(
                self.estimator.quantile(moments, share, task=task, horizon=horizon)
            )

        with self._scope():
            moments = self._prediction(result)
            return quantile_crps(quantile, truth)

    def _prediction(self, result: Result) -> Prediction:
        """A result's means and variances, as the estimator gave them."""
        shape = *result.shape[1:3], *self.estimator.bounds.shape[1:]
        return Prediction(*(jax.device_put(x.reshape(shape)) for x in (result[0], result[1] ** 2)))

    def _error_covariance(self, inputs: Inputs, around: int) -> ErrorCovariance:
        """The estimator's `error_covariance` among some points, from so many values `around`."""
        raise NotImplementedError

    def _error_series(self, times: pd.Index) -> Series | None:
        """The estimator's `error_series`, or None if its covariance spans the times itself."""
        return None

    def _padded_covariance(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        count = len(inputs)
        size = min(size for size in _SIZES if size >= count)
        with self._scope():
            padded = np.pad(inputs, ((0, size - count), (0, 0)), "edge")
            found = self._error_covariance(padded, min(size + _MARGIN, MOST_POINTS))
        covariance, nugget = map(np.asarray, found)
        if not np.isfinite(covariance).all():
            raise ValueError(
                'The covariance of errors is not finite. Fit with dtype="float64", and give any '
                "covariance of your own a nugget."
            )
        return covariance[..., :count, :count].astype(float, copy=False), nugget[..., :count]


def by_variable(options: Mapping[str, Any], names: Sequence[Hashable]) -> dict[str, Any]:
    """The options, with a list in the variables' order for each that is a dict by their names."""
    listed, known = dict(options), {name: {} for name in names}
    for option in ("transform", "bounds", "mean"):
        if isinstance(each := options.get(option), Mapping):
            named = {require(known, name, option): x for name, x in each.items()}
            listed[option] = [named.get(name) for name in names]
    return listed


def _inputs(query: Query, rows: Rows) -> Inputs:
    assert query.inputs is not None
    return query.inputs(0 * rows, rows)
