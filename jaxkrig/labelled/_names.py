"""Which column or variable plays which part."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

Catalogue = Mapping[Hashable, Mapping[Any, Any]]  # each name, with its CF attributes

_FULL_TIMES = ("time", "date", "datetime", "timestamp", "valid_time", "date_time")
_DATE_PARTS = ("year", "month", "day")
_USUAL = {
    "time": (*_FULL_TIMES, *_DATE_PARTS, "t", "period", "step"),
    "site": (
        "site",
        "station",
        "site_id",
        "station_id",
        "id",
        "stn",
        "location",
        "location_id",
        "sensor",
        "sensor_id",
        "well",
        "well_id",
    ),
    "longitude": ("lon", "longitude", "long", "lng", "nav_lon", "xlong"),
    "latitude": ("lat", "latitude", "nav_lat", "xlat"),
    "x": ("x", "easting", "east", "x_m", "utm_x"),
    "y": ("y", "northing", "north", "y_m", "utm_y"),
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
    "x": {"standard_name": {"projection_x_coordinate"}, "axis": {"x"}},
    "y": {"standard_name": {"projection_y_coordinate"}, "axis": {"y"}},
}
_ANGLES = ("longitude", "latitude")
# The words that may stand beside "lon" or "lat" in the name of an angle in degrees.
_QUALIFIER = r"deg(rees?)?|dd|dec(imal)?|e(ast)?|n(orth)?|wgs|nad|\d+|gps|site|station|stn"


class Roles(NamedTuple):
    """How to read data: the names that the user gave or, once read, those that were used."""

    values: tuple[Hashable, ...] = ()
    time: Hashable | None = None
    site: Hashable | None = None
    coords: tuple[Hashable, ...] = ()
    covariates: tuple[Hashable, ...] = ()
    metric: str | None = None
    duplicates: str = "error"
    variables: str = "one"  # how many the method takes: see `Method`
    reordered: bool = False  # whether the user named the latitude first
    crs: str | None = None  # of the geometry that the coordinates came from
    stations: dict[Hashable, Any] | None = (
        None  # a separate table: its columns, and its ids at None
    )


def as_names(names: Any) -> tuple[Hashable, ...]:
    """None, one name or several, as a tuple."""
    if names is None:
        return ()
    return tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)


def _plain(name: Hashable) -> str:
    return "_".join(str(name).replace("\ufeff", "").casefold().split())


def _words(name: Hashable) -> list[str]:
    return [word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+|\d+", str(name))]


def lookup(catalogue: Catalogue, name: Hashable) -> Hashable | None:
    """The entry called `name`, in any letter case and with any stray spaces."""
    if name in catalogue:
        return name
    matches = [other for other in catalogue if _plain(other) == _plain(name)]
    return matches[0] if len(matches) == 1 else None


def require(catalogue: Catalogue, name: Hashable, argument: str) -> Hashable:
    """`lookup`, with an error that names the argument when there is no such entry."""
    found = lookup(catalogue, name)
    if found is None:
        raise ValueError(f"There is no {name!r} for `{argument}`. The names are {list(catalogue)}.")
    return found


def candidates(catalogue: Catalogue, role: str) -> list[Hashable]:
    """The entries that CF attributes mark for `role`, or else those with a usual name."""
    marked = [
        name
        for name, attrs in catalogue.items()
        if any(_plain(attrs.get(key, "")) in values for key, values in _CF[role].items())
    ]
    named = [name for name in catalogue if _plain(name) in _USUAL[role]]
    if role == "time":
        # Beside a full date, "year" is one of its parts and "t" is likely a temperature.
        named = full_times(catalogue) or named
    elif role in _ANGLES and not named:
        named = [name for name in _mentions(catalogue, role) if _in_degrees(name, role)]
    return [name for name in marked if name in named] or marked or named


def full_times(catalogue: Catalogue) -> list[Hashable]:
    """The entries whose name can only mean a time."""
    return [name for name in catalogue if _plain(name) in _FULL_TIMES]


def _mentions(names: Iterable[Hashable], role: str) -> list[Hashable]:
    return [name for name in names if set(_words(name)) & set(_USUAL[role])]


def _in_degrees(name: Hashable, role: str) -> bool:
    return all(word in _USUAL[role] or re.fullmatch(_QUALIFIER, word) for word in _words(name))


def find(catalogue: Catalogue, role: str, argument: str) -> Hashable | None:
    """The one entry that plays `role`, if there is one."""
    return _only(candidates(catalogue, role), role, argument)


def _only(found: Sequence[Hashable], role: str, argument: str) -> Hashable | None:
    if len(found) > 1:
        remedy, plain = f"Say which with `{argument}=`", set(map(_plain, found))
        if plain <= set(_DATE_PARTS):
            remedy = "Combine them with `pandas.to_datetime`"
        elif "time" in plain:
            remedy += ", or combine a date and a time of day with `pandas.to_datetime`"
        raise ValueError(f"Each of {list(found)} could be the {role}. {remedy}.")
    return found[0] if found else None


def find_time(catalogue: Catalogue, dated: Sequence[Hashable]) -> Hashable | None:
    """A table's time, by its name or else as the one column among the `dated` by their dtype."""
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
    """The entry of other data that stands for a model's `name`, which plays `role`."""
    found = lookup(catalogue, name)
    return next(iter(candidates(catalogue, role)), None) if found is None else found


def with_coords(catalogue: Catalogue, roles: Roles) -> Roles:
    """`roles` with the coordinates' names, longitude first, and the metric that they imply."""
    if roles.coords:
        names = tuple(require(catalogue, name, "coords") for name in roles.coords)
        return _with_named_coords({name: catalogue[name] for name in names}, roles)
    free = {k: v for k, v in catalogue.items() if k not in (*roles.values, *roles.covariates)}
    for pair, metric in ((_ANGLES, "great_circle"), (("x", "y"), "euclidean")):
        names = tuple(find(free, role, "coords") for role in pair)
        if None not in names:
            return roles._replace(coords=names, metric=roles.metric or metric)
    raise ValueError(
        f"No longitude and latitude, or x and y, are among {list(catalogue)[:20]}. Name the "
        'coordinates with `coords=("east", "north")`, for example. If they are in another table, '
        "as for one with a column for each station, pass that as `stations=`."
    )


def _with_named_coords(own: Catalogue, roles: Roles) -> Roles:
    names, metric = tuple(own), roles.metric
    certain = [candidates(own, role) for role in _ANGLES]
    lon, lat = (found or _mentions(own, role) for found, role in zip(certain, _ANGLES, strict=True))
    if metric is None and lon and lat:
        if len(names) > 2 or not all(certain):
            raise ValueError(
                f'The coordinates {list(names)} need a `metric=`. "great_circle" takes longitude '
                'and latitude in degrees, with a height among the `covariates=`; "euclidean" takes '
                "axes that share one unit."
            )
        metric = "great_circle"
    if metric == "great_circle" and len(names) != 2:
        raise ValueError(
            f"Great circles need longitude and latitude alone, not {list(names)}. Pass a height "
            "among the `covariates=`."
        )
    swap = metric == "great_circle" and (lat == [*names[:1]] or lon == [*names[1:]])
    return roles._replace(
        coords=names[::-1] if swap else names,
        metric=metric or "euclidean",
        reordered=roles.reordered or swap,
    )


def coords_among(catalogue: Catalogue, roles: Roles) -> tuple[Hashable, ...] | None:
    """The entries of other data that stand for a model's coordinates, if all are there."""
    names = tuple(lookup(catalogue, name) for name in roles.coords)
    if None in names and roles.metric == "great_circle":
        names = tuple(find(catalogue, role, "coords") for role in _ANGLES)
    return None if None in names else names


def match_coords(catalogue: Catalogue, roles: Roles) -> tuple[Hashable, ...]:
    """`coords_among`, with an error when one is absent."""
    names = coords_among(catalogue, roles)
    if names is None:
        raise ValueError(
            f"The model's coordinates are {list(roles.coords)}, but the names here are "
            f"{list(catalogue)[:20]}. Rename them to match."
        )
    return names
