"""A fitted model that takes and gives labelled data."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Bool, Float
from scipy.spatial import KDTree

from ..core import FitWarning, Prediction, at_places, check_count, check_level, counted
from ._align import align
from ._covariates import Field, Query, compact, stack
from ._label import label
from ._methods import METHODS
from ._places import Places, read_places
from ._read import Panel, read_panel

_STATISTICS = ("estimate", "std_error", "lower", "upper")
_CHUNK_VALUES = 2**21

Statistics = tuple[Float[Array, "time place *variable"], ...]
Result = Float[np.ndarray, "4 time place variable"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Model:
    """A fitted model, as returned by `jaxkrig.fit`.

    Results are Datasets with `estimate`, `std_error`, `lower` and `upper`, over `time` and then
    `site` or a grid's own dimensions. The error and the interval are those of a new observation.

    Attributes:
        method: The name of the family.
        estimator: The family's own module. It holds the sites that have data, at their
            coordinates less `origin`.
        origin: The centre of Euclidean coordinates; zero for longitude and latitude.
    """

    method: str
    estimator: Any
    origin: Float[np.ndarray, " dim"]
    _panel: Panel
    _covariates: Sequence[Field]
    _fitted: Bool[np.ndarray, " place"]
    _start: int  # the position of the first time fitted
    _dtype: str

    def predict(self, places: Any, level: float = 0.9, *, covariates: Any = None) -> xr.Dataset:
        """Estimates at `places`, for every time of the model's data.

        Args:
            places: A table or an xarray object with the coordinates. A Dataset with one axis
                for each coordinate is a grid.
            level: The probability that the interval holds a new observation.
            covariates: A table or Dataset with the covariates that `places` does not hold.
        """
        targets, source = self._targets(places)
        z = self._gather(self._positions, targets, source, covariates)
        result = self._in_chunks(
            self.estimator.predict, targets.points, z, len(self._positions), level, "predict"
        )
        return self._label(result, self._panel.times, targets, level)

    def forecast(
        self,
        steps: int,
        places: Any = None,
        level: float = 0.9,
        *,
        covariates: Any = None,
        **options: Any,
    ) -> xr.Dataset:
        """Estimates for the next `steps` times, at the model's own places or at `places`.

        `covariates` holds the future values of those that vary in time. `options` go to the
        family's own `forecast`.
        """
        positions = self._positions[-1] + 1 + np.arange(check_count(steps, "steps", 1))
        targets, source = (self._panel.places, None) if places is None else self._targets(places)
        z = self._gather(positions, targets, source, covariates)

        def forecast(points: Any = None, **given: Any) -> Prediction:
            return self.estimator.forecast(steps, points, **given, **options)

        if places is None:
            own = self._statistics(
                lambda: forecast(covariates=at_places(z, self._fitted)), level, "forecast"
            )
            result = self._with_unfitted(own, forecast, z, level, "forecast")
        else:
            result = self._in_chunks(forecast, targets.points, z, steps, level, "forecast")
        return self._label(result, self._panel.clock.labels(positions), targets, level)

    def fill(self, level: float = 0.9) -> xr.Dataset:
        """The model's data with their gaps estimated. Observed values are kept, with no error.

        A station without data is predicted from the others. A grid cell without data is taken
        for a mask, such as land, and stays NaN here and in `forecast`; `predict` reaches it.
        """
        panel = self._panel
        own = self._statistics(self.estimator.fill, level, "fill")
        result = self._with_unfitted(
            own, self.estimator.predict, stack(self._covariates), level, "predict"
        )
        seen = ~np.isnan(panel.values)
        result[:, seen] = np.array([[1], [0], [1], [1]]) * panel.values[seen]
        return self._label(result, panel.times, panel.places, level)

    def sample(
        self, places: Any, count: int, *, seed: int = 0, covariates: Any = None
    ) -> xr.DataArray:
        """Conditional simulations of new observations, over `sample`, `time` and the places.

        Unlike the intervals of `predict` they are joint, so they give the uncertainty of a
        regional mean or an annual total. The arguments are those of `predict`.
        """
        if not hasattr(self.estimator, "sample"):
            raise ValueError(f'A {self.method} model cannot simulate. Fit with method="hybrid".')
        targets, source = self._targets(places)
        z = self._gather(self._positions, targets, source, covariates)
        with self._precision():
            key = jax.random.key(check_count(seed, "seed", 0))
            draws = self.estimator.sample(self._local(targets.points), count, key=key, covariates=z)
        return label(np.asarray(draws), "sample", self._panel, self._panel.times, targets)

    def condition(self, new_data: Any) -> "Model":
        """The same learned structure on other times at the same places, without a refit.

        Places may come in any order, and some may be absent.
        """
        old = self._panel
        panel = align(
            read_panel(new_data, old.roles, old.clock), old, self._fitted, self._covariates
        )
        return self._conditioned(panel)

    def _conditioned(self, panel: Panel) -> "Model":
        fields = compact(panel)
        with self._precision():
            y, z = (
                panel.values[:, self._fitted].astype(self._dtype),
                at_places(stack(fields), self._fitted),
            )
            estimator = METHODS[self.method].condition(
                self.estimator, y, z, panel.start - self._start
            )
        return dataclasses.replace(self, estimator=estimator, _panel=panel, _covariates=fields)

    def __repr__(self) -> str:
        panel = self._panel
        missing = np.isnan(panel.values[:, self._fitted]).mean()
        first, last = (str(panel.times[i]).removesuffix(" 00:00:00") for i in (0, -1))
        with self._precision():
            learned = METHODS[self.method].summary(
                self.estimator, " km" * (panel.roles.metric == "great_circle")
            )
        return "\n  ".join(
            [
                f"jaxkrig {self.method} model of {', '.join(map(str, panel.roles.values))}",
                f"{len(panel.times)} times from {first} to {last}, {self._fitted.sum()} sites "
                f"with data, {missing:.1%} missing",
                *learned,
            ]
        )

    @property
    def _positions(self) -> np.ndarray:
        return self._panel.start + np.arange(len(self._panel.times))

    def _precision(self) -> Any:
        return jax.enable_x64(self._dtype == "float64")

    def _local(self, points: Float[np.ndarray, "place dim"]) -> Float[np.ndarray, "place dim"]:
        return (points - self.origin).astype(self._dtype)

    def _targets(self, places: Any) -> tuple[Places, Any]:
        metric = self._panel.roles.metric
        targets, source = read_places(
            places, self._panel.roles, one_per_site=() in self._panel.shared_axes
        )
        sites, points = (
            self._panel.places.positions(metric)[self._fitted],
            targets.positions(metric),
        )
        gap = np.asarray(KDTree(sites).query(points)[0])
        if (gap > np.linalg.norm(np.ptp(sites, axis=0))).any():
            warnings.warn(
                f"The estimate for {targets.describe(int(np.argmax(gap)))} says little: it is "
                "farther from the data than they are wide. Check the coordinates' units and order.",
                FitWarning,
                stacklevel=3,
            )
        return targets, source

    def _gather(self, positions: np.ndarray, targets: Places, *sources: Any) -> np.ndarray | None:
        return stack(Query(self._panel, positions, targets).gather(self._covariates, sources[::-1]))

    def _statistics(self, compute: Callable[[], Prediction], level: float, task: str) -> Statistics:
        """Start a computation, whose arrays may still be on their way when this returns."""
        check_level(level)
        with self._precision():
            prediction = compute()
            bounds = METHODS[self.method].interval(self.estimator, prediction, float(level), task)
            return prediction.mean, prediction.variance**0.5, *bounds

    def _in_chunks(
        self,
        call: Callable[..., Prediction],
        points: np.ndarray,
        z: np.ndarray | None,
        times: int,
        level: float,
        task: str,
    ) -> Result:
        """Apply `call` to the points in chunks of one size, which compile once."""
        count, variables = len(points), len(self._panel.roles.values)
        result = np.empty((4, times, count, variables), self._dtype)
        chunks = -(-count * times * variables // _CHUNK_VALUES)
        size = -(-count // max(chunks, 1))

        def compute(chunk: int) -> Statistics:
            index = np.minimum(chunk * size + np.arange(size), count - 1)
            own = functools.partial(
                call, self._local(points[index]), covariates=at_places(z, index)
            )
            return self._statistics(own, level, task)

        ahead = [compute(0)] if chunks else []
        for chunk in counted(range(chunks), task, chunks):
            if chunk + 1 < chunks:  # it runs while this one is copied out
                ahead.append(compute(chunk + 1))
            parts = ahead.pop(0)
            for whole, part in zip(
                result[:, :, chunk * size : (chunk + 1) * size], parts, strict=True
            ):
                whole[:] = np.atleast_3d(np.asarray(part))[:, : whole.shape[1]]
        return result

    def _with_unfitted(
        self,
        own: Statistics,
        call: Callable[..., Prediction],
        z: np.ndarray | None,
        level: float,
        task: str,
    ) -> Result:
        """Results at the fitted places, joined by those of `call` at stations without data."""
        places, rest = self._panel.places, ~self._fitted
        times = len(own[0])
        result = np.full(
            (4, times, len(places), len(self._panel.roles.values)), np.nan, self._dtype
        )
        result[:, :, self._fitted] = [np.atleast_3d(np.asarray(part)) for part in own]
        if not places.is_grid:
            result[:, :, rest] = self._in_chunks(
                call, places.points[rest], at_places(z, rest), times, level, task
            )
        return result

    def _label(self, result: Result, times: pd.Index, places: Places, level: float) -> xr.Dataset:
        array = label(result, "statistic", self._panel, times, places)
        arrays = dict(zip(_STATISTICS, array, strict=True))
        return xr.Dataset(arrays, attrs={"method": self.method, "level": float(level)})
