"""The folds of a cross-validation loss, when the caller gives them as an array."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool

from ._checks import check_count


class GivenFolds(NamedTuple):
    """Which items each fold withholds, and a bound on their number that fixes arrays' sizes."""

    withheld: Bool[Array, "fold item"]
    largest: int


def check_folds(folds: Any, count: int, item: str) -> int | GivenFolds:
    """The number of folds to make of `count` items, or the folds themselves.

    These are a whole-number label for each item, of which a negative one is never withheld, or a
    boolean (fold, item) array. Only the latter may be traced.
    """
    if np.ndim(folds) == 0:
        return check_count(folds, "folds", 2, count, f", the number of {item}s")
    traced = isinstance(folds, Tracer)
    withheld = folds if traced else np.asarray(folds)
    if withheld.shape == (count,) and jnp.issubdtype(withheld.dtype, jnp.integer):
        if traced:
            raise ValueError(
                "Traced labels in `folds` cannot fix the number of folds. Pass a boolean array, "
                "such as `labels == jnp.arange(5)[:, None]`."
            )
        withheld = withheld == np.unique(withheld[withheld >= 0])[:, None]
    if withheld.dtype != bool or withheld.shape[1:] != (count,):
        raise ValueError(
            f"`folds` has shape {withheld.shape} and dtype {withheld.dtype}. Pass a count, a whole "
            f"number for each of {count} {item}s, or a boolean array of shape (fold, {count})."
        )
    if traced:
        return GivenFolds(jnp.asarray(withheld), count)
    sizes = withheld.sum(axis=1)
    if not len(sizes) or sizes.min() == 0 or sizes.max() == count:
        raise ValueError(f"Each of `folds` must withhold some {item}s and keep others.")
    return GivenFolds(jax.device_put(withheld), int(sizes.max()))
