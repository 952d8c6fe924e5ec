"""The points of a GeoDataFrame as coordinate columns, without importing geopandas."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..parse import (
    ANGLES,
    GEOMETRY_Z,
    WGS84,
    agreed_crs,
    candidates,
    converted,
    is_lon_lat,
    lookup,
    metres_in,
    reproject,
)
from ._places import Points
from ._reference import find_axes
from ._roles import Roles
from ._tables import catalogue_of

if TYPE_CHECKING:
    from geopandas.array import GeometryArray

_CONVERT = "convert the points with `.to_crs` if you want them in another"
_ANGLE_NAMES = (("lon", "lat"), ("longitude", "latitude"))
_PLANE_NAMES = (("x", "y"), ("easting", "northing"))


def locate(table: pd.DataFrame, roles: Roles) -> tuple[pd.DataFrame, Roles]:
    """Replace the geometry of the data to fit by coordinate columns, and set their roles.

    Coordinate columns that the table already has are preferred to its geometry.
    """
    rest, shapes = _split(table)
    if shapes is None:
        return table, roles
    rest = rest if roles.coords else _with_height(rest, shapes, GEOMETRY_Z)
    names, crs = catalogue_of(rest), agreed_crs(shapes.crs, roles.crs, _CONVERT)
    given = [lookup(names, name) for name in roles.coords]
    if given and None not in given:
        level = given[:2] if len(given) == 3 and metres_in(crs) else given[:: roles.east_step]
        held = not _others(shapes) and _hold(rest, level, _points(shapes))
        return rest, roles._replace(crs=crs if held else roles.crs)
    if all(candidates(names, role) for role in ANGLES) and (not given or roles.on_earth):
        return rest, roles._replace(crs=crs if is_lon_lat(crs) else None)
    points = _points(shapes)
    if roles.on_earth and crs and not is_lon_lat(crs):
        points, crs = reproject(points, crs, WGS84), WGS84
    pairs = _ANGLE_NAMES if is_lon_lat(crs) else _PLANE_NAMES
    free = (p for p in pairs if _hold(rest, p, points) or not any(lookup(names, n) for n in p))
    coords = next(free, ("geometry_x", "geometry_y"))
    metric = roles.metric or ("great_circle" if is_lon_lat(crs) else "euclidean")
    if len(given) == 3:  # the third is a column, or else the points' own
        rest, coords = _with_height(rest, shapes, roles.coords[2]), (*coords, roles.coords[2])
    return _with(rest, coords, points), roles._replace(coords=coords, metric=metric, crs=crs)


def locate_like(
    table: pd.DataFrame, roles: Roles, given: str | None
) -> tuple[pd.DataFrame, str | None]:
    """Replace the geometry of new data by a model's coordinate columns; also give their system."""
    rest, shapes = _split(table)
    if shapes is None:
        return rest, given
    rest = _with_height(rest, shapes, roles.coords[2]) if len(roles.coords) == 3 else rest
    crs, model = agreed_crs(shapes.crs, given, _CONVERT), roles.reference
    # A geometry states its system and columns do not, so it is preferred if the model has one too.
    if (model is None or roles.crs is None or _others(shapes)) and find_axes(rest, roles):
        return rest, None
    if model is None:
        flat = locate(table, Roles(crs=given))[0]
        return _with_height(flat, shapes, roles.coords[2]) if len(roles.coords) == 3 else flat, crs
    points = _points(shapes)
    points = converted(points, crs, model)
    return _with(rest, roles.coords[:: roles.east_step], points), roles.crs


def _split(table: pd.DataFrame) -> tuple[pd.DataFrame, "GeometryArray | None"]:
    """The other columns, and the active geometry if there is one."""
    found = [name for name, dtype in table.dtypes.items() if str(dtype) == "geometry"]
    if not found:
        return table, None
    active = getattr(table, "active_geometry_name", None) or found[0]
    return pd.DataFrame(table.drop(columns=found)), table.loc[:, active].array


def _others(shapes: "GeometryArray") -> set[str]:
    """The types of geometry present other than points."""
    return set(shapes.geom_type[~shapes.isna()]) - {"Point"}


def _points(shapes: "GeometryArray") -> Points:
    """The x and y of a geometry, which must hold only points."""
    if others := _others(shapes):
        raise ValueError(
            f"The geometry holds a {min(others)}, where points are needed. Choose one for each "
            "shape, for example with `table.set_geometry(table.centroid)`."
        )
    return np.c_[shapes.x, shapes.y]


def _with_height(table: pd.DataFrame, shapes: "GeometryArray", name: Hashable) -> pd.DataFrame:
    """`table` with the points' z in the column `name`, if they have one and that name is free."""
    if _others(shapes) or lookup(catalogue_of(table), name) is not None or not shapes.has_z.any():
        return table
    table = table.copy(deep=False)
    table[name] = shapes.z
    return table


def _hold(table: pd.DataFrame, names: Sequence[Hashable], points: Points) -> bool:
    """Whether the columns `names` equal the points' x and y, to float32's precision."""
    if len(names) != 2 or not all(name in table for name in names):
        return False
    columns = table[list(names)].to_numpy()
    return columns.dtype.kind in "fiu" and np.allclose(
        columns, points, np.finfo(np.float32).eps, 0, True
    )


def _with(table: pd.DataFrame, names: Sequence[Hashable], points: Points) -> pd.DataFrame:
    """A copy of `table` with `points` in the columns `names`."""
    table = table.copy(deep=False)
    table[names[0]], table[names[1]] = points.T
    return table
