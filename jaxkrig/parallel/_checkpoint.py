"""The finished replicates of a study on disk, and the test that they belong to this study."""

import hashlib
import json
import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..core.runtime import device_in_use, source_hash
from ..core.storage import DAMAGE, Archive, FilePath, Saveable, damaged, read_archive, write_archive
from ._batches import Batches, Finished
from ._designs import Design, Study, label
from ._postprocess import Postprocessed

_SUFFIX = ".checkpoint"  # of the files in the folder of a study with designs
_MOST_REPEATED = 64  # replicates that are run again, to recognise a study by its results


def read_checkpoint(path: FilePath) -> PyTree:
    """Read the replicates that a study has finished, without running anything.

    The study may still be running. The file holds arrays and their names, but no classes, so a
    named tuple or a model comes back as a dictionary, and a list as a tuple. A file from a release
    that kept no names gives its arrays in a tuple.

    Args:
        path: The `checkpoint` that was given to `monte_carlo`.

    Returns:
        The results so far, as `monte_carlo` returns them: a `Study` if it had `designs`.
    """
    if not (folder := Path(path).expanduser()).is_dir():
        return _named(*_read(path))
    files = sorted(
        (saved for saved in map(_read, folder.glob(f"*{_SUFFIX}")) if "design" in saved[0]),
        key=lambda saved: saved[0]["position"],
    )
    if len({tuple(content["design"]) for content, _ in files}) != 1:
        raise ValueError(
            f"The folder {os.fspath(path)!r} does not hold one study's checkpoints. Check the "
            "path, or name a file in it."
        )
    study = Study(files[0][0]["design"])
    study.update({label(saved[0]["design"]): _named(*saved) for saved in files})
    return study


def _read(path: FilePath) -> tuple[dict[str, Any], Finished]:
    content, arrays, _ = read_archive(path, "checkpoint")
    try:
        raised, *leaves = arrays
        declared = [([len(raised), *shape], kind) for shape, kind in content["shape of results"]]
        if [(list(x.shape), x.dtype.name) for x in leaves] != declared or raised.ndim != 1:
            raise ValueError("The arrays are not those of the manifest.")
        if len(raised) > content["number of replicates"]:
            raise ValueError("There are more results than replicates.")
        if not {"key", "program", "software"} <= content.keys():
            raise ValueError("The manifest does not name its study.")
        _named(content, Finished(leaves, raised))
    except DAMAGE as error:
        raise damaged(path, "checkpoint") from error
    return content, Finished(leaves, raised)


def _named(content: dict[str, Any], finished: Finished) -> PyTree:
    """The leaves in dictionaries and tuples, by their saved paths."""

    def nested(items: list[tuple[list[str | int], np.ndarray]]) -> PyTree:
        if not items[0][0]:
            return items[0][1]
        groups = {}
        for (first, *rest), leaf in items:
            groups.setdefault(first, []).append((rest, leaf))
        parts = {name: nested(group) for name, group in groups.items()}
        return tuple(parts.values()) if list(parts) == list(range(len(parts))) else parts

    count = len(finished.leaves)
    paths = content.get("names", [[i] for i in range(count)] if count > 1 else [[]])
    return nested(list(zip(paths, finished.leaves, strict=True)))


def path_names(path: tuple[Any, ...]) -> list[str | int]:
    """The keys, attributes and positions that lead to a leaf."""
    steps = [(getattr(x, "idx", getattr(x, "key", None)), x) for x in path]
    return [n if type(n) is int else jax.tree_util.keystr((x,), simple=True) for n, x in steps]


def design_file(folder: FilePath, design: Design) -> Path:
    """The checkpoint of one design, in a folder that is made if need be."""
    try:
        text = json.dumps(_plain(design), sort_keys=True)
    except TypeError:
        raise ValueError(
            "With a `checkpoint`, the settings in `designs` must be numbers, strings or lists of "
            "them. Pass a name for any other, and look it up in `fn`."
        ) from None
    place = Path(folder).expanduser()
    if place.is_file() or not place.parent.is_dir():
        raise ValueError(
            f"With `designs`, the checkpoint is a folder, and {os.fspath(folder)!r} cannot be one. "
            "Name a new folder, inside one that exists."
        )
    place.mkdir(exist_ok=True)
    return place / f"{hashlib.sha256(text.encode()).hexdigest()[:16]}{_SUFFIX}"


def _plain(design: Design) -> Design:
    return {name: label({name: setting}) for name, setting in design.items()}


class Checkpoint:
    """One file, which the first process rewrites as the study goes on."""

    def __init__(
        self,
        path: FilePath,
        batches: Batches | Postprocessed,
        key: PRNGKeyArray,
        replicates: int,
        design: Design,
        position: int,
    ):
        """`position` is that of the `design` among those of the study, if it has any."""
        self._path, self._batches, self._next_save = path, batches, 0.0
        self._study: dict[str, Any] = {
            "key": np.asarray(jax.random.key_data(key)).tolist(),
            "shape of results": [[list(s.shape), s.dtype.name] for s in batches.shapes],
        }
        paths = jax.tree.leaves_with_path(batches.structure.unflatten(batches.shapes))
        self._notes = {
            "number of replicates": replicates,
            "names": [path_names(path) for path, _ in paths],
            **({"design": _plain(design), "position": position} if design else {}),
        }
        text = batches.text()
        self._calls_back = "callback" in text
        self._build = {
            "program": hashlib.sha256(text.encode()).hexdigest(),
            "software": _software(),
        }

    def load(self) -> Finished:
        """The results so far, which may be more than this call asks for."""
        empty = Finished.blank(self._batches.shapes, 0)
        if not Path(self._path).expanduser().exists():
            self.save(empty, now=True)  # a path that cannot be written shows before any work
            return empty
        saved, finished = _read(self._path)
        leaves = finished.leaves
        differs = next((name for name in self._study if saved[name] != self._study[name]), None)
        if differs is None and not self._same_function(saved, leaves):
            differs = "function"
        if differs == "shape of results" and self._same_models(saved, leaves):
            return empty
        if differs:
            raise ValueError(
                f"{os.fspath(self._path)!r} is the checkpoint of another study: its {differs} "
                "differs. Pass another path, or delete that file to start again."
            )
        return finished

    def save(self, finished: Finished, *, now: bool) -> None:
        """Write the results, unless that would take more than a twentieth of the time."""
        start = time.monotonic()
        if jax.process_index() == 0 and (now or start >= self._next_save):
            content = self._study | self._build | self._notes
            arrays = [finished.raised, *finished.leaves]
            write_archive(self._path, "checkpoint", Archive(content, arrays))
            spent = time.monotonic() - start
            self._next_save = start + 20 * spent * (spent > 0.1)

    def _same_function(self, saved: dict[str, Any], leaves: list[np.ndarray]) -> bool:
        # Other software makes another program of one function, and a program does not show what
        # its callbacks do. Then the results must tell.
        if saved["program"] == self._build["program"]:
            return not self._calls_back or self._reproduces(leaves)
        return saved["software"] != self._build["software"] and self._reproduces(leaves)

    def _reproduces(self, leaves: list[np.ndarray]) -> bool:
        return all(map(_close, leaves, self._again(leaves)))

    def _same_models(self, saved: dict[str, Any], leaves: list[np.ndarray]) -> bool:
        """Whether another release wrote this study's results, with models laid out differently.

        The first batch is run again. Each result that is not a model must be found among the saved
        arrays, and so must most of each model's arrays.
        """
        if saved["software"] == self._build["software"]:
            return False

        def is_model(x: object) -> bool:
            return isinstance(x, Saveable)

        def recurs(part: PyTree) -> bool:
            found = [any(_close(old, new) for old in leaves) for new in jax.tree.leaves(part)]
            return 2 * sum(found) > len(found)

        parts = jax.tree.leaves(self._batches.structure.unflatten(self._again(leaves)), is_model)
        return any(map(is_model, parts)) and all(map(recurs, parts))

    def _again(self, leaves: list[np.ndarray]) -> list[np.ndarray]:
        """The first of the saved replicates, run anew."""
        count, batches = min(len(leaves[0]), _MOST_REPEATED, self._batches.size), self._batches
        return (
            batches.run(np.arange(count)) if count else Finished.blank(batches.shapes, 0)
        ).leaves


def _close(saved: np.ndarray, new: np.ndarray) -> bool:
    """Whether the first `saved` replicates are these, up to another compiler's rounding."""
    old = saved[: len(new)]
    if old.shape != new.shape or old.dtype.kind not in "fc":
        return np.array_equal(old, new)
    slack = np.finfo(old.dtype).eps ** (1 / 3) * np.abs(old[np.isfinite(old)]).max(initial=0)
    return np.allclose(old, new, rtol=0, atol=slack, equal_nan=True)


def _software() -> str:
    """JAX's version, the device and this library's code, which all shape a compiled program."""
    return f"{jax.__version__} {device_in_use().platform} {source_hash()}"
