"""Joining a table of values to a separate table of stations."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..parse import (
    Catalogue,
    factorize_ids,
    find,
    find_time,
    fold_id,
    is_blank,
    lookup,
    require,
    tidy_id,
)
from ._classes import with_classes
from ._frames import tidy
from ._geometry import locate
from ._reference import with_reference
from ._roles import Roles, Stations
from ._sites import first_moved
from ._tables import as_table, catalogue_of, dated_columns, numbers_of


def with_stations(
    data: pd.DataFrame, stations: pd.DataFrame, roles: Roles, classes: bool = False
) -> Roles:
    """`roles` with the table of `stations` read into it: ids, coordinates and covariates.

    With `classes`, the classes of its categorical covariates are recorded too.
    """
    table, roles = locate(tidy(as_table(stations), (roles.site, *roles.coords)), roles)
    catalogue = catalogue_of(table)
    # Among several ids, the one that the data also have is meant.
    shared = _site(catalogue_of(data), None) if roles.site is None else roles.site
    site = _site(catalogue, shared)
    site = stations.index.name if site is None else site
    if site is None and pd.api.types.is_numeric_dtype(table.index):
        raise ValueError(
            f"None of {list(catalogue)} in `stations` looks like an id. Name it with `site=`; if "
            'the index holds the ids, pass `stations.rename_axis("site")`.'
        )
    roles = with_reference(catalogue, roles, None)
    covariates = (lookup(catalogue, name) for name in roles.covariates)
    listed = table.loc[:, [*roles.coords, *(name for name in covariates if name is not None)]]
    roles = with_classes(listed, roles) if classes else roles
    listed = listed.assign(_id=list(map(tidy_id, table.index if site is None else table[site])))
    listed = listed[~is_blank(listed.loc[:, "_id"])].drop_duplicates()
    ids = listed.pop("_id")
    if ids.empty:
        raise ValueError("`stations` lists no ids. Check how it was read.")
    if (twice := ids.astype(str).duplicated().to_numpy()).any():
        station, points = pd.factorize(ids.astype(str))[0], numbers_of(listed, roles.coords)
        others = listed.drop(columns=list(roles.coords)).assign(_id=station)
        differ = np.flatnonzero(twice & ~others.duplicated().to_numpy())
        row = differ[0] if len(differ) else first_moved(points, points[~twice], station, roles)
        if row is not None:
            raise ValueError(
                f"`stations` lists {ids.tolist()[row]!r} twice, differently. Keep the right row "
                "or, if the station was moved, give each position an id, here and in the data."
            )
        listed, ids = listed.loc[~twice], ids.loc[~twice]
    columns = {name: column.to_numpy() for name, column in listed.items()}
    return roles._replace(stations=Stations(ids.to_numpy(), columns))


def join_stations(data: pd.DataFrame, roles: Roles, index: Hashable) -> tuple[pd.DataFrame, Roles]:
    """A long table with the stations' coordinates and covariates added to each row.

    `data` is long with a column of ids, or wide with a column for each station. `index` names the
    column that was its index.
    """
    assert roles.stations is not None
    (ids, columns), long = roles.stations, data
    site = _site(catalogue_of(long), roles.site)
    if site is None:
        (long, roles), site = _melt(data, roles, index), "site"
    codes, used = factorize_ids(long.loc[:, site], site)
    rows, long = _match(used, pd.Index(ids)), long.copy(deep=False)
    # Spellings that are one station there are one site here.
    spelling = pd.Series(np.arange(len(rows))).groupby(rows).transform("first").to_numpy()
    long[site] = used[spelling[codes]]
    for name, column in columns.items():
        long[name] = column[rows[codes]]
    return long, roles._replace(site=site)


def _site(catalogue: Catalogue, name: Hashable | None) -> Hashable | None:
    """The name of the column of ids: `name` if it is there, or else a usual one, or None."""
    found = None if name is None else lookup(catalogue, name)
    return find(catalogue, "site", "site") if found is None else found


def _melt(table: pd.DataFrame, roles: Roles, index: Hashable) -> tuple[pd.DataFrame, Roles]:
    """Reshape a wide table, with a column for each station, into a long one."""
    if table.columns.nlevels > 1:
        raise ValueError("A wide table needs one level of columns. Use `.stack()` for the others.")
    catalogue = catalogue_of(table)
    if roles.time is None:
        time = find_time(catalogue, dated_columns(table))
        time = index if time is None else time
    else:
        time = require(catalogue, roles.time, "time")
    if time is not None:
        table = table.set_index(time)
    elif isinstance(table.index, (pd.RangeIndex, pd.MultiIndex)):
        raise ValueError(f"None of {list(catalogue)[:5]} looks like a time. Name it with `time=`.")
    # A separator at the end of each line leaves an empty column without a name.
    spare = [n for n in table if str(n).startswith("Unnamed: ") and is_blank(table.loc[:, n]).all()]
    values = table.drop(columns=spare)
    time, name = "time" if time is None else time, roles.values[0] if roles.values else "value"
    numeric = all(map(pd.api.types.is_numeric_dtype, values.dtypes))
    cells = values.to_numpy(float, na_value=np.nan) if numeric else values.to_numpy(object)
    long = {
        time: values.index.repeat(values.shape[1]),
        "site": np.tile(values.columns.to_numpy(), len(values)),
        name: cells.ravel(),
    }
    return pd.DataFrame(long), roles._replace(time=time, values=(name,))


def _match(wanted: pd.Index, ids: pd.Index) -> Int[np.ndarray, " site"]:
    """The index among `ids` of each `wanted` id: by exact text, or else by a unique loose match."""
    rows = pd.Index(list(map(str, ids))).get_indexer(list(map(str, wanted)))
    folded = pd.Index(list(map(fold_id, ids)))
    single = np.flatnonzero(~folded.duplicated(keep=False))
    loose = np.append(single, -1)[folded[single].get_indexer(list(map(fold_id, wanted)))]
    rows = np.where(rows < 0, loose, rows)
    if (rows < 0).any():
        raise ValueError(
            f"{wanted.tolist()[np.argmin(rows)]!r} is not among the ids of `stations`, such as "
            f"{ids[:3].tolist()}. Add it there, drop it from the data if it is a total or a note, "
            "or name the ids with `site=`."
        )
    return rows
