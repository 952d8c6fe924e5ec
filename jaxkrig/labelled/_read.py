"""The one adapter from tables and xarray objects to a regular panel."""

import dataclasses
from collections.abc import Hashable
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from ..core import check_memory
from ._names import Catalogue, Roles, find, find_coords, require
from ._numbers import as_numbers, check_values, looks_numeric
from ._places import Places, as_table, catalogue_of
from ._times import Clock, as_times

Cube = Float[np.ndarray, "time place field"]


@dataclasses.dataclass(frozen=True)
class Panel:
    """Values on a regular time axis, from position `start` of `clock`, with NaN in the gaps."""

    values: Float[np.ndarray, "time place variable"]
    covariates: Float[np.ndarray, "time place covariate"]
    times: pd.Index
    start: int
    clock: Clock
    places: Places
    roles: Roles
    units: tuple[str | None, ...]
    # For each covariate, the axes that it did not vary along when the data were first read. It
    # may well stand still over a shorter stretch, so conditioning keeps these.
    shared_axes: tuple[tuple[int, ...], ...]

    @property
    def has_data(self) -> Bool[np.ndarray, " place"]:
        """Which places have any value."""
        return np.asarray(~np.isnan(self.values).all(axis=(0, 2)))

    def between(self, first: int, stop: int) -> "Panel":
        """The rows from `first` up to `stop`."""
        rows = slice(first, stop)
        return dataclasses.replace(
            self,
            values=self.values[rows],
            covariates=self.covariates[rows],
            times=self.times[rows],
            start=self.start + first,
        )

    def as_stations(self) -> "Panel":
        """The places that have data, as a numbered list whatever their form."""
        kept = self.has_data
        places = Places.listed(
            self.places.points[kept], self.roles.coords, np.arange(kept.sum()), named=True
        )
        return dataclasses.replace(
            self, values=self.values[:, kept], covariates=self.covariates[:, kept], places=places
        )


def as_source(data: Any, roles: Roles) -> pd.DataFrame | xr.Dataset:
    """`data` as a table or a Dataset."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=roles.values[0] if roles.values else data.name or "value")
    elif isinstance(data, (pd.DataFrame, pd.Series)):
        data = as_table(data).dropna(how="all")  # spreadsheets leave wholly blank rows
    elif not isinstance(data, xr.Dataset):
        raise ValueError(
            f"`data` is a {type(data).__name__}. Pass a long DataFrame, a DataArray or a Dataset; "
            "plain arrays go to a family's own `fit`, such as `jaxkrig.latent.fit`."
        )
    if 0 in (data.sizes.values() if isinstance(data, xr.Dataset) else data.shape):
        raise ValueError("`data` is empty. Check the selection that made it.")
    return data


def read_panel(data: Any, roles: Roles, clock: Clock | None = None) -> Panel:
    """Read `data`, finding the names that `roles` leaves open, onto `clock` or its own."""
    data = as_source(data, roles)
    if isinstance(data, xr.Dataset):
        roles, labels, places, cube = _read_xarray(data, roles)
        units = tuple(data[name].attrs.get("units") for name in roles.values)
        index = slice(None), slice(None)
    else:
        roles, labels, places, *index, cube = read_rows(data, roles, moving=False)
        units = (None,) * len(roles.values)
        if len(labels) > 2 and len(places) > 0.9 * len(cube):
            raise ValueError(
                "Nearly every row has a place of its own, so there are no series to model. For "
                'places that change at each step, use method="kernel".'
            )
    places.check(roles.metric)
    for column, name in enumerate(roles.values):
        check_values(cube[..., column], name)

    clock = clock or Clock.infer(labels, roles.time)
    steps, times, start = regular_steps(labels, clock, roles.time)
    shape = (len(times), len(places), cube.shape[-1])
    _check_size(*shape)
    if cube.shape != shape or (steps != np.arange(len(times))).any():
        cube, given = np.full(shape, np.nan), cube
        cube[steps[index[0]], index[1]] = given
    values, covariates = np.split(cube, [len(roles.values)], axis=2)
    shared = tuple(map(constant_axes, np.moveaxis(covariates, 2, 0)))
    return Panel(values, covariates, times, start, clock, places, roles, units, shared)


def regular_steps(
    labels: pd.Index, clock: Clock, name: object
) -> tuple[Int[np.ndarray, " label"], pd.Index, int]:
    """Each label's row on the axis from the first to the last, every row's label, and the start."""
    positions = clock.positions(labels, name)
    start, count = int(positions.min()), int(np.ptp(positions)) + 1
    if len(np.unique(positions)) < len(positions):
        twice = labels[pd.Index(positions).duplicated()][0]
        raise ValueError(f"The time step of {twice} appears twice. Drop or average the repeats.")
    if count > 20 * len(positions):
        raise ValueError(
            f"The times run from {labels.min()} to {labels.max()}, which is {count} steps, but "
            f"only {len(positions)} have data. Check for a mistyped date, use a longer step, or "
            'use method="functional" for irregular times.'
        )
    absent = np.setdiff1d(np.arange(start, start + count), positions)
    times: Any = labels.append(clock.labels(absent)) if len(absent) else labels
    return positions - start, times[np.argsort(np.r_[positions, absent])], start


def _check_size(times: int, places: int, fields: int) -> None:
    check_memory(
        24.0 * times * places * fields,
        f"Reading {times:,} times at {places:,} places",
        "Select a shorter period or a smaller region, or coarsen the data",
        host=True,
    )


def constant_axes(field: Float[np.ndarray, "time place"]) -> tuple[int, ...]:
    """The axes that `field` does not vary along, gaps aside."""
    varies = (np.fmax.reduce(field, axis) > np.fmin.reduce(field, axis) for axis in (0, 1))
    return tuple(axis for axis, changes in enumerate(varies) if not changes.any())


def _resolve(catalogue: Catalogue, roles: Roles, dated: list[Hashable]) -> Roles:
    """Everything but the values. `dated` are the entries whose dtype marks them as times."""
    roles = roles._replace(
        values=tuple(require(catalogue, name, "value") for name in roles.values),
        covariates=tuple(require(catalogue, name, "covariates") for name in roles.covariates),
    )
    coords, metric = find_coords(catalogue, roles)
    taken = (*roles.values, *roles.covariates, *coords, roles.time, roles.site)
    free = {name: attrs for name, attrs in catalogue.items() if name not in taken}
    if roles.time is not None:
        time = require(catalogue, roles.time, "time")
    else:
        time = dated[0] if len(dated) == 1 else find(free, "time", "time")
    if time is None:
        raise ValueError(f"None of {list(catalogue)} looks like a time. Name it with `time=`.")
    site = (
        find(free, "site", "site") if roles.site is None else require(catalogue, roles.site, "site")
    )
    return roles._replace(time=time, site=site, coords=coords, metric=metric)


def _with_values(roles: Roles, numeric: list[Hashable], several: bool) -> Roles:
    """`roles` with the values: those named, or the one or `several` that are left over."""
    taken = (roles.time, roles.site, *roles.coords, *roles.covariates)
    values = roles.values or tuple(name for name in numeric if name not in taken)
    if len(values) > 1 and roles.variables == "one" and roles.values:
        raise ValueError('This method models one variable. Name one, or use method="hybrid".')
    if not values or (len(values) > 1 and not (several or roles.values)):
        found = f"Each of {list(values)} could be the value" if values else "No values were found"
        listed = "" if roles.variables == "one" else ", or several in a list"
        raise ValueError(f"{found}. Name the variable to model with `value=`{listed}.")
    return roles._replace(values=values)


def resolve_xarray(data: xr.Dataset, roles: Roles) -> Roles:
    """The roles in a Dataset, whose values span the dimensions of the time and the coordinates."""
    dated = [
        k for k, v in data.indexes.items() if isinstance(v, (pd.DatetimeIndex, xr.CFTimeIndex))
    ]
    roles = _resolve(catalogue_of(data), roles, dated)
    dims = {dim for name in (roles.time, *roles.coords) for dim in data[name].dims}
    spanning = [name for name, array in data.data_vars.items() if dims <= set(array.dims)]
    return _with_values(roles, spanning, roles.variables != "one")


def _read_xarray(data: xr.Dataset, roles: Roles) -> tuple[Roles, pd.Index, Places, Cube]:
    roles = resolve_xarray(data, roles)
    if data[roles.time].ndim == 0:
        data = data.expand_dims([roles.time])
    time_dims = data[roles.time].dims
    if len(time_dims) != 1 or any(time_dims[0] in data[name].dims for name in roles.coords):
        raise ValueError(
            f"The time {roles.time!r} must have a dimension of its own, which the coordinates "
            "do not share. For a list of observations, pass `data.to_dataframe()`; for places "
            'that move, use method="kernel".'
        )
    on_places = roles.site is not None and set(data[roles.site].dims) == set(
        data[roles.coords[0]].dims
    )
    places = Places.of_xarray(data, roles.coords, roles.site if on_places else None)
    sizes, names = (
        {dim: data.sizes[dim] for dim in (*time_dims, *places.source_dims)},
        (*roles.values, *roles.covariates),
    )
    shape = sizes[time_dims[0]], len(places), len(names)
    _check_size(*shape)
    cube = np.stack([on_dims(data[name], sizes) for name in names], axis=-1).reshape(shape)
    return roles, as_times(data[roles.time], roles.time), places, cube


def on_dims(array: xr.DataArray, sizes: dict[Hashable, int]) -> Float[np.ndarray, "..."]:
    """The array's numbers, broadcast to `sizes`. Any other dimension must have length 1."""
    extra = [dim for dim in array.dims if dim not in sizes]
    long = [dim for dim in extra if array.sizes[dim] > 1]
    if long:
        raise ValueError(
            f"{array.name!r} has the dimension {long[0]!r} beside time and place. Select one "
            f"entry with `.isel({long[0]}=0)`, or add it to `coords=`."
        )
    values = array.squeeze(extra).variable.set_dims(sizes).values
    return as_numbers(pd.Series(values.ravel()), array.name).reshape(values.shape)


def read_rows(
    table: pd.DataFrame, roles: Roles, *, moving: bool
) -> tuple[
    Roles,
    pd.Index,
    Places,
    Int[np.ndarray, " row"],
    Int[np.ndarray, " row"],
    Float[np.ndarray, "row field"],
]:
    """The distinct times and places, and each distinct row's time, place, values and covariates."""
    dated = [
        k for k in table if table[k].dtype.kind == "M" or isinstance(table[k].dtype, pd.PeriodDtype)
    ]
    roles, columns = _resolve(catalogue_of(table), roles, dated), cast(Any, table)
    time, labels = pd.factorize(as_times(columns[roles.time], roles.time))
    site, places = _sites_of_rows(table, roles, moving)
    numeric = (
        [] if roles.values else [name for name, column in table.items() if looks_numeric(column)]
    )
    if roles.variables == "all":  # a station's height, or a year column, is no series of its own
        numeric = [
            n
            for n in numeric
            if all(columns[n].groupby(by).nunique().max() > 1 for by in (site, time))
        ] or numeric
    roles = _with_values(roles, numeric, roles.variables == "all")
    names = (*roles.values, *roles.covariates)
    fields = np.column_stack([as_numbers(columns[name], name) for name in names])

    # Where covariates are part of a place, readings that differ in them do not clash.
    keys = [time * len(places) + site, *(fields[:, 1:].T if moving else [])]
    cells: Any = pd.DataFrame(fields).groupby(keys, dropna=False)
    low, high = cells.min(), cells.max()
    when, where = np.divmod(low.index.get_level_values(0).to_numpy(), len(places))
    conflict = (high > low).to_numpy()
    if conflict.any() and roles.duplicates != "mean":
        row, column = np.argwhere(conflict)[0]
        raise ValueError(
            f"{names[column]!r} is both {low.iat[row, column]:g} and {high.iat[row, column]:g} "
            f"for {places.describe(where[row])} at {labels[when[row]]}. Drop one of the rows, tell "
            'sites that share coordinates apart with `site=`, or pass duplicates="mean".'
        )
    return (
        roles,
        as_times(labels, roles.time),
        places,
        when,
        where,
        np.where(conflict, cells.mean(), low),
    )


def _sites_of_rows(
    table: Any, roles: Roles, moving: bool
) -> tuple[Int[np.ndarray, " row"], Places]:
    """Each row's site, numbered as they first appear: by id, or by coordinates."""
    points = pd.DataFrame({i: as_numbers(table[name], name) for i, name in enumerate(roles.coords)})
    if roles.site is None or moving:
        keys = [points[k] for k in points] + (
            [] if roles.site is None else [table[roles.site].to_numpy()]
        )
        site = points.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
        ids = np.arange(site.max(initial=-1) + 1)
    else:
        site, ids = pd.factorize(table[roles.site])
        if (site < 0).any():
            raise ValueError(f"The site {roles.site!r} has empty entries. Drop or name those rows.")
    own: Any = points.groupby(site)
    places = Places.listed(
        own.first().to_numpy(), roles.coords, ids, named=not (roles.site is None or moving)
    )
    # Coordinates that went through float32 on some rows have not moved.
    moved = ((own.max() - own.min()) > 2e-7 * own.first().abs()).to_numpy().any(axis=1)
    if moved.any():
        index = int(np.argmax(moved))
        other = points[site == index].dropna().drop_duplicates().iloc[-1]
        raise ValueError(
            f"The coordinates of {places.describe(index)} change, to {tuple(other.tolist())}. Give "
            'it one position or a new id for each position, or use method="kernel".'
        )
    return site, places
