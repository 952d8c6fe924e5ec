"""What a fitted model holds, and the way from its estimator's predictions to labelled results."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import ArrayLike, Bool, Float

from ...core import Prediction, warn
from ...core.geometry import EARTH_RADIUS
from ...core.runtime import check_memory, counted, repeated_for
from ...observation import Estimates
from ..inference import label_trend, years_per_step
from ..parse import Clock
from ..read import LabelledData, Places, Points, search_tree
from ..results import (
    Result,
    Statistics,
    label_statistics,
    normal_bounds,
    normal_crps,
    normal_exceedance,
    normal_quantile,
)
from ._query import Predictor, Query, Rows, chunk_size
from ._scope import array_scope

E = TypeVar("E")
D = TypeVar("D", bound=LabelledData)
Shape = tuple[int, Bool[np.ndarray, " place"]]  # how many times, and which places are wanted


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fitted(Generic[E, D]):
    """An estimator with its data. Its distribution is normal, unless a method has its own."""

    method: ClassVar[str]

    estimator: E
    origin: Float[np.ndarray, " dim"]
    _dtype: str
    _data: D
    _clock: Clock

    def _uncertainty(self, prediction: Prediction, asked: Statistics) -> list[ArrayLike]:
        """The interval's ends, the quantiles and the chances of exceedance that are asked for."""
        mean, sd = np.asarray(prediction.mean), np.sqrt(np.asarray(prediction.variance))
        quantiles = (normal_quantile(mean, sd, share) for share in asked.quantiles)
        chances = (normal_exceedance(mean, sd, x) for x in asked.thresholds)
        return [*normal_bounds(mean, sd, asked.level), *quantiles, *chances]

    def _crps(self, result: Result, truth: np.ndarray, task: str, horizon: int = 1) -> np.ndarray:
        return normal_crps(result[0] - truth, result[1])

    def _scope(self) -> AbstractContextManager[None]:
        return array_scope(self._dtype, self._data.roles)

    def _title(self) -> str:
        return f"jaxkrig {self.method} model of {', '.join(map(str, self._data.roles.values))}"

    def _cannot(self, action: str, other: str = "hybrid") -> ValueError:
        return ValueError(f'A {self.method} model cannot {action}. Fit with method="{other}".')

    def _local(self, points: Points) -> Points:
        return (points - self.origin).astype(self._dtype)

    def _length(self, x: ArrayLike) -> str:
        """Lengths for the summary."""
        lengths = ", ".join(f"{length:.3g}" for length in np.asarray(x).flat)
        return lengths + " km" * self._data.roles.on_earth

    def _blank(self, asked: Statistics, times: int, places: int, lazy: bool = False) -> Result:
        return asked.blank(times, places, len(self._data.roles.values), self._dtype, lazy)

    def _statistics(self, predict: Callable[[], Prediction], asked: Statistics) -> Result:
        """Call the array layer, and bring its prediction's statistics to the host."""
        return np.stack(self._each_statistic(predict, asked))

    def _each_statistic(
        self, predict: Callable[[], Prediction], asked: Statistics
    ) -> list[np.ndarray]:
        with self._scope():
            prediction = predict()
            rest = self._uncertainty(prediction, asked)
        parts = (prediction.mean, np.sqrt(np.asarray(prediction.variance)), *rest)
        return [np.atleast_3d(np.asarray(part)) for part in parts]

    def _chunks(
        self,
        predict: Predictor,
        shape: Shape,
        asked: Statistics,
        task: str = "predict",
        padded: int = 0,
    ) -> Iterator[tuple[Rows, list[np.ndarray]]]:
        """The statistics by chunks of places, which all have one size so that they compile once.

        That size is the one for `padded` places, if other calls have as many as that. `task` labels
        the progress bar.
        """
        entries = shape[0] * int(shape[1].sum())
        for some, index in self._chunked(shape, task, padded):
            with repeated_for(entries):
                parts = self._each_statistic(functools.partial(predict, index), asked)
            yield some, [part[:, : len(some)] for part in parts]

    def _chunked(self, shape: Shape, task: str, padded: int = 0) -> Iterator[tuple[Rows, Rows]]:
        """The wanted places of each chunk, and the same padded to the size of all chunks."""
        places = np.flatnonzero(shape[1])
        size = chunk_size(padded or len(places), shape[0] * len(self._data.roles.values))
        starts = range(0, len(places), size)
        for start in starts if padded else counted(starts, task, len(starts)):
            some = places[start : start + size]
            yield some, np.pad(some, (0, size - len(some)), "edge")

    def _in_chunks(
        self,
        predict: Predictor,
        shape: Shape,
        asked: Statistics,
        task: str = "predict",
        padded: int = 0,
    ) -> Result:
        """The statistics of all chunks together, with NaN at the places that are not wanted."""
        result = self._blank(asked, shape[0], len(shape[1]))
        result[:, :, ~shape[1]] = np.nan
        for some, parts in self._chunks(predict, shape, asked, task, padded):
            unbroken = some[-1] - some[0] < len(some)
            for whole, part in zip(result, parts, strict=True):
                whole[:, slice(some[0], some[-1] + 1) if unbroken else some] = part
        return result

    def _answer(self, query: Query, index: Rows, asked: Statistics, padded: int = 0) -> Result:
        """The statistics at some of a query's places."""
        shape = query.rows, query.wanted[index]
        return self._in_chunks(lambda some: query.predict(index[some]), shape, asked, padded=padded)

    def _label(
        self,
        result: Result,
        times: pd.Index,
        places: Places,
        asked: Statistics,
        paired: bool = False,
    ) -> xr.Dataset:
        return label_statistics(result, self._data, times, places, self.method, asked, paired)

    def _trend_map(
        self,
        slopes: Callable[[Rows], Estimates],
        places: Places,
        wanted: Bool[np.ndarray, " place"],
        times: pd.Index,
        asked: Statistics,
    ) -> xr.Dataset:
        """The trend over some `times`, from the `slopes` for a step of the clock at some places."""
        result = self._blank(asked, 1, len(places))
        result[:] = np.nan
        for some, index in self._chunked((len(times), wanted), "trend"):
            with self._scope():
                found = np.reshape(slopes(index), (4, len(index), -1))
            result[:, 0, some] = found[:, : len(some)] / years_per_step(self._clock)
        labelled = self._label(result, times[:1], places, asked)
        return label_trend(labelled, self._data, self._clock, times)

    def _blank_weights(self, sources: int, rows: int, places: int) -> np.ndarray:
        """NaN for each source's weight in a result, or an error if memory lacks room."""
        shape = sources, rows, places, len(self._data.roles.values)
        size = 3 * np.prod(shape, dtype=float) * np.dtype(self._dtype).itemsize
        what = f"The weights of {sources:,} sources at {places:,} places"
        check_memory(size, what, "Ask for fewer places at a time", host=True)
        return np.full(shape, np.nan, self._dtype)

    def _near(self, query: Query, distance: float | None) -> Query:
        """The query, without the places that are farther than any `distance` from all the data."""
        if distance is None:
            return query
        if isinstance(distance, bool) or not isinstance(distance, numbers.Real) or not distance > 0:
            raise ValueError(f"`max_distance` is {distance!r}. Pass one positive number.")
        data, metric, reach = self._data, self._data.roles.metric, float(distance)
        if data.roles.on_earth:  # as a chord
            reach = 2 * EARTH_RADIUS * np.sin(min(reach / (2 * EARTH_RADIUS), np.pi / 2))
        tree, near = search_tree(data.places.positions(metric)[data.has_data]), query.wanted.copy()
        near[near] = np.asarray(tree.query(query.places.positions(metric)[near])[0]) <= reach
        return query._replace(wanted=near)

    def _warn_if_far(self, targets: Places, used: np.ndarray | slice = slice(None)) -> None:
        """Warn of a target that is farther from the `used` places than they are wide."""
        metric = self._data.roles.metric
        sites, points = self._data.places.positions(metric)[used], targets.positions(metric)
        width = np.linalg.norm(np.ptp(sites, axis=0))
        # The middle site rules most targets out, which spares a search from far away for each.
        middle = sites[np.argmin(np.linalg.norm(sites - sites.mean(0), axis=1))]
        doubtful = np.flatnonzero(np.linalg.norm(points - middle, axis=1) > width)
        gap = np.asarray(search_tree(sites).query(points[doubtful])[0] if len(doubtful) else [])
        if (gap > width).any():
            warn(
                f"The estimate for {targets.describe(int(doubtful[np.argmax(gap)]))} says little: "
                "it is farther from the data than they are wide. Check the coordinates' units and "
                "order, and give both the data and the places their `crs=`."
            )
