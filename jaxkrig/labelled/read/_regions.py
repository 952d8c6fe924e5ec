"""Reading regions, given as polygons or as a mask, into weights on a set of places."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from ...core import warn
from ...core.geometry import embed
from ..parse import WGS84, as_crs, converted, find_codes, is_lon_lat, reproject, wraps_round
from ._missing import entries_of, fill_values
from ._places import Places, Points
from ._polygons import polygons_of
from ._quadrature import Masses, points_in
from ._roles import Roles
from ._targets import read_targets
from ._weights import WeightGrid, checked_amounts

Members = tuple[Int[np.ndarray, " member"], Float[np.ndarray, " member"]]
Numbers = Int[np.ndarray, " region"]

# A polygon starts with so many points, since kriging's error changes over the stations' spacing.
_LEAST_POINTS, _PER_STATION, MOST_POLYGON_POINTS = 100, 16, 2**16


class Regions(NamedTuple):
    """Regions as sets of places. `members` has each one's place indices, and their masses.

    A mass is an area or, if there are weights, an amount of them.
    """

    labels: pd.Index
    places: Any  # as `predict` takes them
    members: list[Members]
    unit: str | None  # of the masses: "" if it is unknown, and None if only their ratios are known
    # For polygons: some of the regions again, each with about so many points.
    refined: Callable[[Numbers, Numbers], "Regions"] | None = None

    @property
    def continuous(self) -> bool:
        """Whether the places stand for all the points between them, whose nuggets average out."""
        return self.refined is not None


def read_regions(
    regions: Any, roles: Roles, sites: Points, crs: Any, weights: Any = None
) -> Regions:
    """Read the arguments `regions` and `weights` of `average`, for a model with these `sites`."""
    if weights is not None and not isinstance(weights, xr.DataArray):
        raise ValueError(
            "`weights` must be a DataArray of the amount in each cell, such as people."
        )
    if isinstance(regions, (xr.DataArray, xr.Dataset)):
        found = _of_mask(regions, roles, crs, weights)
    else:
        found = _of_polygons(regions, roles, sites, as_crs(crs), weights)
    if not found.members:
        raise ValueError("`regions` holds no region. Check the selection that made it.")
    return found if weights is None else found._replace(unit=str(weights.attrs.get("units", "")))


def cell_areas(places: Places, roles: Roles) -> Float[np.ndarray, " place"]:
    """The areas of a grid's cells, in km² if the reference system is known; 1 for listed places."""
    shape, points = places.frame.shape, places.points
    if not places.is_grid:
        return np.ones(len(points))
    areas = _area_scale(points[:, :: roles.east_step][:, :2], roles.reference)
    if len(shape) != points.shape[1] or min(shape) < 2:
        return areas
    mesh, sides = points.reshape(*shape, -1), []
    for axis in range(len(shape)):
        moves = np.diff(mesh, axis=axis)
        moves = (moves + 180) % 360 - 180 if roles.on_earth else moves
        before, after = (np.insert(moves, k, np.nan, axis) for k in (0, shape[axis] - 1))
        sides.append((np.fmax(before, after) + np.fmin(before, after)) / 2)  # or the only one
    return areas * np.abs(np.linalg.det(np.nan_to_num(np.stack(sides, axis=-1)))).ravel()


def layers_of(mask: xr.DataArray | xr.Dataset) -> tuple[pd.Index, xr.DataArray, bool]:
    """A mask as the regions' labels, an array, and whether that array is numbered.

    A numbered array holds each cell's index among the labels, or −1. Any other holds a layer of
    weights for each region, along the dimension `region`.
    """
    if isinstance(mask, xr.Dataset):
        each = {name: _without_nodata(x) for name, x in mask.data_vars.items() if x.ndim}
        return layers_of(xr.Dataset(each).to_dataarray("region"))
    binary = mask.dtype.kind in "biuf" and bool(mask.isin([0, 1]).all())
    mask = _without_nodata(mask)
    if "region" in mask.dims:
        return mask.get_index("region"), mask.astype(float).fillna(0), False
    number, labels = pd.factorize(mask.values.ravel(), sort=True)
    if binary or (mask.dtype.kind == "f" and (labels % 1).any()):  # beside NaN, 0 is a label too
        name = "region" if mask.name is None else mask.name
        weights = mask.astype(float).fillna(0).drop_vars("region", errors="ignore")
        return pd.Index([name]), weights.expand_dims("region"), False
    labels = labels.astype(int) if mask.dtype.kind == "f" else labels
    return pd.Index(labels), mask.copy(data=number.reshape(mask.shape)), True


def _without_nodata(array: xr.DataArray) -> xr.DataArray:
    """A mask or weights with NaN for no data, and without a GeoTIFF's single band."""
    array = array.squeeze("band", drop=True) if array.sizes.get("band") == 1 else array
    if array.dtype.kind not in "iuf":
        return array
    values = entries_of(array, fill_values(array)).to_numpy()
    if codes := find_codes(values.astype(float)):
        warn(
            f"The mask or its weights hold {codes[0]:g}, far from their other values. If that "
            "means no data, set it to NaN with `.where`."
        )
    return array.copy(data=values.reshape(array.shape))


def _of_mask(
    mask: xr.DataArray | xr.Dataset, roles: Roles, crs: Any, weights: xr.DataArray | None
) -> Regions:
    """The cells of each region of a mask, with their areas or their `weights`."""
    labels, layers, numbered = layers_of(mask)
    grid = layers if numbered else layers.isel(region=0, drop=True)
    grid = grid.to_dataset(name="_mask").assign_attrs(mask.attrs)
    if isinstance(mask, xr.Dataset):  # whose grid mapping may be a variable
        grid = grid.assign_coords({name: x for name, x in mask.variables.items() if not x.ndim})
    times = {roles.time, "time"} & set(grid.coords)
    grid = grid.drop_vars([name for name in times if not grid[name].ndim])
    places = read_targets(grid, roles, None, crs=crs).places
    if extra := set(grid["_mask"].dims) - set(places.source_dims):
        raise ValueError(
            f"The mask has the dimension {extra.pop()!r} beside the places. Select one entry of it "
            'or, if it lists regions, rename it to "region".'
        )
    values = layers.transpose(..., *places.source_dims).values
    if weights is None:
        masses = cell_areas(places, roles)
        unit = "km2" if places.is_grid and roles.reference and len(roles.coords) == 2 else ""
        unit = None if places.is_grid and min(places.frame.shape) < 2 else unit
    else:
        masses, unit = _on_mask(weights, grid["_mask"].transpose(*places.source_dims)), ""
    if numbered:
        rows = pd.Series(masses).groupby(values.ravel()).indices
        return Regions(labels, grid, [(rows[k], masses[rows[k]]) for k in range(len(labels))], unit)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("The mask has negative or infinite weights. Set those outside it to 0.")
    each = ((np.flatnonzero(x), x * masses) for x in values.reshape(len(labels), -1))
    return Regions(labels, grid, [(rows, scaled[rows]) for rows, scaled in each], unit)


def _on_mask(weights: xr.DataArray, mask: xr.DataArray) -> Masses:
    """The weight of each of a mask's cells."""
    try:
        aligned = xr.align(_without_nodata(weights), mask, join="exact")[0].transpose(*mask.dims)
    except ValueError:
        raise ValueError(
            f"`weights` must have the mask's own cells, {dict(mask.sizes)}, in the same order. Add "
            "them up on that grid, or pass polygons, which take weights on any grid."
        ) from None
    return checked_amounts(aligned.values).ravel()


def _of_polygons(
    regions: Any, roles: Roles, sites: Points, crs: str | None, weights: xr.DataArray | None
) -> Regions:
    """Points within each polygon: more than it has `sites`, and more again on request."""
    if len(roles.coords) != 2:
        raise ValueError(f"Polygons cannot span {list(roles.coords)}. Pass a mask, as a DataArray.")
    model, sites = roles.reference, sites[:, :: roles.east_step]
    polygons, crs = polygons_of(regions, crs, model, sites)
    if polygons.empty:
        return Regions(polygons.index, None, [], None)
    if is_lon_lat(crs) and not model and np.abs(sites).max() > 360:
        raise ValueError("The polygons are in degrees. Fit again with the data's own `crs=`.")
    grid = None if weights is None else WeightGrid.of(weights, roles)
    system, jitter = crs if grid is None else grid.crs, bool(roles.covariates)
    shapes = list(polygons) if grid is None else [grid.indexed(*x, crs) for x in polygons.items()]

    def with_points(numbers: Numbers, counts: Numbers) -> Regions:
        pairs = zip((shapes[k] for k in numbers), counts, strict=True)
        each = [grid.points_in(*x, jitter) if grid else points_in(*x, jitter) for x in pairs]
        points, masses = map(np.concatenate, zip(*each, strict=True))
        if not len(points):
            raise ValueError(
                "`weights` is 0 in every region. Check its extent and reference system."
            )
        masses = masses if grid else masses * _area_scale(points, crs)
        points = roles.wrapped(converted(points, system, model)[:, :: roles.east_step])
        # As cells of a grid, those that lack a covariate are a mask.
        frame = xr.DataArray(np.zeros((len(points), 1), bool), dims=("point", "one"))
        places = Places(points, frame, False, roles.coords)
        places.check(roles.metric)
        rows = np.split(np.arange(len(points)), np.cumsum([len(x) for x, _ in each])[:-1])
        members = [(index, masses[index]) for index in rows]
        return Regions(polygons.index[numbers], places, members, "km2" * bool(crs), with_points)

    sites = converted(sites, model, crs)
    counts = _PER_STATION * np.array([_sites_in(x, sites, wraps_round(crs)) for x in polygons])
    return with_points(np.arange(len(polygons)), counts.clip(_LEAST_POINTS, MOST_POLYGON_POINTS))


def _sites_in(polygon: Any, sites: Points, wraps: bool) -> int:
    import shapely

    (x, y), (west, south, east, north) = sites.T, polygon.bounds
    x = (x - west) % 360 + west if wraps else x
    boxed = (x >= west) & (x <= east) & (y >= south) & (y <= north)
    shapely.prepare(polygon)
    return int(shapely.contains_xy(polygon, x[boxed], y[boxed]).sum())


def _area_scale(points: Points, crs: str | None) -> Float[np.ndarray, " point"]:
    """The km² in a unit square of the coordinates at each point, or 1 in an unknown system."""
    if crs is None:
        return np.ones(len(points))
    if is_lon_lat(crs):
        degree = np.radians(embed(np.zeros((1, 2)), "great_circle")[0, 0])  # in km
        return degree**2 * np.cos(np.radians(points[:, 1]))
    step = 1e-3 * np.nanmax(np.ptp(points[np.isfinite(points).all(axis=1)], axis=0)) or 1.0
    moved = (points + step * np.array(move) for move in ((0, 0), (1, 0), (0, 1)))
    origin, east, north = (embed(reproject(x, crs, WGS84), "great_circle") for x in moved)
    return np.nan_to_num(np.linalg.norm(np.cross(east - origin, north - origin), axis=1)) / step**2
