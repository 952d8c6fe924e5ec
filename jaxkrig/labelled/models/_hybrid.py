"""The hybrid method, which is the default for panels."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array

from ... import hybrid
from ...core import made_by
from ...observation import ErrorCovariance
from ..inference import ModelSummary
from ..read import Form, Panel
from ..results import Result, Statistics, outlier_table
from . import _panel_inference as inference
from ._base import check_options
from ._default import DefaultModel, by_variable
from ._panel import PanelModel
from ._query import Inputs, Query

Estimator = hybrid.HybridModel | hybrid.JointModel


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Hybrid(PanelModel[Estimator], DefaultModel):  # pyright: ignore[reportIncompatibleMethodOverride]
    """The default model, of one variable or of several."""

    method = "hybrid"
    _form = Form("dataset")
    _most_opened = hybrid.HybridModel.most_new_sites

    _unobserved_task: str = "predict"  # whose distribution `fill` gives a site without any value

    def outliers(self) -> pd.DataFrame:
        """See `Model.outliers`."""
        with self._scope():
            found, reasons = jax.device_get((self.estimator.outliers(), self.estimator.reasons))
            lone = np.stack([np.asarray(m.lone_sites) for m in self._members], axis=1)
        panel, place, reasons = self._data, self._held, np.atleast_3d(reasons)
        shift, gain = (np.reshape(x, reasons.shape[1:]) for x in found[2:])
        odd = np.nonzero(np.reshape(found.converted, shift.shape))
        kinds = np.where(lone[odd], "unlike its neighbours", "in other units")
        units = zip(kinds, gain[odd], shift[odd], strict=True)
        findings = [f"{kind}: {g:.3g} × the network's {s:+.3g}" for kind, g, s in units]
        tables = [outlier_table(panel, None, place[odd[0]], odd[1], np.nan, findings)]
        for reason in list(hybrid.Reason)[1:]:
            time, site, variable = np.nonzero(reasons == reason)
            where = time, place[site], variable
            tables.append(outlier_table(panel, *where, panel.values[where], reason.description))
        return pd.concat(tables, ignore_index=True)

    @classmethod
    def _fitter(cls, panel: Panel, options: Mapping[str, Any]) -> Callable[..., Estimator]:
        check_options(options, hybrid.fit)
        options = {"periods": panel.clock.seasons, **by_variable(options, panel.roles.values)}
        return functools.partial(hybrid.fit, **options)

    def _conditioned(self, data: Panel, **options: Any) -> Self:
        return super()._conditioned(data, start=data.start - self._start)

    def _ask_to_sample(self, places: Any, times: Any, **options: Any) -> Query:
        return self._ask(places, times, future=True, **options)

    @property
    def _members(self) -> Sequence[hybrid.HybridModel]:
        return getattr(self.estimator, "members", [self.estimator])  # pyright: ignore[reportReturnType]

    def _error_covariance(self, inputs: Inputs, around: int) -> ErrorCovariance:
        points, z = np.hsplit(inputs, [len(self.origin)])
        options = {"covariates": z[None] if z.size else None, "neighbours": around}
        return self.estimator.error_covariance(self._local(points), **options)

    def _error_series(self, times: pd.Index) -> np.ndarray:
        with self._scope():
            series = np.asarray(self.estimator.error_series())
        return series[:, :, self._data.times.get_indexer(times)]

    def _filled(self, asked: Statistics) -> Result:
        result, values = super()._filled(asked), self._data.values
        # A site that had no data in the fit is kriged, and errs as a new one does.
        kriged = np.isnan(values).all(axis=0) & self._fitted[:, None]
        kriged[list(self._opened)] = True
        if (some := kriged.any(axis=1)).any():
            gaps, task = result[:, :, some], self._unobserved_task
            as_new = self._statistics(lambda: made_by(task, self._prediction(gaps)), asked)
            result[:, :, some] = np.where(kriged[some] & np.isnan(values[:, some]), as_new, gaps)
        return result

    def _report(self, level: float) -> ModelSummary:
        return inference.summary(self, level)

    def _residuals(self, seed: int) -> pd.DataFrame:
        return inference.residuals(self, seed)

    def _trend(self, places: Any, times: Any, asked: Statistics, **options: Any) -> xr.Dataset:
        return inference.trend(self, places, times, asked, **options)

    def _weights(self, query: Query) -> xr.DataArray:
        return inference.weights(self, query)

    def _summary(self) -> list[str]:
        whole = self.outliers()["time"].isna()
        counts = f"{(~whole).sum():,} of the values and {whole.sum():,} of the sites"
        return self._findings() + [f"distrusted: {counts}; see outliers()"] * bool(len(whole))

    def _findings(self) -> list[str]:
        if len(names := self._data.roles.values) > 1:
            members = zip(names, self._members, strict=True)
            return super()._summary() + [f"{name}: {_withheld(model)}" for name, model in members]
        model = self._members[0]
        shares, flexibility = _numbers(model.variance_shares), _numbers(model.flexibility)
        return [
            *super()._summary(),
            f"in time: seasons and covariates explain {shares['mean']:.0%} of the variance, the "
            f"recent past {shares['dynamics']:.0%}",
            f"in space: nonstationary fields count {flexibility['level']:.0%} for site levels, "
            f"{flexibility['fast']:.0%} for anomalies",
            *[f"transform: asinh(y / {float(model.knee):.3g})"] * (model.transform == "asinh"),
            _withheld(model),
        ]


def _numbers(parts: Mapping[str, Array]) -> dict[str, float]:
    return {name: float(x) for name, x in parts.items()}


def _withheld(model: hybrid.HybridModel) -> str:
    error, scale = _numbers(model.withheld_error), model.transform
    scale = None if scale == "asinh" else scale
    return (
        f"withheld RMSE{f' of the {scale}' if scale else ''}: {error['predict']:.3g} at new sites, "
        f"{error['fill']:.3g} in gaps, {error['forecast']:.3g} one step ahead"
    )
