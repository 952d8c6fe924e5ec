"""The naive predictions to set beside a model's."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..results import Result, normal_bounds

Cube = Float[np.ndarray, "time place variable"]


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
