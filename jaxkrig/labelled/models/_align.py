"""Matching the places of new data to those of a fitted panel, for `condition`."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from ..read import Panel, Places, Roles, nearest, position_tolerance
from ._covariates import CovariateField


def align(new: Panel, old: Panel, known: Sequence[CovariateField], grows: bool) -> Panel:
    """The panel `new` on the places of `old`, with NaN at those that it lacks.

    If the model `grows`, unknown places are appended; otherwise they are refused. `known` holds the
    old covariates.
    """
    index, places = _match(new.places, old.places, old.roles), old.places
    if len(unknown := np.flatnonzero(new.has_data & (index < 0))):
        _check_unknown(new, old, index, grows)
        index[unknown] = len(places) + np.arange(len(unknown))
        places = _joined(places, new.places, unknown)

    def lay_out(cube: np.ndarray) -> np.ndarray:
        result = np.full((len(cube), len(places), cube.shape[2]), np.nan)
        result[:, index[index >= 0]] = cube[:, index >= 0]
        return result

    new = new.each_array(lay_out)
    for column, field in enumerate(known):
        # What does not vary in time is still known at the absent places.
        if 0 in old.shared_axes[column]:
            new.covariates[:, : len(old.places), column] = field
    roles = old.roles._replace(stations=new.roles.stations, rasters=new.roles.rasters)
    changes = {"places": places, "roles": roles, "times": new.times, "start": new.start}
    return dataclasses.replace(
        old, values=new.values, covariates=new.covariates, errors=new.errors, **changes
    )


def _check_unknown(new: Panel, old: Panel, index: Int[np.ndarray, " place"], grows: bool) -> None:
    """Refuse places with data that the model does not know, unless they can join as stations."""
    unknown = new.has_data & (index < 0)
    remedy = "Drop that place from the new data, or fit again with it."
    moved = np.zeros(len(index), bool)
    if new.places.named and old.places.named:
        moved = unknown & pd.Index(new.places.ids).isin(old.places.ids)
    if not grows:
        remedy += ' With method="hybrid", stations can join without a refit.'
    elif moved.any():
        unknown = moved
        remedy = "That id was elsewhere. Correct a slip, or give a station that was moved a new id."
    elif (index[new.has_data] < 0).all():
        remedy = "It knows none of the places. Check their coordinates, or fit again."
    elif not (old.places.is_grid or new.places.is_grid):
        return
    raise ValueError(
        f"The model does not know {new.places.describe(int(np.argmax(unknown)))}. {remedy}"
    )


def _joined(old: Places, new: Places, rows: Int[np.ndarray, " row"]) -> Places:
    """The places `old` followed by some `rows` of `new`, with NaN for labels that `new` lacks."""
    points, coords = np.concatenate([old.points, new.points[rows]]), {}
    theirs = {name: x.values[rows] for name, x in new.frame.coords.items() if x.dims}
    theirs |= dict(zip(old.axes, new.points[rows].T, strict=True))
    if "site" not in theirs or (not new.named and pd.Index(theirs["site"]).isin(old.ids).any()):
        whole = old.ids.dtype.kind in "iu"
        theirs["site"] = (old.ids.max() + 1 if whole else len(old)) + np.arange(len(rows))
    for name, coord in old.frame.coords.items():
        both = pd.Series(coord.values), pd.Series(theirs.get(name, [np.nan] * len(rows)))
        coords[name] = "site", pd.concat(both).to_numpy(), coord.attrs
    frame = xr.DataArray(np.zeros(len(points), bool), coords, "site")
    return dataclasses.replace(old, points=points, frame=frame)


def _match(new: Places, old: Places, roles: Roles) -> Int[np.ndarray, " place"]:
    """For each new place the index of the old one, or −1: by id and position, or by position."""
    if not (new.is_grid or old.is_grid) and old.frame.indexes["site"].is_unique:
        index = old.frame.indexes["site"].get_indexer(new.frame.indexes["site"])
        move = np.abs(new.positions(roles.metric) - old.positions(roles.metric)[index])
        if (index >= 0).all() and (
            not move.any() or (move <= position_tolerance(old.points, roles)).all()
        ):
            return index

    # Places that share a position are paired in the order in which they come.
    def keys(places: Places) -> pd.MultiIndex:
        spots = nearest(places.points, old.points, roles)
        return pd.MultiIndex.from_arrays([spots, pd.Series(spots).groupby(spots).cumcount()])

    theirs = keys(new)
    return np.where(theirs.get_level_values(0) < 0, -1, keys(old).get_indexer(theirs))
