"""The limits that data keep to: those that a user states, and zero for amounts."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core import argument_name
from ..core.runtime import Numbers, known

Limits = tuple[float, float]

MOST_BEYOND = 0.01  # a larger share of values past a bound shows that the bound is wrong

# Data without a negative value are amounts if any of these shows that zero holds them back.
_ZEROS = 0.002  # the share of values that are exactly zero
_SKEWNESS = 0.3
_SPREAD = 0.5  # the standard deviation over the mean


def check_bounds(bounds: Any, variables: int) -> list[Limits | None]:
    """A user's `bounds` as each variable's two limits, or None where it has none stated."""
    several = isinstance(bounds, (list, tuple)) and any(np.ndim(pair) for pair in bounds)
    if several and len(bounds) != variables:
        raise ValueError(f"`bounds` has {len(bounds)} entries. Pass one pair, or {variables}.")
    return list(map(_check_pair, bounds if several else [bounds] * variables))


def _check_pair(bounds: Any) -> Limits | None:
    if bounds is None:
        return None
    try:
        low, high = bounds
        low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high or isinstance(bounds, str):
        raise ValueError(
            f"`bounds` is {bounds!r}. Give the least and the greatest possible value, as in "
            "(0, 100), with None for an end that is open."
        )
    return low, high


def beyond_bounds(y: Numbers, bounds: Numbers) -> Bool[Numbers, "..."]:
    """Whether each value lies outside the `bounds`, whose first axis has the two ends."""
    return (y < bounds[0]) | (y > bounds[1])


def check_share_beyond(beyond: Numbers, y: Numbers, name: str, tolerant: bool = True) -> None:
    """Refuse data with more than a few values `beyond` the bounds, or any if not `tolerant`."""

    def too_many(beyond: np.ndarray, y: np.ndarray) -> bool:
        return bool(beyond.sum() > tolerant * max(MOST_BEYOND * np.sum(~np.isnan(y)), 1))

    if known(too_many, beyond, y):
        raise ValueError(
            f"{argument_name(name)} goes from {np.nanmin(y):g} to {np.nanmax(y):g}, beyond "
            "`bounds` or below what the transform takes. Widen the bounds, clip or drop those "
            'values, or fit with transform="none".'
        )


def natural_bounds(xp: ModuleType, y: Float[Numbers, "*shape"]) -> Float[Numbers, " 2"]:
    """(0, ∞) for values that are plainly amounts, and otherwise (−∞, ∞). NaN is ignored."""
    seen = xp.isfinite(y)
    x, count = xp.where(seen, y, 0), xp.maximum(xp.sum(seen), 1).astype(y.dtype)
    size = xp.max(xp.abs(x))
    x = x / xp.where(size > 0, size, 1)
    mean = xp.sum(x) / count
    centred = seen * (x - mean)
    variance, third = (xp.sum(centred**2 * factor) / count for factor in (1, centred))
    held_back = (
        (xp.sum(y == 0) > _ZEROS * count + 1)
        | (third > _SKEWNESS * variance**1.5)
        | (variance > (_SPREAD * mean) ** 2)
    )
    return xp.asarray([xp.where(held_back & ~xp.any(x < 0), 0, -np.inf), np.inf], y.dtype)


def within_bounds(
    chance: Float[Array, "..."], value: Float[Array, "..."], bounds: Float[Array, " 2"]
) -> Float[Array, "..."]:
    """The `chance` of exceeding `value`, once what falls past the `bounds` is put on them."""
    return jnp.where(value < bounds[0], 1, jnp.where(value >= bounds[1], 0, chance))
