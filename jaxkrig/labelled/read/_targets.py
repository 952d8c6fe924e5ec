"""Reading the targets of a call: the places to predict at, with their times and covariates."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...core import warn
from ..parse import Clock, as_crs, counterpart
from ._covariates import Covariate, PlainInput, as_plain_input, read_covariates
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
    """Read the argument `places`, with one target for each row or cell, and its covariates.

    `places` may also be a model's `Places`. With `long`, a table that repeats each place to give
    its covariates at several times has one target for each distinct place.
    """
    crs, chunks, sources = as_crs(crs), None, []
    if not isinstance(places, Places):
        given = _as_input(places, roles)
        source, time, axes = located = as_plain_input(given, roles, clock, crs)
        axes, sources = axes or require_axes(source, roles, crs), [located]
        site = counterpart(catalogue_of(source), roles.site, "site")
        if isinstance(source, xr.Dataset):
            check_axes(source, axes.names)
            places = Places.of_xarray(source, axes.names, site)
            chunks = chunks_of(source, places.source_dims)
        else:
            places = _listed(source, axes.names, site, time, given.index.name, long)
        places = axes.place(places, roles)
    beside = []
    for given in _each(covariates):
        extra = as_plain_input(given, roles, clock, None)
        # Coordinates that state no system are in that of the places, if they have their names.
        unstated = extra.axes and extra.axes.mapping is None and not hasattr(given, "crs")
        if sources and extra.axes and unstated and extra.axes.names == places.axes:
            extra = extra._replace(axes=sources[0].axes)
        elif extra.axes is None and crs is not None:
            extra = as_plain_input(given, roles, clock, crs)
        beside.append(extra)
    found = read_covariates(beside, roles, clock, rasters=True)
    rest = roles._replace(covariates=tuple(set(roles.covariates) - set(found)))
    return Targets(places, found | read_covariates(sources, rest, clock), chunks)


def chunks_of(
    data: xr.Dataset | xr.DataArray, dims: tuple[Hashable, ...]
) -> dict[Hashable, tuple[int, ...] | int] | None:
    """The chunks along some dimensions, if dask backs any of the data."""
    arrays = [*data.coords.values(), *([data] if isinstance(data, xr.DataArray) else data.values())]
    found = {dim: sizes for x in arrays for dim, sizes in x.variable.chunksizes.items()}
    return {dim: found.get(dim, -1) for dim in dims} if found else None


def read_targets_at(
    places: Any,
    times: Any,
    roles: Roles,
    clock: Clock | None,
    covariates: Any,
    crs: Any,
    long: bool = False,
) -> tuple[Targets, Any, bool]:
    """Read the arguments `places` and `times`, for a model with a regular time axis.

    Returns the targets, the times, and whether those are paired, one for each place. They are
    paired if `times` names a column of the places.
    """
    if names_column(times, places, roles):
        roles = roles._replace(time=times)
        targets = read_targets(places, roles, clock, covariates, crs)
        source = _source(places, roles, crs).source
        return targets, *_times_in(source, times, targets.places)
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
    """Read `places` that may carry arbitrary times, which are used if there is a `clock`.

    Returns a list of targets, with one entry for each time if the covariates vary and otherwise one
    in all; the times, or None; and whether those are paired, one for each place.
    """
    targets = read_targets(places, roles, None, covariates, crs)
    if clock is None or isinstance(places, Places):
        return [targets], None, False
    source, time, _ = _source(places, roles, crs)
    if time is None:
        return [targets], None, False
    labels, paired = _times_in(source, time, targets.places)
    times, dims = clock.read(labels, time), () if paired else source[time].dims
    if not (dims and any(isinstance(x, Covariate) for x in targets.covariates.values())):
        return [targets], times, paired

    def at(data: Any, label: object) -> Any:
        varies = isinstance(data, (xr.DataArray, xr.Dataset)) and dims[0] in data.dims
        return data.sel({dims[0]: label}) if varies else data

    each = ((at(places, label), at(covariates, label)) for label in source[dims[0]].values)
    return [read_targets(x, roles, None, z, crs) for x, z in each], times, False


def names_column(times: Any, places: Any, roles: Roles) -> bool:
    """Whether the argument `times` names a column or variable of `places`, and is not a date."""
    if not isinstance(times, str) or isinstance(places, Places):
        return False
    return times in catalogue_of(_source(places, roles, None).source)


def _source(places: Any, roles: Roles, crs: Any) -> PlainInput:
    return as_plain_input(_as_input(places, roles), roles, None, as_crs(crs))


def _times_in(source: Source, time: Hashable, places: Places) -> tuple[Any, bool]:
    """The labels in the column or variable `time`, and whether there is one for each place."""
    if isinstance(source, pd.DataFrame):
        return source[time], True
    labels, sizes = source[time], {dim: source.sizes[dim] for dim in places.source_dims}
    if set(labels.dims) & set(sizes):
        return flat_column(labels, sizes), True
    return flat_column(labels, dict.fromkeys(labels.dims or [time], labels.size)), False


def _each(covariates: Any) -> list[Any]:
    """The argument `covariates=` as a list of inputs."""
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
    """A table's rows as places, labelled by the column `site` or else by its former `index`."""
    if long and time is not None:
        rows = rows.drop_duplicates(list(names if site is None else [site]), ignore_index=True)
    labels = index if site is None and index not in (time, *names) else site
    ids = rows.index if labels is None else rows[labels]
    return Places.listed(numbers_of(rows, names), names, ids, named=site is not None)


def _as_input(places: Any, roles: Roles) -> Any:
    """`places` as an xarray object if they are one, and as a pandas table if not."""
    if isinstance(places := as_pandas(places), (pd.DataFrame, xr.DataArray, xr.Dataset)):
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
