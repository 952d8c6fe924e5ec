"""Float64 in a scope, and matrix products at full precision."""

import functools
import importlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp

P = ParamSpec("P")
T = TypeVar("T")


def enable_x64(enabled: bool) -> AbstractContextManager[None]:
    """`jax.enable_x64`, which was experimental before JAX 0.8."""
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(enabled)


def full_precision(fn: Callable[P, T]) -> Callable[P, T]:
    """Make every matrix product in `fn` ask for full precision, which GPUs and TPUs round."""

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return wrapped


def keeps_float64(fn: Callable[P, T]) -> Callable[P, T]:
    """Let `fn` use a float64 model that was made in a `jax.enable_x64` scope, outside of it."""

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        narrow = jax.dtypes.canonicalize_dtype(float) == jnp.float32
        leaves = jax.tree.leaves(args) if narrow else []
        if any(isinstance(leaf, jax.Array) and leaf.dtype == jnp.float64 for leaf in leaves):
            with enable_x64(True):
                return fn(*args, **kwargs)
        return fn(*args, **kwargs)

    return wrapped
