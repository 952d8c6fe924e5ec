"""The places that a call asks about."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...core import warn
from ..parse import Clock, as_crs, counterpart
from ._covariates import Covariate, PlainInput, as_located, read_covariates
from ._frames import as_pandas
from ._places import Places
from ._rasters import split_rasters
from ._reference import require_axes
from ._roles import Raster, Roles
from ._tables import Source, catalogue_of, check_axes, flat_column, numbers_of


class Targets(NamedTuple):
    """The places that a call asks about, with the covariates that it brings."""

    places: Places
    covariates: Mapping[Hashable, Covariate | Raster]
    chunks: Mapping[Hashable, tuple[int, ...] | int] | None = None  # if dask backs the places


def read_targets(
    places: Any,
    roles: Roles,
    clock: Clock | None,
    covariates: Any = None,
    crs: Any = None,
    long: bool = False,
) -> Targets:
    """One place for each row or cell. A `long` table repeats each place to give covariates.

    `places` may be a model's own `Places`.
    """
    crs, chunks, sources = as_crs(crs), None, []
    if not isinstance(places, Places):
        given = (
            places if isinstance(places, (xr.DataArray, xr.Dataset)) else _to_table(places, roles)
        )
        source, time, axes = located = as_located(given, roles, clock, crs)
        axes, sources = axes or require_axes(source, roles, crs), [located]
        site = counterpart(catalogue_of(source), roles.site, "site")
        if isinstance(source, xr.Dataset):
            check_axes(source, axes.names)
            places = Places.of_xarray(source, axes.names, site)
            found = {dim: n for x in source.variables.values() for dim, n in x.chunksizes.items()}
            chunks = {dim: found.get(dim, -1) for dim in places.source_dims} if found else None
        else:
            places = _listed(source, axes.names, site, time, given.index.name, long)
        places = axes.place(places, roles)
    beside = []
    for given in _each(covariates):
        own = as_located(given, roles, clock, None)
        # Coordinates that state no system are in that of the places, if they have their names.
        unstated = own.axes and own.axes.mapping is None and not hasattr(given, "crs")
        if sources and own.axes and unstated and own.axes.names == places.axes:
            own = own._replace(axes=sources[0].axes)
        elif own.axes is None and crs is not None:
            own = as_located(given, roles, clock, crs)
        beside.append(own)
    found = read_covariates(beside, roles, clock, rasters=True)
    rest = roles._replace(covariates=tuple(set(roles.covariates) - set(found)))
    return Targets(places, found | read_covariates(sources, rest, clock), chunks)


def read_targets_at(
    places: Any,
    times: Any,
    roles: Roles,
    clock: Clock | None,
    covariates: Any,
    crs: Any,
    long: bool = False,
) -> tuple[Targets, Any, bool]:
    """Targets, the `times` asked for, and whether those are paired: one for each place.

    They are if `times` names a column of the places.
    """
    if names_column(times, places, roles):
        roles = roles._replace(time=times)
        targets = read_targets(places, roles, clock, covariates, crs)
        source = _source(places, roles, crs).source
        return targets, *_own_times(source, times, targets.places)
    targets = read_targets(places, roles, clock, covariates, crs, long)
    points = targets.places.points
    if times is None and not targets.places.is_grid and pd.DataFrame(points).duplicated().any():
        source, time, _ = _source(places, roles, crs)
        if isinstance(source, pd.DataFrame) and time is not None and len(set(source[time])) > 1:
            warn(
                f"The places repeat, and each row gets every time, whatever its {time!r}. For one "
                f"answer a row, pass times={time!r}."
            )
    return targets, times, False


def read_timed_targets(
    places: Any, roles: Roles, clock: Clock | None, covariates: Any, crs: Any
) -> tuple[list[Targets], pd.Index | None, bool]:
    """Targets that may bring any times, which are read if there is a `clock`.

    Gives the targets at each time, or once if they are the same at all; the times, if any; and
    whether those are paired with the places.
    """
    targets = read_targets(places, roles, None, covariates, crs)
    if clock is None or isinstance(places, Places):
        return [targets], None, False
    source, time, _ = _source(places, roles, crs)
    if time is None:
        return [targets], None, False
    labels, paired = _own_times(source, time, targets.places)
    times, dims = clock.read(labels, time), () if paired else source[time].dims
    if not (dims and any(isinstance(x, Covariate) for x in targets.covariates.values())):
        return [targets], times, paired

    def at(data: Any, label: object) -> Any:
        varies = isinstance(data, (xr.DataArray, xr.Dataset)) and dims[0] in data.dims
        return data.sel({dims[0]: label}) if varies else data

    each = ((at(places, label), at(covariates, label)) for label in source[dims[0]].values)
    return [read_targets(x, roles, None, z, crs) for x, z in each], times, False


def names_column(times: Any, places: Any, roles: Roles) -> bool:
    """Whether `times` is the name of something among the `places`, and no time itself."""
    if not isinstance(times, str) or isinstance(places, Places):
        return False
    return times in catalogue_of(_source(places, roles, None).source)


def _source(places: Any, roles: Roles, crs: Any) -> PlainInput:
    given = places if isinstance(places, (xr.DataArray, xr.Dataset)) else _to_table(places, roles)
    return as_located(given, roles, None, as_crs(crs))


def _own_times(source: Source, time: Hashable, places: Places) -> tuple[Any, bool]:
    """The labels under the name `time`, and whether there is one for each place."""
    if isinstance(source, pd.DataFrame):
        return source[time], True
    own, sizes = source[time], {dim: source.sizes[dim] for dim in places.source_dims}
    if set(own.dims) & set(sizes):
        return flat_column(own, sizes), True
    return flat_column(own, dict.fromkeys(own.dims or [time], own.size)), False


def _each(covariates: Any) -> list[Any]:
    """The sources of covariates: one, or a dict or a list of arrays."""
    each = list(covariates.values()) if isinstance(covariates, dict) else covariates
    if isinstance(each, (list, tuple)) and all(isinstance(x, xr.DataArray) for x in each):
        return split_rasters(covariates)[1]
    return [] if covariates is None else [covariates]


def _listed(
    rows: pd.DataFrame,
    names: tuple[Hashable, ...],
    site: Hashable,
    time: Hashable,
    index: Hashable,
    long: bool,
) -> Places:
    """A table's places, labelled by their ids or else by what was its `index`."""
    if long and time is not None:
        rows = rows.drop_duplicates(list(names if site is None else [site]), ignore_index=True)
    labels = index if site is None and index not in (time, *names) else site
    ids = rows.index if labels is None else rows[labels]
    return Places.listed(numbers_of(rows, names), names, ids, named=site is not None)


def _to_table(places: Any, roles: Roles) -> pd.DataFrame:
    if isinstance(places := as_pandas(places), pd.DataFrame):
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
    if roles.latitude_first:
        raise ValueError(
            "`coords` named the latitude first and the model keeps the longitude first, so a bare "
            f"array could have either order. Pass a table with the columns {list(roles.coords)}."
        )
    return table


def _has_names(row: object) -> bool:
    return isinstance(row, (Mapping, pd.Series)) or hasattr(row, "_fields")
