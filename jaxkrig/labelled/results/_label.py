"""Attaching the data's times, places, names and units to arrays of results."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from ..parse import WGS84, grid_mapping, is_lon_lat
from ..read import NO_TIMES, LabelledData, Places
from ._geotiff import affine_of
from ._statistics import STATISTICS, Result, Statistics
from ._writing import writable

Stack = Float[np.ndarray, "first time place *variable"]

_MAPPING = "spatial_ref"  # rioxarray's name for the grid mapping
# Attributes that name other variables of the input, which results do not carry.
_POINTERS = ("bounds", "climatology", "coordinates", "grid_mapping", "ancillary_variables")
_PLANE_AXES = [{"axis": axis} for axis in "XY"]
_EARTH_AXES = [
    {"axis": "X", "standard_name": "longitude", "units": "degrees_east"},
    {"axis": "Y", "standard_name": "latitude", "units": "degrees_north"},
]
_DESCRIPTIONS = {"std_error": "standard error", "lower": "lower bound", "upper": "upper bound"}


def place_labels(
    data: LabelledData, places: Places
) -> tuple[dict[Hashable, xr.Variable], dict[str, str]]:
    """The xarray coordinates of `places`, and the attributes that name their reference system."""
    coords: dict[Hashable, xr.Variable] = {}
    for name, coord in places.frame.coords.items():
        attrs = {key: x for key, x in coord.attrs.items() if key not in _POINTERS}
        coords[name] = coord.variable.copy(deep=False)
        coords[name].attrs, coords[name].encoding = attrs, {}
    raster = len(places.axes) == 2 and set(places.axes) == set(places.frame.dims)
    crs = places.crs or data.roles.crs or (data.roles.reference if raster else None)
    if raster and (places.metric or data.roles.metric) == "great_circle" and not is_lon_lat(crs):
        crs = WGS84  # the mapping was left over from before a regridding
    if crs is None:
        # Longitudes and latitudes that stated no system need no coordinate to say what they are.
        return coords, {"crs": "EPSG:4326"} if data.roles.on_earth and not places.is_grid else {}
    if raster:  # GIS software finds the axes by these
        axes = places.axes if places.metric else places.axes[:: data.roles.east_step]
        for name, attrs in zip(axes, _EARTH_AXES if is_lon_lat(crs) else _PLANE_AXES, strict=True):
            coords[name].attrs = attrs | coords[name].attrs
    coords[_MAPPING] = xr.Variable((), 0, grid_mapping(crs))
    if places.axes == ("xc", "yc") and places.frame.ndim == 2:  # which GDAL cannot read
        matrix = affine_of(
            *(coords[name].transpose(*places.frame.dims).values for name in places.axes)
        )
        if matrix is not None:
            numbers = np.roll(matrix, 1, axis=1).ravel().tolist()
            coords[_MAPPING].attrs["GeoTransform"] = " ".join(map(str, numbers))
    return coords, {"grid_mapping": _MAPPING}


def place_columns(places: Places, rows: Int[np.ndarray, " row"]) -> dict[Hashable, np.ndarray]:
    """The ids and coordinates of the places numbered `rows`, as columns for a table."""
    frame = places.frame
    index = dict(zip(frame.dims, np.unravel_index(rows, frame.shape), strict=True))
    return {
        name: coord.values[tuple(index[dim] for dim in coord.dims)]
        for name, coord in frame.coords.items()
        if coord.dims
    }


def label(
    result: Stack,
    first: str,
    data: LabelledData,
    times: pd.Index,
    places: Places,
    paired: bool = False,
) -> xr.DataArray:
    """`result` as a DataArray over `first`, time, the places' dimensions and any several variables.

    `first` names the leading dimension, such as "sample". There is no time dimension if the data
    have no times, or if the times are `paired` with the places, one for each.
    """
    if data.roles.time is not None and not paired:
        return _crossed(result, first, data, times, places)
    labelled = _crossed(result, first, data, NO_TIMES, places).isel(time=0, drop=True)
    if data.roles.time is None:
        return labelled
    stamps = times.to_numpy().reshape(places.frame.shape) if places.is_grid else times
    return labelled.assign_coords(time=(places.frame.dims, stamps))


def _crossed(
    result: Stack, first: str, data: LabelledData, times: pd.Index, places: Places
) -> xr.DataArray:
    """`result` as a DataArray in which every place has every time."""
    names, (located, attrs) = data.roles.values, place_labels(data, places)
    dims, shape = (first, "time", *places.frame.dims), (*result.shape[:2], *places.frame.shape)
    coords = {**located, "time": times.rename("time")}
    if len(names) == 1:
        return xr.DataArray(
            result.reshape(shape), coords, dims, names[0], {**data.attrs[0], **attrs}
        )
    keys = dict.fromkeys(["units", *(key for each in data.attrs for key in each)])
    described = {key: ("variable", [each.get(key, "") for each in data.attrs]) for key in keys}
    if len(units := set(described["units"][1])) == 1 and all(units):
        attrs["units"] = units.pop()
    values, coords = result.reshape(*shape, len(names)), coords | {"variable": list(names)}
    return xr.DataArray(values, coords | described, (*dims, "variable"), attrs=attrs)


def label_statistics(
    result: Result,
    data: LabelledData,
    times: pd.Index,
    places: Places,
    method: str,
    asked: Statistics,
    paired: bool = False,
) -> xr.Dataset:
    """`result` as the Dataset that users get, with a variable for each statistic `asked` for."""
    roles, axes = data.roles, [name for name in places.axes if isinstance(name, str)]
    metric = places.metric or roles.metric
    attrs = {"method": method, "level": asked.level, "metric": metric, "axes": axes}
    attrs |= {"value": str(roles.values[0])} if len(roles.values) == 1 else {}
    stacked, first = label(result, "statistic", data, times, places, paired), len(STATISTICS)
    arrays = zip(STATISTICS, stacked[:first], strict=True)
    variables = {name: x.assign_attrs(_described(name, x.attrs)) for name, x in arrays}
    middle = first + len(asked.quantiles)
    if asked.quantiles:
        quantiles = stacked[first:middle].rename(statistic="quantile")
        variables["quantiles"] = quantiles.assign_coords(quantile=list(asked.quantiles))
    if asked.thresholds:
        chances, quantity = stacked[middle:].rename(statistic="threshold"), data.attrs[0]
        chances.attrs = {key: x for key, x in chances.attrs.items() if key not in quantity}
        chances.attrs |= {"long_name": "probability of exceeding the threshold", "units": "1"}
        unit = {key: x for key, x in stacked.attrs.items() if key == "units"}
        thresholds = "threshold", list(asked.thresholds), unit
        variables["exceedance"] = chances.assign_coords(threshold=thresholds)
    for variable in variables.values() if places.is_grid else ():
        variable.encoding["_FillValue"] = np.nan  # which rioxarray writes as the nodata value
    return writable(xr.Dataset(variables, attrs=attrs))


def _described(statistic: str, attrs: Mapping[Hashable, object]) -> dict[str, str]:
    """The CF `long_name` and `standard_name` of a statistic, from those of the variable."""
    names = {}
    if statistic in _DESCRIPTIONS and "long_name" in attrs:
        names["long_name"] = f"{_DESCRIPTIONS[statistic]} of {attrs['long_name']}"
    if statistic == "std_error" and "standard_name" in attrs:
        names["standard_name"] = f"{attrs['standard_name']} standard_error"
    return names
