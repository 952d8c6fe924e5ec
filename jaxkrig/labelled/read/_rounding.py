"""Covariates that are constant but for rounding.

Standardising one would blow its rounding up into a regressor, whose slope then gives absurd
estimates wherever the covariate really differs.
"""

import numpy as np
from jaxtyping import Float

_DOUBLE, _SINGLE = 1e-12, 4 * float(np.finfo(np.float32).eps)  # relative ranges that are rounding
_MOST_LEVELS = 10  # more values than this within `_SINGLE` cannot all be float32


def without_rounding(
    field: Float[np.ndarray, "*shape"], axis: int | None = None
) -> Float[np.ndarray, "*shape"]:
    """`field` made constant along `axis` if only rounding varies there, or else `field` itself.

    Large numbers that differ little, such as times in seconds, are told from float32's rounding by
    being whole or by having many levels.
    """
    if not field.size or np.isinf(field).any():
        return field
    low, high = (end.reduce(field, axis, keepdims=True) for end in (np.fmin, np.fmax))
    size = np.fmax(np.abs(low), np.abs(high))
    spread = np.fmax.reduce((high - low) / np.where(size > 0, size, 1), None)
    if not 0 < spread <= _SINGLE:
        return field
    levels = 1 + np.sum(np.diff(np.sort(field, axis), axis=axis or 0) > 0, axis)
    if spread > _DOUBLE and (np.max(levels) > _MOST_LEVELS or not (field % 1 > 0).any()):
        return field
    return np.where(np.isnan(field), np.nan, high)
