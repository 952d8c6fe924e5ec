"""Writing maps as GeoTIFFs."""

import itertools
import os

import numpy as np
import xarray as xr
from jaxtyping import Float

from ..parse import ANGLES, candidates, stated_crs

_OFF_GRID = 0.01  # the share of a cell by which a centre may miss a regular grid


def write_geotiff(array: xr.DataArray, path: str | os.PathLike[str]) -> None:
    """Write a map as a north-up GeoTIFF, with NaN as its nodata value. This needs rasterio.

    Each time and variable is a band, with its labels as the description and with its units. A
    rotated grid stays rotated.

    Args:
        array: One statistic of a result on a regular grid, such as `result.estimate`.
        path: The file to write.
    """
    try:
        import rasterio
    except ImportError:
        raise ValueError("A GeoTIFF needs rasterio. Install it, or use `to_netcdf`.") from None
    if not isinstance(array, xr.DataArray):
        raise ValueError("Pass one statistic of the result, such as `result.estimate`.")
    array, matrix = _north_up(array)
    others, bands = array.dims[:-2], array.values.reshape(-1, *array.shape[-2:])
    stated = (
        stated_crs(array["spatial_ref"].attrs, "the map") if "spatial_ref" in array.coords else None
    )
    (count, height, width), transform = bands.shape, rasterio.Affine(*matrix.ravel())
    with rasterio.open(
        path, "w", "GTiff", width, height, count, stated, transform, bands.dtype, np.nan
    ) as file:
        file.write(bands)
        for band, index in enumerate(itertools.product(*map(range, array.shape[:-2])), 1):
            labels = (
                f"{dim}={array.get_index(dim)[k]}" for dim, k in zip(others, index, strict=True)
            )
            units = array.attrs.get("units", array[index].coords.get("units", ""))
            file.set_band_description(band, ", ".join(labels) or str(array.name))
            file.set_band_unit(band, str(np.asarray(units)))


def affine_of(
    x: Float[np.ndarray, "row column"], y: Float[np.ndarray, "row column"]
) -> Float[np.ndarray, "2 3"] | None:
    """The matrix from a corner's (column, row, 1) to (x, y), or None if the grid is irregular."""
    if min(x.shape) < 2:
        return None
    centres, (rows, columns) = np.stack([x, y], axis=-1).astype(float), x.shape
    across = (centres[0, -1] - centres[0, 0]) / (columns - 1)
    down = (centres[-1, 0] - centres[0, 0]) / (rows - 1)
    regular = centres[0, 0] + np.moveaxis(np.indices(x.shape), 0, -1) @ [down, across]
    allowed = _OFF_GRID * min(np.hypot(*across), np.hypot(*down))
    if not np.abs(centres - regular).max() <= allowed:
        return None
    return np.column_stack([across, down, centres[0, 0] - (across + down) / 2])


def _north_up(array: xr.DataArray) -> tuple[xr.DataArray, Float[np.ndarray, "2 3"]]:
    """The array with rows that run south and columns that run east, and its `affine_of`."""
    names = {name: coord.attrs for name, coord in array.coords.items() if coord.ndim}
    for roles in (("x", "y"), ANGLES):
        found = [name for role in roles for name in candidates(names, role)[:1]]
        dims = list(dict.fromkeys(dim for name in found[::-1] for dim in array[name].dims))
        if len(found) != 2 or len(dims) != 2:
            continue
        sizes = {dim: array.sizes[dim] for dim in dims}
        x, y = (array[name].variable.set_dims(sizes).values for name in found)
        x = np.unwrap(x, period=360) if found[0] in candidates(names, "longitude") else x
        rows, columns = (1 if y[0, 0] > y[-1, 0] else -1), (1 if x[0, 0] < x[0, -1] else -1)
        if (matrix := affine_of(x[::rows, ::columns], y[::rows, ::columns])) is not None:
            return array.transpose(..., *dims)[..., ::rows, ::columns], matrix
    raise ValueError(
        "A GeoTIFF needs an evenly spaced grid of at least 2 × 2 cells. Predict on one, or use "
        "`to_netcdf`."
    )
