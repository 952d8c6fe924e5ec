"""Which code is running, so that no program or checkpoint of other code is reused."""

import functools
import hashlib
import time
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
_IMPORTED = time.time()


@functools.cache
def source_hash() -> str:
    """A hash of this library's source files."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in _sources())).hexdigest()


@functools.cache
def loaded_source() -> str | None:
    """`source_hash`, or None if a file has changed since the library was imported."""
    digest, times = source_hash(), [path.stat().st_mtime for path in _sources()]
    return digest if times and not any(_IMPORTED < t <= time.time() for t in times) else None


def _sources() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))
