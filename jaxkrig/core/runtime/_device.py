"""The device that a computation will run on, and what it can do."""

import os
from typing import Any

import jax
from jaxtyping import PyTree

Device = Any  # `jax.Device`, which is no type to a checker


def device_in_use() -> Device:
    """The device that `jax.default_device` has set, or else this process's first."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.local_devices(backend=chosen)[0] if not chosen or isinstance(chosen, str) else chosen


def cores() -> int:
    """The cores that this process may use, which on a cluster can be few of its machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_precision(arguments: PyTree) -> None:
    """Refuse float64 on a TPU, whose compiler has no LU and no FFT in that type."""
    if device_in_use().platform == "tpu" and jax.dtypes.canonicalize_dtype(float) == "float64":
        leaves = jax.tree.leaves(arguments)
        if any(getattr(x, "ndim", 0) and x.dtype == "float64" for x in leaves):
            raise ValueError(
                "A TPU cannot run jaxkrig in float64. Turn `jax_enable_x64` off, or pass "
                '`dtype="float32"` to `jaxkrig.fit`. For float64, work inside '
                '`with jax.default_device(jax.devices("cpu")[0])`.'
            )
