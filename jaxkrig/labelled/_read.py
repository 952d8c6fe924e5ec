"""The one adapter from tables and xarray objects to a regular panel."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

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


def read_panel(data: Any, roles: Roles, clock: Clock | None = None) -> Panel:
    """Read `data`, finding the names that `roles` leaves open, onto `clock` or its own."""
    if isinstance(data, (pd.DataFrame, pd.Series)):
        roles, labels, places, cube = _read_table(as_table(data), roles)
        units = (None,) * len(roles.values)
    elif isinstance(data, (xr.DataArray, xr.Dataset)):
        if isinstance(data, xr.DataArray):
            data = data.to_dataset(name=roles.values[0] if roles.values else data.name or "value")
        roles, labels, places, cube = _read_xarray(data, roles)
        units = tuple(data[name].attrs.get("units") for name in roles.values)
    else:
        raise ValueError(
            f"`data` is a {type(data).__name__}. Pass a long DataFrame, a DataArray or a Dataset; "
            "plain arrays go to a family's own `fit`, such as `jaxkrig.latent.fit`."
        )
    if not cube.size:
        raise ValueError("`data` is empty. Check the selection that made it.")
    places.check(roles.metric)
    for column, name in enumerate(roles.values):
        check_values(cube[..., column], name)

    clock = clock or Clock.infer(labels, roles.time)
    positions = clock.positions(labels, roles.time)
    start, count = int(positions.min()), int(np.ptp(positions)) + 1
    if len(np.unique(positions)) < len(positions):
        twice = labels[pd.Index(positions).duplicated()][0]
        raise ValueError(f"The time step of {twice} appears twice. Drop or average the repeats.")
    if count > 20 * len(positions):
        raise ValueError(
            f"The times run from {labels.min()} to {labels.max()}, which is {count} steps, but "
            f"only {len(positions)} have data. Check for a mistyped date, or use a longer step."
        )
    regular = np.full((count, *cube.shape[1:]), np.nan)
    regular[positions - start] = cube
    absent = np.setdiff1d(np.arange(start, start + count), positions)
    times = labels.append(clock.labels(absent)) if len(absent) else labels
    times = times[np.argsort(np.r_[positions, absent])]
    values, covariates = np.split(regular, [len(roles.values)], axis=2)
    shared = tuple(map(constant_axes, np.moveaxis(covariates, 2, 0)))
    return Panel(values, covariates, times, start, clock, places, roles, units, shared)  # pyright: ignore[reportArgumentType]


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


def _with_values(roles: Roles, numeric: list[Hashable]) -> Roles:
    if roles.values:
        return roles
    taken = (roles.time, roles.site, *roles.coords, *roles.covariates)
    values = tuple(name for name in numeric if name not in taken)
    if len(values) != 1:
        found = f"Each of {list(values)} could be the value" if values else "No values were found"
        raise ValueError(f"{found}. Name the variable to model with `value=`.")
    return roles._replace(values=values)


def _read_xarray(data: xr.Dataset, roles: Roles) -> tuple[Roles, pd.Index, Places, Cube]:
    dated = [
        k for k, v in data.indexes.items() if isinstance(v, (pd.DatetimeIndex, xr.CFTimeIndex))
    ]
    roles = _resolve(catalogue_of(data), roles, dated)
    if data[roles.time].ndim == 0:
        data = data.expand_dims([roles.time])
    time_dims = data[roles.time].dims
    if len(time_dims) != 1 or any(time_dims[0] in data[name].dims for name in roles.coords):
        raise ValueError(
            f"The time {roles.time!r} must have a dimension of its own, which the coordinates "
            "do not share. For a list of observations, pass `data.to_dataframe()`."
        )
    on_places = roles.site is not None and set(data[roles.site].dims) == set(
        data[roles.coords[0]].dims
    )
    places = Places.of_xarray(data, roles.coords, roles.site if on_places else None)
    sizes = {dim: data.sizes[dim] for dim in (*time_dims, *places.source_dims)}
    roles = _with_values(roles, [k for k, v in data.data_vars.items() if set(sizes) <= set(v.dims)])
    fields = [on_dims(data[name], sizes) for name in (*roles.values, *roles.covariates)]
    cube = np.stack(fields, axis=-1).reshape(sizes[time_dims[0]], len(places), len(fields))
    return roles, as_times(data[roles.time].to_index(), roles.time), places, cube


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


def _read_table(table: pd.DataFrame, roles: Roles) -> tuple[Roles, pd.Index, Places, Cube]:
    # Spreadsheets leave wholly blank rows.
    table = table.dropna(how="all")
    dated = [
        k for k in table if table[k].dtype.kind == "M" or isinstance(table[k].dtype, pd.PeriodDtype)
    ]
    roles = _resolve(catalogue_of(table), roles, dated)
    roles = _with_values(roles, [name for name, column in table.items() if looks_numeric(column)])
    columns: Any = table
    time, labels = pd.factorize(as_times(columns[roles.time], roles.time))
    site, places = _sites_of_rows(table, roles)
    names = (*roles.values, *roles.covariates)
    fields = np.column_stack([as_numbers(columns[name], name) for name in names])

    cells: Any = pd.DataFrame(fields).groupby(time * len(places) + site)
    low, high = cells.min(), cells.max()
    conflict = (high > low).to_numpy()
    if conflict.any() and roles.duplicates != "mean":
        row, column = np.argwhere(conflict)[0]
        when, where = divmod(int(low.index.to_numpy()[row]), len(places))
        raise ValueError(
            f"{names[column]!r} is both {low.iat[row, column]:g} and {high.iat[row, column]:g} "
            f"for {places.describe(where)} at {labels[when]}. Drop one of the rows, tell sites "
            'that share coordinates apart with `site=`, or pass duplicates="mean".'
        )
    cube = np.full((len(labels) * len(places), len(names)), np.nan)
    cube[low.index] = np.where(conflict, cells.mean(), low)
    return (
        roles,
        as_times(labels, roles.time),
        places,
        cube.reshape(len(labels), len(places), len(names)),
    )


def _sites_of_rows(table: Any, roles: Roles) -> tuple[Int[np.ndarray, " row"], Places]:
    """Each row's site, numbered as they first appear: by id, or else by coordinates."""
    points = pd.DataFrame({i: as_numbers(table[name], name) for i, name in enumerate(roles.coords)})
    if roles.site is None:
        site = points.groupby(list(points), sort=False, dropna=False).ngroup().to_numpy()
        ids = np.arange(site.max(initial=-1) + 1)
    else:
        site, ids = pd.factorize(table[roles.site])
        if (site < 0).any():
            raise ValueError(f"The site {roles.site!r} has empty entries. Drop or name those rows.")
    own: Any = points.groupby(site)
    places = Places.listed(own.first().to_numpy(), roles.coords, ids, named=roles.site is not None)
    # Coordinates that went through float32 on some rows have not moved.
    moved = ((own.max() - own.min()) > 2e-7 * own.first().abs()).to_numpy().any(axis=1)
    if moved.any():
        index = int(np.argmax(moved))
        other = points[site == index].dropna().drop_duplicates().iloc[-1]
        raise ValueError(
            f"The coordinates of {places.describe(index)} change, to {tuple(other.tolist())}. Give "
            "it one position, or a new id for each position."
        )
    return site, places
