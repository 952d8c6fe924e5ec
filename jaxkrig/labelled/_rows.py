"""The rows of a long table, as distinct readings at distinct times and places."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ._names import Roles
from ._numbers import as_numbers, check_fields, looks_measured
from ._places import Places, in_roundings
from ._roles import Codes, resolve_table, with_table_values
from ._tables import factorize_ids
from ._times import Clock, read_times


class Rows(NamedTuple):
    """Values and covariates, each row at one of `times` and one of `places`."""

    roles: Roles
    times: pd.Index
    places: Places
    time: Int[np.ndarray, " row"]
    place: Int[np.ndarray, " row"]
    fields: Float[np.ndarray, "row field"]


def read_rows(table: Any, roles: Roles, clock: Clock | None, *, moving: bool) -> Rows:
    """Read `table`. If its places are `moving`, an id does not tie a reading to one of them."""
    roles = resolve_table(table, roles, moving=moving)
    stamps = read_times(table[roles.time], roles.time, clock)
    time, times = pd.factorize(stamps)[0], stamps[~stamps.duplicated()]
    site, places = _sites(table, roles, time, moving)
    places.check_sites(roles.metric)
    roles = with_table_values(table, roles, time, site)
    names = (*roles.values, *roles.covariates)
    fields = np.column_stack([as_numbers(table[name], name) for name in names])
    check_fields(fields, roles.values, roles.covariates)

    # Where covariates are part of a place, readings that differ in them do not clash.
    keys = [time * len(places) + site, *(fields[:, 1:].T if moving else [])]
    cells: Any = pd.DataFrame(fields).groupby(keys, dropna=False)
    low, high = cells.min(), cells.max()
    when, where = np.divmod(low.index.get_level_values(0).to_numpy(), len(places))
    conflict = (high > low).to_numpy()
    if conflict.any() and roles.duplicates != "mean":
        row, column = np.argwhere(conflict)[0]
        raise ValueError(
            f"{names[column]!r} is both {low.iat[row, column]:g} and {high.iat[row, column]:g} "
            f"for {places.describe(where[row])} at {times[when[row]]}. Drop one of the rows, tell "
            'sites that share coordinates apart with `site=`, or pass duplicates="mean".'
        )
    return Rows(roles, times, places, when, where, np.where(conflict, cells.mean(), low))


def _sites(table: Any, roles: Roles, time: Codes, moving: bool) -> tuple[Codes, Places]:
    """Each row's site, numbered as they first appear: by id, by coordinates or, moving, by both."""
    points = np.column_stack([as_numbers(table[name], name) for name in roles.coords])
    if roles.site is None:
        site = _numbered(*points.T)
        site = site if moving else _join_roundings(site, points, time, roles.metric)
        ids = _labels(table, site, roles)
    elif moving:
        site = _numbered(*points.T, table[roles.site].to_numpy())
        ids = table[roles.site].to_numpy()[np.unique(site, return_index=True)[1]]
    else:
        site, ids = factorize_ids(table[roles.site], roles.site)
    first = pd.DataFrame(points).groupby(site).first().to_numpy()
    places = Places.listed(first, roles.coords, ids, named=roles.site is not None)
    _check_unmoved(places, site, points, roles.metric)
    return site, places


def _labels(table: Any, site: Codes, roles: Roles) -> Any:
    """The entries of a text column that names each site, such as a town, or else numbers."""
    for name, column in table.items():
        if (
            pd.api.types.is_string_dtype(column)
            and name != roles.time
            and not looks_measured(column)
        ):
            codes, labels = pd.factorize(column)
            if np.array_equal(codes, site):
                return labels
    return np.arange(site.max() + 1)


def _numbered(*keys: np.ndarray) -> Codes:
    return pd.Series(keys[0]).groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()


def _join_roundings(site: Codes, points: np.ndarray, time: Codes, metric: str | None) -> Codes:
    """`site` with one number for a position, whether or not it went through float32 or 360°."""
    spots = points[np.unique(site, return_index=True)[1]]
    if not np.isfinite(spots).all():
        return site
    spots = in_roundings(spots, metric)
    near = KDTree(spots).query(spots, 4, p=np.inf, distance_upper_bound=1)[1]
    joined = np.min(near, axis=1)[site]
    if (joined == site).all():
        return site

    def readings(unit: Codes) -> np.ndarray:
        return np.bincount(joined, ~pd.Index(unit * (time.max() + 1) + time).duplicated())

    # Close neighbours, unlike two spellings of one site, have readings at the same times.
    same = readings(joined) >= 0.75 * readings(site)
    return _numbered(np.where(same[joined], joined, len(spots) + site))


def _check_unmoved(places: Places, site: Codes, points: np.ndarray, metric: str | None) -> None:
    own = places.points[site]
    rows = np.flatnonzero((np.abs(points - own) > 0).any(axis=1))
    here, there = np.split(in_roundings(np.r_[own[rows], points[rows]], metric), 2)
    moved = rows[(np.abs(here - there) > 1).any(axis=1)]
    if len(moved):
        raise ValueError(
            f"The coordinates of {places.describe(int(site[moved[0]]))} change, to "
            f"{tuple(points[moved[0]].tolist())}. Give it one position or a new id for each "
            'position, or use method="kernel".'
        )
