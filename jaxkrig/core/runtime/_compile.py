"""The library's one way to compile: `jit`, with hints that `fast` uses to shorten a first call."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Concatenate, Literal, ParamSpec, TypeVar, overload

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._device import check_precision
from ._mesh import is_sharing, on_mesh
from ._precision import full_precision
from ._process import check_process, load_fast, make_room

P = ParamSpec("P")
T = TypeVar("T")
Effort = Literal["least", "loops", "batches", "full"]

# An array in a function compiled with `numpy=True`. NumPy's arrays never leave that function.
if TYPE_CHECKING:
    Numbers = Array
else:
    Numbers = Array | np.ndarray | np.number | np.bool_


@overload
def compiled(
    fn: Callable[P, T], *, effort: Effort = ..., in_parts: bool = ...
) -> Callable[P, T]: ...
@overload
def compiled(
    fn: Callable[Concatenate[ModuleType, P], T], *, numpy: Literal[True]
) -> Callable[P, T]: ...
@overload
def compiled(
    *, effort: Effort = ..., in_parts: bool = ...
) -> Callable[[Callable[P, T]], Callable[P, T]]: ...
@overload
def compiled(
    *, numpy: Literal[True]
) -> Callable[[Callable[Concatenate[ModuleType, P], T]], Callable[P, T]]: ...
def compiled(
    fn: Callable | None = None,
    *,
    effort: Effort = "full",
    numpy: bool = False,
    in_parts: bool = False,
) -> Callable:
    """Compile `fn` at full precision. Arrays are traced and other arguments are static.

    The options shorten a first call, and change no result beyond rounding.

    Args:
        fn: The function. Without it, the result is a decorator with these options.
        effort: How hard XLA optimises for a CPU. "least" suits a program of many small steps,
            "loops" one that passes over whole panels many times, and "batches" one that works
            through many small matrices.
        numpy: `fn` takes an array module first, which its callers leave out: NumPy if the arrays
            are concrete, and `jax.numpy` if not. It suits sorting and counting, which NumPy
            finishes before XLA could have compiled them.
        in_parts: `fn` stays a Python function, and the compiled functions that it calls are
            compiled side by side before the first of them runs.

    Returns:
        A function with the results of `fn`.
    """
    if fn is None:
        return functools.partial(compiled, effort=effort, numpy=numpy, in_parts=in_parts)  # pyright: ignore[reportCallIssue]

    @functools.wraps(fn)
    def traced(*args: object, **kwargs: object) -> object:
        make_room()  # JAX comes here only when it needs a new program
        check_precision((args, kwargs))
        return fn(*args, **kwargs)

    precise = on_mesh(full_precision(traced))
    plain = eqx.filter_jit(precise)

    @functools.wraps(fn)
    def wrapped(*args: object, **kwargs: object) -> object:
        check_process()
        fast = load_fast()
        if numpy:
            if fast and fast.are_on_host(args, kwargs):
                return fast.run_in_numpy(fn, args, kwargs)
            args = (jnp, *args)
        if in_parts and fast:
            fast.rehearse(fn, args, kwargs)
        if in_parts or is_sharing():
            return fn(*args, **kwargs)
        return fast.run(precise, plain, effort, args, kwargs) if fast else plain(*args, **kwargs)

    return wrapped
