"""Writing results whose labels NetCDF and Zarr cannot hold, such as times with a zone.

In memory a result keeps those labels, so that it can be selected by them and compared with the
data. They are converted only as it is written.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ..parse import decoded, period_starts

T = TypeVar("T", xr.Dataset, xr.DataArray)


class WritableArray(xr.DataArray):
    """A DataArray whose labels are converted to storable types when it is written."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        """See `xarray.DataArray.to_netcdf`."""
        return _plain_array(self).to_netcdf(*args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        """See `xarray.DataArray.to_zarr`."""
        return _plain_array(self).to_zarr(*args, **kwargs)


class WritableDataset(xr.Dataset):
    """A Dataset whose labels are converted when it, or one of its variables, is written."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        item = super().__getitem__(key)
        if isinstance(item, xr.DataArray):
            item.__class__ = WritableArray  # a new one would not share its attributes with this
        return item

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        """See `xarray.Dataset.to_netcdf`."""
        return _plain(self).to_netcdf(*args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        """See `xarray.Dataset.to_zarr`."""
        return _plain(self).to_zarr(*args, **kwargs)


def writable(result: T) -> T:
    """`result` unchanged if files can hold its labels, or else as a subclass that converts them."""
    names = [*result.coords, *result.dims, getattr(result, "name", None) or "unnamed"]
    coords = [coord.variable for coord in result.coords.values()]
    if all(_name(n) == n for n in names) and all(_variable(x) is x for x in coords):
        return result
    subclass = WritableArray if isinstance(result, xr.DataArray) else WritableDataset
    result.__class__ = subclass  # pyright: ignore[reportAttributeAccessIssue]
    return result


def _plain_array(array: xr.DataArray) -> xr.DataArray:
    name = _name("value" if array.name is None or array.name in array.coords else array.name)
    return _plain(array.to_dataset(name=name))[name]


def _plain(data: xr.Dataset) -> xr.Dataset:
    """A copy of a Dataset whose names, labels and attributes can all be written."""
    variables = {name: _variable(x) for name, x in data.variables.items()}
    coords = {name: variables.pop(name) for name in data.coords}
    names = {name: _name(name) for name in (*data.variables, *data.dims) if _name(name) != name}
    attrs = dict(data.attrs)
    if "axes" in attrs:
        attrs["axes"] = list(map(_name, np.atleast_1d(attrs["axes"]).tolist()))
    return xr.Dataset(variables, coords, _attrs(attrs)).rename(names)


def _name(name: Hashable) -> str:
    """A name without the slashes, and the marks or spaces at its ends, that NetCDF refuses."""
    return re.sub(r"^\W+|\s+$", "", str(name)).replace("/", "_") or "unnamed"


def _attrs(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """Attributes with text in place of any value that NetCDF cannot hold."""

    def holds(x: object) -> bool:
        listed = isinstance(x, (list, tuple)) and all(np.isscalar(item) for item in x)
        return (listed or not isinstance(x, (list, tuple))) and np.asarray(x).dtype.kind in "iufU"

    return {key: x if holds(x) else str(x) for key, x in attrs.items()}


def _variable(x: xr.Variable) -> xr.Variable:
    """A storable variable: zoned times in UTC, periods as their starts, other objects as text.

    It is `x` itself if nothing needs converting.
    """
    attrs = _attrs(x.attrs)
    same = all(attrs[key] is x.attrs[key] for key in attrs)
    unconverted = x if same else xr.Variable(x.dims, x.data, attrs, x.encoding)
    if isinstance(x.dtype, np.dtype) and x.dtype != object:
        return unconverted
    labels = (
        x.to_index() if x.ndim == 1 else pd.Index(x.values.ravel().tolist(), tupleize_cols=False)
    )
    if isinstance(labels, pd.DatetimeIndex):
        attrs |= {"time_zone": str(labels.tz)} if labels.tz else {}
        values = (labels.tz_convert(None) if labels.tz else labels).to_numpy()
    elif isinstance(labels, pd.PeriodIndex):
        values, attrs["period"] = period_starts(labels).to_numpy(), labels.freqstr
    elif x.dtype == object and all(isinstance(n, str) or hasattr(n, "calendar") for n in labels):
        return unconverted
    elif (numbers := pd.Index(labels.tolist())).dtype.kind in "iuf":
        values = numbers.to_numpy()
    else:
        values = np.array([str(decoded(label)) for label in labels], object)
    return xr.Variable(x.dims, values.reshape(x.shape), attrs)
