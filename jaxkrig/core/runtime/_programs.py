"""Compiling: each function once for each shape, with several under way at a time."""

import contextlib
import contextvars
import functools
import operator
import os
import pickle
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from types import ModuleType
from typing import (
    TYPE_CHECKING,
    Any,
    Concatenate,
    Literal,
    NamedTuple,
    ParamSpec,
    TypeAlias,
    TypeVar,
    cast,
    overload,
)

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jaxtyping import Array, Int, PyTree

from . import _cache
from ._cache import Device
from ._effort import Effort, brisk_tracing, compiler_options, deserved
from ._mesh import is_sharing, on_mesh
from ._precision import full_precision
from ._reuse import at_hand, current_notice

P = ParamSpec("P")
T = TypeVar("T")
Structure: TypeAlias = jax.tree_util.PyTreeDef  # pyright: ignore[reportInvalidTypeForm]

# An array in `bookkeeping`. NumPy's stand in for JAX's there, and never leave it.
if TYPE_CHECKING:
    Numbers = Array
else:
    Numbers = Array | np.ndarray

_MOST_HELD = 256  # programs in memory
# JAX's settings with these words in their names do not change a program.
_INCIDENTAL = ("log", "cache", "explain", "traceback")

_REHEARSING = contextvars.ContextVar("rehearsing", default=False)


@overload
def compiled(fn: Callable[P, T], *, effort: str = ..., in_parts: bool = ...) -> Callable[P, T]: ...
@overload
def compiled(
    fn: Callable[Concatenate[ModuleType, P], T], *, numpy: Literal[True]
) -> Callable[P, T]: ...
@overload
def compiled(
    *, effort: str = ..., in_parts: bool = ...
) -> Callable[[Callable[P, T]], Callable[P, T]]: ...
@overload
def compiled(
    *, numpy: Literal[True]
) -> Callable[[Callable[Concatenate[ModuleType, P], T]], Callable[P, T]]: ...
def compiled(
    fn: Callable | None = None, *, effort: str = "full", numpy: bool = False, in_parts: bool = False
) -> Callable:
    """Compile `fn` at full precision. Arrays are traced and other arguments are static.

    Args:
        fn: The function. Without it, a decorator with these options is returned.
        effort: How hard XLA optimises for a CPU: "least", "loops", "batches" or "full".
        numpy: `fn` takes the array module first, and NumPy runs it unless it is traced.
        in_parts: `fn` only calls compiled functions, which are compiled side by side.
    """
    if fn is None:
        return functools.partial(compiled, effort=effort, numpy=numpy, in_parts=in_parts)
    if numpy:
        return _bookkeeping(fn)
    return _rehearsed(fn) if in_parts else _program(fn, Effort[effort.upper()])


def _program(fn: Callable[P, T], effort: Effort) -> Callable[P, T]:
    """Compile `fn` at full precision. Arrays are traced and other arguments are static."""
    precise = on_mesh(full_precision(fn))
    jitted = cast(Callable[P, T], eqx.filter_jit(precise))

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_sharing():
            return fn(*args, **kwargs)
        call = (
            _plain_call(wrapped, (args, kwargs), deserved(effort))
            if effort != Effort.FULL or current_notice()
            else None
        )
        if call is None:
            return jitted(*args, **kwargs)
        prepare = functools.partial(_prepare, call, precise)
        program = _held(call, prepare)
        if _REHEARSING.get():
            return program.outputs(jax.lax.full(s.shape, 0, s.dtype) for s in program.shapes)
        try:
            run = program.executable.result()
        except Exception:  # a kept program that does not load is compiled again
            program = _held(call, functools.partial(prepare, kept=False), replace=True)
            run = program.executable.result()
        return program.outputs(run(*filter(eqx.is_array, jax.tree.leaves((args, kwargs)))))

    return wrapped


def _bookkeeping(fn: Callable[Concatenate[ModuleType, P], T]) -> Callable[P, T]:
    """`fn(xp, ...)`, run by NumPy if its arrays are at hand, and compiled by JAX if not.

    It is for sorting and counting, which NumPy finishes before XLA could have compiled them.
    """
    traced = compiled(fn)

    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays, rest = eqx.partition((args, kwargs), eqx.is_array)
        if not all(map(at_hand, jax.tree.leaves(arrays))):
            return traced(jnp, *args, **kwargs)
        own, named = eqx.combine(jax.tree.map(np.asarray, arrays), rest)
        with np.errstate(all="ignore"):  # as in JAX, a NaN may lie where it is not selected
            arrays, rest = eqx.partition(cast(Callable, fn)(np, *own, **named), eqx.is_array)
        return eqx.combine(jax.device_put(arrays), rest)

    return wrapped


def _rehearsed(fn: Callable[P, T]) -> Callable[P, T]:
    """Before `fn` first runs on some shapes, start on all the stages that it will call.

    Other cores then compile each stage while this one traces the next.
    """

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        def rehearse() -> None:
            with _rehearsing(True), brisk_tracing():
                eqx.filter_eval_shape(fn, *args, **kwargs)

        if call := _plain_call(wrapped, (args, kwargs)):
            _held(call, rehearse)
        return fn(*args, **kwargs)

    return wrapped


@contextlib.contextmanager
def _rehearsing(now: bool) -> Iterator[None]:
    token = _REHEARSING.set(now)
    try:
        yield
    finally:
        _REHEARSING.reset(token)


def repeat(count: Int[Array, ""], step: Callable[[T], T], state: T) -> T:
    """Apply `step` `count` times: as a loop of the program when traced, and in Python if not."""
    if _REHEARSING.get():
        return step(state)
    if isinstance(count, Tracer):
        return jax.lax.fori_loop(0, count, lambda _, state: step(state), state)
    for _ in range(int(count)):
        state = step(state)
    return state


def each_of(fn: Callable[[PyTree], T], items: Sequence[PyTree]) -> list[T]:
    """`fn` of items of one shape: as a loop of the program when traced, and in Python if not."""
    if not any(isinstance(x, Tracer) for x in jax.tree.leaves(items)):
        return list(map(fn, items))
    results = jax.lax.map(fn, jax.tree.map(lambda *x: jnp.stack(x), *items))
    return [jax.tree.map(operator.itemgetter(i), results) for i in range(len(items))]


class _Call(NamedTuple):
    """All that a program depends on, within one process."""

    fn: Callable[..., object]
    structure: Structure
    leaves: tuple[Hashable, ...]  # options as they are, and the shapes of arrays
    types: tuple[type, ...]  # since 1 == 1.0 == True
    settings: str
    device: Device
    reusing: bool
    effort: Effort


def _plain_call(
    fn: Callable[..., object], arguments: PyTree, effort: Effort = Effort.FULL
) -> _Call | None:
    """A call on concrete arrays on the default device. For any other, `jit` knows best."""
    leaves, structure = jax.tree.flatten(arguments)
    arrays, settings = list(filter(eqx.is_array, leaves)), jax.config.values
    device = settings["jax_default_device"] or jax.local_devices()[0]
    if not _REHEARSING.get() and (
        # Inside `jit`, even a constant is traced on its way to the device.
        not all(map(at_hand, arrays))
        or isinstance(jax.device_put(0), Tracer)
        or any(settings[name] for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))
        or not jax.sharding.get_abstract_mesh().empty
        or isinstance(device, str)
    ):
        return None

    def abstract(x: PyTree) -> Hashable:
        if not eqx.is_array(x):
            return x
        return jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype, True))

    leaves, reusing = tuple(map(abstract, leaves)), current_notice() is not None
    shaping = [item for item in settings.items() if _shapes_programs(item[0])]
    return _Call(
        fn, structure, leaves, (*map(type, leaves),), repr(shaping), device, reusing, effort
    )


@functools.cache
def _shapes_programs(setting: str) -> bool:
    return setting.startswith("jax_") and not any(word in setting for word in _INCIDENTAL)


class _Program(NamedTuple):
    """An executable over arrays alone, and how its results form a tree."""

    executable: Future[Compiled]
    shapes: list[jax.ShapeDtypeStruct]
    structure: Structure
    others: list[object]  # the tree's leaves, with None for each array

    def outputs(self, arrays: Iterable[object]) -> PyTree:
        return _joined(self.structure, self.others, arrays)


def _joined(structure: Structure, others: Sequence[object], arrays: Iterable[object]) -> PyTree:
    rest = iter(arrays)
    return structure.unflatten([next(rest) if x is None else x for x in others])


_HELD: dict[_Call, Any] = {}
_LOCK = threading.RLock()  # dask's threads ask for one program at once


def _held(call: _Call, make: Callable[[], T], *, replace: bool = False) -> T:
    with _LOCK:
        _HELD[call] = held = _HELD.pop(call) if call in _HELD and not replace else make()
        if len(_HELD) > _MOST_HELD:
            del _HELD[next(iter(_HELD))]
        return held


def _prepare(call: _Call, fn: Callable[..., object], kept: bool = True) -> _Program:
    """Start loading the program if it was `kept`, or else trace it and start compiling."""
    inputs = [x for x in call.leaves if isinstance(x, jax.ShapeDtypeStruct)]
    arguments = call.structure.unflatten(call.leaves)
    name = call.reusing and _cache.name_for(
        (call.fn, arguments, call.settings, int(call.effort)), call.device
    )
    if name and kept and (content := _cache.read(name)):
        with contextlib.suppress(Exception):
            return _loaded(content, call.device)
    if notice := current_notice():
        notice.compiling(once=bool(name))
    others, found = [None if isinstance(x, jax.ShapeDtypeStruct) else x for x in call.leaves], []

    def on_arrays(*arrays: Array) -> list[Array]:
        args, kwargs = _joined(call.structure, others, arrays)
        leaves, structure = jax.tree.flatten(fn(*args, **kwargs))
        found[:] = structure, [None if eqx.is_array(x) else x for x in leaves]
        return list(filter(eqx.is_array, leaves))

    on_arrays.__name__ = fn.__name__
    with _rehearsing(False), brisk_tracing():
        lowered = jax.jit(on_arrays).lower(*inputs)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in lowered.out_info]
    options = compiler_options(
        call.effort, max((x.size for x in inputs), default=0), call.device.platform
    )

    def finish() -> Compiled:
        executable = lowered.compile(options)  # pyright: ignore[reportArgumentType]
        if name:
            with contextlib.suppress(Exception):  # not every backend can serialise
                _cache.write(name, _serialised(executable, shapes, *found))
        return executable

    return _Program(_workers().submit(finish), shapes, *found)


def _serialised(
    executable: Compiled,
    shapes: list[jax.ShapeDtypeStruct],
    structure: Structure,
    others: list[object],
) -> bytes:
    skeleton = structure.unflatten(range(len(others)))  # a structure does not pickle faithfully
    plain = [(x.shape, x.dtype) for x in shapes]
    return pickle.dumps((serialize_executable.serialize(executable), plain, skeleton, others))


def _loaded(content: bytes, device: Device) -> _Program:
    (code, inputs, outputs), shapes, skeleton, others = pickle.loads(content)
    _load_lapack()
    load = serialize_executable.deserialize_and_load
    executable = _workers().submit(load, code, inputs, outputs, device.client, [device])
    shapes = [jax.ShapeDtypeStruct(*x) for x in shapes]
    return _Program(executable, shapes, jax.tree.structure(skeleton), others)


@functools.cache
def _load_lapack() -> None:
    """JAX loads it on lowering a factorisation, and a program that was never lowered crashes."""
    jax.jit(lambda x: jax.lax.linalg.cholesky(x, symmetrize_input=False)).lower(
        jax.ShapeDtypeStruct((1, 1), "float32")
    )


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "jaxkrig-compiler")
