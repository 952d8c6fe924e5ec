"""A field model's summary, residuals, trend and kriging weights."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool

from ...observation import Estimates
from ..inference import (
    ModelSummary,
    label_weights,
    reference_columns,
    residual_table,
)
from ..inference.survey import scales, survey_summary
from ..results import Statistics, place_columns
from ._covariates import stack
from ._query import Query, Rows

if TYPE_CHECKING:
    from ._field import Field

Held = Bool[np.ndarray, " reading"]  # which readings the estimator holds

_CURVE = 21  # quantiles of an amount, and as many even steps, at which its effect is given
_MOST_TIMES = 32  # in a trend, whose cost grows with their square


def summary(model: "Field", held: Held, level: float) -> ModelSummary:
    """See `Model.summary`."""
    data = model._data
    references = reference_columns(data.roles, data.covariates[held].T)
    return survey_summary(
        model._title(), model.estimator, data, model.outliers(), level, references
    )


def effects(model: "Field", held: Held, level: float) -> pd.DataFrame:
    """See `Model.effects`."""
    roles, given = model._data.roles, model._data.covariates[held].T
    if not roles.covariates:
        raise ValueError("The model has no covariates, and so no effects. Fit with `covariates=`.")
    classes, labels, fields = dict(roles.classes), [], []
    for k, (name, column) in enumerate(zip(roles.covariates, given, strict=True)):
        values = np.unique(column)
        if name not in classes and len(values) > _CURVE:
            even = np.linspace(0, 1, _CURVE)
            values = np.union1d(np.quantile(column, even), values[0] + np.ptp(values) * even)
        labels += [(name, classes[name][int(x)] if name in classes else x) for x in values.tolist()]
        fields.append(np.where(np.arange(len(given))[:, None] == k, values, np.nan))
    found = jax.device_get(model.estimator.effects(stack(list(np.hstack(fields)), roles), level))
    table = pd.DataFrame(labels, columns=["covariate", "value"])
    each = [
        table.assign(**{k: x[:, v] for k, x in found._asdict().items()})
        for v in range(len(roles.values))
    ]
    table = pd.concat(each, keys=list(map(str, roles.values)), names=["variable", None])
    table = table.reset_index(0, drop=len(each) == 1).reset_index(drop=True)
    table.attrs["scale"] = scales(model.estimator, roles)
    return table


def residuals(model: "Field", held: Held, seed: int) -> pd.DataFrame:
    """See `Model.residuals`."""
    data, found = model._data, model.estimator.residuals(key=jax.random.key(seed))
    return residual_table(data, data.time[held], data.place[held], found)


def trend(model: "Field", places: Any, times: Any, asked: Statistics, **options: Any) -> xr.Dataset:
    """See `Model.trend`."""
    data, clock = model._data, model._clock
    if not data.timed:
        raise ValueError("The model's data have no times, and so no trend. Name them with `time=`.")
    labels = data.times if times is None else clock.select(times, data.times).sort_values()
    steps = clock.steps(labels, "times")
    if len(labels) > _MOST_TIMES:  # the nearest to evenly spaced ones
        even = np.linspace(steps[0], steps[-1], _MOST_TIMES)
        rows = np.unique(np.interp(even, steps, np.arange(len(steps))).round().astype(int))
        labels, steps = labels[rows], steps[rows]
    query = model._ask(places, labels, **options)

    def slopes(index: Rows) -> Estimates:
        points, given = _at_all_times(model, query, index)
        z = given["covariates"].reshape(len(steps), len(index), -1)
        return model.estimator.trend(points[: len(index)], steps, asked.level, covariates=z)

    return model._trend_map(slopes, query.places, query.wanted, labels, asked)


def weights(model: "Field", held: Held, query: Query) -> xr.DataArray:
    """The weights of `Model.predict`. Each value of each variable is a source."""
    data, index = model._data, np.flatnonzero(query.wanted)
    row, variable = np.nonzero(~np.isnan(np.stack(data.values, axis=1)[held]))
    result = model._blank_weights(len(row), query.rows, len(query.places))
    if len(index):
        points, given = _at_all_times(model, query, index)
        found = np.asarray(model.estimator.weights(points, **given))[:, :, row, variable]
        result[:, :, index] = np.moveaxis(found, 2, 0).reshape(len(row), query.rows, len(index), -1)
    sources: dict[Any, Any] = place_columns(data.places, data.place[held][row])
    if data.timed:
        sources["time"] = data.times[data.time[held][row]]
    if len(data.values) > 1:
        sources["variable"] = np.array(list(map(str, data.roles.values)))[variable]
    return label_weights(result, data, (query.times, query.places, query.paired), sources)


def _at_all_times(model: "Field", query: Query, index: Rows) -> tuple[np.ndarray, dict[str, Any]]:
    """The estimator's arguments for some of a query's places, at one time after another."""
    assert query.inputs is not None
    time = np.repeat(np.arange(query.rows), len(index))
    return model._arguments(query.inputs(time, np.tile(index, query.rows)))
