"""The entries of an array that its CF or GDAL attributes mark as missing."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from ...core import warn
from ..parse import Code, is_code

_FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals")
# With more distinct values outside a valid range, and more than this share of all, the range is
# left over from before a change of units.
_MOST_INVALID, _INVALID_SHARE = 20, 0.1


def fill_values(array: xr.DataArray) -> list[float]:
    """The numbers that an array's attributes declare to mean no data."""
    return [x for key in _FILLS for x in _numbers(array, key).tolist()]


def entries_of(array: xr.DataArray, codes: Sequence[Code] = ()) -> pd.Series:
    """An array's entries as one column, with NaN for those that are missing.

    Those are the `codes`, GDAL's `nodata`, values outside the valid range, and the special values
    that `flag_values` lists for an amount.
    """
    column = pd.Series(array.values.ravel() if isinstance(array.dtype, np.dtype) else array.data)
    codes = [*codes, *_numbers(array, "nodata").tolist()]
    if codes and (missing := is_code(column, codes)).any():
        column = column.mask(missing)
    if column.dtype.kind not in "fiu":
        return column
    for find in (_invalid, _flagged):
        if (missing := find(array, column.to_numpy())).any():
            column = column.mask(missing)
    return column


def flags_are_classes(array: xr.DataArray, values: np.ndarray) -> bool:
    """Whether CF's flags name an array's `values`, and not just a few special ones of an amount."""
    if not {"flag_values", "flag_meanings"} & set(array.attrs) or values.dtype.kind not in "fiub":
        return False
    met = pd.unique(values[~np.isnan(values)]).astype(float)
    listed = np.isin(met, flags) if len(flags := _numbers(array, "flag_values")) else met == met
    return bool(not (met % 1).any() and 2 * listed.sum() >= len(met))


def flag_meanings(array: xr.DataArray) -> dict[float, str]:
    """The name of each of an array's `flag_values`, if `flag_meanings` has one for each."""
    flags, names = _numbers(array, "flag_values").tolist(), array.attrs.get("flag_meanings", ())
    names = names.split() if isinstance(names, str) else list(names)
    return dict(zip(flags, names, strict=True)) if len(flags) == len(names) else {}


def _numbers(array: xr.DataArray, key: str) -> Float[np.ndarray, " number"]:
    """The numbers in an attribute, which GDAL may have left as text such as "{10,20}"."""
    given = array.attrs.get(key, ())
    if isinstance(given, str):
        given = given.strip("{}[]() ").replace(",", " ").split()
    numbers = np.asarray(pd.to_numeric(np.ravel(np.array(given, object)), "coerce"), float)
    return numbers[~np.isnan(numbers)]


def _invalid(array: xr.DataArray, values: np.ndarray) -> Bool[np.ndarray, " #entry"]:
    """Which values lie outside `valid_range`, or beyond `valid_min` or `valid_max`."""
    keys = [key for key in ("valid_range", "valid_min", "valid_max") if len(_numbers(array, key))]
    if not keys:
        return np.zeros(1, bool)
    low = [*_numbers(array, "valid_min"), *_numbers(array, "valid_range")[:1], -np.inf][0]
    high = [*_numbers(array, "valid_max"), *_numbers(array, "valid_range")[1:], np.inf][0]
    ends = np.array([low, high])
    # xarray unpacks the values and not their limits, which are packed if they have the file's type.
    stored = np.dtype(array.encoding.get("dtype", int))
    if np.asarray(array.attrs[keys[0]]).dtype.kind != "f" or stored.kind == "f":
        scale, offset = array.encoding.get("scale_factor", 1), array.encoding.get("add_offset", 0)
        ends = np.sort(ends * scale + offset)
    low, high = ends + 1e-6 * np.abs(ends) * [-1, 1]  # for limits in float32
    outside, count = (values < low) | (values > high), np.sum(~np.isnan(values))
    stale = len(pd.unique(values[outside])) > _MOST_INVALID or outside.sum() == count
    if stale and outside.sum() > _INVALID_SHARE * count:
        warn(
            f"{outside.sum() / count:.0%} of {array.name!r} lies outside its {keys[0]}, "
            f"{array.attrs[keys[0]]}, so that was ignored. Delete the attribute if the units have "
            "changed, or else mask those values with `.where`."
        )
        return np.zeros(1, bool)
    return outside


def _flagged(array: xr.DataArray, values: np.ndarray) -> Bool[np.ndarray, " #entry"]:
    """Which values of an amount are flags, such as 251 for land in a map of ice cover."""
    if not len(flags := _numbers(array, "flag_values")) or flags_are_classes(array, values):
        return np.zeros(1, bool)
    listed = np.isin(values, flags)
    low, high = (end.reduce(values[~listed].astype(float)) for end in (np.fmin, np.fmax))
    outside = flags[(flags < low) | (flags > high)]
    # Averaging a map of classes keeps its attributes, and gives values that fill their range.
    blend = flags.min() < low and high < flags.max() and np.ptp(flags) <= 3 * (high - low)
    return np.isin(values, () if blend else outside)
