"""Which column or variable plays which part."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

Catalogue = Mapping[Hashable, Mapping[Any, Any]]  # each name, with its CF attributes

_USUAL = {
    "time": (
        "time",
        "date",
        "datetime",
        "timestamp",
        "valid_time",
        "date_time",
        "t",
        "year",
        "month",
        "day",
        "period",
        "step",
    ),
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
_DATE_PARTS = {"year", "month", "day"}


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


def as_names(names: Hashable | Sequence[Hashable] | None) -> tuple[Hashable, ...]:
    """None, one name or several, as a tuple."""
    if names is None:
        return ()
    return (names,) if isinstance(names, (str, int)) else tuple(names)  # pyright: ignore[reportArgumentType]


def _plain(name: Hashable) -> str:
    return "_".join(str(name).casefold().split())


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
        named = [name for name in named if _plain(name) in _USUAL[role][:6]] or named
    return [name for name in marked if name in named] or marked or named


def find(catalogue: Catalogue, role: str, argument: str) -> Hashable | None:
    """The one entry that plays `role`, if there is one."""
    found = candidates(catalogue, role)
    if len(found) > 1:
        parts = all(_plain(name) in _DATE_PARTS for name in found)
        remedy = (
            "Combine them with `pandas.to_datetime`" if parts else f"Say which with `{argument}=`"
        )
        raise ValueError(f"Each of {found} could be the {role}. {remedy}.")
    return found[0] if found else None


def counterpart(catalogue: Catalogue, name: Hashable | None, role: str) -> Hashable | None:
    """The entry of other data that stands for a model's `name`, which plays `role`."""
    found = lookup(catalogue, name)
    return next(iter(candidates(catalogue, role)), None) if found is None else found


def find_coords(catalogue: Catalogue, roles: Roles) -> tuple[tuple[Hashable, ...], str]:
    """The coordinates' names, longitude first, and the metric that they imply."""
    if roles.coords:
        names = tuple(require(catalogue, name, "coords") for name in roles.coords)
        own = {name: catalogue[name] for name in names}
        angles = (*candidates(own, "longitude"), *candidates(own, "latitude"))
        if len(names) == 2 and len(set(angles)) == 2:
            return angles, roles.metric or "great_circle"
        return names, roles.metric or "euclidean"
    free = {k: v for k, v in catalogue.items() if k not in (*roles.values, *roles.covariates)}
    for pair, metric in ((("longitude", "latitude"), "great_circle"), (("x", "y"), "euclidean")):
        names = tuple(find(free, role, "coords") for role in pair)
        if None not in names:
            return names, roles.metric or metric
    raise ValueError(
        f"No longitude and latitude, or x and y, are among {list(catalogue)[:20]}. Name the "
        'coordinates with `coords=("east", "north")`, for example. If they are in another table, '
        "as for one with a column for each station, pass that as `stations=`."
    )


def match_coords(catalogue: Catalogue, roles: Roles) -> tuple[Hashable, ...]:
    """The entries of other data that stand for a model's coordinates."""
    names = tuple(lookup(catalogue, name) for name in roles.coords)
    if None in names and roles.metric == "great_circle":
        names = tuple(find(catalogue, role, "coords") for role in ("longitude", "latitude"))
    if None in names:
        raise ValueError(
            f"The model's coordinates are {list(roles.coords)}, but the names here are "
            f"{list(catalogue)}. Rename them to match."
        )
    return names
