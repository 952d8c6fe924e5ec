"""A hybrid model's summary, residuals, trend and kriging weights."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from ...core.stats import at_places
from ...hybrid.space import BANDS
from ...observation import Estimates
from ..inference import ModelSummary, label_weights, reference_columns, residual_table
from ..inference.panel import panel_summary
from ..results import Statistics, place_columns
from ._covariates import gather_for, unmasked
from ._query import Query, Rows, select_rows

if TYPE_CHECKING:
    from ._hybrid import Hybrid


def summary(model: "Hybrid", level: float) -> ModelSummary:
    """See `Model.summary`."""
    data, held = model._data, model._held
    references = reference_columns(data.roles, (at_places(x, held) for x in model._covariates))
    given = model._members, data, held, model.outliers()
    return panel_summary(model._title(), *given, level, references)


def residuals(model: "Hybrid", seed: int) -> pd.DataFrame:
    """See `Model.residuals`."""
    data, found = model._data, model.estimator.residuals(key=jax.random.key(seed))
    time, site = np.divmod(np.arange(len(data.times) * len(model._held)), len(model._held))
    return residual_table(data, time, model._held[site], found)


def trend(
    model: "Hybrid",
    places: Any,
    times: Any,
    asked: Statistics,
    *,
    covariates: Any = None,
    crs: Any = None,
    seasonal: bool = True,
) -> xr.Dataset:
    """See `Model.trend`."""
    data, targets = model._data, model._targets(places, covariates, crs)
    rows = select_rows(times, model._clock, data.times, data.start)
    z = gather_for(data, model._covariates, data.start + rows[:, None], targets)

    def slopes(index: Rows) -> Estimates:
        points, some = model._local(targets.places.points[index]), None if times is None else rows
        options = {"covariates": at_places(z, index), "seasonal": seasonal}
        return model.estimator.trend(points, some, asked.level, **options)

    wanted = unmasked(targets.places, z)
    return model._trend_map(slopes, targets.places, wanted, data.times[rows], asked)


def weights(model: "Hybrid", query: Query) -> xr.DataArray:
    """The weights of `Model.predict`. Each site is a source, and they hold at all times."""
    data, index, held = model._data, np.flatnonzero(query.wanted), model._held
    result = model._blank_weights(len(held), len(BANDS), len(query.places))
    if len(index):
        assert query.inputs is not None
        points, z = np.hsplit(query.inputs(0 * index, index), [len(model.origin)])
        found = model.estimator.weights(
            model._local(points), covariates=z[None] if z.size else None
        )
        result[:, :, index] = np.reshape(found, (*found.shape[:3], -1)).transpose(2, 1, 0, 3)
    targets = pd.Index(BANDS), query.places, False
    return label_weights(result, data, targets, place_columns(data.places, held)).rename(
        time="band"
    )
