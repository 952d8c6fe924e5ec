"""Finding an input's coordinates and reference system, and converting them to a model's."""

import dataclasses
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...core import warn
from ..parse import (
    ANGLES,
    WGS84,
    Catalogue,
    agreed_crs,
    bare,
    candidates,
    in_unit,
    is_lon_lat,
    lookup,
    metres_in,
    reproject,
    same_crs,
    stated_crs,
)
from ._places import Places, Points
from ._roles import Roles, with_coords
from ._tables import Source, catalogue_of

Pair = tuple[Hashable, ...]

_PLANE = ("x", "y")


class InputAxes(NamedTuple):
    """The coordinates of an input to a fitted model, and how they relate to the model's."""

    names: Pair  # in the model's order, or east first if they are `foreign`
    metric: str
    foreign: str | None  # their system, if it is not the model's
    mapping: str | None  # the system that the input states, which may be that of other axes

    def project(self, points: Points, roles: Roles) -> Points:
        """Convert the input's points to the model's coordinates."""
        if self.foreign is not None and roles.reference is not None:
            points = reproject(points, self.foreign, roles.reference)[:, :: roles.east_step]
        return roles.wrapped(points)

    def place(self, places: Places, roles: Roles) -> Places:
        """`places` with their points in the model's coordinates, and their labels unchanged."""
        places.check(self.metric)
        crs = self.mapping if places.is_grid and self.mapping else self.foreign
        if roles.reference is None or (roles.on_earth and is_lon_lat(self.mapping)):
            crs = crs or self.mapping
        points, metric = self.project(places.points, roles), self.metric if self.foreign else ""
        if not places.is_grid and (lost := np.isnan(points).any(axis=1)).any():
            raise ValueError(
                "The model's reference system does not reach "
                f"{places.describe(int(np.argmax(lost)))}. Check its coordinates and their `crs=`."
            )
        return dataclasses.replace(places, points=points, crs=crs, metric=metric)


def declared_crs(source: Source, given: str | None) -> str | None:
    """The reference system that a Dataset states or the user has `given`, in its axes' unit."""
    if isinstance(source, pd.DataFrame):
        return given
    plane = _pair(catalogue_of(source), _PLANE)
    unit = source[plane[0]].attrs.get("units") if plane else None
    crs = _stated(source, unit)
    if given:
        crs = agreed_crs(crs, given, "if that is wrong replace it with rioxarray's `write_crs`")
    return in_unit(crs, unit) if crs and unit else crs


def _mapping_names(data: xr.Dataset) -> list[str]:
    """The grid mappings that the variables point to. CF's long form is "crs: x y crs2: lat lon"."""
    texts = ({**x.encoding, **x.attrs}.get("grid_mapping") for x in data.variables.values())
    return [re.split(r"[:\s]", text.strip())[0] for text in texts if isinstance(text, str)]


def _stated(data: xr.Dataset, unit: object) -> str | None:
    """The first reference system found in a grid mapping, a variable or the global attributes."""
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    marked = [name for name, x in data.variables.items() if marks & set(x.attrs)]
    names = [name for name in (*_mapping_names(data), *marked, *data.data_vars) if name in data]
    owners = [(data[name].attrs, repr(name)) for name in dict.fromkeys(names)]
    found = (stated_crs(*owner, unit) for owner in (*owners, (data.attrs, "the Dataset")))
    return next(filter(None, found), None)


def _pair(catalogue: Catalogue, roles: tuple[str, str]) -> Pair:
    """The names of the east and north coordinates with these `roles`, or () unless one of each."""
    east, north = (candidates(catalogue, role) for role in roles)
    return (east[0], north[0]) if len(east) == len(north) == 1 else ()


def with_reference(catalogue: Catalogue, roles: Roles, stated: str | None) -> Roles:
    """Complete `roles` with the coordinates' names, their metric and their reference system.

    `stated` is the system that the data declare, and `roles.crs` the one that the user gave.
    """
    crs, given, chosen = stated or roles.crs, roles.crs is not None, bool(roles.metric)
    if given and not roles.coords and not is_lon_lat(crs):
        roles = roles._replace(coords=_pair(catalogue, _PLANE))
    roles = with_coords(catalogue, roles)
    axes = {name: catalogue[name] for name in roles.coords}
    if len(axes) == 3 and metres_in(crs) and not _pair(axes, ANGLES):
        misplaced = candidates(bare(roles.coords[::2]), "y") + candidates(
            bare(roles.coords[1:]), "x"
        )
        if not misplaced and (given or _pair(axes, _PLANE)):
            return roles._replace(crs=crs)
    if crs is None or not (
        given or (len(axes) == 2 and (_pair(axes, _PLANE) or _pair(axes, ANGLES)))
    ):
        return roles
    if is_lon_lat(crs) and len(axes) == 2:
        if not chosen and not roles.on_earth:
            first = roles.east_step < 0
            coords = roles.coords[:: roles.east_step]
            roles = roles._replace(coords=coords, metric="great_circle", latitude_first=first)
        return roles._replace(crs=crs)
    if len(axes) == 2 and not (roles.on_earth or _pair(axes, ANGLES)):
        return roles._replace(crs=crs)
    if given:
        raise ValueError(
            f"`crs=` is not the reference system of the coordinates {list(axes)}. It says what two "
            "coordinates are in, or east and north before a height. Longitude and latitude need "
            "none. Leave it out, or leave out `metric=` and name the projected ones with `coords=`."
        )
    return roles  # longitude and latitude beside a projected grid's own axes


def find_axes(source: Source, roles: Roles, given: str | None = None) -> InputAxes | None:
    """The coordinates of an input that correspond to a model's, or None if it has none."""
    names, model, crs = catalogue_of(source), roles.reference, declared_crs(source, given)
    if len(roles.coords) == 3 and model:  # the height is found by name, and never converted
        level = find_axes(source, roles._replace(coords=roles.coords[:2]), given)
        height = lookup(names, roles.coords[2])
        if level is None or height is None:
            return None
        return level._replace(names=(*level.names, height))
    if isinstance(source, xr.Dataset):
        # A dimension without values would count 0, 1, 2, so any real coordinates come first.
        real = {name: attrs for name, attrs in names.items() if name in source.variables}
        names = real if _pair(real, _PLANE) or (model and _pair(real, ANGLES)) else names
    same = tuple(lookup(names, name) for name in roles.coords)
    angles, plane = _pair(names, ANGLES), _pair(names, _PLANE)
    degrees = next(system for system in (crs, model, WGS84) if is_lon_lat(system))
    if None not in same:
        found, stated = same[:: roles.east_step], given or set(same) == set(plane)
        system = degrees if set(same) == set(angles) else crs if stated else None
    elif model and plane and crs:
        found, system = plane, crs
    elif model and angles:
        found, system = angles, degrees
    elif plane and not is_lon_lat(model) and (model or _pair(bare(roles.coords), _PLANE)):
        found, system = plane if len(same) == 2 else (), None
    else:
        return None
    if model and system and not same_crs(system, model):
        return InputAxes(found, "great_circle" if is_lon_lat(system) else "euclidean", system, crs)
    if model and not system and not is_lon_lat(model) and isinstance(source, xr.Dataset):
        _warn_of_lost_mapping(source)
    return InputAxes(found[:: roles.east_step], roles.metric, None, crs) if found else None


def require_axes(source: Source, roles: Roles, given: str | None = None) -> InputAxes:
    """The result of `find_axes`, or an error with the remedy if there are no such coordinates."""
    if (axes := find_axes(source, roles, given)) is not None:
        return axes
    names = catalogue_of(source)
    if len(roles.coords) == 3 and lookup(names, roles.coords[2]) is None:
        remedy = f"Add {roles.coords[2]!r} or, for a model of the map alone, fit with two `coords=`"
    elif _pair(names, ANGLES) and not roles.on_earth:
        remedy = (
            "Degrees cannot be converted, since the model has no reference system. Fit again with "
            "the `crs=` of its coordinates"
        )
    elif _pair(names, _PLANE) and roles.on_earth:
        remedy = 'Say what these are in with `crs=`, which for degrees is "EPSG:4326"'
    else:
        remedy = "Supply those coordinates, once each, under the model's names and in its units"
    raise ValueError(
        f"The model's coordinates are {list(roles.coords)}, but the names here are "
        f"{list(names)[:20]}. {remedy}."
    )


def _warn_of_lost_mapping(data: xr.Dataset) -> None:
    if lost := [name for name in _mapping_names(data) if name not in data]:
        warn(
            f"The grid mapping {lost[0]!r} was left behind, so the coordinates are taken to be in "
            'the model\'s reference system. Open the file with decode_coords="all", or pass `crs=`.'
        )
