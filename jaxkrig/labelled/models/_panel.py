"""Models of series at fixed places."""

# Each method names the options that it takes, where the base class accepts any.
# pyright: reportIncompatibleMethodOverride=false

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import jax
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from ...core import Prediction, check_count, naming_places, warn
from ...core.stats import at_places
from ..inference import span
from ..read import Panel, Places, Points, Targets, read_targets, read_targets_at
from ..results import Result, Statistics
from ._align import align
from ._base import Model, Settings, centre
from ._covariates import CovariateField, Stacked, compact, gather_for, stack, unmasked
from ._query import Inputs, Predictor, Query, Rows, diagonal, select_rows

if TYPE_CHECKING:
    from ...hybrid import HybridModel, JointModel
    from ...latent import LatentModel
    from ...multivariate import MultivariateModel

E = TypeVar("E", bound="HybridModel | JointModel | LatentModel | MultivariateModel")
Call = Callable[..., Any]
Values = Float[np.ndarray, "time site *variable"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PanelModel(Model[E, Panel]):
    """A model whose family has `predict`, `forecast`, `fill` and `condition`."""

    _most_opened: ClassVar[int] = 0

    _covariates: Sequence[CovariateField]
    _fitted: Bool[np.ndarray, " place"]
    _start: int  # the position of the first time fitted
    _opened: Sequence[int] = ()  # the places that have joined since, in the estimator's order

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
        **options: Any,
    ) -> xr.Dataset:
        """See `Model.forecast`."""
        panel, steps = self._data, check_count(steps, "steps", 1)
        asked = Statistics.checked(level, quantiles, above)
        if places is None:
            targets = read_targets(panel.places, panel.roles, self._clock, covariates, crs)
        else:
            targets = self._targets(places, covariates, crs)
        self._blank(asked, steps, len(targets.places))
        positions = panel.positions[-1] + 1 + np.arange(steps)
        z = gather_for(panel, self._covariates, positions[:, None], targets)
        if places is None:
            result = self._forecast_here(steps, z, asked, **options)
        else:
            call = functools.partial(self.estimator.forecast, steps, **options)
            predict = self._predictor(call, targets.places.points, z)
            result = self._in_chunks(
                predict, (steps, unmasked(targets.places, z)), asked, "forecast"
            )
        return self._label(result, self._clock.labels(positions), targets.places, asked)

    def fill(self, level: float = 0.9, *, quantiles: Any = (), above: Any = ()) -> xr.Dataset:
        """See `Model.fill`."""
        asked = Statistics.checked(level, quantiles, above)
        return self._label(self._filled(asked), self._data.times, self._data.places, asked)

    def _ask(
        self,
        places: Any,
        times: Any,
        *,
        covariates: Any = None,
        crs: Any = None,
        future: bool = False,
    ) -> Query:
        panel, given = self._data, (self._clock, covariates, crs, () in self._data.shared_axes)
        targets, times, paired = read_targets_at(places, times, panel.roles, *given)
        self._warn_if_far(targets.places, self._held)
        rows = select_rows(times, self._clock, panel.times, panel.start, future)
        points = targets.places.points
        steps = panel.start + (rows[None] if paired else rows[:, None])
        z = gather_for(panel, self._covariates, steps, targets)

        some = None if times is None else rows

        def predict(index: Rows) -> Prediction:
            call = functools.partial(self.estimator.predict, times=rows[index] if paired else some)
            return self._predictor(call, points, z)(index)

        def sample(index: Rows, **options: Any) -> Any:
            distinct, back = np.unique(rows[index], return_inverse=True) if paired else (some, 0)
            call = functools.partial(self.estimator.sample, times=distinct, **options)  # pyright: ignore[reportAttributeAccessIssue]
            draws = np.asarray(self._predictor(call, points, z)(index))
            return draws[:, back, np.arange(len(index))] if paired else draws

        def inputs(_: Rows, index: Rows) -> Inputs:
            if z is None:
                return points[index]
            return np.c_[points[index], np.broadcast_to(z[0], (len(points), z.shape[2]))[index]]

        each, wanted = diagonal(predict) if paired else predict, unmasked(targets.places, z)
        later = np.arange(len(panel.times), rows.max() + 1)
        labels = (
            panel.times.append(self._clock.labels(panel.start + later))
            if len(later)
            else panel.times
        )
        labels = labels if times is None else labels[rows]
        return Query(targets.places, labels, paired, wanted, each, targets.chunks, inputs, sample)

    @property
    def _held(self) -> Rows:
        """The place of each of the estimator's sites."""
        return np.append(np.flatnonzero(self._fitted), self._opened).astype(int)

    @classmethod
    def _fitter(cls, panel: Panel, options: Mapping[str, Any]) -> Callable[..., E]:
        """The family's `fit`, with the user's `options` and this method's defaults."""
        raise NotImplementedError

    @classmethod
    def _estimate(cls, data: Panel, settings: Settings) -> Self:
        fit, dtype = cls._fitter(data, settings.options), settings.dtype
        fitted, fields = data.has_data | settings.keep_empty, compact(data)
        origin = centre(data, fitted)
        held = np.flatnonzero(fitted)
        with _naming(data, held):
            estimator = fit(
                cls._values(data.values, held, dtype),
                (data.places.points[fitted] - origin).astype(dtype),
                key=jax.random.key(settings.seed),
                covariates=at_places(stack(fields, data.roles), fitted),
                metric=data.roles.metric,
                **cls._measurement_errors(data, held, dtype),
            )
        return cls(estimator, origin, dtype, data, data.clock, fields, fitted, data.start)

    @classmethod
    def _values(cls, values: np.ndarray, held: Rows, dtype: str) -> Values:
        """The values at some places, with a last axis if the family has one."""
        whole = np.array_equal(held, np.arange(values.shape[1]))
        y = (values if whole else values[:, held]).astype(dtype, copy=False)
        return y if cls._form.variables == "all" or y.shape[2] > 1 else y[..., 0]

    @classmethod
    def _measurement_errors(cls, data: Panel, held: Rows, dtype: str) -> dict[str, Any]:
        """The estimator's argument for the measurement errors at some places, if there are any."""
        if data.errors is None:
            return {}
        errors = np.broadcast_to(data.errors, data.values.shape)
        return {"measurement_error": cls._values(errors, held, dtype)}

    def _conditioned(self, data: Panel, **options: Any) -> Self:
        if data.places is not self._data.places:
            data = align(data, self._data, self._covariates, self._most_opened > 0)
        fitted = np.pad(self._fitted, (0, len(data.places) - len(self._fitted)))
        if len(new := self._newcomers(data)):
            options["new_sites"] = self._local(data.places.points[new])
        held, fields = np.append(self._held, new), compact(data)
        y, z = self._values(data.values, held, self._dtype), stack(fields, data.roles)
        options |= self._measurement_errors(data, held, self._dtype)
        with _naming(data, held):
            estimator = self.estimator.condition(y, covariates=at_places(z, held), **options)
        changes = {
            "_fitted": fitted,
            "_opened": (*self._opened, *new.tolist()),
            "_covariates": fields,
        }
        return dataclasses.replace(self, estimator=estimator, _data=data, **changes)

    def _newcomers(self, data: Panel) -> Rows:
        """The places that have data for the first time. If there are too many, the fullest."""
        new = np.setdiff1d(np.flatnonzero(data.has_data), self._held)
        new = new[np.argsort(np.isnan(data.values[:, new]).sum(axis=(0, 2)), kind="stable")]
        new, unused = np.split(new, [self._most_opened - len(self._opened)])
        if len(unused):
            warn(
                f"The model learned nothing about {data.places.describe(int(unused[0]))}, so "
                "its new values do not inform the estimates. Fit again to use them."
            )
        if len(new):
            self._warn_if_far(
                Places.listed(data.places.points[new], data.roles.coords, new, False), self._held
            )
        return np.sort(new)

    def _summary(self) -> list[str]:
        times, missing = self._data.times, np.isnan(self._data.values[:, self._held]).mean()
        opened = f" ({len(self._opened)} opened since the fit)" * bool(self._opened)
        sites = f"{len(self._held)} sites with data{opened}"
        return [f"{len(times)} times {span(times)}, {sites}, {missing:.1%} missing"]

    def _targets(self, places: Any, covariates: Any, crs: Any) -> Targets:
        long = () in self._data.shared_axes
        targets = read_targets(places, self._data.roles, self._clock, covariates, crs, long)
        self._warn_if_far(targets.places, self._held)
        return targets

    def _filled(self, asked: Statistics) -> Result:
        at_sites = self._statistics(self.estimator.fill, asked)
        z = stack(self._covariates, self._data.roles)
        result = self._with_unfitted(at_sites, self.estimator.predict, z, asked, "predict")
        return asked.keep_observed(result, self._data.values)

    def _forecast_here(self, steps: int, z: Stacked, asked: Statistics, **options: Any) -> Result:
        call = functools.partial(self.estimator.forecast, steps, **options)
        held = at_places(z, self._held)
        at_sites = self._statistics(lambda: call(None, covariates=held), asked)
        return self._with_unfitted(at_sites, call, z, asked, "forecast")

    def _predictor(self, call: Call, points: Points, z: Stacked) -> Predictor:
        return lambda index: call(self._local(points[index]), covariates=at_places(z, index))

    def _with_unfitted(
        self, at_sites: Result, call: Call, z: Stacked, asked: Statistics, task: str
    ) -> Result:
        """Results at the estimator's sites, joined by those of `call` at the other stations."""
        places, rest = self._data.places, ~self._fitted
        if not rest.any():
            return at_sites
        rest[self._held] = False
        predict = self._predictor(call, places.points, z)
        result = self._in_chunks(
            predict, (at_sites.shape[1], rest & (not places.is_grid)), asked, task
        )
        result[:, :, self._held] = at_sites
        return result


def _naming(data: Panel, held: Rows) -> AbstractContextManager[None]:
    """A scope in which messages name the estimator's sites, which lie at the places `held`."""
    return naming_places(lambda site: data.places.describe(int(held[site])))
