"""What follows from the joint distribution of a model's errors."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core import check_count
from ...core.runtime import counted
from ..read import Places, cell_areas, read_regions
from ..results import Statistics, place_columns
from ._averages import (
    MOST_POINTS,
    ErrorStructure,
    Periods,
    Series,
    normalised,
    regional_means,
    with_errors,
)
from ._base import Model
from ._query import Inputs, Query, Rows
from ._suggestions import greedy, thinned

_SIZES = (32, 128, 256, 512, 1024, MOST_POINTS)  # so that a few programs serve all regions
_MARGIN = 64  # sites to krige them from, beyond one for each point


class JointErrors(Model):
    """A model that knows the covariance of its errors between places."""

    def average(
        self,
        regions: Any,
        freq: Any = None,
        level: float = 0.9,
        *,
        times: Any = None,
        covariates: Any = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """See `Model.average`."""
        asked, roles = Statistics.checked(level), self._data.roles
        if freq is not None and roles.time is None:
            raise ValueError("The model's data have no times. Leave `freq` out.")
        found = read_regions(regions, roles, self.sites, crs)
        query = self._ask(found.places, times, covariates=covariates, crs=crs)
        if query.paired:
            raise ValueError("A region's places share their times. Pass those as `times=`.")
        found, periods = normalised(found, query.wanted), Periods.of(query.times, freq)
        used = np.zeros(len(query.places), bool)
        used[np.concatenate([rows for rows, _ in found.members])] = True
        chunks = self._chunks(query.predict, (query.rows, used), asked)
        blank = self._blank(asked, query.rows, len(found.labels))
        means = regional_means(found, chunks, blank, len(used))

        errors = ErrorStructure(query, self._padded_covariance, self._error_series(query.times))
        sd = np.full((len(periods.rows), *means.shape[2:]), np.nan)
        for k, (rows, weights) in enumerate(counted(found.members, "regions", len(found.labels))):
            if len(rows):
                sd[:, k] = errors.of_means(rows, weights, found.continuous, periods, means[1, :, k])
        result = with_errors(periods.mean(means), sd, asked.level, self._limits())
        frame = xr.DataArray(
            np.zeros(len(found.labels), bool),
            {"region": found.labels.to_flat_index().rename("region")},
            "region",
        )
        places = Places(np.empty((len(frame), 0)), frame, True, roles.coords)
        labelled = self._label(result.astype(self._dtype), periods.labels, places, asked)
        if freq is not None:
            labelled.coords["steps"] = "time", [len(rows) for rows in periods.rows]
        return labelled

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
        room = (
            MOST_POINTS
            if over is None
            else max(MOST_POINTS // 2, MOST_POINTS - min(map(len, each)))
        )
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

    def _error_covariance(self, inputs: Inputs, around: int) -> tuple[np.ndarray, np.ndarray]:
        """By variable and band, without the nugget and then the nugget.

        A model that kriges from neighbours uses so many `around` the points.
        """
        raise NotImplementedError

    def _error_series(self, times: pd.Index) -> Series | None:
        """See `ErrorStructure`."""
        return None

    def _limits(self) -> np.ndarray:
        """The least and the greatest value of each variable."""
        raise NotImplementedError

    def _padded_covariance(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        count = len(inputs)
        size = min(size for size in _SIZES if size >= count)
        with self._scope():
            padded = np.pad(inputs, ((0, size - count), (0, 0)), "edge")
            covariance, nugget = self._error_covariance(padded, min(size + _MARGIN, MOST_POINTS))
        if not np.isfinite(covariance).all():
            raise ValueError(
                'The covariance of errors is not finite. Fit with dtype="float64", and give any '
                "covariance of your own a nugget."
            )
        return covariance[..., :count, :count].astype(float, copy=False), nugget[..., :count]


def _inputs(query: Query, rows: Rows) -> Inputs:
    assert query.inputs is not None
    return query.inputs(0 * rows, rows)
