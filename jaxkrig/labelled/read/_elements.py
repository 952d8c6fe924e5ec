"""Long tables with several variables in one column of values.

Another column, the "element", says which variable each row holds, such as TMAX or PRCP.
"""

from collections.abc import Hashable, Mapping

import pandas as pd

from ...core import warn
from ..parse import bare, candidates, factorize_ids, is_blank, lookup, place_names
from ._roles import Form, Roles
from ._tables import catalogue_of

_MOST_UNITS = 3  # of one quantity; a column "unit" with more of them names devices or districts


def find_element(table: pd.DataFrame, roles: Roles) -> tuple[Hashable | None, Roles]:
    """The name of the element column, or None, and `roles` less any names that are its entries."""
    names = catalogue_of(table)
    taken = {lookup(names, n) for n in (roles.site, roles.time, *roles.values, *roles.covariates)}
    places = place_names(names)
    for name in candidates(names, "element"):
        column = table.loc[:, name]
        numeric = pd.api.types.is_numeric_dtype(column) and name != "element"
        if name in taken or numeric or is_blank(column).any():
            continue
        levels = bare(factorize_ids(column, name)[1])
        asked = [n for n in (*roles.values, *roles.covariates) if lookup(names, n) is None]
        asked = [n for n in asked if lookup(levels, n) is not None]
        # `melt` leaves the stations' ids in a column called "variable".
        keys = places or [key for key in roles.coords if key in table]
        sites = len(table[keys].drop_duplicates()) if keys else 0
        is_id = sites == len(levels) == len(table[[name, *keys]].drop_duplicates())
        if asked or (len(levels) > 1 and not is_id):
            values = tuple(n for n in roles.values if n not in asked)
            covariates = tuple(n for n in roles.covariates if n not in asked)
            return name, roles._replace(values=values, covariates=covariates)
    return None, roles


def spread_elements(
    table: pd.DataFrame, element: Hashable, asked: Roles, roles: Roles, form: Form
) -> tuple[pd.DataFrame, Roles, tuple[Mapping[str, str], ...]]:
    """Give each variable a column, which is empty in the rows of the others.

    Returns the table, its roles and each variable's CF attributes. `asked` holds the user's names,
    and `roles` the name of the one column of values.
    """
    names, (codes, levels) = catalogue_of(table), factorize_ids(table.loc[:, element], element)
    known = bare(levels)

    def spelled(name: Hashable) -> Hashable:
        return lookup(known, name) if (found := lookup(names, name)) is None else found

    covariates = tuple(map(spelled, asked.covariates))
    values = tuple(spelled(name) for name in asked.values if lookup(names, name) is None)
    chosen, values = values, values or tuple(level for level in known if level not in covariates)
    column, *others = roles.values
    if others or (len(values) > 1 and form.variables == "one"):
        raise ValueError(
            f"The column {element!r} shows that {column!r} holds several variables, "
            f"{list(values)[:10]}. Name one, as in value={next(iter(values))!r}."
        )
    if not chosen and len(values) > 1:
        warn(
            f"The column {element!r} shows that {column!r} holds several variables, so each is "
            f"modelled. Name those that you want, as in value={list(values)[:10]}."
        )
    amounts, spread = table.loc[:, column], table.copy(deep=False)
    for level in {*values, *covariates} & set(known):
        spread[level] = amounts.where(codes == levels.get_loc(level))
    attrs = tuple(units_of(spread, name) for name in values)
    return spread, roles._replace(values=values, covariates=covariates), attrs


def units_of(table: pd.DataFrame, name: Hashable) -> Mapping[str, str]:
    """The attribute `units` of the column `name`, from a column of units if there is one."""
    if columns := candidates(catalogue_of(table), "unit"):
        column = columns[0]
        given = table.loc[~is_blank(table.loc[:, name]), column].dropna().unique()
        units = sorted({unit.strip() for unit in given if isinstance(unit, str)} - {""})
        if len(units) == 1:
            return {"units": units[0]}
        if 1 < len(units) <= _MOST_UNITS:
            warn(
                f"The column {column!r} gives {name!r} in {units}. Convert those rows to one "
                "unit, or keep the rows of one."
            )
    return {}
