"""Reading polygons in any form as valid shapely geometries, with labels and a reference system."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...core import warn
from ..parse import WGS84, agreed_crs, as_crs, converted, is_lon_lat, reproject, wraps_round
from ._places import Points

Ring = Float[np.ndarray, "vertex 2"]

_LONGEST_EDGE = 270  # degrees; if nothing else decides, a longer edge crosses the date line


def polygons_of(
    regions: Any, crs: str | None, model: str | None = None, sites: Points | None = None
) -> tuple[pd.Series, str | None]:
    """Valid geometries by their labels, and their reference system if it is known.

    That is the system that they state, or else `crs`, or else the `model`'s. The model's `sites`,
    east first, settle what the polygons alone leave in doubt.
    """
    try:
        import shapely
    except ImportError:
        raise ValueError(
            'Polygons need shapely. Install it, or the extra: pip install ".[polygons]". A mask, '
            "as a DataArray, needs nothing."
        ) from None
    given, stated = _labelled(regions)
    crs = agreed_crs(stated, crs, "correct theirs if that is wrong")
    shapes = [_shape(label, x) for label, x in given.items()]
    geojson = len(given) and all(isinstance(x, Mapping) for x in given)
    if crs is None and geojson and _in_degrees(shapely.total_bounds(shapes), model, sites):
        crs = WGS84
    sites, crs = None if sites is None else converted(sites, model, crs), crs or model
    repaired = []
    for label, shape in zip(given.index, shapes, strict=True):
        repaired.append(_repaired(shape, label, wraps_round(crs), sites))
        if not repaired[-1].area > 0:
            raise _no_polygon(label)
    return pd.Series(repaired, given.index, object), crs


def _labelled(regions: Any) -> tuple[pd.Series, Any]:
    """The regions as they were given, by their labels, and any reference system that they state."""
    if isinstance(regions, pd.DataFrame) and "geometry" in dir(regions):
        regions = regions.geometry
    if isinstance(regions, pd.Series):
        return pd.Series(regions, dtype=object), getattr(regions, "crs", None)
    if not hasattr(regions, "area"):
        regions = getattr(regions, "__geo_interface__", regions)
    if not (isinstance(regions, Mapping) and isinstance(regions.get("type"), str)):
        several = isinstance(regions, (Mapping, list, tuple, np.ndarray))
        return pd.Series(regions if several else [regions], dtype=object), None
    # GeoJSON before RFC 7946 could name a system, and GDAL still writes one that is not degrees.
    stated = regions.get("crs")
    if isinstance(stated, Mapping):
        properties = stated.get("properties") or {}
        stated = properties.get("name", properties.get("code"))
    if regions["type"] != "FeatureCollection":
        return pd.Series([regions], dtype=object), as_crs(stated)
    features = list(regions["features"])
    ids = pd.Index([k if x.get("id") is None else x["id"] for k, x in enumerate(features)])
    return pd.Series(features, ids if ids.is_unique else None, object), as_crs(stated)


def _shape(label: object, given: Any) -> Any:
    from shapely.geometry import shape

    try:
        return given if hasattr(given, "geom_type") else shape(given)
    except Exception:  # shapely raises all kinds
        raise _no_polygon(label) from None


def _no_polygon(label: object) -> ValueError:
    return ValueError(
        f"The region {label!r} is no polygon with an area. Pass shapely's polygons, GeoJSON, a "
        "GeoDataFrame, or a mask as a DataArray."
    )


def _in_degrees(bounds: np.ndarray, model: str | None, sites: Points | None) -> bool:
    """Whether GeoJSON within these `bounds` is in degrees, as its standard says, and not projected.

    It is projected if it cannot be degrees, or if only that reading brings it near the `sites`.
    """
    if model is None or is_lon_lat(model) or not (np.abs(bounds) <= [360, 90, 360, 90]).all():
        return False
    if sites is None:
        return True

    def near(points: Points, periods: tuple[int, ...]) -> bool:
        low, high = np.fmin.reduce(points), np.fmax.reduce(points)
        low, high = low - (high - low) / 2, high + (high - low) / 2
        shifted = (np.reshape(bounds, (2, 2)) + np.array([period, 0]) for period in periods)
        return any((first <= high).all() and (last >= low).all() for first, last in shifted)

    return near(reproject(sites, model, WGS84), (-360, 0, 360)) or not near(sites, (0,))


def _repaired(shape: Any, label: object, wraps: bool, sites: Points | None) -> Any:
    """The union of a geometry's polygons. If longitude `wraps`, they may cross the date line."""
    import shapely

    parts, whole = shapely.get_parts(shapely.get_parts(shape)), []
    for part in parts[(shapely.get_type_id(parts) == 3) & ~shapely.is_empty(parts)]:
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(part)]
        crosses = wraps and _crosses_seam(rings[0], label, sites)
        if part.is_valid and not crosses:
            whole.append(part)
            continue
        shell, *holes = (_on_globe(ring) if crosses else _inside(ring) for ring in rings)
        whole.append(shell.difference(shapely.union_all(holes)) if holes else shell)
    joined = shapely.MultiPolygon(list(_polygons(whole)))
    return joined if joined.is_valid else shapely.union_all(whole)


def _polygons(shapes: Any) -> np.ndarray:
    """The single polygons in some geometries, without any lines or points."""
    import shapely

    parts = shapely.get_parts(shapely.get_parts(np.array(shapes, object, ndmin=1)))
    return parts[shapely.area(parts) > 0]


def _inside(ring: Ring) -> Any:
    """All that a ring encloses, even if it crosses itself or goes round some part twice."""
    import shapely

    plain = shapely.Polygon(ring)
    return shapely.union_all(_polygons([shapely.make_valid(plain), plain.buffer(0)]))


def _crosses_seam(ring: Ring, label: object, sites: Points | None) -> bool:
    """Whether the edges that span over 180° of longitude go the short way, across the date line.

    They do if that makes them like the ring's other edges. A box from 170 to −170 could be either,
    and is the one that alone holds `sites`; failing that, a warning says which was taken.
    """
    import shapely

    if (np.abs(ring) > [720, 90.01]).any():  # no degrees, which the caller refuses if it must
        return False
    spans = np.abs(np.diff(ring[:, 0]))
    around = np.abs(spans - 360) < 1e-6
    if not (long := (spans > 180) & ~around).any():  # an edge of 360° bounds a band or a cap
        return bool(around.any() and not shapely.Polygon(ring).is_valid)
    if (360 - spans[long]).max() <= 2 * spans[spans <= 180].max(initial=0):
        return True
    if sites is not None:
        lon = (sites[:, 0] - ring[:, 0].min()) % 360
        if (within := lon <= np.ptp(ring[:, 0])).all() or not within.any():
            return not within.any()
    crosses = bool(spans[long].min() > _LONGEST_EDGE)
    warn(
        f"The region {label!r} has an edge of {spans[long].max():g}° of longitude, which was taken "
        f"to go the {'short way, across' if crosses else 'long way, away from'} the date line or "
        "the meridian of 360°. To cross it, write longitudes past it, as in 170 to 190; to go the "
        "long way, add vertices with `shapely.segmentize`."
    )
    return crosses


def _on_globe(ring: Ring) -> Any:
    """What a ring whose edges all go the short way encloses, within longitudes of ±180°."""
    import shapely
    from shapely.affinity import translate

    ring = np.c_[np.unwrap(ring[:, 0], period=360), ring[:, 1]]
    if abs(ring[-1, 0] - ring[0, 0]) > 180:  # it goes round the nearer pole
        pole = np.copysign(90, ring[:, 1].mean())
        ring = np.r_[ring, [[ring[-1, 0], pole], [ring[0, 0], pole]]]
    inside, globe = _inside(ring), shapely.box(-180, -90, 180, 90)
    turns = (translate(inside, 360 * turn) & globe for turn in range(-2, 3))
    return shapely.union_all(_polygons(list(turns)))
