"""Running a function of an array module with NumPy, which has nothing to compile."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._reuse import at_hand


def are_on_host(args: tuple, kwargs: dict) -> bool:
    """Whether NumPy may take every array of a call."""
    return all(map(at_hand, jax.tree.leaves((args, kwargs))))


def run_in_numpy(fn: Callable[..., PyTree], args: tuple, kwargs: dict) -> PyTree:
    """`fn(numpy, *args, **kwargs)`, from JAX's arrays and back to them."""
    arrays, options = eqx.partition((args, kwargs), eqx.is_array)
    args, kwargs = eqx.combine(jax.tree.map(np.asarray, arrays), options)
    with np.errstate(all="ignore"):  # as in JAX, a NaN may lie where it is not selected
        arrays, others = eqx.partition(fn(np, *args, **kwargs), eqx.is_array)
    return eqx.combine(jax.device_put(arrays), others)
