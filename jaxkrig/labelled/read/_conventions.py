"""Undoing the storage conventions of model output and station files, to leave a plain Dataset."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..parse import candidates, decoded
from ._grids import with_grid_coords
from ._places import rounding
from ._roles import Roles
from ._tables import catalogue_of


def plain_dataset(data: xr.Dataset) -> xr.Dataset:
    """`data` with a geotransform, a ragged array and ERA5's versions all made explicit."""
    return _merge_versions(_unpack_ragged(with_grid_coords(data)))


def _unpack_ragged(data: xr.Dataset) -> xr.Dataset:
    """Expand a CF ragged array, so that each observation carries its station's id and position."""
    for key in ("sample_dimension", "instance_dimension"):
        for name in [name for name, x in data.variables.items() if key in x.attrs and x.ndim == 1]:
            dim, other, numbers = data[name].dims[0], data[name].attrs[key], data[name].values
            if other not in data.dims:
                continue
            if key == "sample_dimension":
                stations, rows = dim, other
                index = np.repeat(np.arange(len(numbers)), np.nan_to_num(numbers).astype(int))
                used = np.arange(len(index))
            else:
                stations, rows, used = other, dim, np.flatnonzero(numbers >= 0)
                index = numbers[used].astype(int)
            if len(used) > data.sizes[rows] or index.max(initial=0) >= data.sizes[stations]:
                raise ValueError(
                    f"{name!r} does not fit the ragged array's dimension {other!r}. Pass the whole "
                    "file, since selecting along one dimension leaves the other as it was."
                )
            data = data.drop_vars([name]).isel({rows: used})
            by_station = [key for key, x in data.data_vars.items() if stations in x.dims]
            data = data.set_coords(by_station).isel({stations: xr.Variable([rows], index)})
            text = {key: x for key, x in data.coords.items() if x.dtype.kind == "S" and x.ndim == 1}
            data = data.assign_coords(
                {k: x.copy(data=list(map(decoded, x.values))) for k, x in text.items()}
            )
    return data


def _merge_versions(data: xr.Dataset) -> xr.Dataset:
    """Merge ERA5's `expver` dimension: final values, with preliminary ones where those end."""
    if "expver" not in data.dims:
        return data
    data, merged = data.sortby("expver") if "expver" in data.coords else data, {}
    for name, array in data.data_vars.items():
        if "expver" in array.dims:
            first, *later = (array.isel(expver=n, drop=True) for n in range(array.sizes["expver"]))
            for version in later:
                first = first.fillna(version)
            merged[name] = first.assign_attrs(array.attrs)
    return data.assign(merged).drop_dims("expver")


def holds_datetimes(array: xr.Variable) -> bool:
    """Whether a variable has dates, of any calendar."""
    first = array.values.flat[0] if array.dtype == object and array.size else None
    return array.dtype.kind == "M" or hasattr(first, "calendar")


def dates_along(data: xr.Dataset, time: Hashable | None) -> Hashable | None:
    """The name of the variable that holds the real dates.

    That is `time`, unless it is None, a scalar or only the numbering 0, 1, 2, and another variable
    has dates.
    """
    dims = () if time is None else data[time].dims
    if dims and not (dims == (time,) and np.array_equal(data[time], np.arange(data.sizes[time]))):
        return time
    along = {
        name: x
        for name, x in data.variables.items()
        if x.ndim == 1 and name != time and (x.dims == dims if dims else x.size > 1)
    }
    if time is not None and not dims:  # a forecast has one time of issue, and many valid ones
        return "valid_time" if "valid_time" in along else time
    dated = [name for name, x in along.items() if holds_datetimes(x)]
    # WRF writes its dates as text, under the name "Times".
    dated = dated or [
        n for n, x in along.items() if x.dtype.kind in "SUO" and n in ("Times", "date")
    ]
    if len(dated) > 1 and not all(along[name].equals(along[dated[0]]) for name in dated):
        usual = candidates({name: catalogue_of(data)[name] for name in dated}, "time")
        if len(usual) != 1:
            raise ValueError(f"Each of {dated} could be the time. Say which with `time=`.")
        return usual[0]
    return dated[0] if dated else time


def fix_coords(data: xr.Dataset, roles: Roles) -> xr.Dataset:
    """Drop the time dimension from coordinates that are the same at every time."""
    dims, fixed = data[roles.time].dims, {}
    for name in roles.coords:
        array = data[name].variable
        timed = len(dims) == 1 and dims[0] in array.dims
        if timed and array.ndim > 1 and array.dtype.kind in "fiu":
            axis, values = array.get_axis_num(dims[0]), array.values
            low, high = np.fmin.reduce(values, axis), np.fmax.reduce(values, axis)
            if (high - low > rounding(high.reshape(-1, 1), Roles())).any():
                return data
            fixed[name] = array.isel({dims[0]: 0}).copy(data=low)
    return data.assign_coords(fixed)


def merge_roundings(data: xr.Dataset, roles: Roles) -> xr.Dataset:
    """Merge the pairs of near-equal axis labels that joining float32 and float64 files leaves."""
    for dim in (name for name in roles.coords if name in data.indexes):
        labels = data.indexes[dim]
        if labels.dtype != np.float64 or not labels.is_unique:
            continue
        single = labels.astype(np.float32)
        if single.is_unique or (labels[single.duplicated(keep=False)].isin(single)).mean() != 0.5:
            continue
        first = data.isel({dim: ~single.duplicated()})
        row = np.flatnonzero(~single.duplicated("last"))
        last = data.isel({dim: row[single[row].get_indexer(single.unique())]})
        names = [name for name in (*roles.values, *roles.covariates) if dim in data[name].dims]
        data = first.assign({n: first[n].fillna(last[n].variable) for n in names})
    return data
