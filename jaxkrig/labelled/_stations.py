"""Values in one table and their stations in another, joined into one long table."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from ._names import Roles, find, find_coords, lookup, require
from ._places import as_table, catalogue_of


def join_stations(data: Any, stations: Any, roles: Roles) -> tuple[pd.DataFrame, Roles]:
    """A long table from a long one with ids, or from a wide one with a column for each station."""
    if not isinstance(data, pd.DataFrame) or not isinstance(stations, pd.DataFrame):
        raise ValueError("`stations` goes with a DataFrame as `data`, and must be one itself.")
    table = as_table(stations)
    catalogue = catalogue_of(table)
    site = (None if roles.site is None else lookup(catalogue, roles.site)) or find(
        catalogue, "site", "site"
    )
    ids = pd.Index(table.index if site is None else table[site])
    coords, metric = find_coords(catalogue, roles)
    wanted = [
        *coords,
        *(n for name in roles.covariates if (n := lookup(catalogue, name)) is not None),
    ]
    distinct = pd.Index(table[wanted].assign(_id=ids).drop_duplicates()["_id"])
    if distinct.has_duplicates:
        twice = distinct[distinct.duplicated()][0]
        raise ValueError(f"`stations` lists {twice!r} twice, differently. Keep one row.")

    # A wide table's dates are often an index without a name.
    unnamed = (
        data.index.nlevels == 1
        and data.index.name is None
        and not isinstance(data.index, pd.RangeIndex)
    )
    own = catalogue_of(as_table(data))
    column = find(own, "site", "site") if roles.site is None else lookup(own, roles.site)
    if column is None:
        data, roles = _melt(data, roles, unnamed)
        column = "site"
    long = as_table(data).dropna(how="all")
    codes, used = pd.factorize(long[column])
    rows = _match(pd.Index(used), ids)[codes]
    joined = long.assign(**{str(name): table[name].to_numpy()[rows] for name in wanted})
    return joined, roles._replace(site=column, coords=tuple(map(str, coords)), metric=metric)


def _melt(wide: pd.DataFrame, roles: Roles, unnamed: bool) -> tuple[pd.DataFrame, Roles]:
    if wide.columns.nlevels > 1:
        raise ValueError("A wide table needs one level of columns. Use `.stack()` for the others.")
    table = as_table(wide).dropna(how="all") if wide.index.name is None else as_table(wide)
    catalogue = catalogue_of(table)
    time = (
        find(catalogue, "time", "time")
        if roles.time is None
        else require(catalogue, roles.time, "time")
    )
    time = wide.index.name if time is None else time
    if time is None and not unnamed:
        raise ValueError(f"None of {list(catalogue)[:5]} looks like a time. Name it with `time=`.")
    times = pd.Index(table.index if time is None else table[time])
    values: Any = table if time is None else table.drop(columns=time)
    name: Hashable = roles.values[0] if roles.values else "value"
    numeric = all(map(pd.api.types.is_numeric_dtype, values.dtypes))
    long = {
        "time": times.repeat(values.shape[1]),
        "site": np.tile(values.columns.to_numpy(), len(values)),
        name: (
            values.to_numpy(float, na_value=np.nan) if numeric else values.to_numpy(object)
        ).ravel(),
    }
    return pd.DataFrame(long), roles._replace(time="time", values=(name,))


def _match(wanted: pd.Index, ids: pd.Index) -> Int[np.ndarray, " site"]:
    """The row of each id: by its text or, where leading zeros were lost, by its number."""

    def plain(index: pd.Index, zeros: bool) -> pd.Index:
        text = index.astype(str).str.strip()
        return text if zeros else text.str.replace(r"^0*(\d+?)(\.0)?$", r"\1", regex=True)

    rows = np.full(len(wanted), -1)
    for zeros in (True, False):
        known, first = np.unique(plain(ids, zeros), return_index=True)
        if zeros or len(known) == ids.nunique():
            found = pd.Index(known).get_indexer(plain(wanted, zeros))
            rows = np.where((rows < 0) & (found >= 0), first[found], rows)
    if (rows < 0).any():
        raise ValueError(
            f"{wanted[np.argmin(rows)]!r} is not among the ids of `stations`, such as {ids[0]!r}. "
            "Add it there, drop it from the data, or name the ids with `site=`."
        )
    return rows
