"""Sets of places, with the labels that results at them carry."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from ...core import warn
from ...core.geometry import embed
from ...core.runtime import check_memory
from ..parse import find_codes, metres_in
from ._roles import Roles
from ._tables import on_dims

if TYPE_CHECKING:
    from scipy.spatial import KDTree

Points = Float[np.ndarray, "place dim"]
Tolerance = Float[np.ndarray, " #axis"]
AxisNames = Sequence[Hashable]

_BYTES_EACH = 100  # for a place's coordinates, and their copies while they are checked
_MOST_DEGREES = 720  # longitudes may wrap around, but not twice
_PROJECTED = 'If they are projected, call them "x" and "y", and give their `crs=`.'
_ROUNDING_KM = 0.005  # float32 spaces longitudes near 360° by 3.4 m
# Two positions are one station if they differ by under 100 m (a GPS error, or a rounding to three
# decimals of a degree) and by under a quarter of the stations' spacing. If the unit is unknown, the
# limit is a hundredth of the spacing.
_DRIFT_METRES, _DRIFT_SHARE, _UNITLESS_SHARE = 100, 0.25, 0.01


@dataclasses.dataclass(frozen=True)
class Places:
    """A flat list of points, with the dimensions and labels that results at them are given."""

    points: Points
    frame: xr.DataArray  # only its dimensions and coordinates matter
    named: bool  # whether the `site` labels are the user's ids, or only a numbering
    axes: tuple[Hashable, ...]  # the names of the coordinates
    source_dims: tuple[Hashable, ...] = ()  # what an xarray input calls those dimensions
    crs: str | None = None  # of the labels, if that is not the system of the points
    metric: str = ""  # of the labels, if the points were reprojected from them

    def __len__(self) -> int:
        return len(self.points)

    @property
    def is_grid(self) -> bool:
        """Whether the places span several dimensions."""
        return self.frame.ndim > 1

    @property
    def located(self) -> Bool[np.ndarray, " place"]:
        """Which places have coordinates. In a grid, the others are masked cells."""
        return located(self.points)

    @property
    def ids(self) -> np.ndarray:
        """The ids of the places, if they are a list and not a grid."""
        return self.frame["site"].values

    @classmethod
    def listed(
        cls, points: Points, names: AxisNames, ids: Iterable[object], named: bool
    ) -> "Places":
        """Places along one dimension, `site`."""
        columns = {name: ("site", column) for name, column in zip(names, points.T, strict=True)}
        frame = xr.DataArray(
            np.zeros(len(points), bool), {"site": np.asarray(ids), **columns}, "site"
        )
        return cls(points, frame, named, tuple(names))

    @classmethod
    def of_xarray(cls, data: xr.Dataset, names: AxisNames, site: Hashable | None) -> "Places":
        """The places that the coordinates `names` span, in the order of the data's dimensions."""
        spanned = {dim for name in names for dim in data[name].dims}
        widest = next(a for a in (*data.data_vars.values(), data) if spanned <= set(a.sizes))
        dims = tuple(dim for dim in widest.sizes if dim in spanned)
        sizes = {dim: data.sizes[dim] for dim in dims}
        count = math.prod(sizes.values())
        remedy = "Use fewer, or `predict` with `chunks=` on a grid of axes that needs no covariates"
        check_memory(_BYTES_EACH * count, f"Reading {count:,} places", remedy, host=True)
        points = np.column_stack([on_dims(data[name], sizes).ravel() for name in names])
        if not dims:
            return cls.listed(points, names, [0], named=False)
        kept = {k: v.variable for k, v in data.coords.items() if v.dims and set(v.dims) <= spanned}
        kept |= {name: data[name].variable for name in names}
        if len(dims) > 1:
            frame = xr.DataArray(np.zeros(tuple(sizes.values()), bool), kept, dims)
            return cls(points, frame, False, tuple(names), dims)
        dim = next(iter(dims))
        if site is None or data[site].dims != dims:
            indexed = dim in data.indexes and not isinstance(data.indexes[dim], pd.MultiIndex)
            site = dim if indexed else None
        labels = {k: v for k, v in kept.items() if v.dims and (k != dim or k in names)}
        coords = {k: ("site", v.values, v.attrs) for k, v in labels.items()}
        ids = np.arange(len(points)) if site is None else data[site].values
        frame = xr.DataArray(np.zeros(len(points), bool), coords | {"site": ids}, "site")
        return cls(points, frame, site is not None, tuple(names), dims)

    def positions(self, metric: str) -> Float[np.ndarray, "place axis"]:
        """Cartesian positions: the points themselves, or 3-D positions in km for great circles."""
        return embed(self.points, metric)

    def describe(self, index: int) -> str:
        """The id and coordinates of one place, for a message."""
        label = "the cell" if self.is_grid else f"site {self.ids.tolist()[index]!r}"
        return f"{label} at {tuple(self.points[index].tolist())}"

    def check(self, metric: str) -> None:
        """Refuse coordinates that are off the globe, or missing other than in a grid's masked
        cells.
        """
        if (lost := ~self.located).any() and (not self.is_grid or lost.all()):
            raise ValueError(
                f"The coordinates of {self.describe(int(np.argmax(lost)))} are missing. Locate "
                "that place, or drop it if it is a row of totals."
            )
        if metric != "great_circle":
            return
        if (far := (np.abs(self.points[:, :2]) > _MOST_DEGREES).any(axis=1)).any():
            raise ValueError(
                f"The coordinates of {self.describe(int(np.argmax(far)))} are no degrees. Replace "
                f"a missing-value code with the true position. {_PROJECTED}"
            )
        if (np.abs(self.points[:, 1]) > 90).any():
            worst = int(np.nanargmax(np.abs(self.points[:, 1])))
            raise ValueError(
                f"The latitude of {self.describe(worst)} is beyond ±90. Are longitude and latitude "
                f"swapped? {_PROJECTED}"
            )

    def check_located(self, has_value: Bool[np.ndarray, " place"], name: Hashable) -> None:
        """Refuse values of the variable `name` at cells that have no coordinates."""
        if lost := np.sum(has_value & ~self.located):
            raise ValueError(
                f"{name!r} has values at {lost} cells whose coordinates are missing. Locate those "
                "cells, or mask their values too."
            )

    def check_sites(self, metric: str) -> None:
        """Run `check`, and warn of a coordinate that looks like a missing-value code."""
        self.check(metric)
        for name, column in zip(self.axes, self.points.T, strict=True):
            if metric != "great_circle" and (codes := find_codes(column)):
                warn(
                    f"{name!r} holds {codes[0]:g}, far from its other values. If that means "
                    "missing, locate that place or drop it."
                )


def located(points: Points) -> Bool[np.ndarray, " place"]:
    """Which points have all their coordinates."""
    return np.asarray(np.isfinite(points).all(axis=1))


def rounding(points: Points, roles: Roles) -> Tolerance:
    """The most that rounding the coordinates to float32 can move a position, along each axis."""
    if roles.on_earth:
        return np.array([_ROUNDING_KM])
    size = np.fmax.reduce(np.abs(points), axis=0, initial=0)
    return 2 * np.finfo(np.float32).eps * np.where(size > 0, size, 1.0)


def position_tolerance(sites: Points, roles: Roles) -> Tolerance:
    """How far a position may be from one of `sites`, along each axis, and count as that site."""
    positions = np.unique(embed(sites[located(sites)], roles.metric), axis=0)
    gaps = np.asarray(search_tree(positions).query(positions, 2)[0])[:, 1]
    spacing = float(np.median(gaps)) if len(positions) > 1 else np.inf
    if metres := 1000 if roles.on_earth else metres_in(roles.crs):
        drift = min(_DRIFT_METRES / metres, _DRIFT_SHARE * spacing)
    else:
        drift = _UNITLESS_SHARE * spacing if np.isfinite(spacing) else 0
    return np.maximum(drift, rounding(sites, roles))


def nearest(wanted: Points, known: Points, roles: Roles) -> Int[np.ndarray, " wanted"]:
    """For each `wanted` point, the index of the first `known` one at its position, or −1."""
    rows, index = np.flatnonzero(located(known)), np.full(len(wanted), -1)
    spots, first = np.unique(known[rows], axis=0, return_index=True)
    if len(spots):
        valid, tolerance = located(wanted), position_tolerance(spots, roles)
        tree = search_tree(embed(spots, roles.metric) / tolerance)
        gap, spot = tree.query(embed(wanted[valid], roles.metric) / tolerance, p=np.inf)
        index[valid] = np.where(gap <= 1, rows[first[spot]], -1)
    return index


def search_tree(positions: Float[np.ndarray, "place axis"]) -> "KDTree":
    """A tree for finding the nearest of `positions`."""
    from scipy.spatial import KDTree  # slow to import, and most calls need none

    return KDTree(positions)
