"""Results that dask computes a chunk of places at a time."""

import math
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ._places import Places


def chunks_of(source: Any, targets: Places) -> dict[Any, Any] | None:
    """The chunks over the places of an xarray object that dask backs, and else None."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="value")
    arrays = source.variables.values() if isinstance(source, xr.Dataset) else []
    found = {dim: sizes for array in arrays for dim, sizes in array.chunksizes.items()}
    return {dim: found.get(dim, -1) for dim in targets.source_dims} if found else None


def lazily(
    at: Callable[[np.ndarray, int], np.ndarray],
    targets: Places,
    chunks: Any,
    shape: tuple[int, int],
    dtype: str,
) -> Any:
    """A dask array over the statistics, the times, the places' dimensions and the variables.

    `at` gives the result at some of the places, padded to a count. `shape` is (times, variables).
    """
    try:
        import dask.array
    except ImportError:
        raise ValueError("A lazy result needs dask. Install it, or leave out `chunks`.") from None
    if isinstance(chunks, Mapping):
        names = targets.source_dims or targets.frame.dims
        unknown = set(chunks) - {*names, *targets.frame.dims}
        if unknown:
            raise ValueError(
                f"`chunks` names {sorted(map(str, unknown))}. Chunk the places, {list(names)}."
            )
        chunks = tuple(
            chunks.get(a, chunks.get(b, -1)) for a, b in zip(names, targets.frame.dims, strict=True)
        )
    arrays: Any = dask.array
    index = arrays.from_array(np.arange(len(targets)).reshape(targets.frame.shape), chunks)
    most = math.prod(index.chunksize)

    def block(index: np.ndarray) -> np.ndarray:
        return at(index.ravel(), most).reshape(4, shape[0], *index.shape, shape[1])

    sizes = ((4,), shape[:1], *index.chunks, shape[1:])
    meta = np.empty((0,) * len(sizes), dtype)
    # A name of its own keeps dask from hashing the whole model.
    name = f"jaxkrig-{uuid.uuid4().hex}"
    return index.map_blocks(
        block, new_axis=[0, 1, len(sizes) - 1], chunks=sizes, meta=meta, name=name
    )
