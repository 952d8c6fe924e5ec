"""Work whose best form differs between a CPU and an accelerator.

A CPU is quickest with the least arithmetic. An accelerator pays about 5 µs to launch each step, so
it is quickest with few, large ones. The choice is made when a program is lowered for its device.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import PyTree

T = TypeVar("T")

# Set while a program is traced that is known to be for a CPU, which spares tracing the other forms.
FOR_CPU = contextvars.ContextVar("for_cpu", default=False)

_choose = jax.lax.platform_dependent  # the tests replace it, to run an accelerator's forms on a CPU


def by_platform(*arrays: PyTree, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """One of two forms of a function of the `arrays`, which must agree but for rounding."""
    return cpu(*arrays) if FOR_CPU.get() else _choose(*arrays, cpu=cpu, default=accelerator)


def map_few(fn: Callable[[PyTree], T], rows: PyTree) -> T:
    """`fn` of each of a few `rows`, such as folds: in turn on a CPU, and side by side elsewhere."""
    once = jax.jit(fn)  # so that both forms share one trace
    return by_platform(rows, cpu=functools.partial(jax.lax.map, once), accelerator=jax.vmap(once))
