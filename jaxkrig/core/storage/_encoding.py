"""Models as plain data: a tree of JSON whose leaves may point at arrays.

Loading runs no code from the file. It builds only the classes in the table of saved names, by
setting their fields.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, SupportsIndex

import jax
import numpy as np
from jax.core import Tracer

from ..runtime import enable_x64
from ._archive import DAMAGE, Archive, FilePath, read_archive, write_archive
from ._migrations import migrate
from ._names import entries, entry_of


class Codec(NamedTuple):
    """For another library's type: a test for it, its plain form, and the way back."""

    accepts: Callable[[Any], bool]
    plain: Callable[[Any], Any]
    restore: Callable[[Any], Any]


CODECS: dict[str, Codec] = {}  # by their saved tags


class Saveable:
    """A model that can be written to a file, or pickled, in its own precision."""

    def save(self, path: FilePath) -> None:
        """Write the model, with its data, to one file that `jaxkrig.load` opens.

        Args:
            path: The file. One that exists is replaced, and keeps its permissions.
        """

        def by_name(x: object) -> str:
            if not callable(x):
                raise ValueError(
                    f"The label {x!r} cannot be saved. Convert such labels to text, and fit again."
                )
            return getattr(x, "__name__", "function")

        write_archive(path, "model", _encode(self, by_name))

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        # JAX's own pickles narrow float64 arrays outside `jax.enable_x64`.
        if entry_of(type(self)) is None:
            return super().__reduce_ex__(protocol)
        others: list[object] = []

        def by_number(x: object) -> int:
            others.append(x)
            return len(others) - 1

        return unpickle, (*_encode(self, by_number), others)


def unpickle(content: Any, arrays: list[np.ndarray], version: int, others: list[object]) -> Any:
    """The model in a pickle. What the format cannot hold was pickled beside it, as `others`."""
    return _decode(Archive(content, arrays, version), others.__getitem__)


unpickle.__module__ = "jaxkrig.core.storage"  # pickles name it, so it must not move


class _NeedsFunctionError(Exception):
    pass


def load(path: FilePath, *, function: Callable[..., Any] | None = None) -> Any:
    """Open a model that `save` wrote, in this or an earlier release.

    Args:
        path: The file.
        function: A kernel model's own `structure` or `terms`, which must be given again, since a
            file holds no code.

    Returns:
        The model, with its data, in the precision that it had.
    """

    def given(name: str) -> object:
        if function is None:
            raise _NeedsFunctionError(name)
        return function

    archive = read_archive(path, "model")
    try:
        if not isinstance(model := _decode(archive, given), Saveable):
            raise TypeError(f"It holds a {type(model).__name__}.")
    except _NeedsFunctionError as name:
        raise ValueError(
            f"The model uses your function '{name}'. Pass it as `function=`."
        ) from None
    except DAMAGE as error:
        raise ValueError(
            f"{str(path)!r} does not hold a model that this jaxkrig knows. If a newer release "
            "wrote it, upgrade; otherwise it is damaged."
        ) from error
    return model


def _encode(model: Saveable, refer: Callable[[object], str | int]) -> Archive:
    """`refer` gives what stands in for anything that is not plain data."""
    arrays: list[np.ndarray] = []

    def each(items: Iterable[Any]) -> list[Any]:
        return [node(item) for item in items]

    def node(x: Any) -> Any:
        if x is None or type(x) in (bool, int, float, str):
            return x
        if entry := entry_of(type(x)):
            fields = {saved: node(getattr(x, name)) for saved, name in entry.attributes.items()}
            return {"record": [entry.name, fields]}
        if isinstance(x, (jax.Array, np.ndarray, np.generic)) and not isinstance(x, Tracer):
            array = np.asarray(x)
            if array.dtype.kind in "OT":
                return {"objects": [array.shape, each(array.flat)]}
            arrays.append(array)
            if isinstance(x, np.generic):
                return {"scalar": len(arrays) - 1}
            return {"device" if isinstance(x, jax.Array) else "host": len(arrays) - 1}
        if type(x) in (tuple, list, dict):
            return {type(x).__name__: each(map(list, x.items()) if isinstance(x, dict) else x)}
        for tag, (accepts, plain, _) in CODECS.items():
            if accepts(x):
                return {"codec": [tag, node(plain(x))]}
        return {"function": refer(x)}

    return Archive(node(model), arrays)


def _decode(archive: Archive, referred: Callable[[Any], object]) -> Any:
    def each(items: Iterable[Any]) -> list[Any]:
        return [value(item) for item in items]

    def record(name: str, saved: dict[str, Any]) -> object:
        entry = entries()[name]
        cls = entry.resolve()  # first, since its package may bring codecs
        return _build(cls, {entry.attributes[field]: value(x) for field, x in saved.items()})

    readers: dict[str, Callable[[Any], object]] = {
        "record": lambda body: record(*body),
        "function": referred,
        # This compiles nothing, so a forked worker gets as far as the error that names "spawn".
        "device": lambda number: jax.device_put(archive.arrays[number]),
        "host": lambda number: archive.arrays[number],
        "scalar": lambda number: archive.arrays[number][()],
        "objects": lambda body: np.fromiter(each(body[1]), object, len(body[1])).reshape(body[0]),
        "tuple": lambda items: tuple(each(items)),
        "list": each,
        "dict": lambda pairs: dict(each(pairs)),
        "codec": lambda body: CODECS[body[0]][2](value(body[1])),
    }

    def value(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((tag, body),) = node.items()
        return readers[tag](body)

    with enable_x64(True):  # every array keeps its saved precision
        return value(migrate(*archive))


def _build(cls: Any, given: dict[str, object]) -> object:
    """An instance, without its `__init__`. Fields that a file lacks take their defaults."""
    if issubclass(cls, tuple):
        return cls(**given)
    record = object.__new__(cls)
    for field in dataclasses.fields(cls):
        if (value := given.get(field.name, field.default)) is dataclasses.MISSING:
            raise KeyError(field.name)
        object.__setattr__(record, field.name, value)
    return record
