"""The context in which the labelled layer calls an estimator: its precision and its messages."""

import contextlib
from collections.abc import Iterator

from ...core import naming
from ...core.runtime import device_in_use, enable_x64, reusing
from ..read import Roles

# TPUs have no complex128, which float64 programs need, and Apple's GPUs have no float64.
_SINGLE_PRECISION = ("tpu", "metal")


@contextlib.contextmanager
def array_scope(dtype: str, roles: Roles) -> Iterator[None]:
    """Compute in `dtype`, in this thread alone, and put the user's names into messages."""
    with enable_x64(dtype == "float64"), reusing(), naming(roles.values, roles.coords):
        yield


def default_dtype() -> str:
    """The default precision: float64, or float32 if the default device lacks it."""
    return "float32" if device_in_use().platform.lower() in _SINGLE_PRECISION else "float64"
