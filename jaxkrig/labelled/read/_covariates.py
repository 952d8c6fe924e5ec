"""Reading the covariates that are passed to `predict` and its kin, as columns or as rasters."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int, Shaped

from ..parse import Clock, bare, candidates, check_field, counterpart, lookup
from ._classes import with_codes
from ._conventions import dates_along, fix_coords, plain_dataset
from ._frames import as_pandas
from ._geometry import locate_like
from ._layouts import with_time_column
from ._rasters import as_raster
from ._reference import InputAxes, find_axes, require_axes
from ._roles import Raster, Roles
from ._rows import without_codes
from ._tables import Source, as_dataset, as_table, catalogue_of, flat_column, numbers_of, on_dims


class Covariate(NamedTuple):
    """A covariate's values by row, with each row's time, site id and position if they are given."""

    values: Float[np.ndarray, " row"]
    positions: Int[np.ndarray, " row"] | None  # on the model's clock
    ids: Shaped[np.ndarray, " row"] | None
    points: Float[np.ndarray, "row dim"] | None  # as the model's coordinates


class PlainInput(NamedTuple):
    """A user's input as a table or Dataset, with the names of its time and coordinates, if any."""

    source: Source
    time: Hashable | None
    axes: InputAxes | None


def as_plain_input(data: Any, roles: Roles, clock: Clock | None, crs: str | None) -> PlainInput:
    """Convert places or covariates to a `PlainInput`. `crs` applies if they state no system."""
    if not isinstance(data, (xr.DataArray, xr.Dataset)):
        table, crs = locate_like(as_table(pd.DataFrame(as_pandas(data))), roles, crs)
        if roles.time_parts and all(name in table for _, name in roles.time_parts):
            table = with_time_column(table, roles)[0]
        time = counterpart(catalogue_of(table), roles.time, "time")
        return PlainInput(table, time, find_axes(table, roles, crs))
    data = plain_dataset(as_dataset(data) if isinstance(data, xr.DataArray) else data)
    time, axes = counterpart(catalogue_of(data), roles.time, "time"), find_axes(data, roles, crs)
    if time is not None and axes is not None:
        data = fix_coords(data, roles._replace(time=time, coords=axes.names))
    if time is not None and roles.covariates and clock is not None and clock.unit != "number":
        time = dates_along(data, time)
    return PlainInput(data, time, axes)


def read_covariates(
    sources: Sequence[PlainInput], roles: Roles, clock: Clock | None, rasters: bool = False
) -> dict[Hashable, Covariate | Raster]:
    """Each of the model's covariates, from the first of `sources` that has it.

    Times are read only if there is a `clock`. With `rasters`, a variable on a grid is kept as a
    `Raster` to interpolate; otherwise its cells are rows to be matched exactly.
    """
    found = {}
    for plain in sources:
        grid = _on_map(plain, roles)
        gridded = rasters and isinstance(plain.source, xr.Dataset) and grid.axes is not None
        for name in roles.covariates:
            spelled = lookup(catalogue_of(plain.source), name)
            if name not in found and spelled is not None:
                raster = as_raster(*grid, spelled, name, roles) if gridded else None
                found[name] = raster or _read(plain, spelled, roles, clock)
    return found


def read_raster(array: xr.DataArray, roles: Roles, clock: Clock | None) -> Raster:
    """A named DataArray as a `Raster`, or an error that says why it is none."""
    plain = _on_map(as_plain_input(array, roles, clock, None), roles)
    if plain.axes is None:
        raise ValueError(
            f"The raster {array.name!r} has the coordinates {list(array.coords)}, and the data "
            f"{list(roles.coords)}. Give it the same names, or give both their reference systems: "
            "the data with `crs=`, the raster with an attribute `crs` or rioxarray's `write_crs`."
        )
    variable = next(iter(plain.source.data_vars))
    if (raster := as_raster(*plain, variable, array.name, roles)) is None:
        raise ValueError(
            f"{array.name!r} is no raster: it must span two distinct axes. Make it a column or a "
            "variable of the data, and name it among the `covariates`."
        )
    return raster


def _on_map(plain: PlainInput, roles: Roles) -> PlainInput:
    """An input that lacks a model's third coordinate, with its first two as the axes."""
    if plain.axes is not None or len(roles.coords) != 3:
        return plain
    return plain._replace(axes=find_axes(plain.source, roles._replace(coords=roles.coords[:2])))


def _read(plain: PlainInput, name: Hashable, roles: Roles, clock: Clock | None) -> Covariate:
    """The column or variable `name` of an input, as a `Covariate`."""
    source, time, axes = plain
    classes = tuple(x for x in roles.classes if lookup(bare([name]), x[0]) is not None)
    if isinstance(source, pd.DataFrame):
        source = source.copy(deep=False)
        source[name] = without_codes(source.loc[:, [name]], roles)[name]
    source = with_codes(source, roles._replace(classes=classes))
    table = _flatten(source, name, axes, roles) if isinstance(source, xr.Dataset) else source
    values = numbers_of(table, [name])[:, 0]
    check_field(values, name, modelled=False)
    names, positions, points = catalogue_of(table), None, None
    if clock is not None and time in table:
        positions = clock.positions(clock.read(table[time], time), time)
    site = counterpart(names, roles.site, "site")
    if axes is not None and axes.names[0] in table:
        points = axes.project(numbers_of(table, axes.names), roles)
    elif site is None and any(candidates(names, role) for role in ("longitude", "x")):
        require_axes(table, roles)
    return Covariate(values, positions, None if site is None else table[site].to_numpy(), points)


def _flatten(
    source: xr.Dataset, name: Hashable, axes: InputAxes | None, roles: Roles
) -> pd.DataFrame:
    """A row for each entry of a variable, over all the places' dimensions if it has one of them."""
    sizes, coords = dict(source[name].sizes), () if axes is None else axes.names
    spanned = {dim: size for axis in coords for dim, size in source[axis].sizes.items()}
    sizes |= spanned if set(spanned) & set(sizes) else {}
    keys = [key for key, x in source.variables.items() if x.dims and set(x.dims) <= set(sizes)]
    columns = {key: flat_column(source[key], sizes) for key in keys}
    if set(keys) & set(coords):
        columns |= {key: on_dims(source[key], sizes).ravel() for key in coords}
    columns[name] = on_dims(source[name], sizes, roles.amount_codes(name)).ravel()
    return pd.DataFrame(columns)
