"""Noticing that a survey with two coordinates has a depth beside them."""

import numpy as np
import pandas as pd

from ...core import warn
from ..parse import GEOMETRY_Z, as_numbers, candidates, looks_measured
from ._places import Points, located, search_tree
from ._roles import Roles
from ._tables import catalogue_of, numbers_of

_CLUSTERED = 0.25  # of an even spacing, within which the samples of one hole lie on the map
_STEEP = 0.5  # the least ratio of vertical to horizontal steps along a hole
_ROUGH = 0.7  # the share of z's variance that map neighbours leave unexplained, if it is no surface


def with_depth(table: pd.DataFrame, roles: Roles) -> tuple[pd.DataFrame, Roles]:
    """Make a column such as `z` the third coordinate, if the samples lie above one another.

    The height of a surface adds nothing to x and y, and is left out. If z is neither that nor
    clearly down holes, or cannot join the coordinates' unit, a warning says that it is left out.
    """
    if GEOMETRY_Z in table and not {"z", "Z"} & set(table):
        table = table.rename(columns={GEOMETRY_Z: "z"})
    names = [name for name in candidates(catalogue_of(table), "depth") if name not in roles.fields]
    if not names or len(roles.coords) != 2 or not looks_measured(table.loc[:, names[0]]):
        return table, roles
    try:
        points = np.c_[
            numbers_of(table, roles.coords), as_numbers(table.loc[:, names[0]], names[0])
        ]
        complete = bool(located(points).all())
    except ValueError:  # such as "0-10 cm", whose layers are then told apart by their labels
        layers = pd.factorize(table[names[0]])[0]
        points, complete = np.c_[numbers_of(table, roles.coords), layers], False
    if roles.time is not None:  # a depth that only changes between visits, like a water level
        visit = pd.factorize(table[roles.time])[0]
        points = points[visit == np.argmax(np.bincount(visit[visit >= 0]))]
    stacked, rough = _layout(np.unique(points[located(points)], axis=0), roles.on_earth)
    if stacked and complete and not roles.on_earth and roles.east_step > 0:
        return table, roles._replace(coords=(*roles.coords, names[0]))
    if stacked or rough:
        east, north = ("x", "y") if roles.on_earth else roles.coords[:: roles.east_step]
        warn(
            f"The column {names[0]!r} seems to be a depth, but the model is of the map alone. For "
            f"three dimensions, {'project the places and ' * roles.on_earth}pass "
            f"coords={[east, north, names[0]]}, all as numbers in one unit. For a map, select one "
            f"layer, or pass coords={list(roles.coords)}."
        )
    return table, roles


def _layout(points: Points, on_earth: bool) -> tuple[bool, bool]:
    """Whether distinct points are stacked as down holes, and whether their z is no surface."""
    if len(points) < 4 or not np.ptp(points[:, 2]):
        return False, False
    flat, z = points[:, :2], points[:, 2]
    gaps, near = map(np.asarray, search_tree(flat).query(flat, 2))
    other = np.where(near[:, 1] == np.arange(len(z)), near[:, 0], near[:, 1])
    run, rise = gaps[:, 1], np.abs(z - z[other])
    even = np.sqrt(np.ptp(flat, axis=0).prod() / len(z))
    steep = (run <= _CLUSTERED * even) & (rise > _STEEP * run * (1e5 if on_earth else 1))
    return bool(steep.mean() > 0.5), bool(np.mean(rise**2) / 2 > _ROUGH * z.var())
