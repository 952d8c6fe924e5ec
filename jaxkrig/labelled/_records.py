"""Readings as a flat list, for the methods whose times or places need not line up."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from ._names import Roles
from ._numbers import warn_if_packed
from ._places import Places
from ._roles import resolve_xarray
from ._rows import read_rows
from ._sources import Source
from ._tables import flat_column
from ._times import Clock


@dataclasses.dataclass(frozen=True)
class Records:
    """Values with their covariates, each at one of `times` and one of `places`.

    They are sorted by time and position, so that the order of a table's rows leaves no trace.
    """

    values: Float[np.ndarray, " reading"]
    covariates: Float[np.ndarray, "reading covariate"]
    time: Int[np.ndarray, " reading"]
    place: Int[np.ndarray, " reading"]
    times: pd.Index
    places: Places
    roles: Roles
    units: tuple[str | None, ...]

    @property
    def has_data(self) -> Bool[np.ndarray, " place"]:
        """Which places have any value."""
        return np.bincount(self.place, ~np.isnan(self.values), len(self.places)) > 0

    def where(self, kept: Bool[np.ndarray, " reading"]) -> "Records":
        """The same readings, with NaN for those that are not `kept`."""
        return dataclasses.replace(self, values=np.where(kept, self.values, np.nan))


def read_records(
    data: Source, roles: Roles, clock: Clock | None = None, *, moving: bool
) -> Records:
    """Read `data`. If its places are `moving`, an id does not tie a reading to one of them."""
    units = (None,)
    if isinstance(data, xr.Dataset):
        data, roles, units = _flatten(data, roles)
    roles, labels, places, time, place, fields = read_rows(data, roles, clock, moving=moving)
    sorter, kept = labels.argsort(), ~np.isnan(fields[:, 0])
    time, place, fields = np.argsort(sorter)[time[kept]], place[kept], fields[kept]
    if not np.isfinite(fields).all():
        name = roles.covariates[np.argmin(np.isfinite(fields).all(axis=0)) - 1]
        raise ValueError(f"The covariate {name!r} has gaps. Fill them, or drop those rows.")
    order = np.lexsort([*fields.T, *places.points[place].T, time])
    return Records(
        fields[order, 0],
        fields[order, 1:],
        time[order],
        place[order],
        labels[sorter],
        places,
        roles,
        units,
    )


def _flatten(data: xr.Dataset, roles: Roles) -> tuple[pd.DataFrame, Roles, tuple[Any]]:
    """A table with a row for each entry of the value."""
    roles = resolve_xarray(data, roles)
    value: Hashable = roles.values[0]
    sizes = dict(data[value].sizes)
    if roles.site is not None and not set(data[roles.site].dims) <= set(sizes):
        roles = roles._replace(site=None)
    names = [
        n
        for n in (value, roles.time, roles.site, *roles.coords, *roles.covariates)
        if n is not None
    ]
    spanned = {dim for name in names[1:] for dim in data[name].dims}
    extra = [dim for dim in sizes if dim not in spanned and sizes[dim] > 1]
    if extra or not spanned <= set(sizes):
        raise ValueError(
            f"{value!r} must span the dimensions {sorted(map(str, spanned))} and no others. Select "
            "with `.isel`."
        )
    for name in (value, *roles.coords, *roles.covariates):
        warn_if_packed(data[name])
    table = pd.DataFrame({name: flat_column(data[name], sizes) for name in names})
    # The unused slots of a ragged array have neither a value nor a place or time.
    padding = table[value].isna() & table[[roles.time, *roles.coords]].isna().any(axis=1)
    return pd.DataFrame(table[~padding]), roles, (data[value].attrs.get("units"),)
