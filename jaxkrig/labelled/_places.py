"""Sets of places, with the labels that results at them carry."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from ..core import embed
from ._names import Roles, candidates, counterpart, match_coords
from ._numbers import as_numbers


@dataclasses.dataclass(frozen=True)
class Places:
    """Coordinates in one flat list, and the labelled array that they fold back into."""

    points: Float[np.ndarray, "place dim"]
    frame: xr.DataArray  # only its dimensions and coordinates matter
    named: bool  # whether the `site` labels are the user's ids, or only a numbering
    axes: tuple[Hashable, ...]  # the names of the coordinates
    source_dims: tuple[Hashable, ...] = ()  # what an xarray input calls those dimensions

    def __len__(self) -> int:
        return len(self.points)

    @property
    def is_grid(self) -> bool:
        """Whether the places span several dimensions."""
        return self.frame.ndim > 1

    @classmethod
    def listed(
        cls,
        points: Float[np.ndarray, "place dim"],
        names: Sequence[Hashable],
        ids: Any,
        *,
        named: bool,
    ) -> "Places":
        """Places along one dimension, `site`."""
        coords = {name: ("site", column) for name, column in zip(names, points.T, strict=True)}
        frame = xr.DataArray(
            np.zeros(len(points), bool), {"site": np.asarray(ids), **coords}, "site"
        )
        return cls(points, frame, named, tuple(names))

    @classmethod
    def of_xarray(
        cls,
        data: xr.DataArray | xr.Dataset,
        names: Sequence[Hashable],
        site: Hashable | None = None,
    ) -> "Places":
        """The places that the coordinates `names` span, in the order of the data's dimensions."""
        spanned = {dim for name in names for dim in data[name].dims}
        arrays = [data] if isinstance(data, xr.DataArray) else [*data.data_vars.values(), data]
        dims = tuple(
            dim
            for dim in next(a for a in arrays if spanned <= set(a.sizes)).sizes
            if dim in spanned
        )
        sizes = {dim: data.sizes[dim] for dim in dims}
        columns = [data[name].variable.set_dims(sizes).values.ravel() for name in names]
        points = np.column_stack(
            [as_numbers(pd.Series(c), n) for c, n in zip(columns, names, strict=True)]
        )
        if not dims:
            return cls.listed(points, names, [0], named=False)
        kept = {k: v.variable for k, v in data.coords.items() if v.dims and set(v.dims) <= spanned}
        kept |= {name: data[name].variable for name in names}
        if len(dims) > 1:
            return cls(
                points,
                xr.DataArray(np.zeros(tuple(sizes.values()), bool), kept, dims),
                False,
                tuple(names),
                dims,
            )
        dim = next(iter(dims))
        if (
            site is None
            and dim in data.indexes
            and not isinstance(data.indexes[dim], pd.MultiIndex)
        ):
            site = dim
        coords = {
            k: ("site", v.values, v.attrs)
            for k, v in kept.items()
            if v.dims and (k != dim or k in names)
        }
        ids = np.arange(len(points)) if site is None else data[site].values
        frame = xr.DataArray(np.zeros(len(points), bool), coords | {"site": ids}, "site")
        return cls(points, frame, site is not None, tuple(names), dims)

    def positions(self, metric: str | None) -> Float[np.ndarray, "place axis"]:
        """Cartesian positions, between which straight lines are shortest."""
        return embed(self.points, metric or "euclidean")

    def describe(self, index: int) -> str:
        """One place, for a message."""
        label = (
            "the cell" if self.is_grid else f"site {self.frame['site'].values.tolist()[index]!r}"
        )
        return f"{label} at {tuple(self.points[index].tolist())}"

    def check(self, metric: str | None) -> None:
        """Refuse coordinates that are missing or off the globe."""
        lost = ~np.isfinite(self.points).all(axis=1)
        if lost.any():
            raise ValueError(
                f"The coordinates of {self.describe(int(np.argmax(lost)))} are missing. Locate "
                "that place or drop it."
            )
        if metric == "great_circle" and (np.abs(self.points[:, -1]) > 90).any():
            worst = int(np.argmax(np.abs(self.points[:, -1])))
            raise ValueError(
                f"The latitude of {self.describe(worst)} is beyond ±90. Are longitude and latitude "
                'swapped? For projected coordinates, pass metric="euclidean".'
            )


def as_table(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A table whose named index levels, and the x and y of any point geometry, are columns."""
    table = table.to_frame(table.name or "value") if isinstance(table, pd.Series) else table
    repeated = table.columns[table.columns.duplicated()]
    if len(repeated):
        raise ValueError(f"Two columns are called {repeated[0]!r}. Drop or rename one of them.")
    levels = [name for name in table.index.names if name is not None and name not in table]
    table = table.copy().reset_index(levels) if levels else table
    geometry = next((name for name in table if str(table[name].dtype) == "geometry"), None)
    if geometry is None:
        return table
    shapes: Any = table[geometry].array
    names = ("lon", "lat") if shapes.crs and shapes.crs.is_geographic else ("x", "y")
    rest = pd.DataFrame(table.drop(columns=geometry))
    located = candidates(catalogue_of(rest), "longitude")
    return rest if located else rest.assign(**dict(zip(names, (shapes.x, shapes.y), strict=True)))


def catalogue_of(data: pd.DataFrame | xr.DataArray | xr.Dataset) -> dict[Hashable, dict[Any, Any]]:
    """Every name in `data`, with its attributes."""
    if isinstance(data, pd.DataFrame):
        return {name: {} for name in data.columns}
    names = data.coords if isinstance(data, xr.DataArray) else data.variables
    return {dim: {} for dim in data.dims} | {name: data[name].attrs for name in names}


def read_places(
    places: Any, roles: Roles, *, one_per_site: bool
) -> tuple[Places, pd.DataFrame | xr.DataArray | xr.Dataset]:
    """The places asked for, one for each row or cell, and the tidied object that held them.

    With `one_per_site`, a table that has times is long: it repeats each place to give covariates.
    """
    if isinstance(places, (xr.DataArray, xr.Dataset)):
        result = Places.of_xarray(places, match_coords(catalogue_of(places), roles))
    else:
        places = _to_table(places, roles)
        catalogue = catalogue_of(places)
        names = match_coords(catalogue, roles)
        site, rows = counterpart(catalogue, roles.site, "site"), places
        if one_per_site and counterpart(catalogue, roles.time, "time") is not None:
            rows = places.drop_duplicates(list(names if site is None else [site])).reset_index(
                drop=True
            )
        points = np.column_stack([as_numbers(rows[name], name) for name in names])
        result = Places.listed(
            points, names, rows.index if site is None else rows[site], named=site is not None
        )
    result.check(roles.metric)
    return result, places


def _to_table(places: Any, roles: Roles) -> Any:
    if isinstance(places, pd.DataFrame):
        return as_table(places)
    try:
        if isinstance(places, dict):
            return pd.DataFrame({name: np.atleast_1d(column) for name, column in places.items()})
        return pd.DataFrame(
            np.atleast_2d(np.asarray(places, float)), columns=pd.Index(roles.coords)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`places` must be a table with the columns {list(roles.coords)}, or an xarray "
            "object. For a grid, pass `xarray.Dataset(coords={...})` with one axis for each."
        ) from error
