"""Coordinate reference systems, held as WKT. pyproj is imported only where one is declared."""

import functools
import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from ...core import warn

if TYPE_CHECKING:
    import pyproj

Pairs = Float[np.ndarray, "place dim"]  # east, north and any height

WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],'
    'AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]'
)
# The attributes under which files state a system, the most complete first.
_STATED = ("crs_wkt", "spatial_ref", "crs", "epsg_code", "proj4", "proj4string", "pyproj_srs")
_METRES = {
    **dict.fromkeys(("m", "metre", "meter"), 1.0),
    **dict.fromkeys(("km", "kilometre", "kilometer"), 1e3),
    **dict.fromkeys(("ft", "foot", "feet", "internationalfoot", "internationalfeet"), 0.3048),
    **dict.fromkeys(("ussurveyfoot", "ussurveyfeet", "usft", "ftu", "footu"), 1200 / 3937),
}
_FALSE_ORIGIN = ("false_easting", "false_northing")
_MOST_FALSE_METRES = 7e7  # zone numbers in front of an easting bring it to 6e7


@functools.lru_cache(64)
def _parsed(crs: str) -> "pyproj.CRS":
    import pyproj

    return pyproj.CRS(crs).to_2d()


def as_crs(given: Any) -> str | None:
    """The WKT of the argument `crs=`, which may be anything that pyproj takes, or None."""
    if given is None:
        return None
    import pyproj

    try:
        return pyproj.CRS.from_user_input(given).to_wkt()
    except RuntimeError:  # the base class of pyproj's CRSError
        raise ValueError(
            f'`crs` is {given!r}, which is no reference system. Pass a code such as "EPSG:32632", '
            "or anything else that `pyproj.CRS` takes."
        ) from None


def stated_crs(attrs: Mapping[Hashable, Any], owner: object, unit: object = None) -> str | None:
    """The reference system in a CF grid mapping or other attributes, or None if there is none.

    `unit` is that of the grid's axes, in which CF gives the false easting and northing.
    """
    key = next((key for key in _STATED if key in attrs), None)
    if key is None and "grid_mapping_name" not in attrs:
        return None
    import pyproj

    try:
        if key in _STATED[:2] or "grid_mapping_name" not in attrs:
            return pyproj.CRS.from_user_input(attrs[key]).to_wkt()
        metres = _metres(unit) or 1.0
        origin = {
            k: metres * np.asarray(attrs[k], float).item() for k in _FALSE_ORIGIN if k in attrs
        }
        # Some files give it in metres whatever their axes, as its absurd size then shows.
        plausible = all(abs(x) < _MOST_FALSE_METRES for x in origin.values())
        return pyproj.CRS.from_cf({**attrs, **(origin if plausible else {})}).to_wkt()
    except (RuntimeError, KeyError, TypeError, ValueError):
        warn(
            f"The reference system of {owner} cannot be read, so it is ignored. Give it as `crs=`."
        )
        return None


def _metres(unit: object) -> float | None:
    """The metres in a CF unit of length, such as "km", "US_survey_foot" or "100 km"; else None."""
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?)?(\D+)", str(unit).casefold())
    name = re.sub(r"[\W_]", "", found[2]).removesuffix("s") if found else ""
    return float(found[1] or 1) * _METRES[name] if found and name in _METRES else None


def in_unit(crs: str, unit: object) -> str:
    """A projected system, redefined so that its axes are in the CF `unit`, such as "km"."""
    system, name = _parsed(crs), str(unit).strip().casefold().removesuffix("s")
    # A geostationary satellite's angles are lengths over its height.
    height = system.to_cf().get("perspective_point_height") if name.startswith("rad") else None
    metres, stated = height or _metres(unit), metres_in(crs)
    # "feet" may mean either foot, so a system's own is kept.
    if metres is None or stated is None or abs(metres / stated - 1) < 1e-5:
        return crs
    definition = system.to_json_dict()
    projected = definition.get("source_crs", definition)
    projected.pop("id", None)
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    return type(system).from_json_dict(definition).to_wkt()


def metres_in(crs: str | None) -> float | None:
    """The metres in one unit of a projected system's axes, or None for any other system."""
    if crs is None or crs == WGS84 or not _parsed(crs).is_projected:
        return None
    return _parsed(crs).axis_info[0].unit_conversion_factor


def is_lon_lat(crs: str | None) -> bool:
    """Whether a system's axes are true longitude and latitude, and not about a rotated pole."""
    if crs is None or crs == WGS84:
        return crs is not None
    system = _parsed(crs)
    return system.is_geographic and not (system.is_derived and not system.is_bound)


def is_rotated(crs: str | None) -> bool:
    """Whether a system's axes are degrees about a rotated pole, and so wrap round at 360."""
    return crs is not None and not is_lon_lat(crs) and _parsed(crs).is_geographic


def wraps_round(crs: str | None) -> bool:
    """Whether a system's first axis is a longitude, true or rotated."""
    return is_lon_lat(crs) or is_rotated(crs)


def same_crs(a: str, b: str) -> bool:
    """Whether two texts describe one system."""
    return a == b or _parsed(a).equals(_parsed(b), ignore_axis_order=True)


def agreed_crs(stated: Any, given: str | None, remedy: str) -> str | None:
    """The system that an input has `stated` or the user has `given`, which must not differ."""
    if (stated := as_crs(stated)) and given and not same_crs(stated, given):
        raise ValueError(
            f"`crs=` differs from the input's own reference system. Leave it out, and {remedy}."
        )
    return stated or given


def reproject(points: Pairs, source: str, target: str) -> Pairs:
    """Transform points, east first, from `source` to `target`. Those out of its domain are NaN.

    A third coordinate is kept as it is.
    """
    import pyproj

    move = pyproj.Transformer.from_crs(_parsed(source), _parsed(target), always_xy=True)
    moved = np.column_stack([*move.transform(*points.T[:2]), *points.T[2:]])
    return np.where(np.isfinite(moved).all(axis=1, keepdims=True), moved, np.nan)


def converted(points: Pairs, source: str | None, target: str | None) -> Pairs:
    """Points in the `target` system, or as they are if either system is unknown."""
    if source is None or target is None or same_crs(source, target):
        return points
    return reproject(points, source, target)


def grid_mapping(crs: str) -> dict[str, object]:
    """The attributes of a system's CF grid mapping, with `spatial_ref` added for GDAL."""
    plain = {"crs_wkt": crs, "grid_mapping_name": "latitude_longitude"}
    attrs = plain if crs == WGS84 else _parsed(crs).to_cf()
    return {**attrs, "spatial_ref": attrs["crs_wkt"]}
