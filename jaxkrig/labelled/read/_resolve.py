"""Finding the time, site, coordinates and values that the user did not name."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from ...core import warn
from ..parse import (
    GEOMETRY_Z,
    Catalogue,
    bare,
    candidates,
    find,
    find_time,
    is_blank,
    is_dated,
    is_empty,
    looks_measured,
    lookup,
    require,
    words,
)
from ._conventions import dates_along
from ._reference import declared_crs, with_reference
from ._roles import Form, Roles
from ._tables import catalogue_of, check_axes, dated_columns

Codes = Int[np.ndarray, " row"]

# A column counts as constant by site (or time) only if this share of its rows repeat one.
_REPEATED_SHARE = 0.25
_FLAG_WORDS = re.compile(r"[a-z]?flags?|q[acfn]|quality|status|code|expver|valid(ity)?|qualifier")
_MOST_FLAGS = 12  # distinct whole numbers, beyond which a column is a count or a rounded amount


class NoTimeError(ValueError):
    """The data have no time, and the method needs one."""


def resolve_xarray(data: xr.Dataset, roles: Roles, form: Form, *, dated: bool) -> Roles:
    """Complete `roles` from a Dataset. If `dated`, dates are preferred to a time of 0, 1, 2."""
    names = catalogue_of(data)
    roles, free = _named(_beside_values(data, roles), names, roles, declared_crs(data, roles.crs))
    check_axes(data, roles.coords)
    if (time := roles.time) is None and form.timed:
        indexes = [name for name, index in data.indexes.items() if is_dated(index)]
        usual = candidates(free, "time")
        if len(usual) > 1:  # a forecast's one time of issue stands beside its many valid ones
            usual = [name for name in usual if data[name].ndim] or usual
        named = {name: free[name] for name in usual}
        time = indexes[0] if len(indexes) == 1 else find(named, "time", "time")
    time = dates_along(data, time) if dated and form.timed else time
    roles = _with_time(roles, time, free, form)
    if roles.site is None:  # a dimension's bare name counts only if nothing else names the sites
        ids = {name: attrs for name, attrs in free.items() if name in data.variables}
        roles = roles._replace(site=find(ids if candidates(ids, "site") else free, "site", "site"))
    dims = {dim for name in {roles.time, *roles.coords} - {None} for dim in data[name].dims}
    left = {name: x for name, x in data.data_vars.items() if name not in _taken(roles)}
    passed = {name: f"does not span {sorted(map(str, dims))}" for name in left}
    spanning = [name for name, array in left.items() if dims <= set(array.dims)]
    flags = {"flag_values", "flag_masks", "flag_meanings"}
    measured = [n for n in spanning if left[n].dtype.kind in "fiub" and not flags & set(names[n])]
    return _with_values(roles, measured or spanning, passed, form, several=form.variables != "one")


def _beside_values(data: xr.Dataset, roles: Roles) -> Catalogue:
    """The Dataset's names, less the coordinates of staggered grids that the values are not on."""
    names = catalogue_of(data)
    values = [found for name in roles.values if (found := lookup(names, name)) is not None]
    dims = {dim for name in values for dim in data[name].dims}
    on_grid = {name: x for name, x in names.items() if set(data[name].dims) <= dims}
    located = candidates(on_grid, "longitude") and candidates(on_grid, "latitude")
    return on_grid if located and not roles.coords else names


def resolve_table(table: pd.DataFrame, roles: Roles, form: Form) -> Roles:
    """Complete `roles` from a table, except for the values, which `with_table_values` finds."""
    roles, free = _named(catalogue_of(table), catalogue_of(table), roles, None)
    if roles.time is None and form.timed:
        dated = [name for name in dated_columns(table) if name in free]
        roles = _with_time(roles, find_time(free, dated), free, form)
    if roles.site is not None:
        return roles
    ids = candidates(free, "site")
    if roles.time is None:
        ids = ids[:1]  # they only label the rows
    elif not form.moving or len(ids) > 1:  # an id that never recurs names a row, and not a site
        ids = [name for name in ids if _recurs(table, name, roles.time)]
    return roles._replace(site=find(bare(ids), "site", "site"))


def with_table_values(
    table: pd.DataFrame, roles: Roles, form: Form, time: Codes, site: Codes
) -> Roles:
    """`roles` with the values: those named, or the columns that vary over both time and sites."""
    left = [] if roles.values else [name for name in table if name not in _taken(roles)]
    flaws = {name: _flaw(pd.Series(table[name]), time, site) for name in left}
    passed = {name: flaw for name, flaw in flaws.items() if flaw}
    found = [name for name in left if name not in passed]
    found = [name for name in found if not _is_flag(table.loc[:, name])] or found
    if form.variables != "all" and len(found) > 1:
        usual = candidates(bare(found), "value")
        found = usual if len(usual) == 1 else found
    if found:
        _check_no_stand_in(table.loc[:, found[0]], passed, left[: left.index(found[0])])
    return _with_values(roles, found, passed, form, several=form.variables == "all")


def _named_as_flag(name: Hashable) -> bool:
    return any(map(_FLAG_WORDS.fullmatch, words(name)))


def _has_few_levels(column: pd.Series) -> bool:
    """Whether a column holds only a few distinct whole numbers, as quality flags do."""
    levels = pd.Series(pd.to_numeric(column.loc[~is_blank(column)].unique(), "coerce"), dtype=float)
    return len(levels) <= _MOST_FLAGS and bool((levels.dropna() % 1 == 0).all())


def _is_flag(column: pd.Series) -> bool:
    return _named_as_flag(column.name) and _has_few_levels(column)


def _check_no_stand_in(
    column: pd.Series, passed: Mapping[Hashable, str], earlier: list[Hashable]
) -> None:
    """Guard against modelling `column` only because the intended value could not be read.

    `passed` gives the reason why each other column was passed over. A quality flag is refused, and
    another doubtful column gets a warning.
    """
    usual = candidates(bare(passed), "value")
    notes = re.compile(r"unnamed|comments?|notes?|remarks?|attributes")
    empty = [n for n, flaw in passed.items() if flaw == "is empty" and not _named_as_flag(n)]
    empty = [name for name in empty if words(name) and not any(map(notes.fullmatch, words(name)))]
    if usual or empty:
        name = (usual or empty)[0]
        problem = f"{name!r} {passed[name]}, which leaves {column.name!r} as the value"
        remedy = f"Check how the file was read or, if that is meant, pass value={column.name!r}."
        if _is_flag(column):
            raise ValueError(f"{problem}, and that looks like a flag. {remedy}")
        # An empty column before the only full one is where a value would stand.
        if usual or _named_as_flag(column.name) or _has_few_levels(column) or name in earlier:
            warn(f"{problem}. {remedy}")


def _taken(roles: Roles) -> tuple[Hashable, ...]:
    """The names that already have a role."""
    return (*roles.fields, *roles.limits, *roles.coords, roles.time, roles.site, GEOMETRY_Z)


def _named(
    axes: Catalogue, catalogue: Catalogue, roles: Roles, crs: str | None
) -> tuple[Roles, Catalogue]:
    """`roles` with the data's spelling of each name and its coordinates, and the unused names."""
    roles = roles._replace(
        values=tuple(require(catalogue, name, "value") for name in roles.values),
        covariates=tuple(require(catalogue, name, "covariates") for name in roles.covariates),
        time=None if roles.time is None else require(catalogue, roles.time, "time"),
        site=None if roles.site is None else require(catalogue, roles.site, "site"),
    )
    roles = with_reference(axes, roles, crs)
    return roles, {name: attrs for name, attrs in catalogue.items() if name not in _taken(roles)}


def _with_time(roles: Roles, time: Hashable | None, free: Catalogue, form: Form) -> Roles:
    """`roles` with the `time` that was found, which only a survey may lack."""
    if time is None and not form.survey:
        raise NoTimeError(
            f"None of {list(free)[:20]} looks like a time. Name it with `time=`. If the header "
            "holds a title or a row of units, leave that out with `skiprows=`. If there is no "
            'time, use method="field".'
        )
    return roles._replace(time=time)


def _with_values(
    roles: Roles,
    found: list[Hashable],
    passed: Mapping[Hashable, str],
    form: Form,
    *,
    several: bool,
) -> Roles:
    """`roles` with the values: those named, or else those `found`, of which `several` may be.

    `passed` gives the reason why each other column was passed over, for the error.
    """
    if len(roles.values) > 1 and form.variables == "one":
        raise ValueError('This method models one variable. Name one, or use method="hybrid".')
    if roles.values or len(found) == 1 or (found and several):
        return roles._replace(values=roles.values or tuple(found))
    flaws = "".join(f"; {name!r} {flaw}" for name, flaw in list(passed.items())[:10])
    problem = f"Each of {found} could be the value" if found else f"No values were found{flaws}"
    listed = "" if form.variables == "one" else ", or several in a list"
    raise ValueError(f"{problem}. Name the variable to model with `value=`{listed}.")


def _recurs(table: pd.DataFrame, name: Hashable, time: Hashable) -> bool:
    """Whether some id in the column `name` has several times, or the table has only one."""
    ids, times = (pd.factorize(table[column])[0] + 1 for column in (name, time))
    return bool(np.ptp(times) == 0 or _differs(times, ids).any())


def _flaw(column: pd.Series, time: Codes, site: Codes) -> str | None:
    """The reason why a column cannot be the value to model, or None if it can."""
    seen = ~is_blank(column)
    if is_empty(column.loc[seen]):
        return "is empty"
    if not looks_measured(column):
        return f"holds entries like {column.loc[seen].iloc[:1].tolist()[0]!r}"
    if _counts_rows(column):
        return "counts the rows"
    entries = column.loc[seen]
    entries = entries.to_numpy() if entries.dtype.kind == "f" else pd.factorize(entries)[0]
    time, site = time[seen], site[seen]
    for label, group, other in (("site", site, time), ("time", time, site)):
        if _differs(other, group).mean() > _REPEATED_SHARE and not _differs(entries, group).any():
            return f"is constant at each {label}"
    return None


def _differs(entries: np.ndarray, group: Codes) -> np.ndarray:
    """Which entries differ from the last of their group."""
    last = np.empty(group.max() + 1, entries.dtype)
    last[group] = entries
    return entries != last[group]


def _counts_rows(column: pd.Series) -> bool:
    """Whether a column is only a row number, such as a saved index."""
    if re.fullmatch(r"Unnamed: \d+|\s*", str(column.name)):
        return True
    rows = pd.Series(pd.to_numeric(column, "coerce") if column.dtype.kind in "OU" else column)
    if rows.dtype.kind not in "iuf" or rows.hasnans or not rows.round().equals(rows):
        return False
    rows = rows.drop_duplicates()
    # A selection leaves holes in a counter, but not those between sorted prices.
    dense = np.ptp(rows.to_numpy()) < len(rows) * (10 if rows.is_monotonic_increasing else 1)
    return len(rows) > 0.9 * len(column) and bool(dense or candidates(bare([column.name]), "site"))
