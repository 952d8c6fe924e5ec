"""What a fitted model holds, and the way from its estimator's predictions to labelled results."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import ArrayLike, Bool, Float

from ...core import Prediction, warn
from ...core.runtime import counted, repeated_for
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
from ._query import Predictor, Rows, chunk_size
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
        places = np.flatnonzero(shape[1])
        size = chunk_size(padded or len(places), shape[0] * len(self._data.roles.values))
        starts = range(0, len(places), size)
        for start in starts if padded else counted(starts, task, len(starts)):
            some = places[start : start + size]
            index = np.pad(some, (0, size - len(some)), "edge")
            with repeated_for(shape[0] * len(places)):
                parts = self._each_statistic(functools.partial(predict, index), asked)
            yield some, [part[:, : len(some)] for part in parts]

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

    def _label(
        self,
        result: Result,
        times: pd.Index,
        places: Places,
        asked: Statistics,
        paired: bool = False,
    ) -> xr.Dataset:
        return label_statistics(result, self._data, times, places, self.method, asked, paired)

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
