"""Grouping a table's rows into sites, allowing for small changes of position or spelling."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ...core import warn
from ...core.geometry import embed
from ..parse import factorize_ids, fold_id, looks_measured
from ._places import Places, Points, Tolerance, position_tolerance, rounding, search_tree
from ._readings import Readings
from ._resolve import Codes
from ._roles import Form, Roles
from ._tables import numbers_of

# Two close stations report at the same times, whereas two records of one station do not. So records
# are merged only if one reading for each time keeps this share of their readings.
_DISJOINT_SHARE = 0.75


def find_sites(table: pd.DataFrame, roles: Roles, form: Form, time: Codes) -> tuple[Codes, Places]:
    """Each row's site number, in order of first appearance, and those sites.

    Sites are told apart by id, or without ids by coordinates. If they may move, both count.
    """
    points = numbers_of(table, roles.coords)
    if roles.site is None:
        site = _numbered(*points.T)
        site = site if form.moving else _join_positions(site, points, time, roles, form)
        ids = _labels(table, site, roles)
    elif form.moving:
        site = _numbered(*points.T, table[roles.site].to_numpy())
        ids = table[roles.site].to_numpy()[_first_rows(site)]
    else:
        site, ids = factorize_ids(table.loc[:, roles.site], roles.site)
    first = pd.DataFrame(points).groupby(site).first().to_numpy()
    places = Places.listed(first, roles.coords, ids, named=roles.site is not None)
    places.check_sites(roles.metric)
    if (row := first_moved(points, first, site, roles)) is not None:
        raise ValueError(
            f"The coordinates of {places.describe(int(site[row]))} change, to "
            f"{tuple(points[row].tolist())}. Correct a slip, or give a station that was moved a "
            'new id. For places that change at each step, use method="kernel".'
        )
    return site, places


def first_moved(points: Points, homes: Points, site: Codes, roles: Roles) -> int | None:
    """The first row whose point is too far from its site's position in `homes`, or None."""
    rows = np.flatnonzero((np.abs(points - homes[site]) > 0).any(axis=1))
    if not len(rows):
        return None
    moves = embed(points[rows], roles.metric) - embed(homes[site[rows]], roles.metric)
    far = (np.abs(moves) > position_tolerance(homes, roles)).any(axis=1)
    return int(rows[np.argmax(far)]) if far.any() else None


def join_spellings(
    site: Codes,
    places: Places,
    time: Codes,
    values: Float[np.ndarray, "row variable"],
    roles: Roles,
) -> tuple[Codes, Places]:
    """Merge sites whose ids differ only in spelling, if their positions and values agree."""
    spelling = pd.factorize(pd.Series(list(map(fold_id, places.ids)), dtype=object))[0]
    if spelling.max() + 1 == len(places):
        return site, places
    group = _numbered(
        spelling, _clusters(places.points, roles, position_tolerance(places.points, roles))
    )
    rows, variable = np.nonzero(~np.isnan(values))
    slot = time[rows] * values.shape[1] + variable
    agree = _kept_share(group[site[rows]], slot, values[rows, variable], len(places))
    joined = _numbered(np.where(agree[group] >= _DISJOINT_SHARE, group, -1 - np.arange(len(group))))
    kept = _first_rows(joined)
    return joined[site], Places.listed(places.points[kept], places.axes, places.ids[kept], True)


def warn_of_renaming(data: Readings) -> None:
    """Warn of two ids at one position that never have a value at the same time."""
    places, seen = data.places, data.seen
    time, site = (np.broadcast_to(index, seen.shape)[seen] for index in (data.time, data.place))
    counts = np.bincount(site, minlength=len(places))
    if np.sort(counts[counts > 0])[:2].sum() > len(data.times):
        return
    group = _clusters(places.points, data.roles, position_tolerance(places.points, data.roles))
    shared = np.bincount(group, counts > 0, len(places)) > 1
    rows = shared[group[site]]
    apart = shared & (_kept_share(group[site[rows]], time[rows], site[rows], len(places)) == 1)
    if apart.any():
        first, second = np.flatnonzero((group == np.argmax(apart)) & (counts > 0))[:2].tolist()
        warn(
            f"{places.ids.tolist()[second]!r} has the position of {places.describe(first)}, and "
            "never a value at the same time. They are modelled as two sites; if they are one "
            "station, give both one id."
        )


def _labels(table: pd.DataFrame, site: Codes, roles: Roles) -> pd.Index | np.ndarray:
    """Ids for unnamed sites: a text column with one entry for each, such as a town, or numbers."""
    for name, column in table.items():
        text = pd.api.types.is_string_dtype(column) and name != roles.time
        if text and not looks_measured(column):
            codes, labels = pd.factorize(column)
            if np.array_equal(codes, site):
                return labels
    return np.arange(site.max() + 1)


def _numbered(*keys: np.ndarray) -> Codes:
    """Number the distinct combinations of `keys` in order of first appearance."""
    return pd.Series(keys[0]).groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()


def _first_rows(site: Codes) -> Int[np.ndarray, " site"]:
    return np.unique(site, return_index=True)[1]


def _join_positions(site: Codes, points: Points, time: Codes, roles: Roles, form: Form) -> Codes:
    """Merge unnamed sites whose positions differ only by rounding, by 360° or by GPS drift."""
    spots, fullest = points[_first_rows(site)], time == np.argmax(np.bincount(time))
    if not np.isfinite(spots).all() or len(np.unique(site[fullest])) == len(spots):
        return site
    # Outside a panel, times cannot tell a drifting site from a neighbour, so only rounding counts.
    reach = position_tolerance(points[fullest], roles) if form.panel else rounding(spots, roles)
    group = _clusters(spots, roles, reach)[site]
    same = _kept_share(group, time, site, len(spots)) >= _DISJOINT_SHARE
    return _numbered(np.where(same[group], group, len(spots) + site))


def _clusters(points: Points, roles: Roles, reach: Tolerance) -> Int[np.ndarray, " place"]:
    """For each point, the index of the earliest point within `reach` of it along every axis."""
    positions = embed(points, roles.metric) / reach
    tree, first = search_tree(positions), np.arange(len(points))
    crowded = np.asarray(tree.query(positions, 2, p=np.inf)[0])[:, 1] <= 1
    for index in np.flatnonzero(crowded):
        if crowded[index]:
            near = np.array(tree.query_ball_point(positions[index], 1, p=np.inf))
            near = near[crowded[near]]
            first[near], crowded[near] = index, False
    return first


def _kept_share(group: Codes, time: Codes, reading: np.ndarray, groups: int) -> np.ndarray:
    """The share of each group's distinct readings that is left if it has one at each time."""
    rows = pd.DataFrame({"group": group, "time": time, "reading": reading})
    left, total = (
        np.bincount(group, ~rows.duplicated(keys), groups) for keys in (["group", "time"], None)
    )
    return left / np.maximum(total, 1)
