"""Results that dask computes a chunk of places at a time."""

import math
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..read import Places
from ._statistics import Result

Region = tuple[slice, ...]  # of the places' dimensions
At = Callable[[Region, int], Result]


def lazily(at: At, targets: Places, chunks: Any, shape: tuple[int, ...], dtype: str) -> Result:
    """A dask array over the statistics, the times, the places' dimensions and the variables.

    `at(region, size)` computes the result in a region of the places, padded to `size` places so
    that all chunks share one compiled program. `shape` counts the statistics, times and variables.
    """
    try:
        from dask.array.core import map_blocks, normalize_chunks
    except ImportError:
        raise ValueError("A lazy result needs dask. Install it, or leave out `chunks`.") from None
    if isinstance(chunks, Mapping):
        names = targets.source_dims or targets.frame.dims
        if unknown := sorted(map(str, set(chunks) - {*names, *targets.frame.dims})):
            raise ValueError(f"`chunks` names {unknown}. Chunk the places, {list(names)}.")
        pairs = zip(names, targets.frame.dims, strict=True)
        chunks = tuple(chunks.get(theirs, chunks.get(ours, -1)) for theirs, ours in pairs)
    each_place = np.dtype((dtype, math.prod(shape)))  # by which dask sizes "auto" chunks
    cuts: Any = normalize_chunks(chunks, targets.frame.shape, dtype=each_place)
    most = math.prod(map(max, cuts))

    def block(block_info: dict[None, Any]) -> np.ndarray:
        region = tuple(slice(*ends) for ends in block_info[None]["array-location"][2:-1])
        return at(region, most).reshape(block_info[None]["chunk-shape"])

    sizes = (shape[:1], shape[1:2], *cuts, shape[2:])
    name = f"jaxkrig-{uuid.uuid4().hex}"  # without one, dask would hash the whole model
    meta = np.empty((0,) * len(sizes), dtype)
    return map_blocks(block, chunks=sizes, meta=meta, dtype=dtype, name=name)
