"""The finished replicates of a study on disk, and the test that they belong to this study."""

import hashlib
import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray, PyTree

from ..core.runtime import source_hash
from ..core.storage import DAMAGE, Archive, FilePath, Saveable, damaged, read_archive, write_archive
from ._batches import Batches

Finished = tuple[list[np.ndarray], Bool[np.ndarray, " replicate"]]


class Checkpoint:
    """One file, which the first process rewrites as the study goes on."""

    def __init__(self, path: FilePath, batches: Batches, key: PRNGKeyArray, replicates: int):
        self._path, self._batches, self._next_save = path, batches, 0.0
        self._study: dict[str, Any] = {
            "key": np.asarray(jax.random.key_data(key)).tolist(),
            "number of replicates": replicates,
            "shape of results": [[list(s.shape), s.dtype.name] for s in batches.shapes],
        }
        text = batches.text()
        self._calls_back = "callback" in text
        self._build = {
            "program": hashlib.sha256(text.encode()).hexdigest(),
            "software": _software(),
        }

    def load(self) -> Finished:
        """The results so far, and which replicates raised an error."""
        empty = self._batches.blank(0), np.zeros(0, bool)
        if not Path(self._path).expanduser().exists():
            self.save(empty, now=True)  # a path that cannot be written shows before any work
            return empty
        content, arrays, _ = read_archive(self._path, "checkpoint")
        try:
            saved = {name: content[name] for name in self._study | self._build}
            raised, *leaves = arrays
            declared = [([len(raised), *shape], kind) for shape, kind in saved["shape of results"]]
            if [(list(x.shape), x.dtype.name) for x in leaves] != declared or raised.ndim != 1:
                raise ValueError("The arrays are not those of the manifest.")
            if len(raised) > saved["number of replicates"]:
                raise ValueError("There are more results than replicates.")
        except DAMAGE as error:
            raise damaged(self._path, "checkpoint") from error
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
        return leaves, raised

    def save(self, finished: Finished, *, now: bool) -> None:
        """Write the results, unless that would take more than a twentieth of the time."""
        start = time.monotonic()
        if jax.process_index() == 0 and (now or start >= self._next_save):
            arrays = [finished[1], *finished[0]]
            write_archive(self._path, "checkpoint", Archive(self._study | self._build, arrays))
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
        """The first batch of the saved replicates, run anew."""
        count = min(len(leaves[0]), self._batches.size)
        return self._batches.run(np.arange(count))[0] if count else self._batches.blank(0)


def _close(saved: np.ndarray, new: np.ndarray) -> bool:
    """Whether the first `saved` replicates are these, up to another compiler's rounding."""
    old = saved[: len(new)]
    if old.shape != new.shape or old.dtype.kind not in "fc":
        return np.array_equal(old, new)
    slack = np.finfo(old.dtype).eps ** (1 / 3) * np.abs(old[np.isfinite(old)]).max(initial=0)
    return np.allclose(old, new, rtol=0, atol=slack, equal_nan=True)


def _software() -> str:
    """JAX's version, the device and this library's code, which all shape a compiled program."""
    return f"{jax.__version__} {jax.default_backend()} {source_hash()}"
