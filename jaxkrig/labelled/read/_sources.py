"""The entry points of reading: `read` for the data to fit, and `reread` for later data."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..parse import Clock, as_crs, as_names, bare, full_times, is_lon_lat, is_rotated, lookup
from ._arrays import read_dataset
from ._classes import with_seen_classes
from ._conventions import plain_dataset
from ._covariates import read_raster
from ._frames import as_pandas, tidy
from ._geometry import locate, locate_like
from ._grids import seam_of
from ._layouts import with_time_column, with_time_parts
from ._rasters import split_rasters, with_rasters
from ._readings import LabelledData, Readings
from ._reference import declared_crs, find_axes, require_axes
from ._roles import Form, Raster, Roles
from ._rounding import without_rounding
from ._rows import read_rows
from ._sites import warn_of_renaming
from ._stations import join_stations, with_stations
from ._survey import survey_of_dataset, survey_of_table
from ._tables import Source, as_table, catalogue_of, holds_dates

_UNNAMED = "value"


def read(
    data: Any, roles: Roles, form: Form, stations: Any = None, rasters: Sequence[xr.DataArray] = ()
) -> Readings:
    """Read the data to fit.

    `roles` says which names hold the values, times, sites and coordinates; those that it leaves
    open are found from the data. `form` says what the method takes, such as a panel or a survey.
    """
    roles = roles.with_errors_first() if form.panel else roles
    (source, index), stations = _plain(data, roles), as_pandas(stations)
    roles, (of_table, of_dataset) = with_time_parts(source, roles), _readers(form)
    form = form._replace(depth=not roles.coords)
    if stations is not None and not (
        isinstance(source, pd.DataFrame) and isinstance(stations, pd.DataFrame)
    ):
        raise ValueError("`stations` goes with a table as `data`, and must be one itself.")
    if isinstance(source, xr.Dataset):
        readings = of_dataset(source, roles, form, None)
        if readings.places.is_grid and not is_lon_lat(crs := declared_crs(source, roles.crs)):
            # The grid's own axes are in that system, even if the model uses degrees beside them.
            places = dataclasses.replace(readings.places, crs=crs)
            readings = dataclasses.replace(readings, places=places)
    elif stations is None:
        located = locate(source, roles)
        readings = of_table(*with_time_column(*located) if form.timed else located, form, None)
    else:
        roles = with_stations(source, stations, roles, form.panel or form.survey)
        table, roles = with_time_column(source, roles)
        readings = of_table(*join_stations(table, roles, index), form, None)
    if is_rotated(readings.roles.crs):  # put the break in longitude where there are no places
        points = readings.places.points
        roles = readings.roles._replace(seam=seam_of(points[:, :: readings.roles.east_step][:, 0]))
        places = dataclasses.replace(readings.places, points=roles.wrapped(points))
        readings = dataclasses.replace(readings, roles=roles, places=places)
    if form.panel and readings.places.named:
        warn_of_renaming(readings)
    return _with_learnable_covariates(
        _with_rasters(readings, rasters, form) if rasters else readings
    )


def _with_learnable_covariates(data: Readings) -> Readings:
    """`data` without the classes that have no value, or variation that is only rounding."""
    if not data.roles.covariates:
        return data
    seen, covariates = data.seen, data.covariates.copy()
    for field in np.moveaxis(covariates, -1, 0):
        field[seen] = without_rounding(field[seen])
    return with_seen_classes(dataclasses.replace(data, covariates=covariates), seen)


def _with_rasters(data: Readings, arrays: Sequence[xr.DataArray], form: Form) -> Readings:
    """Add the covariates that were passed as DataArrays to the data to fit."""
    roles, clock = data.roles, None
    names = [*dict.fromkeys(roles.fields), *(array.name for array in arrays)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"{twice[0]!r} is given twice. Rename the raster, or leave one of them out."
        )
    rasters = [read_raster(array, roles, None) for array in arrays]
    for raster in rasters:
        if raster.classes and not (form.panel or form.survey):
            raise ValueError(
                f'This method takes no classes, like {raster.name!r}. Use method="field".'
            )
        if raster.times is not None and roles.time is not None and (form.panel or form.survey):
            clock = (Clock.infer if form.panel else Clock.spanning)(data.times, roles.time)
    return with_rasters(data, rasters, clock)


def reread(
    data: Any,
    old: LabelledData,
    form: Form,
    clock: Clock,
    crs: Any = None,
    stations: Any = None,
    covariates: Any = (),
) -> Readings:
    """Read new data for a fitted model, in the names, units and reference system of the `old`.

    A table of `stations`, and any rasters among the `covariates`, replace the model's.
    """
    roles, (of_table, of_dataset) = old.roles, _readers(form)
    rasters = _renewed(roles, covariates, clock)
    # Rasters are the last covariates. They are not in the data, and are sampled at the end.
    roles = roles._replace(covariates=roles.covariates[: len(roles.covariates) - len(rasters)])
    roles = roles.with_errors_first() if form.panel else roles
    form = form._replace(timed=roles.time is not None)
    if isinstance(data, xr.DataArray):
        _check_name(data.name, roles.values[0])
    (source, index), crs = _plain(data, roles), as_crs(crs)
    if stations is not None and not isinstance(source, pd.DataFrame):
        raise ValueError("`stations` goes with a table as `new_data`, and must be one itself.")
    if isinstance(source, pd.DataFrame):
        source, crs = locate_like(source, roles, crs)
        source, roles = with_time_column(source, roles) if form.timed else (source, roles)
        if stations is not None:
            listed = locate_like(as_table(as_pandas(stations)), roles, crs)[0]
            roles = roles._replace(stations=with_stations(source, listed, roles).stations)
        if roles.stations is not None and find_axes(source, roles, crs) is None:
            time = lookup(catalogue_of(source), roles.time)
            source, roles = join_stations(source, roles._replace(time=time), index)
    names, axes = catalogue_of(source), require_axes(source, roles, crs)
    # The data are read under their own names and coordinates, and then moved to the model's.
    time, site = lookup(names, roles.time), lookup(names, roles.site)
    new_roles = roles._replace(
        time=time, site=site, coords=axes.names, metric=axes.metric, crs=None
    )
    if isinstance(source, xr.Dataset):
        source = source.transpose(..., *old.places.source_dims, missing_dims="ignore")
        new = of_dataset(source, new_roles, form, clock)
    else:
        new = of_table(source, new_roles._replace(crs=axes.foreign or roles.crs), form, clock)
    for name, theirs, ours in zip(roles.values, new.attrs, old.attrs, strict=True):
        _check_unit(theirs.get("units"), ours.get("units"), name)
    coords = roles.coords if axes.foreign else new.roles.coords
    new_roles = new.roles._replace(coords=coords, metric=roles.metric, crs=roles.crs)
    new = dataclasses.replace(
        new, places=axes.place(new.places, roles), roles=new_roles, attrs=old.attrs
    )
    return with_rasters(new, rasters, clock) if rasters else new


def _renewed(roles: Roles, covariates: Any, clock: Clock) -> list[Raster]:
    """The model's rasters, with those among `covariates` in place of their namesakes."""
    rasters, (names, arrays) = {x.name: x for x in roles.rasters}, split_rasters(covariates)
    if names or not {array.name for array in arrays} <= set(rasters):
        raise ValueError(
            f"`covariates` may only renew the model's rasters, which are {list(rasters)}. Put "
            "other covariates in the new data."
        )
    return list((rasters | {x.name: read_raster(x, roles, clock) for x in arrays}).values())


def _readers(form: Form) -> tuple[Callable[..., Readings], Callable[..., Readings]]:
    """The functions that read a table and a Dataset into this `form`."""
    return (survey_of_table, survey_of_dataset) if form.survey else (read_rows, read_dataset)


def _check_name(new: Hashable, old: Hashable) -> None:
    if not {new, old} & {None, _UNNAMED} and lookup(bare([new]), old) is None:
        raise ValueError(
            f"The model is of {old!r}, but the new data are called {new!r}. If they are the same "
            "quantity, `.rename` them."
        )


def _check_unit(new: object, old: object, name: Hashable) -> None:
    if old and new and str(new).strip() != str(old).strip():
        raise ValueError(
            f"The model has {name!r} in {old!r}, but the new data are in {new!r}. Convert the "
            "values if those differ, and then set their `units` to match."
        )


def _plain(data: Any, roles: Roles) -> tuple[Source, Hashable]:
    """The user's data as a Dataset or a tidy table, and the name of the table's former index."""
    data, index = as_pandas(data), None
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=roles.values[0] if roles.values else data.name or _UNNAMED)
    if isinstance(data, pd.Series):
        unnamed = roles.values[0] if roles.values else _UNNAMED
        data = data.to_frame(unnamed if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        data = _with_dated_index(data, roles)
        named = (*roles.values, *as_names(roles.time), roles.site, *roles.coords)
        data, index = tidy(as_table(data), named), data.index.name
    elif not isinstance(data, xr.Dataset):
        raise ValueError(
            f"`data` is a {type(data).__name__}. Pass a pandas, polars or Arrow table, a DataArray "
            "or a Dataset; plain arrays go to a family's own `fit`, such as `jaxkrig.latent.fit`."
        )
    if 0 in (data.sizes.values() if isinstance(data, xr.Dataset) else data.shape):
        raise ValueError("`data` is empty. Check the selection that made it.")
    return plain_dataset(data) if isinstance(data, xr.Dataset) else data, index


def _with_dated_index(table: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """`table` with an unnamed index of dates called "time", unless it has another time."""
    names = list(table.index.names)
    catalogue = bare(name for name in (*names, *table.columns) if name is not None)
    if full_times(catalogue) or any(lookup(catalogue, n) is not None for n in as_names(roles.time)):
        return table
    for level, name in enumerate(names):
        if name is None and holds_dates(table.index.get_level_values(level)):
            return table.rename_axis([*names[:level], "time", *names[level + 1 :]])
    return table
