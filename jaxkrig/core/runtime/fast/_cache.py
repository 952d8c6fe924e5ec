"""Compiled programs on disk, for later processes.

A program is code, so it is read only from a folder that no one else can write to. Nothing here
raises: whatever is wrong with the cache, the caller compiles instead.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import os
import platform
import stat
import sys
import types
import uuid
from pathlib import Path

import jax
import platformdirs

from .._device import Device, cores
from .._memory import memory_limit
from .._source import loaded_source

MAX_BYTES = 2**29  # the default model's programs for dozens of sizes of data
_SUFFIX = ".program"
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
_ENVIRONMENT = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")


def name_for(call: object, device: Device) -> str | None:
    """A hash of all that the program for a `call` depends on, or None if it is not to be kept."""
    try:
        if _folder() is None or (source := loaded_source()) is None:
            return None
        where = device.client.platform_version, device.device_kind, device.id, _machine()
        where += (memory_limit(device),)  # it sets the size of blocks, and what is refused
        text = repr((source, where, [*map(os.environ.get, _ENVIRONMENT)], _described(call)))
    except (OSError, TypeError):
        return None
    return hashlib.sha256(text.encode()).hexdigest()


def read(name: str) -> bytes | None:
    """The bytes written under `name`, if they are there and whole."""
    with contextlib.suppress(OSError):
        if folder := _folder():
            with (path := folder / f"{name}{_SUFFIX}").open("rb") as file:
                private = _is_private(os.fstat(file.fileno()))
                digest, content = file.read(hashlib.sha256().digest_size), file.read(MAX_BYTES)
            if private and digest == _digest(name, content):
                with contextlib.suppress(OSError):
                    os.utime(path)  # the least recently used go first
                return content
    return None


def write(name: str, content: bytes) -> None:
    """Keep `content`, and drop old programs to make room. A reader sees all of it or none."""
    with contextlib.suppress(OSError):
        if folder := _folder():
            draft = folder / f"draft-{uuid.uuid4().hex}{_SUFFIX}"
            try:
                with open(draft, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
                    file.write(_digest(name, content) + content)
                draft.replace(folder / f"{name}{_SUFFIX}")
            finally:
                draft.unlink(missing_ok=True)
            _trim(folder)


def _folder() -> Path | None:
    """The cache's folder, made if need be. None if it is switched off or is not private."""
    given = os.environ.get("JAXKRIG_CACHE", "")
    if given.lower() in ("off", "0", "false", "no", "none"):
        return None
    base = Path(os.path.expanduser(given or platformdirs.user_cache_dir("jaxkrig", False)))
    base.mkdir(0o700, parents=True, exist_ok=True)
    (folder := base / "programs").mkdir(0o700, exist_ok=True)
    return folder if _is_private(folder.stat()) else None


def _is_private(found: os.stat_result) -> bool:
    """Whether this user owns a file or folder, and no one else can write to it."""
    if not hasattr(os, "geteuid"):  # Windows keeps a user's folders private by other means
        return True
    return found.st_uid == os.geteuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _digest(name: str, content: bytes) -> bytes:
    """The checksum that begins each file, and shows a damaged or renamed one."""
    return hashlib.sha256(name.encode() + content).digest()


def _trim(folder: Path) -> None:
    """Delete the least recently used programs, until the rest fit in `MAX_BYTES`."""
    found = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):  # another process may be trimming too
            found.append((path.stat(), path))
    total = 0
    for info, path in sorted(found, key=lambda item: -item[0].st_mtime):
        if (total := total + info.st_size) > MAX_BYTES:
            path.unlink(missing_ok=True)


@functools.cache
def _machine() -> tuple[object, ...]:
    """The libraries and the processor. Machines that share a home folder may differ in both."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().split("\n\n")[0].splitlines() if info.exists() else []
    kinds = ("vendor", "cpu family", "model", "flags", "Features", "CPU ", "isa")
    processor = [line for line in lines if line.startswith(kinds)] or platform.uname()
    return sys.version, [*map(_version, _LIBRARIES)], processor, cores(), os.cpu_count()


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError as error:
        raise OSError(f"{library} has no version") from error


def _described(x: object) -> object:
    """`x` as nested plain values, whose `repr` is the same in every process.

    A user's function or class has no such form, as its source is not hashed, and raises TypeError.
    """
    kind = type(x)
    if x is None or kind in (bool, int, float, str):
        return x
    if isinstance(x, jax.ShapeDtypeStruct):
        return x.shape, str(x.dtype)
    if isinstance(x, dict) and kind is dict:
        return {key: _described(item) for key, item in x.items()}
    ours = (x if isinstance(x, types.FunctionType) else kind).__module__.startswith("jaxkrig.")
    if isinstance(x, (tuple, list)) and (ours or kind in (tuple, list)):
        return kind.__module__, kind.__name__, [*map(_described, x)]
    if ours and dataclasses.is_dataclass(x):
        fields = [_described(getattr(x, field.name)) for field in dataclasses.fields(x)]
        return kind.__module__, kind.__name__, fields
    if ours and isinstance(x, types.FunctionType) and "<" not in x.__qualname__:
        return x.__module__, x.__qualname__
    raise TypeError(kind)
