"""Models as plain data: a tree of JSON whose leaves may point at arrays.

Loading runs no code from the file. It builds only this library's own record classes, by setting
their fields. A class is known by its package and name, and so are its fields: renaming either
changes the format. A field that is added with a default does not.
"""

import dataclasses
import importlib
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._archive import FilePath, read_archive, write_archive

_PACKAGES = (
    "core",
    "latent",
    "multivariate",
    "functional",
    "kernel",
    "spectral",
    "hybrid",
    "labelled",
)

# For other libraries' types, by tag: a test for one, its plain form, and the way back.
CODECS: dict[str, tuple[Callable[[Any], bool], Callable[[Any], Any], Callable[[Any], Any]]] = {}


class Saveable:
    """A model that can be written to a file."""

    def save(self, path: FilePath) -> None:
        """Write the model, with its data, to one file that `jaxkrig.load` opens."""
        arrays: list[np.ndarray] = []
        write_archive(path, "model", _encode(self, arrays), arrays)


def load(path: FilePath, *, function: Callable[..., Any] | None = None) -> Any:
    """Open a model that `save` wrote, in this or an earlier release.

    A file holds no code. So a kernel model with your own `structure` or `terms` needs that
    `function` again.
    """
    content, arrays = read_archive(path, "model")
    try:
        with jax.enable_x64(True):  # every array keeps its saved precision
            return _decode(content, arrays, function)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{str(path)!r} does not hold a model that this jaxkrig knows. If a newer release "
            "wrote it, upgrade; otherwise it is damaged."
        ) from error


def _fields(cls: type) -> tuple[str, ...] | None:
    """The fields of one of this library's record classes, and None for any other."""
    if not cls.__module__.startswith("jaxkrig."):
        return None
    if dataclasses.is_dataclass(cls):
        return tuple(field.name for field in dataclasses.fields(cls))
    return getattr(cls, "_fields", None)


def _defaults(cls: type) -> dict[str, Any]:
    """What stands in for the fields that an earlier release did not write."""
    if not dataclasses.is_dataclass(cls):
        return getattr(cls, "_field_defaults", {})
    fields = dataclasses.fields(cls)
    return {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}


def _encode(x: Any, arrays: list[np.ndarray]) -> Any:
    def each(items: Any) -> list[Any]:
        return [_encode(item, arrays) for item in items]

    if x is None or type(x) in (bool, int, float, str):
        return x
    if (names := _fields(type(x))) is not None:
        fields = dict(zip(names, each(getattr(x, name) for name in names), strict=True))
        return {"record": [type(x).__module__.split(".")[1], type(x).__name__, fields]}
    if isinstance(x, (jax.Array, np.ndarray, np.generic)):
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
            return {"codec": [tag, _encode(plain(x), arrays)]}
    if callable(x):
        return {"function": getattr(x, "__name__", "function")}
    raise ValueError(
        f"The label {x!r} cannot be saved. Convert such labels to text, and fit again."
    )


def _decode(node: Any, arrays: list[np.ndarray], function: Callable[..., Any] | None) -> Any:
    def each(items: Any) -> list[Any]:
        return [_decode(item, arrays, function) for item in items]

    if not isinstance(node, dict):
        return node
    ((tag, body),) = node.items()
    if tag == "record":
        cls = _record_class(*body[:2])
        names = _fields(cls) or ()
        given = _defaults(cls) | dict(zip(body[2], each(body[2].values()), strict=True))
        values = [given[name] for name in names]
        if issubclass(cls, tuple):
            return tuple.__new__(cls, values)
        record = object.__new__(cls)
        for name, value in zip(names, values, strict=True):
            object.__setattr__(record, name, value)
        return record
    if tag == "function":
        if function is None:
            raise ValueError(f"The model uses your function {body!r}. Pass it as `function=`.")
        return function
    readers: dict[str, Callable[[], Any]] = {
        "device": lambda: jnp.asarray(arrays[body]),
        "host": lambda: arrays[body],
        "scalar": lambda: arrays[body][()],
        "objects": lambda: np.fromiter(each(body[1]), object, len(body[1])).reshape(body[0]),
        "tuple": lambda: tuple(each(body)),
        "list": lambda: each(body),
        "dict": lambda: dict(each(body)),
        "codec": lambda: CODECS[body[0]][2](*each(body[1:])),
    }
    return readers[tag]()


def _record_class(package: str, name: str) -> type:
    if package not in _PACKAGES:
        raise KeyError(package)
    prefix = importlib.import_module(f"jaxkrig.{package}").__name__ + "."
    for module in [m for key, m in list(sys.modules.items()) if key.startswith(prefix)]:
        cls = vars(module).get(name)
        if isinstance(cls, type) and cls.__module__ == module.__name__ and _fields(cls):
            return cls
    raise KeyError(name)
