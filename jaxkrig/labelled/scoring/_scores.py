"""Scores of probabilistic predictions, and the naive predictions to set beside them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..results import Result, normal_bounds, normal_crps

Cube = Float[np.ndarray, "time place variable"]
Scored = Float[np.ndarray, "5 time place variable"]


def with_crps(result: Result, truth: Cube, crps: Cube | None = None) -> Scored:
    """The four statistics and then each value's `crps`, by default that of a normal."""
    crps = normal_crps(result[0] - truth, result[1]) if crps is None else crps
    return np.concatenate([result, crps[None]])


def score(truths: Sequence[Cube], forecasts: Sequence[Scored], variable: int) -> dict[str, object]:
    """One variable's scores over all the known values of all folds."""
    known = [
        np.stack([truth, *forecast])[..., variable][:, ~np.isnan(truth[..., variable])]
        for truth, forecast in zip(truths, forecasts, strict=True)
    ]
    truth, estimate, _, lower, upper, crps = np.concatenate(known, axis=1)
    if not len(truth):
        raise ValueError("The withheld part of the data has no values. Try another `scheme`.")
    error = estimate - truth
    return {
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": np.mean(np.abs(error)),
        "crps": np.mean(crps),
        "cover": np.mean((lower <= truth) & (truth <= upper)),
        "count": len(truth),
    }


def _gaussian(estimate: Cube, errors: Cube, level: float) -> Result:
    """The four statistics of a normal prediction whose variance is the mean square of `errors`."""
    sd = np.broadcast_to(np.sqrt(np.nanmean(errors**2, axis=(0, 1))), estimate.shape)
    return np.stack([estimate, sd, *normal_bounds(estimate, sd, level)])


def overall_mean(
    values: Float[np.ndarray, "value variable"], shape: tuple[int, ...], level: float
) -> Result:
    """The naive prediction of a list of readings: the mean of all `values`."""
    mean = np.nanmean(values, axis=0)
    return _gaussian(np.full(shape, mean), (values - mean)[None], level)


def spatial_mean(values: Cube, places: int, level: float) -> Result:
    """The naive prediction at new sites: each time's mean, or the overall one if it has no data."""
    count = np.sum(~np.isnan(values), axis=1, keepdims=True)
    mean = np.nansum(values, axis=1, keepdims=True) / np.maximum(count, 1)
    mean = np.where(count, mean, np.nanmean(values, axis=(0, 1)))
    return _gaussian(np.repeat(mean, places, axis=1), values - mean, level)


def persistence(
    values: Cube, origins: Int[np.ndarray, " origin"], training: int, horizon: int, level: float
) -> Result:
    """The naive forecast: each site's latest value before each origin.

    Its error is estimated from the changes over `horizon` steps within the first `training` times.
    """
    latest = pd.DataFrame(values.reshape(len(values), -1)).ffill().to_numpy().reshape(values.shape)
    latest = np.where(np.isnan(latest), np.nanmean(values[:training], axis=(0, 1)), latest)
    changes = values[horizon:] - latest[:-horizon]
    return _gaussian(latest[origins - 1], changes[: max(training - horizon, 1)], level)
