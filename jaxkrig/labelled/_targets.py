"""The places that a call asks about."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ._geometry import locate_like
from ._names import Roles, counterpart, match_coords
from ._numbers import as_numbers
from ._places import Places
from ._tables import as_table, catalogue_of, check_axes


def read_places(
    places: Any, roles: Roles, *, one_per_site: bool
) -> tuple[Places, pd.DataFrame | xr.DataArray | xr.Dataset]:
    """The places asked for, one for each row or cell, and the tidied object that held them.

    With `one_per_site`, a table that has times is long: it repeats each place to give covariates.
    """
    if isinstance(places, (xr.DataArray, xr.Dataset)):
        catalogue = catalogue_of(places)
        names = match_coords(catalogue, roles)
        check_axes(places, names)
        result = Places.of_xarray(places, names, counterpart(catalogue, roles.site, "site"))
    else:
        table = _to_table(places, roles)
        places = locate_like(as_table(table), roles)
        result = _listed(places, table.index.name, roles, one_per_site)
    result.check(roles.metric)
    return result, places


def _listed(rows: Any, index: Any, roles: Roles, one_per_site: bool) -> Places:
    """A table's places, labelled by their ids or else by what was its `index`."""
    catalogue = catalogue_of(rows)
    names, site = match_coords(catalogue, roles), counterpart(catalogue, roles.site, "site")
    time = counterpart(catalogue, roles.time, "time")
    if one_per_site and time is not None:
        rows = rows.drop_duplicates(list(names if site is None else [site]), ignore_index=True)
    labels = index if site is None and index not in (time, *names) else site
    points = np.column_stack([as_numbers(rows[name], name) for name in names])
    ids = rows.index if labels is None else rows[labels]
    return Places.listed(points, names, ids, named=site is not None)


def _to_table(places: Any, roles: Roles) -> pd.DataFrame:
    if isinstance(places, pd.DataFrame):
        return places
    if isinstance(places, pd.Series) and str(places.dtype) == "geometry":
        return places.to_frame("geometry")
    if isinstance(places, pd.Series) and not pd.api.types.is_integer_dtype(places.index):
        return pd.DataFrame([places.to_dict()], None if places.name is None else [places.name])
    try:
        if isinstance(places, Mapping):
            columns = np.broadcast_arrays(*map(np.atleast_1d, places.values()))
            return pd.DataFrame(dict(zip(places, columns, strict=True)))
        if isinstance(places, (list, tuple)) and places and _has_names(places[0]):
            return pd.DataFrame(list(places))
        table = pd.DataFrame(np.atleast_2d(np.asarray(places, float)), None, list(roles.coords))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`places` must be a table with the columns {list(roles.coords)}, or an xarray "
            "object. For a grid, pass `xarray.Dataset(coords={...})` with one axis for each."
        ) from error
    if roles.reordered:
        raise ValueError(
            "`coords` named the latitude first and the model keeps the longitude first, so a bare "
            f"array could have either order. Pass a table with the columns {list(roles.coords)}."
        )
    return table


def _has_names(row: Any) -> bool:
    return isinstance(row, (Mapping, pd.Series)) or hasattr(row, "_fields")
