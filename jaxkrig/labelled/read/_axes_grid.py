"""A grid that is known by its axes, and so can be read a region at a time, however large it is."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ._places import Places
from ._roles import Roles
from ._targets import chunks_of, names_column, read_targets

_OUTLINE = 16  # nodes of each axis


class AxesGrid(NamedTuple):
    """The argument `places`, whose coordinates are its dimensions `dims`."""

    given: xr.Dataset | xr.DataArray
    dims: tuple[Hashable, ...]

    @staticmethod
    def of(places: Any, times: Any, roles: Roles, crs: Any, lazy: bool) -> "AxesGrid | None":
        """The grid, if the call is `lazy` or dask backs it, and its cells need bring no data."""
        if not isinstance(places, (xr.Dataset, xr.DataArray)) or len(places.indexes) < 2:
            return None
        needs_data = roles.covariates or not isinstance(roles.size, float | None)
        if needs_data or not (lazy or chunks_of(places, ()) is not None):
            return None
        corner = places.isel(dict.fromkeys(places.sizes, slice(2)))
        try:
            found = read_targets(corner, roles, None, None, crs).places
        except ValueError:  # a corner may be masked, and the whole will show any real fault
            return None
        dims = found.source_dims
        if not (found.is_grid and set(found.axes) == set(dims) <= set(places.indexes)):
            return None
        return None if names_column(times, corner, roles) else AxesGrid(places, dims)

    @property
    def chunks(self) -> dict[Hashable, tuple[int, ...] | int] | None:
        """Its own chunks, if dask backs it."""
        return chunks_of(self.given, self.dims)

    def region(self, slices: tuple[slice, ...]) -> xr.Dataset | xr.DataArray:
        """The cells in a slice of each dimension."""
        return self.given.isel(dict(zip(self.dims, slices, strict=True)))

    def outline(self) -> xr.Dataset | xr.DataArray:
        """A few cells that span the whole."""
        sizes = {dim: self.given.sizes[dim] for dim in self.dims}
        nodes = {dim: np.linspace(0, n - 1, min(n, _OUTLINE)) for dim, n in sizes.items()}
        return self.given.isel({dim: x.round().astype(int) for dim, x in nodes.items()})

    def labelled(self, outline: Places) -> Places:
        """The places that were read from the `outline`, with the labels of the whole grid."""
        shape = [self.given.sizes[dim] for dim in self.dims]
        coords = {name: self.given[name].variable for name in outline.frame.coords}
        frame = xr.DataArray(np.broadcast_to(False, shape), coords, self.dims)
        return dataclasses.replace(outline, frame=frame)
