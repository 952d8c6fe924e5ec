"""The kernel method: readings whose places change from step to step."""

# Each method names the options that it takes, where the base class accepts any.
# pyright: reportIncompatibleMethodOverride=false

import dataclasses
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Bool, Float, Int

from ... import kernel
from ...core import Prediction, check_count
from ...core.runtime import check_memory, compiled, map_blocks
from ..inference import span
from ..parse import Clock
from ..read import (
    Form,
    Places,
    Points,
    Readings,
    Targets,
    located,
    read_targets,
    read_targets_at,
    regular_steps,
    warn_of_stray_times,
)
from ..results import Statistics, place_labels, writable
from ._base import Model, Settings, centre, check_options
from ._covariates import gather
from ._query import Predictor, Query, Rows, select_rows

Estimator = kernel.KernelModel | kernel.OptimalModel
E = TypeVar("E", bound=Estimator)

_BYTES_A_COORDINATE = 80  # of each reading, over the copies that a fit makes


class _StepArrays(NamedTuple):
    """Readings as the padded arrays that `jaxkrig.kernel` takes: a row for each time step.

    Each reading fills one slot of its row, and unused slots are NaN in `y`.
    """

    y: Float[np.ndarray, "step slot"]
    locations: Float[np.ndarray, "step slot dim"]
    slots: Int[np.ndarray, "2 reading"]  # each reading's step and slot

    @classmethod
    def of(cls, data: Readings, clock: Clock, origin: np.ndarray, dtype: str, seed: int) -> Self:
        """Lay readings out by step, with coordinates taken from `origin` and then covariates."""
        steps, labels, _ = regular_steps(data.times, clock, data.roles.time)
        step = steps[data.time]
        # Slots are random, since the estimator pairs readings by slot and pairs must not be close.
        order = np.random.default_rng(seed).permutation(len(step))
        slot = pd.Series(step[order]).groupby(step[order]).cumcount().to_numpy()[np.argsort(order)]
        points = np.c_[data.places.points[data.place] - origin, data.covariates]
        shape = len(labels), max(slot.max() + 1, 2), points.shape[1]
        size = _BYTES_A_COORDINATE * np.prod(shape, dtype=float)
        what = f"{shape[0]:,} steps of up to {shape[1]:,} readings"
        check_memory(size, what, "Thin the largest steps")
        y, locations = np.full(shape[:2], np.nan, dtype), np.zeros(shape, dtype)
        y[step, slot], locations[step, slot] = data.values[0], points
        return cls(y, locations, np.array([step, slot]))

    def at(self, steps: Int[np.ndarray, " step"]) -> tuple[np.ndarray, np.ndarray]:
        """The values and locations at some steps. Steps before the first have only NaN."""
        rows = np.maximum(steps, 0)
        return np.where(steps[:, None] < 0, np.nan, self.y[rows]), self.locations[rows]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class AbstractKernel(Model[E, Readings]):
    """A kernel model of labelled data. Covariates act as further coordinates of a place."""

    method = "kernel"
    _form = Form("one", panel=False, moving=True)
    _entries = 0  # of working memory for each target; 0 means one for each reading of a step

    _seed: int

    def forecast(
        self,
        steps: int,
        places: Any = None,
        level: float = 0.9,
        *,
        covariates: Any = None,
        crs: Any = None,
        quantiles: Any = (),
        above: Any = (),
    ) -> xr.Dataset:
        """See `Model.forecast`. By default the places are those of the last step."""
        asked = Statistics.checked(level, quantiles, above)
        data, ahead = self._data, 1 + np.arange(check_count(steps, "steps", 1))
        _, labels, start = regular_steps(data.times, self._clock, data.roles.time)
        if places is None:
            targets, points = self._latest()
        else:
            found = read_targets(places, data.roles, None, covariates, crs)
            targets, points = found.places, self._points(found)
        last, lags = len(labels) - 1, [self._lag(int(step)) for step in ahead]
        if lags[-1] < steps:
            raise ValueError(f"This model predicts at lag {lags[-1]}. Fit with lag={steps}.")
        each = (self._predictor(points, last + ahead[[n]], lag) for n, lag in enumerate(lags))
        parts = [self._in_chunks(predict, (1, located(points)), asked) for predict in each]
        future = self._clock.labels(start + last + ahead)
        return self._label(np.concatenate(parts, axis=1), future, targets, asked)

    def _ask(self, places: Any, times: Any, *, covariates: Any = None, crs: Any = None) -> Query:
        data = self._data
        targets, times, paired = read_targets_at(places, times, data.roles, None, covariates, crs)
        _, labels, start = regular_steps(data.times, self._clock, data.roles.time)
        steps, points = select_rows(times, self._clock, labels, start), self._points(targets)
        predict = self._predictor(points, steps, self._lag(0), paired)
        return Query(targets.places, labels[steps], paired, located(points), predict)

    @classmethod
    def _estimate(cls, data: Readings, settings: Settings) -> "AbstractKernel":
        options, (seed, dtype) = dict(settings.options), settings[:2]
        optimal = options.pop("optimal", False)
        model_type, fit = (
            (OptimalKernel, kernel.fit_optimal) if optimal else (LinearKernel, kernel.fit)
        )
        check_options(options, fit, switch="optimal")
        if options.get("structure") == "varying_coefficient":
            options.setdefault("space_dims", len(data.roles.coords))
        clock, origin = Clock.infer(data.times, data.roles.time), centre(data, data.place)
        warn_of_stray_times(data, regular_steps(data.times, clock, data.roles.time)[0], True)
        y, locations, _ = _StepArrays.of(data, clock, origin, dtype, seed)
        estimator = fit(y, locations, metric=data.roles.metric, **options)
        return cast(type[AbstractKernel], model_type)(estimator, origin, dtype, data, clock, seed)

    def _lag(self, ahead: int) -> int:
        """The lag, in steps, between the readings used and a target that is `ahead` steps on."""
        return ahead

    def _conditioned(self, data: Readings) -> Self:
        regular_steps(data.times, self._clock, data.roles.time)
        return dataclasses.replace(self, _data=data)

    def _at_readings(
        self, data: Readings, wanted: Bool[np.ndarray, " reading"], level: float, ahead: int = 0
    ) -> Float[np.ndarray, "4 wanted"]:
        """The four statistics of the `wanted` readings, for cross-validation.

        They are predicted from the fitted readings or, if `ahead` is positive, from all of `data`
        that many steps earlier.
        """
        seen, (_, targets, slots) = self._steps(data if ahead else self._data), self._steps(data)
        lag = ahead or self._lag(0)
        given = *seen.at(np.arange(len(targets)) - lag), targets, lag, self._entries
        result = self._statistics(lambda: _each_step(self.estimator, *given), Statistics(level))
        return result[:, *slots[:, wanted], 0]

    def _described(self, predictor: str) -> list[str]:
        """The lines of the summary, with one that describes the `predictor`."""
        data = self._data
        widths = ", ".join(f"{width:.3g}" for width in np.asarray(self.estimator.bandwidth))
        readings = f"{len(data.time)} readings at {len(data.times)} times {span(data.times)}"
        return [readings, predictor, f"bandwidths {widths}"]

    def _steps(self, data: Readings) -> _StepArrays:
        return _StepArrays.of(data, self._clock, self.origin, self._dtype, self._seed)

    def _latest(self) -> tuple[Places, Points]:
        """The places read at the last step, and their coordinates with their covariates."""
        data, named = self._data, self._data.places.named
        rows = np.flatnonzero(data.time == data.time.max())
        rows = rows[np.argsort(data.place[rows], kind="stable")]
        coords = data.places.points[data.place[rows]]
        ids = data.places.ids[data.place[rows]] if named else np.arange(len(coords))
        points = np.c_[self._local(coords), data.covariates[rows]].astype(self._dtype)
        return Places.listed(coords, data.roles.coords, ids, named), points

    def _points(self, targets: Targets) -> Points:
        """The coordinates of the places asked for, followed by their covariates."""
        self._warn_if_far(targets.places)
        columns = list(self._local(targets.places.points).T)
        if (z := gather(targets, self._data.roles, self._clock, None)) is not None:
            columns += list(z[0].T)
        return np.stack(np.broadcast_arrays(*columns), 1).astype(self._dtype)

    def _predictor(self, points: Points, steps: Rows, lag: int, paired: bool = False) -> Predictor:
        """A function that predicts some of `points` at `steps`, from the readings `lag` earlier."""
        arrays, rest = self._steps(self._data), (lag, self._entries)

        def pairwise(index: Rows) -> Prediction:
            given = *arrays[:2], points[index, None], *rest, steps[index] - lag
            return jax.tree.map(lambda x: np.asarray(x).T, _each_step(self.estimator, *given))

        if paired:
            return pairwise
        seen = arrays.at(steps - lag)
        return lambda index: _each_step(self.estimator, *seen, points[None, index], *rest)


class LinearKernel(AbstractKernel[kernel.KernelModel]):
    """The linear predictor, which serves any lag."""

    def covariance(
        self,
        places: Any,
        at: Any,
        lag: int = 0,
        level: float = 0.9,
        *,
        block: int | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """The covariance of `places` with one place `lag` steps earlier, and its pointwise band.

        Args:
            places: As for `predict`, with any covariates.
            at: The one place, in the same form.
            lag: The lag in steps, which may be negative.
            level: The probability that an interval holds the covariance.
            block: As for `KernelModel.covariance_band`.
            crs: As for `predict`.

        Returns:
            `covariance` over the places, with its `_std_error`, `_lower` and `_upper`.
        """
        targets, anchor = (read_targets(x, self._data.roles, None, None, crs) for x in (places, at))
        if len(anchor.places) != 1:
            raise ValueError(f"`at` has {len(anchor.places)} places. Pass one.")
        u, v, frame = self._points(targets), self._points(anchor), targets.places.frame
        values, wanted = np.full((4, len(u)), np.nan, self._dtype), located(u)
        with self._scope():
            band = self.estimator.covariance_band(u[wanted], v, lag, level, block=block)
            values[:, wanted] = np.asarray(band)[..., 0]
        coords, mapping = place_labels(self._data, targets.places)
        names = ("covariance" + part for part in ("", "_std_error", "_lower", "_upper"))
        maps = ((frame.dims, x.reshape(frame.shape), mapping) for x in values)
        return writable(xr.Dataset(dict(zip(names, maps, strict=True)), coords, {"level": level}))

    def _summary(self) -> list[str]:
        noise = float(self.estimator.noise_variance) ** 0.5
        return self._described(f"linear predictor; the noise is about {noise:.3g}")


class OptimalKernel(AbstractKernel[kernel.OptimalModel]):
    """The optimal predictor, which serves the one lag that it was fitted for."""

    _entries = 2**14

    def _lag(self, ahead: int) -> int:
        return self.estimator.lag

    def _summary(self) -> list[str]:
        count, lag = self.estimator.neighbours, self.estimator.lag
        return self._described(f"optimal predictor from {count} neighbours at lag {lag}")


@compiled
def _each_step(
    model: Estimator,
    y: Float[Array | np.ndarray, "step slot"],
    locations: Float[Array | np.ndarray, "step slot dim"],
    targets: Float[Array | np.ndarray, "#row place dim"],
    lag: int,
    entries: int,
    steps: Int[Array | np.ndarray, " row"] | None = None,
) -> Prediction:
    """Predict each row of `targets` from one step's readings: each step in turn, or `steps`.

    A negative step has no readings. `entries` sizes the blocks, as `AbstractKernel._entries` does.
    """

    def one(row: Array) -> Prediction:
        places = targets[0] if len(targets) == 1 else targets[row]
        step = row if steps is None else steps[row]
        return model.predict(jnp.where(step < 0, jnp.nan, y[step]), locations[step], places, lag)

    entries = 8 * (entries or y.shape[1]) * (targets.shape[1] + y.shape[1])
    rows = jnp.arange(len(y if steps is None else steps))
    return map_blocks(jax.vmap(one), rows, entries_per_row=entries)
