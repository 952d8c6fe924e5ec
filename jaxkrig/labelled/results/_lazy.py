"""Results that dask computes a chunk of places at a time."""

import math
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from ..read import Places
from ._statistics import Result

At = Callable[[Int[np.ndarray, " place"], int], Result]


def lazily(at: At, targets: Places, chunks: Any, shape: tuple[int, ...], dtype: str) -> Result:
    """A dask array over the statistics, the times, the places' dimensions and the variables.

    `at(index, size)` computes the result at the places numbered `index`, padded to `size` places so
    that all chunks share one compiled program. `shape` counts the statistics, times and variables.
    """
    try:
        from dask.array.core import from_array
    except ImportError:
        raise ValueError("A lazy result needs dask. Install it, or leave out `chunks`.") from None
    if isinstance(chunks, Mapping):
        names = targets.source_dims or targets.frame.dims
        if unknown := sorted(map(str, set(chunks) - {*names, *targets.frame.dims})):
            raise ValueError(f"`chunks` names {unknown}. Chunk the places, {list(names)}.")
        pairs = zip(names, targets.frame.dims, strict=True)
        chunks = tuple(chunks.get(theirs, chunks.get(ours, -1)) for theirs, ours in pairs)
    index = from_array(np.arange(len(targets)).reshape(targets.frame.shape), chunks)
    most = math.prod(index.chunksize)

    def block(index: np.ndarray) -> np.ndarray:
        return at(index.ravel(), most).reshape(*shape[:2], *index.shape, shape[2])

    sizes = (shape[:1], shape[1:2], *index.chunks, shape[2:])
    meta, axes = np.empty((0,) * len(sizes), dtype), [0, 1, len(sizes) - 1]
    name = f"jaxkrig-{uuid.uuid4().hex}"  # without one, dask would hash the whole model
    return index.map_blocks(block, new_axis=axes, chunks=sizes, meta=meta, name=name)
