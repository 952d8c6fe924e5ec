"""Rows of a survey that are copies of others, as joining two exports of one table leaves.

Copies would pass for replicates that agree exactly, and so for a nugget of zero.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ...core import warn

Values = Float[np.ndarray, "reading variable"]

_NEAR = 0.02  # of an even spacing, within which a position may be another's rounding
_LOOKBACK = 8  # rows along a line through the points, among which a row's twin is sought
_COMMON = 0.1  # a value that this share of the rows have, such as 0, can recur by chance
_IMPROBABLE = 3  # times as many ties as chance explains
_FINEST = 12  # the most decimals to which a copy may have been rounded
_COARSEST = 0.1  # the largest rounding of a value, in standard deviations


def find_copies(
    positions: Float[np.ndarray, "reading axis"],
    time: Int[np.ndarray, " reading"],
    fields: Values,
    variables: int,
) -> Bool[np.ndarray, " reading"]:
    """Which readings repeat another's time, position and values, exactly or after rounding.

    `fields` holds the values of so many `variables`, and then any covariates and errors.

    True replicates also tie at times, if values are coarse. With d the typical difference between
    those that do not, and r the values' resolution, about r / d as many would tie by chance. So
    ties are copies only if there are several times more than that.
    """
    count, axes = positions.shape
    line = positions @ np.sqrt([2, 3, 5, 7, 11, 13] * axes)[:axes]  # along no row of a grid
    order = np.lexsort([*fields.T, line, time])
    positions, time, fields = positions[order], time[order], fields[order]
    values, sd = fields[:, :variables], np.asarray(pd.DataFrame(fields).std(ddof=0))
    reach = _NEAR * np.ptp(positions, axis=0).max() / count ** (1 / min(axes, 2))
    first = pd.DataFrame(values).bfill(axis=1).iloc[:, 0]
    rare = (first.map(first.value_counts()) <= max(_COMMON * count, 4)).to_numpy()
    exact, tied, gaps = np.zeros(count, bool), np.zeros(count, bool), np.full(count, np.inf)
    for lag in range(1, min(_LOOKBACK + 1, count)):
        distance = np.linalg.norm(positions[lag:] - positions[:-lag], axis=1)
        near = np.flatnonzero((distance <= reach) & (time[lag:] == time[:-lag]))
        row, same_place = near + lag, distance[near] == 0
        difference = np.nan_to_num(np.abs(values[row] - values[near])).max(axis=1)
        agree = _agree(fields[row], fields[near], sd)
        exact[row] |= agree & same_place & (difference == 0)
        tied[row] |= agree & (same_place | rare[row])
        gaps[row] = np.fmin(gaps[row], np.where(agree | (difference == 0), np.inf, difference))
    differing = gaps[np.isfinite(gaps) & ~tied]
    if len(differing):
        resolution = np.diff(np.unique(values[~np.isnan(values)])).min()
        if (tied & rare).sum() <= _IMPROBABLE * max(np.sum(resolution / differing), 0.5):
            return np.zeros(count, bool)
    if tied.any() and (len(differing) or (tied & ~exact).any()):
        warn(
            f"{tied.sum()} rows repeat the place and the values of another, exactly or after "
            "rounding. They were left out as copies, which would make the noise look smaller than "
            "it is. Drop them from the data to silence this."
        )
    return tied[np.argsort(order)]


def _agree(
    a: Values, b: Values, sd: Float[np.ndarray, " variable"]
) -> Bool[np.ndarray, " reading"]:
    """Which rows are equal, or equal once one is rounded finely or to float32."""
    same = (a == b) | (np.isnan(a) & np.isnan(b)) | (np.float32(a) == b) | (a == np.float32(b))
    for decimals in range(-_FINEST, _FINEST + 1):
        if (fine := 10.0**-decimals <= _COARSEST * sd).any():
            same |= fine & ((a.round(decimals) == b) | (a == b.round(decimals)))
    return np.asarray(same.all(axis=1))
