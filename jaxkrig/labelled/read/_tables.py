"""Helpers that take columns, numbers and labels out of tables and xarray objects."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from ..parse import Catalogue, Code, as_numbers, bare, candidates, is_blank, warn_if_packed
from ._missing import entries_of

Source = pd.DataFrame | xr.Dataset

_KEPT_ATTRS = ("units", "standard_name", "long_name")


def as_table(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A table whose named index levels are columns."""
    if isinstance(table, pd.Series):
        table = table.to_frame("value" if table.name is None else table.name)
    repeated = table.columns[table.columns.duplicated()]
    if len(repeated):
        raise ValueError(f"Two columns are called {repeated[0]!r}. Drop or rename one of them.")
    levels = [name for name in table.index.names if name is not None and name not in table]
    return table.copy().reset_index(levels) if levels else table


def as_dataset(array: xr.DataArray) -> xr.Dataset:
    """A Dataset of one variable, whose name is the array's unless a coordinate has that."""
    named = array.name is not None and array.name not in array.coords
    return array.to_dataset(name=array.name if named else "value")


def without_blank_rows(table: pd.DataFrame) -> pd.DataFrame:
    """`table` without the wholly blank rows that spreadsheets leave."""
    blank = np.ones(len(table), bool)
    for _, column in table.items():
        blank[blank] = is_blank(column.loc[blank])
    return table.loc[~blank] if blank.any() else table


def numbers_of(table: pd.DataFrame, names: Iterable[Hashable]) -> Float[np.ndarray, "row name"]:
    """The columns `names` as a matrix of floats."""
    return np.column_stack([as_numbers(pd.Series(table[name]), name) for name in names])


def holds_dates(labels: pd.Series | pd.Index) -> bool:
    """Whether the dtype alone marks some labels as times."""
    periods = isinstance(labels.dtype, pd.PeriodDtype)
    return labels.dtype.kind == "M" or periods or isinstance(labels, xr.CFTimeIndex)


def dated_columns(table: pd.DataFrame) -> list[Hashable]:
    """The names of the columns whose dtype is that of dates or periods."""
    return [name for name, column in table.items() if holds_dates(column)]


def catalogue_of(data: pd.DataFrame | xr.Dataset) -> Catalogue:
    """Every name in `data`, with its attributes."""
    if isinstance(data, pd.DataFrame):
        return bare(data.columns)
    return {dim: {} for dim in data.dims} | {name: x.attrs for name, x in data.variables.items()}


def kept_attrs(data: xr.Dataset, names: Iterable[Hashable]) -> tuple[dict[str, str], ...]:
    """For each of the variables `names`, the CF attributes that its results inherit."""
    return tuple({k: data[n].attrs[k] for k in _KEPT_ATTRS if k in data[n].attrs} for n in names)


def check_axes(data: xr.Dataset, names: Iterable[Hashable]) -> None:
    """Refuse a longitude or latitude that has no values, which xarray would number 0, 1, 2."""
    unlabelled = bare(name for name in names if name in data.dims and name not in data.coords)
    if angles := candidates(unlabelled, "longitude") + candidates(unlabelled, "latitude"):
        raise ValueError(
            f"The dimension {angles[0]!r} has no coordinate values. Add its degrees with "
            "`.assign_coords`."
        )


def check_dims(array: xr.DataArray, known: Collection[Hashable]) -> None:
    """Refuse an array that has several entries along a dimension that is not `known`."""
    if extra := [dim for dim in array.dims if dim not in known and array.sizes[dim] > 1]:
        dim = extra[0]
        labels = array[dim].values[:5].tolist()
        if (array.count([dim]) <= 1).all():
            remedy = f"None overlap. If they are parts of one record, use `.max({dim!r})`"
        else:
            remedy = f"Choose one with `.sel`, or make each a variable with `.to_dataset({dim!r})`"
        raise ValueError(
            f"{array.name!r} has the dimension {dim!r} beside time and place, with the entries "
            f"{labels}. {remedy}."
        )


def on_dims(
    array: xr.DataArray, sizes: Mapping[Hashable, int], codes: Sequence[Code] | None = None
) -> Float[np.ndarray, "..."]:
    """The array's numbers, broadcast to `sizes`.

    Values and covariates pass their missing-value `codes`, and get NaN for those and for whatever
    their attributes mark as missing. Coordinates pass none.
    """
    check_dims(array, sizes)
    warn_if_packed(array, codes or ())
    column = pd.Series(array.values.ravel()) if codes is None else entries_of(array, codes)
    numbers = xr.Variable(array.dims, as_numbers(column, array.name).reshape(array.shape))
    return numbers.squeeze([dim for dim in array.dims if dim not in sizes]).set_dims(sizes).values


def flat_column(array: xr.DataArray, sizes: Mapping[Hashable, int]) -> np.ndarray | pd.Index:
    """The array's labels, broadcast to `sizes` and flattened."""
    if array.ndim != 1:
        lone = [dim for dim in array.dims if dim not in sizes]
        return array.variable.squeeze(lone).set_dims(sizes).to_numpy().ravel()
    entries = xr.Variable(array.dims, np.arange(array.size)).set_dims(sizes).to_numpy().ravel()
    return array.to_index()[entries]  # NumPy would drop a time zone
