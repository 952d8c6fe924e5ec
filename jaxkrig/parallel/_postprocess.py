"""A function in plain Python, applied to each replicate's results on the host."""

import contextlib
from collections.abc import Callable, Generator, Iterator

import jax
import numpy as np
from jaxtyping import PyTree

from ._batches import Batches, Finished, Numbers

_FIRST = 5  # replicates, of which one must succeed


class Postprocessed:
    """`Batches` whose results pass through a function, one replicate at a time and in order."""

    def __init__(self, batches: Batches, function: Callable[[PyTree], PyTree], replicates: int):
        self._batches, self._function, self.size = batches, function, batches.size
        self.shapes, self.structure = self._first_result(replicates)

    def text(self) -> str:
        """The program, marked as one that does not show all that the study does."""
        return f"{self._batches.text()} callback"

    def stream(self, start: int, stop: int) -> Generator[Finished, None, None]:
        """As for `Batches`."""
        with contextlib.closing(self._batches.stream(start, stop)) as stream:
            yield from map(self._apply, stream)

    def run(self, numbers: Numbers) -> Finished:
        """As for `Batches`."""
        return self._apply(self._batches.run(numbers))

    def _outcomes(self, batch: Finished) -> Iterator[tuple[int, PyTree | Exception]]:
        for i in np.flatnonzero(~batch.raised):
            given = self._batches.structure.unflatten([x[i].copy() for x in batch.leaves])
            try:
                yield int(i), jax.tree.map(np.asarray, self._function(given))
            except Exception as error:
                yield int(i), error

    def _first_result(self, replicates: int) -> tuple[list[jax.ShapeDtypeStruct], PyTree]:
        """The form of the results. An error in each of the first replicates is the function's."""
        failure = ValueError("`fn` raised an error in each of the first replicates.")
        for batch in self._batches.stream(0, min(replicates, _FIRST)):
            for _, outcome in self._outcomes(batch):
                if isinstance(outcome, Exception):
                    failure = outcome
                    continue
                leaves, structure = jax.tree.flatten(outcome)
                if not leaves or any(x.dtype.kind not in "biufc" for x in leaves):
                    raise ValueError("`postprocess` must return numbers, or a pytree of them.")
                # A score that happens to be whole in one replicate need not be in the next.
                kinds = [float if x.dtype.kind in "iu" else x.dtype for x in leaves]
                return list(map(jax.ShapeDtypeStruct, map(np.shape, leaves), kinds)), structure
        raise failure

    def _apply(self, batch: Finished) -> Finished:
        finished = Finished.blank(self.shapes, len(batch.raised))
        for i, outcome in self._outcomes(batch):
            if isinstance(outcome, Exception):
                continue
            leaves, structure = jax.tree.flatten(outcome)
            if structure != self.structure or any(
                x.shape != s.shape or not np.can_cast(x.dtype, s.dtype, "same_kind")
                for x, s in zip(leaves, self.shapes, strict=True)
            ):
                raise ValueError("`postprocess` must return the same form for every replicate.")
            for whole, x in zip(finished.leaves, leaves, strict=True):
                whole[i] = x
            finished.raised[i] = False
        return finished
