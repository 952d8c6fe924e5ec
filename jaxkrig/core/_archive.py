"""The container of saved models and checkpoints: a zip of one JSON manifest and NumPy arrays."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

FORMAT_VERSION = 1

FilePath = str | os.PathLike[str]

_MANIFEST = "jaxkrig.json"


def write_archive(path: FilePath, kind: str, content: Any, arrays: Sequence[np.ndarray]) -> None:
    """Write beside `path` and then rename, so that an interruption leaves any old file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise ValueError(f"Cannot write {str(path)!r}. Name a file in a folder that exists.")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}")
    manifest = {"version": FORMAT_VERSION, "kind": kind, "arrays": len(arrays), "content": content}
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest))
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read_archive(path: FilePath, kind: str) -> tuple[Any, list[np.ndarray]]:
    """The content and arrays of a file that holds this `kind` of thing."""
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                version, found = int(manifest["version"]), manifest["kind"]
                if version <= FORMAT_VERSION and found == kind:
                    members = (archive.open(f"{n}.npy") for n in range(manifest["arrays"]))
                    return manifest["content"], [_read_array(member) for member in members]
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            KeyError,
            TypeError,
            ValueError,
            NotImplementedError,
        ) as error:
            raise ValueError(
                f"{name} is not a jaxkrig {kind}, or it is truncated or damaged. Check the path, "
                "or copy the file again."
            ) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, and this jaxkrig reads up to {FORMAT_VERSION}. "
            "Upgrade jaxkrig."
        )
    raise ValueError(f"{name} holds a {found}, not a {kind}. Check the path.")


def _read_array(member: Any) -> np.ndarray:
    with member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # the checksum is tested at the member's end
        return array
