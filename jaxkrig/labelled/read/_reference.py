"""Where an input's coordinates are, in which reference system, and the way to a model's."""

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
    candidates,
    in_unit,
    is_lon_lat,
    lookup,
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
    """The coordinates of some other input, beside a model's."""

    names: Pair  # in the model's order, or east first if they are `foreign`
    metric: str
    foreign: str | None  # their system, if it is not the model's
    mapping: str | None  # the system that the input states, which may be that of other axes

    def project(self, points: Points, roles: Roles) -> Points:
        """The input's points as the model's coordinates."""
        if self.foreign is None or roles.reference is None:
            return points
        return reproject(points, self.foreign, roles.reference)[:, :: roles.east_step]

    def place(self, places: Places, roles: Roles) -> Places:
        """Places that keep the input's labels, and lie at the model's coordinates."""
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
    """The system that a Dataset states or the user has `given`, in the unit of its x axis."""
    if isinstance(source, pd.DataFrame):
        return given
    own = _stated(source)
    if given and own and not same_crs(given, own):
        raise ValueError(
            "`crs=` differs from the reference system that the data state. Leave it out or, if "
            "theirs is wrong, replace it with rioxarray's `.rio.write_crs`."
        )
    crs, plane = given or own, _pair(catalogue_of(source), _PLANE)
    return in_unit(crs, source[plane[0]].attrs.get("units")) if crs and plane else crs


def _mapping_names(data: xr.Dataset) -> list[str]:
    """The grid mappings that the variables point to. CF's long form is "crs: x y crs2: lat lon"."""
    texts = ({**x.encoding, **x.attrs}.get("grid_mapping") for x in data.variables.values())
    return [re.split(r"[:\s]", text.strip())[0] for text in texts if isinstance(text, str)]


def _stated(data: xr.Dataset) -> str | None:
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    marked = [name for name, x in data.variables.items() if marks & set(x.attrs)]
    names = [name for name in (*_mapping_names(data), *marked, *data.data_vars) if name in data]
    owners = [(data[name].attrs, repr(name)) for name in dict.fromkeys(names)]
    found = (stated_crs(*owner) for owner in (*owners, (data.attrs, "the Dataset")))
    return next(filter(None, found), None)


def _pair(catalogue: Catalogue, roles: tuple[str, str]) -> Pair:
    """The one east and the one north coordinate of some kind, or nothing."""
    east, north = (candidates(catalogue, role) for role in roles)
    return (east[0], north[0]) if len(east) == len(north) == 1 else ()


def with_reference(catalogue: Catalogue, roles: Roles, stated: str | None) -> Roles:
    """`roles` with the coordinates, their metric and their system, which is given or `stated`."""
    crs, given, chosen = stated or roles.crs, roles.crs is not None, bool(roles.metric)
    if given and not roles.coords and not is_lon_lat(crs):
        roles = roles._replace(coords=_pair(catalogue, _PLANE))
    roles = with_coords(catalogue, roles)
    own = {name: catalogue[name] for name in roles.coords}
    if crs is None or not (given or (len(own) == 2 and (_pair(own, _PLANE) or _pair(own, ANGLES)))):
        return roles
    if is_lon_lat(crs) and len(own) == 2:
        if not chosen and not roles.on_earth:
            first = roles.east_step < 0
            coords = roles.coords[:: roles.east_step]
            roles = roles._replace(coords=coords, metric="great_circle", latitude_first=first)
        return roles._replace(crs=crs)
    if len(own) == 2 and not (roles.on_earth or _pair(own, ANGLES)):
        return roles._replace(crs=crs)
    if given:
        raise ValueError(
            f"`crs=` is not the reference system of the coordinates {list(own)}. It says what two "
            "coordinates are in, and longitude and latitude need none. Leave it out, or leave out "
            "`metric=` and name the projected ones with `coords=`."
        )
    return roles  # longitude and latitude beside a projected grid's own axes


def find_axes(source: Source, roles: Roles, given: str | None = None) -> InputAxes | None:
    """The entries of another input that stand for a model's coordinates, if it has any."""
    names, model, crs = catalogue_of(source), roles.reference, declared_crs(source, given)
    own = tuple(lookup(names, name) for name in roles.coords)
    angles, plane = _pair(names, ANGLES), _pair(names, _PLANE)
    degrees = next(system for system in (crs, model, WGS84) if is_lon_lat(system))
    if None not in own:
        found, stated = own[:: roles.east_step], given or set(own) == set(plane)
        system = degrees if set(own) == set(angles) else crs if stated else None
    elif model and plane and crs:
        found, system = plane, crs
    elif model and angles:
        found, system = angles, degrees
    elif (
        plane and not is_lon_lat(model) and (model or _pair({n: {} for n in roles.coords}, _PLANE))
    ):
        found, system = plane if len(own) == 2 else (), None
    else:
        return None
    if model and system and not same_crs(system, model):
        return InputAxes(found, "great_circle" if is_lon_lat(system) else "euclidean", system, crs)
    if model and not system and not is_lon_lat(model) and isinstance(source, xr.Dataset):
        _warn_of_lost_mapping(source)
    return InputAxes(found[:: roles.east_step], roles.metric, None, crs) if found else None


def require_axes(source: Source, roles: Roles, given: str | None = None) -> InputAxes:
    """`find_axes`, with an error if there are none."""
    if (axes := find_axes(source, roles, given)) is not None:
        return axes
    names = catalogue_of(source)
    if _pair(names, ANGLES) and not roles.on_earth:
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
    for name in [name for name in _mapping_names(data) if name not in data][:1]:
        warn(
            f"The grid mapping {name!r} was left behind, so the coordinates are taken to be in the "
            'model\'s reference system. Open the file with decode_coords="all", or pass `crs=`.'
        )
