"""Programs that are compiled ahead of their call, on other threads, and kept on disk."""

import contextlib
import contextvars
import functools
import os
import pickle
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
from jax.core import Tracer
from jax.stages import Compiled
from jaxtyping import Array, PyTree

from .._context import setting
from .._device import Device, device_in_use
from .._platform import FOR_CPU
from .._process import LOG, make_room
from .._reuse import at_hand, current_notice, is_repeated
from . import _cache
from ._effort import compiler_options

TreeDef: TypeAlias = jax.tree_util.PyTreeDef  # pyright: ignore[reportInvalidTypeForm]

_MOST_HELD = 256  # programs in memory, on any system
# JAX's settings with these words in their names do not change a program.
_INCIDENTAL = ("log", "cache", "explain", "traceback")

_REHEARSING = contextvars.ContextVar("rehearsing", default=False)


class _Call(NamedTuple):
    """All that a program depends on, within one process."""

    fn: Callable[..., object]
    structure: TreeDef
    leaves: tuple[Hashable, ...]  # options as they are, and the shapes of arrays
    types: tuple[type, ...]  # since 1 == 1.0 == True
    settings: str
    device: Device
    reusing: bool
    effort: str


class _Program(NamedTuple):
    """An executable over arrays alone, and how its results form a tree."""

    executable: Future[Compiled]
    shapes: list[jax.ShapeDtypeStruct]
    structure: TreeDef
    others: list[object]  # the tree's leaves, with None for each array

    def outputs(self, arrays: Iterable[object]) -> PyTree:
        return _joined(self.structure, self.others, arrays)


_HELD: dict[_Call, _Program | None] = {}  # None marks a rehearsal, or a call that is left to `jit`
_LOCK = threading.RLock()  # dask's threads ask for one program at once


def run(fn: Callable, plain: Callable, effort: str, args: tuple, kwargs: dict) -> PyTree:
    """The result of `fn` from a program of ours, or failing that from `plain`, which is its `jit`.

    An error of `fn`'s own is raised by `plain`. In a rehearsal, a program's results are zeros.
    """
    if effort != "full" or current_notice():
        effort = "batches" if effort != "full" and is_repeated() else effort
        with _optional():
            if (call := _describe(fn, (args, kwargs), effort)) and (program := _program_for(call)):
                if _REHEARSING.get():
                    return program.outputs(
                        jax.lax.full(s.shape, 0, s.dtype) for s in program.shapes
                    )
                arrays = filter(eqx.is_array, jax.tree.leaves((args, kwargs)))
                return program.outputs(program.executable.result()(*arrays))
    with setting(_REHEARSING, False):  # `jit` keeps its traces, which must not hold those zeros
        return plain(*args, **kwargs)


def rehearse(fn: Callable, args: tuple, kwargs: dict) -> None:
    """Pass once through `fn` on these shapes, to start compiling every program that it calls.

    Other cores then compile each program while this one traces the next.
    """

    def trace() -> None:
        with setting(_REHEARSING, True):
            eqx.filter_eval_shape(fn, *args, **kwargs)

    with _optional():
        if call := _describe(fn, (args, kwargs), "full"):
            _held(call, trace)


def forget_programs() -> None:
    """Drop every program from memory."""
    _HELD.clear()


@contextlib.contextmanager
def _optional() -> Iterator[None]:
    """A step whose failure only costs time."""
    try:
        yield
    except Exception:
        LOG.info("A step that shortens a first call failed, and is skipped.", exc_info=True)


def _describe(fn: Callable, arguments: PyTree, effort: str) -> _Call | None:
    """A call on concrete arrays on the default device, and None for any other."""
    leaves, structure = jax.tree.flatten(arguments)
    settings = jax.config.values
    if not _REHEARSING.get() and (
        not all(map(at_hand, leaves))
        or isinstance(jax.device_put(0), Tracer)  # inside `jit`, even a constant is traced
        or any(settings[name] for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))
        or not jax.sharding.get_abstract_mesh().empty
    ):
        return None

    def abstract(x: PyTree) -> Hashable:
        if not eqx.is_array(x):
            return x
        return jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype, True))

    leaves, reusing = tuple(map(abstract, leaves)), current_notice() is not None
    shaping = repr([item for item in settings.items() if _shapes_programs(item[0])])
    types = (*map(type, leaves),)
    return _Call(fn, structure, leaves, types, shaping, device_in_use(), reusing, effort)


@functools.cache
def _shapes_programs(name: str) -> bool:
    return name.startswith("jax_") and not any(word in name for word in _INCIDENTAL)


def _program_for(call: _Call) -> _Program | None:
    """The program for a call. One that fails to load or to compile is given one more try."""

    def compile_again() -> _Program:
        program = _prepare(call, read=False)
        program.executable.result()
        return program

    program = _held(call, functools.partial(_prepare, call))
    if program and not _REHEARSING.get() and (error := program.executable.exception()):
        LOG.info("A program did not load or compile, and is compiled again.", exc_info=error)
        _HELD.pop(call, None)
        return _held(call, compile_again)
    return program


def _held(call: _Call, make: Callable[[], _Program | None]) -> _Program | None:
    """What `make` gave the first time for this call, and None if it failed."""
    with _LOCK:
        is_new, program = call not in _HELD, _HELD.pop(call, None)
        if is_new:
            with _optional():
                program = make()
        _HELD[call] = program  # the most recently used come last
        if len(_HELD) > _MOST_HELD:
            del _HELD[next(iter(_HELD))]
        return program


def _prepare(call: _Call, read: bool = True) -> _Program:
    """Start loading the program if it may be `read` from disk, or else start compiling it."""
    make_room()
    arguments = call.structure.unflatten(call.leaves)
    name = call.reusing and _cache.name_for(
        (call.fn, arguments, call.settings, call.effort), call.device
    )
    if name and read and (content := _cache.read(name)):
        with _optional():
            return _loaded(content, call.device)
    if notice := current_notice():
        notice.compiling(once=bool(name))
    inputs = [x for x in call.leaves if isinstance(x, jax.ShapeDtypeStruct)]
    others, tree = [None if isinstance(x, jax.ShapeDtypeStruct) else x for x in call.leaves], []

    def on_arrays(*arrays: Array) -> list[Array]:
        args, kwargs = _joined(call.structure, others, arrays)
        leaves, structure = jax.tree.flatten(call.fn(*args, **kwargs))
        tree[:] = structure, [None if eqx.is_array(x) else x for x in leaves]
        return list(filter(eqx.is_array, leaves))

    on_arrays.__name__ = call.fn.__name__
    with setting(_REHEARSING, False), setting(FOR_CPU, call.device.platform == "cpu"):
        lowered = jax.jit(on_arrays).lower(*inputs)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in lowered.out_info]
    largest = max((x.size for x in inputs), default=0)
    options = compiler_options(call.effort, largest, call.device.platform)

    def finish() -> Compiled:
        executable = lowered.compile(options)  # pyright: ignore[reportArgumentType]
        if name:
            with _optional():  # not every backend can serialise
                _cache.write(name, _serialised(executable, shapes, *tree))
        return executable

    return _Program(_workers().submit(finish), shapes, *tree)


def _joined(structure: TreeDef, others: Sequence[object], arrays: Iterable[object]) -> PyTree:
    """The tree whose leaves are `others`, with the `arrays` in place of each None."""
    rest = iter(arrays)
    return structure.unflatten([next(rest) if x is None else x for x in others])


def _serialised(
    executable: Compiled,
    shapes: list[jax.ShapeDtypeStruct],
    structure: TreeDef,
    others: list[object],
) -> bytes:
    from jax.experimental.serialize_executable import serialize

    skeleton = structure.unflatten(range(len(others)))  # a structure does not pickle faithfully
    plain = [(x.shape, x.dtype) for x in shapes]
    return pickle.dumps((serialize(executable), plain, skeleton, others))


def _loaded(content: bytes, device: Device) -> _Program:
    from jax.experimental.serialize_executable import deserialize_and_load

    (code, inputs, outputs), shapes, skeleton, others = pickle.loads(content)
    _load_lapack()
    executable = _workers().submit(
        deserialize_and_load, code, inputs, outputs, device.client, [device]
    )
    shapes = [jax.ShapeDtypeStruct(*x) for x in shapes]
    return _Program(executable, shapes, jax.tree.structure(skeleton), others)


@functools.cache
def _load_lapack() -> None:
    """Load LAPACK, as JAX does only on lowering for a CPU. A kept program crashes without it."""
    factorise = jax.jit(lambda x: jax.lax.linalg.cholesky(x, symmetrize_input=False))
    factorise.trace(jax.ShapeDtypeStruct((1, 1), "float32")).lower(lowering_platforms=("cpu",))


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "jaxkrig-compiler")
