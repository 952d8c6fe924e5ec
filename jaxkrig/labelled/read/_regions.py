"""Reading regions, given as polygons or as a mask, into weights on a set of places."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from ...core.geometry import embed
from ..parse import WGS84, agreed_crs, as_crs, is_lon_lat, reproject, same_crs
from ._places import Places, Points
from ._roles import Roles
from ._targets import read_targets

Members = tuple[Int[np.ndarray, " member"], Float[np.ndarray, " member"]]

# The points that stand for a polygon. Kriging's error changes over the stations' spacing.
_LEAST_POINTS, _PER_STATION, _MOST_POINTS = 100, 16, 2**16
_MOST_NODES = 2**20  # of the lattice over a thin polygon's box


class Regions(NamedTuple):
    """Regions as sets of places. `members` holds each region's place indices and their areas."""

    labels: pd.Index
    places: Any  # as `predict` takes them
    members: list[Members]
    continuous: bool  # whether those stand for all the points between, whose nuggets average out


def read_regions(regions: Any, roles: Roles, sites: Points, crs: Any) -> Regions:
    """Polygons, whose points are denser than the `sites`, or a mask."""
    if isinstance(regions, (xr.DataArray, xr.Dataset)):
        found = _of_mask(regions, roles, crs)
    else:
        found = _of_polygons(regions, roles, sites, as_crs(crs))
    if not found.members:
        raise ValueError("`regions` holds no region. Check the selection that made it.")
    return found


def cell_areas(places: Places, roles: Roles) -> Float[np.ndarray, " place"]:
    """Numbers in proportion to the areas of a grid's cells. Listed places count alike."""
    shape, points = places.frame.shape, places.points
    if not places.is_grid:
        return np.ones(len(points))
    areas = _area_scale(points[:, :: roles.east_step], roles.reference)
    if len(shape) != points.shape[1] or min(shape) < 2:
        return areas
    mesh, sides = points.reshape(*shape, -1), []
    for axis in range(len(shape)):
        moves = np.diff(mesh, axis=axis)
        moves = (moves + 180) % 360 - 180 if roles.on_earth else moves
        before, after = (np.insert(moves, k, np.nan, axis) for k in (0, shape[axis] - 1))
        sides.append((np.fmax(before, after) + np.fmin(before, after)) / 2)  # or the only one
    return areas * np.abs(np.linalg.det(np.nan_to_num(np.stack(sides, axis=-1)))).ravel()


def polygons_of(regions: Any, crs: str | None) -> tuple[pd.Series, str | None]:
    """Shapely's geometries by their labels, and their system, which is `crs` unless stated."""
    try:
        from shapely.geometry import shape
    except ImportError:
        raise ValueError(
            'Polygons need shapely. Install it, or the extra: pip install ".[polygons]". A mask, '
            "as a DataArray, needs nothing."
        ) from None
    if isinstance(regions, pd.DataFrame) and "geometry" in dir(regions):
        regions = regions.geometry
    if isinstance(regions, pd.Series):
        crs = agreed_crs(getattr(regions, "crs", None), crs, "correct theirs with `.set_crs`")
    if isinstance(regions, Mapping) and regions.get("type") == "FeatureCollection":
        regions = {x.get("id", k): x for k, x in enumerate(regions["features"])}
    single = isinstance(regions, Mapping) and isinstance(regions.get("type"), str)
    if single or not isinstance(regions, (Mapping, pd.Series, list, tuple, np.ndarray)):
        regions = [regions]
    given = pd.Series(regions, dtype=object)

    def polygon(label: object, x: Any) -> Any:
        try:
            geometry = x if hasattr(x, "area") else shape(x)
        except Exception:  # shapely raises all kinds
            geometry = None
        if geometry is None or (not geometry.area > 0 and not geometry.buffer(0).area > 0):
            raise ValueError(
                f"The region {label!r} is no polygon with an area. Pass shapely's polygons, "
                "GeoJSON, a GeoDataFrame, or a mask as a DataArray."
            )
        return geometry

    return pd.Series([polygon(*x) for x in given.items()], given.index, object), crs


def layers_of(mask: xr.DataArray | xr.Dataset) -> tuple[pd.Index, xr.DataArray, bool]:
    """A mask as the regions' labels, an array, and whether that array is numbered.

    A numbered array holds each cell's index among the labels, or −1. Any other holds a layer of
    weights for each region, along the dimension `region`.
    """
    if isinstance(mask, xr.Dataset):
        mask = mask[[name for name, x in mask.data_vars.items() if x.ndim]].to_dataarray("region")
    if "region" in mask.dims:
        return mask.get_index("region"), mask.astype(float).fillna(0), False
    number, labels = pd.factorize(mask.values.ravel(), sort=True)
    binary = set(labels) <= {0, 1} and number.min() >= 0  # beside NaN, 0 is a label too
    if mask.dtype.kind in "biuf" and (binary or (labels % 1).any()):
        name = "region" if mask.name is None else mask.name
        weights = mask.astype(float).fillna(0).drop_vars("region", errors="ignore")
        return pd.Index([name]), weights.expand_dims("region"), False
    labels = labels.astype(int) if mask.dtype.kind == "f" else labels
    return pd.Index(labels), mask.copy(data=number.reshape(mask.shape)), True


def _of_mask(mask: xr.DataArray | xr.Dataset, roles: Roles, crs: Any) -> Regions:
    labels, layers, numbered = layers_of(mask)
    grid = layers if numbered else layers.isel(region=0, drop=True)
    grid = grid.to_dataset(name="_mask").assign_attrs(mask.attrs)
    if isinstance(mask, xr.Dataset):  # whose grid mapping may be a variable
        grid = grid.assign_coords({name: x for name, x in mask.variables.items() if not x.ndim})
    grid = grid.drop_vars(
        [name for name in {roles.time, "time"} & set(grid.coords) if not grid[name].ndim]
    )
    places = read_targets(grid, roles, None, crs=crs).places
    if extra := set(grid["_mask"].dims) - set(places.source_dims):
        raise ValueError(
            f"The mask has the dimension {extra.pop()!r} beside the places. Select one entry of it "
            'or, if it lists regions, rename it to "region".'
        )
    areas, values = cell_areas(places, roles), layers.transpose(..., *places.source_dims).values
    if numbered:
        rows = pd.Series(areas).groupby(values.ravel()).indices
        return Regions(labels, grid, [(rows[k], areas[rows[k]]) for k in range(len(labels))], False)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("The mask has negative or infinite weights. Set those outside it to 0.")
    each = ((np.flatnonzero(x), x * areas) for x in values.reshape(len(labels), -1))
    return Regions(labels, grid, [(rows, weights[rows]) for rows, weights in each], False)


def _of_polygons(regions: Any, roles: Roles, sites: Points, crs: str | None) -> Regions:
    polygons, crs = polygons_of(regions, crs)
    if len(roles.coords) != 2:
        raise ValueError(f"Polygons cannot span {list(roles.coords)}. Pass a mask, as a DataArray.")
    if polygons.empty:
        return Regions(polygons.index, None, [], True)
    model, sites = roles.reference, sites[:, :: roles.east_step]
    if is_lon_lat(crs) and not model and np.abs(sites).max() > 360:
        raise ValueError("The polygons are in degrees. Fit again with the data's own `crs=`.")
    foreign = (crs, model) if crs and model and not same_crs(crs, model) else None
    sites, crs = reproject(sites, *foreign[::-1]) if foreign else sites, crs or model
    each = [_lattice(polygon, sites, is_lon_lat(crs)) for polygon in polygons]
    points, areas = map(np.concatenate, zip(*each, strict=True))
    areas = areas * _area_scale(points, crs)
    points = (reproject(points, *foreign) if foreign else points)[:, :: roles.east_step]
    # As cells of a grid, those that lack a covariate are a mask.
    frame = xr.DataArray(np.zeros((len(points), 1), bool), dims=("point", "one"))
    places = Places(points, frame, False, roles.coords)
    places.check(roles.metric)
    rows = np.split(np.arange(len(points)), np.cumsum([len(x) for x, _ in each])[:-1])
    return Regions(polygons.index, places, [(index, areas[index]) for index in rows], True)


def _lattice(
    polygon: Any, sites: Points, on_earth: bool
) -> tuple[Points, Float[np.ndarray, " point"]]:
    """Evenly spaced points within a polygon, and the area that each stands for."""
    import shapely

    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(polygon)))
    parts, (x, y) = parts[shapely.area(parts) > 0], sites.T
    west, south, east, north = polygon.bounds
    x = (x - west) % 360 + west if on_earth else x
    boxed = (x >= west) & (x <= east) & (y >= south) & (y <= north)
    shapely.prepare(parts)
    inside = sum(shapely.contains_xy(part, x[boxed], y[boxed]).sum() for part in parts)
    count = np.clip(_PER_STATION * inside, _LEAST_POINTS, _MOST_POINTS)
    spacing, found = np.sqrt(shapely.area(parts).sum() / count), []
    for part in parts:
        low, high = np.reshape(part.bounds, (2, 2))
        step = max(spacing, np.sqrt(np.prod(high - low) / _MOST_NODES))
        sides = np.maximum(np.round((high - low) / step), 1).astype(int)
        nodes = low + (np.indices(sides).reshape(2, -1).T + 0.5) * (high - low) / sides
        nodes = nodes[shapely.contains_xy(part, *nodes.T)]
        nodes = nodes if len(nodes) else shapely.get_coordinates(part.representative_point())
        found.append((nodes, np.full(len(nodes), part.area / len(nodes))))
    points, areas = map(np.concatenate, zip(*found, strict=True))
    return points, areas


def _area_scale(points: Points, crs: str | None) -> Float[np.ndarray, " point"]:
    """Numbers in proportion to the true area of a unit square of the coordinates at each point."""
    if crs is None:
        return np.ones(len(points))
    if is_lon_lat(crs):
        return np.cos(np.radians(points[:, 1]))
    step = 1e-3 * np.nanmax(np.ptp(points[np.isfinite(points).all(axis=1)], axis=0)) or 1.0
    moved = (points + step * np.array(move) for move in ((0, 0), (1, 0), (0, 1)))
    origin, east, north = (embed(reproject(x, crs, WGS84), "great_circle") for x in moved)
    return np.nan_to_num(np.linalg.norm(np.cross(east - origin, north - origin), axis=1))
