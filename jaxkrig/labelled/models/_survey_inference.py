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
from ..inference.survey import survey_summary
from ..results import Statistics, place_columns
from ._query import Query, Rows

if TYPE_CHECKING:
    from ._field import Field

Held = Bool[np.ndarray, " reading"]  # which readings the estimator holds

_MOST_TIMES = 32  # in a trend, whose cost grows with their square


def summary(model: "Field", held: Held, level: float) -> ModelSummary:
    """See `Model.summary`."""
    data = model._data
    references = reference_columns(data.roles, data.covariates[held].T)
    return survey_summary(
        model._title(), model.estimator, data, model.outliers(), level, references
    )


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
