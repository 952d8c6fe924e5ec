"""The roles of an input's columns or variables, and the form of data that a method takes."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from ...core import check_choice
from ...core.geometry import METRICS
from ...observation import size_of
from ..parse import (
    ANGLES,
    WGS84,
    Catalogue,
    Code,
    as_crs,
    as_names,
    bare,
    candidates,
    find,
    lookup,
    mentions,
    require,
)


class Form(NamedTuple):
    """The form of data that a method takes."""

    # What is modelled without `value=`: "one" variable, "all" of them, or for "dataset" all the
    # variables of a Dataset but one column of a table.
    variables: Literal["one", "dataset", "all"]
    panel: bool = True  # whether it takes regular times at fixed places, or a flat list
    moving: bool = False  # whether readings that share an id may differ in their place
    survey: bool = False  # whether repeated rows are separate readings, and times are optional
    timed: bool = True  # whether to look for a time
    depth: bool = False  # whether to look for a third coordinate, as the user has named none


class Stations(NamedTuple):
    """A separate table of stations: their ids, and their coordinates and covariates by name."""

    ids: Shaped[np.ndarray, " station"]
    columns: dict[Hashable, Shaped[np.ndarray, " station"]]


class Raster(NamedTuple):
    """A covariate on a separate grid, whose `axes` are ascending lines or, if curved, 2-D."""

    name: Hashable
    values: Shaped[np.ndarray, "time first second"]
    axes: tuple[Float[np.ndarray, "..."], ...]  # in the model's order, or else east first
    crs: str | None  # of the axes, if that is not the model's
    on_earth: bool  # whether they are longitude and latitude
    times: pd.Index | None
    classes: tuple[str, ...]  # if it is categorical, the labels that its values index


class Roles(NamedTuple):
    """How to read data: the names that the user gave or, once read, those that were used."""

    values: tuple[Hashable, ...] = ()
    time: Hashable | None = None
    site: Hashable | None = None
    coords: tuple[Hashable, ...] = ()
    covariates: tuple[Hashable, ...] = ()
    metric: str = ""  # empty until the coordinates are known
    duplicates: str = "error"
    latitude_first: bool = False  # in the user's `coords`
    crs: str | None = None  # of the coordinates, as WKT
    stations: Stations | None = None
    time_parts: tuple[tuple[str, Hashable], ...] = ()  # such as ("year", its column's name)
    missing_values: tuple[tuple[Hashable, Code], ...] = ()  # (variable or None for all, code)
    classes: tuple[tuple[Hashable, tuple[str, ...]], ...] = ()  # of each categorical covariate
    errors: tuple[Hashable, ...] = ()  # the measurement errors' names, or their sizes as floats
    rasters: tuple[Raster, ...] = ()  # of the last `covariates`
    seam: float | None = None  # about a rotated pole, longitudes run from here for 360°
    family: str = "gaussian"
    size: Hashable | None = None  # the name of the counts' exposures or trials, or one as a float
    limits: tuple[Hashable, ...] = ()  # the names of the flags of censored values

    @classmethod
    def asked(cls, value: Any = (), coords: Any = (), covariates: Any = (), **rest: Any) -> Self:
        """Validate the arguments of `fit` that say how to read the data."""
        if isinstance(coords, pd.DataFrame) or isinstance(rest.get("site"), pd.DataFrame):
            raise ValueError("`site` and `coords` are names. Pass a table as `stations=`.")
        if (metric := rest.pop("metric", None)) is not None:
            check_choice(metric, "metric", METRICS)
        check_choice(rest.get("duplicates", "error"), "duplicates", ("error", "mean"))
        named = {"coords": as_names(coords), "covariates": as_names(covariates), **rest}
        codes = named.get("missing_values")
        each = codes.items() if isinstance(codes, Mapping) else [(None, codes)]
        pairs = tuple((name, _code(code)) for name, listed in each for code in as_names(listed))
        named |= {"missing_values": pairs, "crs": as_crs(named.get("crs"))}
        errors = as_names(named.pop("measurement_error", None))
        named["errors"] = tuple(float(x) if isinstance(x, (int, np.number)) else x for x in errors)
        named["limits"] = as_names(flags := named.pop("censored", None))
        sizes = {name: named.pop(name, None) for name in ("exposure", "trials")}
        size = size_of(named.setdefault("family", "gaussian"), **sizes)
        if np.ndim(size) or hasattr(flags, "dtype"):
            raise ValueError("`exposure`, `trials` and `censored` name columns of the data.")
        named["size"] = float(size) if isinstance(size, (int, np.number)) else size
        return cls(as_names(value), metric=metric or "", **named)

    def codes_of(self, name: Hashable) -> list[Code]:
        """The missing-value codes of one variable."""
        pairs, names = self.missing_values, bare([name])
        return [code for key, code in pairs if key is None or lookup(names, key) is not None]

    def wrapped(self, points: Float[np.ndarray, "place dim"]) -> Float[np.ndarray, "place dim"]:
        """The points, with longitudes about a rotated pole put within 360° east of `seam`."""
        if self.seam is None:
            return points
        east = np.arange(points.shape[1]) == (self.east_step < 0)
        return np.where(east, points - 360 * np.floor((points - self.seam) / 360), points)

    def amount_codes(self, name: Hashable) -> list[Code]:
        """The missing-value codes that still apply once classes have become their indices."""
        categorical = lookup(bare(dict(self.classes)), name) is not None
        return [] if categorical else self.codes_of(name)

    @property
    def fields(self) -> tuple[Hashable, ...]:
        """The names of the values, the covariates, and any measurement errors or sizes."""
        sizes = () if isinstance(self.size, float | None) else (self.size,)
        return *self.values, *self.covariates, *self.error_columns, *sizes

    @property
    def error_columns(self) -> tuple[Hashable, ...]:
        """The names among the measurement errors."""
        return tuple(name for name in self.errors if not isinstance(name, float))

    def with_errors_first(self) -> "Roles":
        """The roles with which a panel is read, whose first covariates are the errors' columns."""
        return self._replace(covariates=(*dict.fromkeys(self.error_columns), *self.covariates))

    @property
    def reference(self) -> str | None:
        """The coordinates' system. Longitude and latitude that state none are taken as WGS 84."""
        return self.crs or (WGS84 if self.on_earth else None)

    @property
    def east_step(self) -> int:
        """The step of a slice that puts the coordinates east first: −1 if the northing leads."""
        names = bare(self.coords)
        north = candidates(names, "y") or candidates(names, "latitude")
        return -1 if len(names) == 2 and north == [self.coords[0]] else 1

    @property
    def on_earth(self) -> bool:
        """Whether the coordinates are longitude and latitude, with great circles between them."""
        return self.metric == "great_circle"


def _code(code: object) -> Code:
    if isinstance(code, str):
        return code
    if isinstance(code, (int, float, np.number)):
        return float(code)
    raise ValueError(
        f"`missing_values` holds {code!r}. Pass a number or a text, a list of them, or a dict of "
        "those by variable."
    )


def with_coords(catalogue: Catalogue, roles: Roles) -> Roles:
    """`roles` with the coordinates' names, longitude first, and the metric that they imply."""
    if roles.coords:
        names = tuple(require(catalogue, name, "coords") for name in roles.coords)
        return _with_named_coords({name: catalogue[name] for name in names}, roles)
    free = {k: v for k, v in catalogue.items() if k not in (*roles.values, *roles.covariates)}
    for pair, metric in ((ANGLES, "great_circle"), (("x", "y"), "euclidean")):
        names = tuple(find(free, role, "coords") for role in pair)
        if None not in names:
            return roles._replace(coords=names, metric=roles.metric or metric)
    if joined := [name for name in catalogue if len(re.split(r"[;\t|]", str(name))) > 2]:
        raise ValueError(
            f"The header {joined[0]!r} was read as one name. Read the file with `sep=` set to the "
            "mark between its columns."
        )
    raise ValueError(
        f"No longitude and latitude, or x and y, are among {list(catalogue)[:20]}. Name the "
        'coordinates with `coords=("east", "north")`, for example. If they are in another table, '
        "as for one with a column for each station, pass that as `stations=`. If the names are a "
        "title's or a row's, read the file with `skiprows=` or `header=`."
    )


def _with_named_coords(axes: Catalogue, roles: Roles) -> Roles:
    """`roles` with the coordinates that the user named, their metric, and longitude first."""
    names, metric = tuple(axes), roles.metric
    certain = [candidates(axes, role) for role in ANGLES]
    lon, lat = (found or mentions(axes, role) for found, role in zip(certain, ANGLES, strict=True))
    if not metric and lon and lat:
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
        latitude_first=roles.latitude_first or swap,
    )
