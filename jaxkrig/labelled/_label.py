"""Plain results, folded back into the labels of the data."""

from typing import Any

import pandas as pd
import xarray as xr

from ._places import Places
from ._read import Panel
from ._records import Records


def label(
    result: Any,
    first: str,
    data: Panel | Records,
    times: pd.Index,
    places: Places,
) -> xr.DataArray:
    """`result` over `first`, time, the places' own dimensions and, if several, the variables."""
    names, units = data.roles.values, data.units
    dims, shape = (first, "time", *places.frame.dims), (*result.shape[:2], *places.frame.shape)
    coords, attrs, name = {**places.frame.coords, "time": times.rename("time")}, {}, None
    if len(names) > 1:
        dims, shape = (*dims, "variable"), (*shape, len(names))
        coords |= {"variable": list(names), "units": ("variable", [unit or "" for unit in units])}
    else:
        name, unit = next(zip(names, units, strict=True))
        attrs = {} if unit is None else {"units": unit}
    return xr.DataArray(result.reshape(shape), coords, dims, name, attrs)
