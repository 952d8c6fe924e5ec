"""The default method."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array

from ... import hybrid
from ...core import Prediction, check_count
from ...core.stats import at_places
from ...hybrid.model._newcomers import MOST_NEWCOMERS
from ..parse import require
from ..read import Form, Panel
from ..results import Result, Statistics, label, outlier_table, quantile_crps, writable
from ._base import check_options
from ._covariates import gather_for, unmasked
from ._joint import JointErrors
from ._panel import PanelModel
from ._query import Inputs

Estimator = hybrid.HybridModel | hybrid.JointModel


class Hybrid(PanelModel[Estimator], JointErrors):  # pyright: ignore[reportIncompatibleMethodOverride]
    """The default model, of one variable or of several."""

    method = "hybrid"
    _form = Form("dataset")
    _most_opened = MOST_NEWCOMERS

    def sample(
        self, places: Any, count: int, *, seed: int = 0, covariates: Any = None, crs: Any = None
    ) -> xr.DataArray:
        """See `Model.sample`."""
        panel, targets = self._data, self._targets(places, covariates, crs)
        z = gather_for(panel, self._covariates, panel.positions[:, None], targets)
        wanted = unmasked(targets.places, z)
        with self._scope():
            key = jax.random.key(check_count(seed, "seed", 0))
            points, z = self._local(targets.places.points[wanted]), at_places(z, wanted)
            own = np.asarray(self.estimator.sample(points, count, key=key, covariates=z))
        draws = np.full((*own.shape[:2], len(wanted), *own.shape[3:]), np.nan, own.dtype)
        draws[:, :, wanted] = own
        return writable(label(draws, "sample", panel, panel.times, targets.places))

    def outliers(self) -> pd.DataFrame:
        """See `Model.outliers`."""
        with self._scope():
            found = jax.device_get(self.estimator.outliers())
        panel, place = self._data, self._held
        spikes, beyond = (np.atleast_3d(x) for x in found[:2])
        shift, gain = (np.reshape(x, spikes.shape[1:]) for x in found[2:])
        odd, variable = np.nonzero(np.reshape(found.converted, shift.shape))
        reasons = [
            f"in other units: {g:.3g} × the network's {s:+.3g}"
            for g, s in zip(gain[odd, variable], shift[odd, variable], strict=True)
        ]
        tables = [outlier_table(panel, None, place[odd], variable, np.nan, reasons)]
        for reason, where in (("far from its neighbours", spikes), ("out of bounds", beyond)):
            time, site, variable = np.nonzero(where)
            values = panel.values[time, place[site], variable]
            tables.append(outlier_table(panel, time, place[site], variable, values, reason))
        return pd.concat(tables, ignore_index=True)

    @classmethod
    def _fitter(cls, panel: Panel, options: Mapping[str, Any]) -> Callable[..., Estimator]:
        check_options(options, hybrid.fit)
        options, names = {"periods": panel.clock.seasons, **options}, panel.roles.values
        for option in ("transform", "bounds"):
            if isinstance(each := options.get(option), Mapping):
                known = {name: {} for name in names}
                named = {require(known, name, option): own for name, own in each.items()}
                options[option] = [named.get(name) for name in names]
        return functools.partial(hybrid.fit, **options)

    def _conditioned(self, data: Panel, **options: Any) -> Self:
        return super()._conditioned(data, start=data.start - self._start)

    def _bounds(self, prediction: Prediction, level: float, task: str) -> tuple[Array, Array]:
        return self.estimator.interval(prediction, level, **_as_made(prediction, task))

    def _quantile(self, prediction: Prediction, share: float, task: str) -> Array:
        return self.estimator.quantile(prediction, share, **_as_made(prediction, task))

    def _exceedance(self, prediction: Prediction, threshold: float, task: str) -> Array:
        return self.estimator.exceedance(prediction, threshold, **_as_made(prediction, task))

    @property
    def _members(self) -> Sequence[hybrid.HybridModel]:
        own = self.estimator
        return own.members if isinstance(own, hybrid.JointModel) else [own]

    def _error_covariance(self, inputs: Inputs, around: int) -> tuple[np.ndarray, np.ndarray]:
        points, z = np.hsplit(inputs, [len(self.origin)])
        each = [
            m._errors(self._local(points), z[None] if z.size else None, around)
            for m in self._members
        ]
        covariance, nugget = map(np.stack, zip(*each, strict=True))
        return covariance, nugget

    def _error_series(self, times: pd.Index) -> np.ndarray:
        with self._scope():
            series = np.stack([m._error_series() for m in self._members])
        return series[:, :, self._data.times.get_indexer(times)]

    def _limits(self) -> np.ndarray:
        return np.stack([m.bounds for m in self._members], axis=1)

    def _filled(self, asked: Statistics) -> Result:
        result, values = super()._filled(asked), self._data.values
        # A site that had no data in the fit is kriged, and errs as a new one does.
        kriged = np.isnan(values).all(axis=0) & self._fitted[:, None]
        kriged[list(self._opened)] = True
        if (some := kriged.any(axis=1)).any() and self._members[
            0
        ]._screen is not None:  # unlike early models
            own = result[:, :, some]
            as_new = self._statistics(lambda: self._prediction(own), asked, "predict")
            result[:, :, some] = np.where(kriged[some] & np.isnan(values[:, some]), as_new, own)
        return result

    def _crps(self, result: Result, truth: np.ndarray, task: str, horizon: int = 1) -> np.ndarray:
        with self._scope():
            quantile = functools.partial(
                self.estimator.quantile, self._prediction(result), task=task, horizon=horizon
            )
            return quantile_crps(lambda share: np.atleast_3d(quantile(share)), truth)

    def _prediction(self, result: Result) -> Prediction:
        parts = (x if x.shape[2] > 1 else x[..., 0] for x in (result[0], result[1] ** 2))
        return Prediction(*map(jax.device_put, parts))

    def _summary(self) -> list[str]:
        whole = self.outliers()["time"].isna()
        counts = f"{(~whole).sum():,} of the values and {whole.sum():,} of the sites"
        return self._findings() + [f"distrusted: {counts}; see outliers()"] * bool(len(whole))

    def _findings(self) -> list[str]:
        if len(names := self._data.roles.values) > 1:
            members = zip(names, self._members, strict=True)
            return super()._summary() + [f"{name}: {_withheld(own)}" for name, own in members]
        own = self._members[0]
        shares, flexibility = _numbers(own.variance_shares), _numbers(own.flexibility)
        return [
            *super()._summary(),
            f"in time: seasons and covariates explain {shares['mean']:.0%} of the variance, the "
            f"recent past {shares['dynamics']:.0%}",
            f"in space: nonstationary fields count {flexibility['level']:.0%} for site levels, "
            f"{flexibility['fast']:.0%} for anomalies",
            _withheld(own),
        ]


def _as_made(prediction: Prediction, task: str) -> dict[str, Any]:
    """How a prediction was made. A forecast's rows are its steps."""
    steps = np.arange(1, len(prediction.mean) + 1)
    return {"task": task, "horizon": steps if task == "forecast" else 1}


def _numbers(parts: Mapping[str, Array]) -> dict[str, float]:
    return {name: float(x) for name, x in parts.items()}


def _withheld(model: hybrid.HybridModel) -> str:
    error, scale = _numbers(model.withheld_error), model.transform
    return (
        f"withheld RMSE{f' of the {scale}' if scale else ''}: {error['predict']:.3g} at new sites, "
        f"{error['fill']:.3g} in gaps, {error['forecast']:.3g} one step ahead"
    )
