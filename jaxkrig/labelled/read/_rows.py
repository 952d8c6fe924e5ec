"""Reading a long table into one reading for each distinct time and site."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ..parse import Clock, check_field, is_code, read_times, warn_of_lost_thousands
from ._classes import with_classes, with_codes
from ._elements import find_element, spread_elements, units_of
from ._readings import Readings
from ._resolve import Codes, resolve_table, with_table_values
from ._roles import Form, Roles
from ._sites import find_sites, join_spellings
from ._tables import numbers_of

_MOST_KINDS = 50  # a column with more distinct entries identifies rows, and not kinds of them


def read_rows(table: pd.DataFrame, roles: Roles, form: Form, clock: Clock | None) -> Readings:
    """The readings in a long table. Names that `roles` leaves open are found from the data."""
    asked, (element, roles) = roles, find_element(table, roles)
    roles = resolve_table(table, roles, form)
    stamps = read_times(table[roles.time], roles.time, clock)
    time, times = pd.factorize(stamps)[0], stamps[~stamps.duplicated()]
    site, places = find_sites(table, roles, form, time)
    table, roles, attrs = with_value_columns(table, element, asked, roles, form, time, site)
    roles = with_classes(table, roles) if form.panel and clock is None else roles
    names = (*roles.values, *roles.covariates)
    fields = numbers_of(with_codes(table, roles), names)
    for name, field in zip(names, fields.T, strict=True):
        check_field(field, name, modelled=name in roles.values)
        warn_of_lost_thousands(field, name)
    if places.named and not form.moving:
        site, places = join_spellings(site, places, time, fields[:, : len(roles.values)], roles)

    # Where covariates are part of a place, readings that differ in them do not clash.
    cell, by_covariate = time * len(places) + site, form.moving and element is None
    cells = pd.DataFrame(fields).groupby(
        [cell, *(fields[:, 1:].T if by_covariate else [])], dropna=False
    )
    low, high = np.asarray(cells.min()), np.asarray(cells.max())
    when, where = np.divmod(np.array(cells.size().index.get_level_values(0), int), len(places))
    if (conflict := high > low).any():
        if roles.duplicates != "mean":
            row, column = np.argwhere(conflict)[0]
            others = table.drop(columns=[*names, roles.time, *roles.coords])
            raise ValueError(
                f"{names[column]!r} is both {low[row, column]:g} and {high[row, column]:g} for "
                f"{places.describe(where.item(row))} at {times[when[row]]}. "
                + _remedy(others, cell, ~np.isnan(fields[:, column]), fields[:, column])
            )
        low = np.where(conflict, np.asarray(cells.mean()), low)
    values, covariates = np.hsplit(low, [len(roles.values)])
    return Readings(times, places, roles, attrs, tuple(values.T), covariates, when, where)


def with_value_columns(
    table: pd.DataFrame,
    element: Hashable | None,
    asked: Roles,
    roles: Roles,
    form: Form,
    time: Codes,
    site: Codes,
) -> tuple[pd.DataFrame, Roles, tuple[Mapping[str, str], ...]]:
    """The table with a column for each variable to model, its roles, and those variables' units.

    `element` is the column that names each row's variable, if any. `asked` has the user's names.
    """
    table = without_codes(table, roles)
    if element is None:
        roles = with_table_values(table, roles, form, time, site)
        return table, roles, tuple(units_of(table, name) for name in roles.values)
    roles = with_table_values(table.drop(columns=[element]), roles, Form("one"), time, site)
    table, roles, attrs = spread_elements(table, element, asked, roles, form)
    return without_codes(table, roles), roles, attrs


def without_codes(table: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """`table` with NaN for the user's missing-value codes, but not in its times and places."""
    table = table.copy(deep=False)
    for name in set(table) - {roles.time, roles.site, *roles.coords}:
        column, codes = table.loc[:, name], roles.codes_of(name)
        if codes and column.dtype.kind not in "mM":
            table[name] = column.mask(is_code(column, codes))
    return table


def _remedy(
    others: pd.DataFrame, cell: Codes, seen: Bool[np.ndarray, " row"], values: np.ndarray
) -> str:
    """Advice for rows that disagree about one time and site.

    Averaging is advised only if none of the `others` columns tells those rows apart.
    """
    rows = pd.DataFrame({"cell": cell, "value": values}).loc[seen].drop_duplicates()
    for name, column in others.items():
        kinds, labels = pd.factorize(column.astype(str).to_numpy()[rows.index])
        few = len(labels) <= min(_MOST_KINDS, len(rows) / 2)
        if few and not rows.assign(value=kinds).duplicated().any():
            return (
                f"The column {name!r} tells such rows apart, with {labels[:5].tolist()}. Keep the "
                'rows of one of these. If they are variables, rename that column to "element"; if '
                "they are sites, name it with `site=`."
            )
    return (
        "Drop the wrong row. If a clock change repeats that hour, give the times their zone; if "
        "two sites share the position, name their ids with `site=`; if both rows measure the same "
        'thing, pass duplicates="mean".'
    )
