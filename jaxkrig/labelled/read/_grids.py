"""The coordinates of grids that are rotated, that have only a geotransform, or that wrap round."""

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from ..parse import ANGLES, candidates
from ._tables import catalogue_of

_SAME_MERIDIAN = 4  # decimals of a degree, which float32 keeps near 360°


def with_grid_coords(data: xr.Dataset) -> xr.Dataset:
    """`data` with coordinates for the dimensions x and y, if only a geotransform gives them.

    A rotated grid gets `xc` and `yc` over both dimensions, as rioxarray gives it.
    """
    if not {"x", "y"} <= set(data.dims) or {"x", "y"} & set(data.variables):
        return data
    if not {"xc", "yc"} <= set(data.variables):
        if (transform := _geotransform(data)) is None:
            return data
        column, row = (xr.Variable(dim, np.arange(data.sizes[dim]) + 0.5) for dim in "xy")
        (x0, xx, xy), (y0, yx, yy) = transform
        if not xy and not yx:
            return data.assign_coords(x=x0 + xx * column, y=y0 + yy * row)
        data = data.assign_coords(xc=x0 + xy * row + xx * column, yc=y0 + yy * row + yx * column)
    centres = catalogue_of(data[["xc", "yc"]])
    if any(candidates(centres, role) for role in ANGLES):
        return data
    marked = {f"{x}c": data[f"{x}c"].assign_attrs(axis=x.upper()).variable for x in "xy"}
    return data.assign_coords(marked)


def _geotransform(data: xr.Dataset) -> Float[np.ndarray, "2 3"] | None:
    """The matrix from (1, column, row) to (x, y), from GDAL's attribute or rasterio's."""
    for attrs in (*(x.attrs for x in data.variables.values()), data.attrs):
        for key, given in attrs.items():
            if (name := str(key).casefold()) not in ("geotransform", "transform"):
                continue
            given = (
                given.strip("()[] ").replace(",", " ").split() if isinstance(given, str) else given
            )
            try:
                matrix = np.array(tuple(given)[:6], float).reshape(2, 3)
            except (TypeError, ValueError):  # such as transform="log"
                continue
            return matrix if name == "geotransform" else np.roll(matrix, 1, axis=1)
    return None


def seam_of(longitudes: Float[np.ndarray, " place"]) -> float:
    """The longitude at which to cut the circle: the middle of the widest gap, west of the data."""
    ordered = np.unique(longitudes[np.isfinite(longitudes)])
    circle = np.unique(ordered % 360)
    gaps, outer = np.diff(circle, append=circle[0] + 360), 360 - np.ptp(ordered)
    if outer >= 0.99 * gaps.max():  # they are in one piece as they stand
        return float(ordered[0] - outer / 2)
    return float(circle[np.argmax(gaps)] + gaps.max() / 2 - 360)


def eastward(
    longitudes: Float[np.ndarray, " node"],
) -> tuple[Float[np.ndarray, " meridian"], Int[np.ndarray, " meridian"]]:
    """An axis of longitudes as one ascending run, and the index of each in the original.

    A meridian that is listed twice, as −180 and 180 or as 0 and 360, is kept once.
    """
    run = longitudes - 360 * np.floor((longitudes - seam_of(longitudes)) / 360)
    run += 360 * (run.min() < 0 <= longitudes.min())  # their size shows how coarse float32 was
    order = np.unique(run.round(_SAME_MERIDIAN), return_index=True)[1]
    order = order if np.ptp(longitudes) > 359 else np.argsort(run, kind="stable")
    return run[order], order
