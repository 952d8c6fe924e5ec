"""Finding the column or variable that holds the time, the site, a coordinate or the value.

Each of those is a "role". It is recognised by CF attributes, or else by its usual names.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence

Catalogue = Mapping[Hashable, Mapping[Hashable, object]]  # each name, with its CF attributes
Names = Hashable | Sequence[Hashable] | None

GEOMETRY_Z = "geometry_z"  # the column that the heights of a GeoDataFrame's points are put in
_FULL_TIMES = ("time", "date", "datetime", "timestamp", "valid_time", "date_time")
_DATE_PARTS = ("year", "month", "day")
_SITES = ("site", "station", "location", "sensor", "well")
_USUAL = {
    "time": (*_FULL_TIMES, *_DATE_PARTS, "t", "period", "step"),
    "site": (*_SITES, *(f"{name}_id" for name in _SITES), "id", "stn"),
    "longitude": ("lon", "longitude", "long", "lng", "nav_lon", "xlong"),
    "latitude": ("lat", "latitude", "nav_lat", "xlat"),
    "x": ("x", "easting", "east", "x_m", "utm_x"),
    "y": ("y", "northing", "north", "y_m", "utm_y"),
    "depth": ("z", "depth", "z_m", "depth_m", GEOMETRY_Z),
    "element": (
        *("element", "variable", "parameter", "param", "pollutant", "analyte", "datatype"),
        *("indicator", "variable_name", "parameter_name", "characteristicname"),
    ),
    "value": ("value", "values", "val", "result", "measurement", "observation", "obs_value"),
    "unit": ("units", "units_of_measure", "unit_of_measure", "uom", "unit"),
}
_CF = {
    "time": {"standard_name": {"time"}, "axis": {"t"}},
    "site": {"cf_role": {"timeseries_id"}},
    "longitude": {
        "standard_name": {"longitude"},
        "units": {"degrees_east", "degree_east", "degrees_e"},
    },
    "latitude": {
        "standard_name": {"latitude"},
        "units": {"degrees_north", "degree_north", "degrees_n"},
    },
    "x": {"standard_name": {"projection_x_coordinate", "grid_longitude"}, "axis": {"x"}},
    "y": {"standard_name": {"projection_y_coordinate", "grid_latitude"}, "axis": {"y"}},
}
ANGLES = ("longitude", "latitude")
# The words that may stand beside "lon" or "lat" in the name of an angle in degrees.
_QUALIFIER = r"deg(rees?)?|dd|dec(imal)?|e(ast)?|n(orth)?|wgs|nad|\d+|gps|site|station|stn"


def as_names(names: Names) -> tuple[Hashable, ...]:
    """None, one name or several, as a tuple."""
    if names is None:
        return ()
    return tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)


def _plain(name: Hashable) -> str:
    """A name in lower case, with underscores for its spaces."""
    return "_".join(str(name).replace("\ufeff", "").casefold().split())


def bare(names: Iterable[Hashable]) -> Catalogue:
    """A catalogue of names that have no attributes."""
    return {name: {} for name in names}


def words(name: object) -> list[str]:
    """The lower-case words of a name in snake_case, camelCase or with spaces."""
    return [word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+|\d+", str(name))]


def lookup(catalogue: Catalogue, name: Hashable) -> Hashable | None:
    """The catalogue's spelling of `name`, ignoring case and stray spaces; None if it has none."""
    if name in catalogue:
        return name
    matches = [other for other in catalogue if _plain(other) == _plain(name)]
    return matches[0] if len(matches) == 1 else None


def require(catalogue: Catalogue, name: Hashable, argument: str) -> Hashable:
    """The catalogue's spelling of `name`, or an error that names the user's `argument`."""
    found = lookup(catalogue, name)
    if found is None:
        raise ValueError(f"There is no {name!r} for `{argument}`. The names are {list(catalogue)}.")
    return found


def candidates(catalogue: Catalogue, role: str) -> list[Hashable]:
    """The names that CF attributes mark for `role`, or else those that are usual for it."""
    marked = [
        name
        for name, attrs in catalogue.items()
        if any(_plain(attrs.get(key, "")) in values for key, values in _CF.get(role, {}).items())
    ]
    named: list[Hashable] = [name for name in catalogue if _plain(name) in _USUAL[role]]
    if role == "time":
        # Beside a full date, "year" is one of its parts and "t" is likely a temperature.
        named = full_times(catalogue) or named
    elif role in ANGLES and not named:
        named = [name for name in mentions(catalogue, role) if _in_degrees(name, role)]
    elif role in ("x", "y") and not named:  # the axes of a rotated grid, or about a rotated pole
        others = (f"{role}c", "rlon" if role == "x" else "rlat")
        named = [
            name for name, attrs in catalogue.items() if name in others and not attrs.get("units")
        ]
    return [name for name in marked if name in named] or marked or named


def place_names(catalogue: Catalogue) -> list[Hashable]:
    """The names that could be a site's id or one of its coordinates."""
    return [name for role in ("site", *ANGLES, "x", "y") for name in candidates(catalogue, role)]


def full_times(catalogue: Catalogue) -> list[Hashable]:
    """The names, such as "date" or "timestamp", that can only mean a time."""
    return [name for name in catalogue if _plain(name) in _FULL_TIMES]


def mentions(names: Iterable[Hashable], role: str) -> list[Hashable]:
    """The names in which one word is a usual name for `role`."""
    return [name for name in names if set(words(name)) & set(_USUAL[role])]


def _in_degrees(name: Hashable, role: str) -> bool:
    """Whether a name such as "lat_deg" says only that it is a longitude or latitude in degrees."""
    return all(word in _USUAL[role] or re.fullmatch(_QUALIFIER, word) for word in words(name))


def find(catalogue: Catalogue, role: str, argument: str) -> Hashable | None:
    """The name that has `role`, or None. Several raise an error that asks for `argument`."""
    return _only(candidates(catalogue, role), role, argument)


def _only(found: Sequence[Hashable], role: str, argument: str) -> Hashable | None:
    """The one name `found` for a role, or None. Several raise an error that asks for `argument`."""
    if len(found) > 1:
        remedy, plain = f"Say which with `{argument}=`", set(map(_plain, found))
        if plain <= set(_DATE_PARTS):
            remedy = "Add the year, and name all the parts in a list as `time=`"
        elif "time" in plain:
            remedy += ", or combine a date and a time of day by naming both in a list"
        raise ValueError(f"Each of {list(found)} could be the {role}. {remedy}.")
    return found[0] if found else None


def find_time(catalogue: Catalogue, dated: Sequence[Hashable]) -> Hashable | None:
    """The name of a table's time column, or None. `dated` lists the columns of a date dtype."""
    named = full_times(catalogue)
    if not named:
        return dated[0] if len(dated) == 1 else find(catalogue, "time", "time")
    typed = [name for name in named if name in dated]
    if len(typed) == 1 and _plain(typed[0]) != "date":
        return typed[0]
    # Beside dates of any name, "time" may be the time of day.
    doubtful = not typed and list(map(_plain, named)) == ["time"]
    return _only([*dated, *named] if doubtful else named, "time", "time")


def counterpart(catalogue: Catalogue, name: Hashable | None, role: str) -> Hashable | None:
    """The name in new data for a model's column `name`: the same, or else any with its `role`."""
    found = lookup(catalogue, name)
    return next(iter(candidates(catalogue, role)), None) if found is None else found
