"""A scope in which calls share programs: between nearby sizes, and between processes.

Only the labelled layer enters it. Outside it nothing is padded, and no file is read or written.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PyTree, Shaped

from ._context import setting
from ._process import check_process
from ._progress import Notice

_SCOPE: contextvars.ContextVar[Notice | None] = contextvars.ContextVar("reusing", default=None)
_REPEATED = contextvars.ContextVar("repeated", default=False)
_MOST_BRIEF = 2**22  # past so many entries of a result, optimising saves more time than it takes


@contextlib.contextmanager
def reusing() -> Iterator[None]:
    """Round sizes up, keep programs on disk, and tell the user of any compiling."""
    check_process()
    if current_notice():
        yield
    else:
        with contextlib.closing(Notice()) as notice, setting(_SCOPE, notice):
            yield


def current_notice() -> Notice | None:
    """The line that tells the user of compiling, and None outside `reusing`."""
    return _SCOPE.get()


def repeated_for(entries: int) -> contextlib.AbstractContextManager[None]:
    """Say that the programs called inside make one chunk of a result with so many `entries`."""
    return setting(_REPEATED, entries > _MOST_BRIEF)


def is_repeated() -> bool:
    """Whether the programs called now will run so often that they are worth optimising."""
    return _REPEATED.get()


def round_up(size: int, *, least: int, step: int, per_doubling: int) -> int:
    """The size to pad to while `reusing`, and `size` itself otherwise.

    It is at least `least`, and a multiple of a step that grows from `step` so that there are at
    most `per_doubling` sizes between one power of two and the next.
    """
    if current_notice() is None:
        return size
    step = max(step, 2 ** (max(size, 1).bit_length() - 1) // per_doubling)
    return max(least, -(-size // step) * step)


def on_host(fn: Callable[..., PyTree], *arrays: ArrayLike) -> PyTree:
    """`fn(xp, *arrays)` as JAX arrays, with `xp` NumPy if all are `at_hand`, or else `jax.numpy`.

    It is for copies and casts, which a device would compile anew for every size.
    """
    if not all(map(at_hand, arrays)):
        return fn(jnp, *map(jnp.asarray, arrays))
    return jax.device_put(fn(np, *map(np.asarray, arrays)))


def at_hand(x: object) -> bool:
    """Whether NumPy may take `x`: it is not traced, nor placed on a device by the user."""
    return not isinstance(x, Tracer) and not (isinstance(x, jax.Array) and x.committed)


def pad(
    x: Shaped[Array, "..."], sizes: Sequence[int], value: float | None = None
) -> Shaped[Array, "..."]:
    """`x` with its first axes lengthened to `sizes`, by `value` or else by their last entries."""
    if x.shape[: len(sizes)] == tuple(sizes):
        return x
    widths = [
        (0, new - old) for new, old in zip((*sizes, *x.shape[len(sizes) :]), x.shape, strict=True)
    ]
    how = {"mode": "edge"} if value is None else {"constant_values": value}
    return on_host(lambda xp, x: xp.pad(x, widths, **how), x)


def crop(x: Shaped[Array, "..."], sizes: Sequence[int]) -> Shaped[Array, "..."]:
    """`x` with its first axes cut to `sizes`."""
    if x.shape[: len(sizes)] == tuple(sizes):
        return x
    return on_host(lambda _, x: x[tuple(map(slice, sizes))], x)


def elementwise(fn: Callable[..., tuple[Array, ...]], *arrays: Array, kept: int = 0) -> PyTree:
    """Apply `fn`, which treats each entry alone, to arrays of one shape.

    While `reusing`, all but the first `kept` axes are flattened and padded, so that few programs
    serve every shape.
    """
    if current_notice() is None:
        return fn(*arrays)
    shape = arrays[0].shape
    rows, size = shape[:kept], math.prod(shape[kept:])
    padded = [*rows, round_up(size, least=2**16 // math.prod(rows), step=1, per_doubling=2)]
    flat = (on_host(lambda _, x: x.reshape(*rows, size), x) for x in arrays)
    results = fn(*(pad(x, padded, 1.0) for x in flat))
    return tuple(on_host(lambda _, x: x[..., :size].reshape(shape), x) for x in results)
