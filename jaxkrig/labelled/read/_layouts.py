"""Reshaping tables whose dates span several columns into long tables with one column of times."""

import datetime
import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from ..parse import (
    IN_ORDER,
    MONTH_NAMES,
    as_times,
    candidates,
    clock_parts,
    date_parts,
    full_times,
    holds_clock_times,
    in_zone,
    is_blank,
    join_parts,
    lookup,
    month_number,
    part_of,
    place_names,
    require,
    time_of_day_from,
    wall_clock,
)
from ._roles import Roles
from ._tables import Source, catalogue_of, dated_columns

_FEWEST_DATES = 3  # fewer columns named like dates are likelier covariates, such as "pop_2010"
_REPEATED_SHARE = 0.25  # of the rows; fewer that share a site and a date are slips
_MONTHS = "|".join(name[:3] for name in MONTH_NAMES)
_YEAR = r"(1[6-9]|2[0-2])\d\d"
# A header such as "2020-01-31", "Jan 2020", "1/31/20" or "tmax_2020", with its variable's name.
_HEADER = re.compile(
    rf"\s*(?P<name>\D*?)[\s_.-]*(?P<date>({_MONTHS})[a-z]*[\W_]*(\d\d?\W+)?{_YEAR}|{_YEAR}"
    rf"([\W_]?[QW]?\d.*|[\W_]({_MONTHS}).*)?|\d\d?[-/. ](\d\d?|({_MONTHS})[a-z]*)[-/. ]\d\d.*"
    rf"|\d\d?[-/.]{_YEAR})\s*",
    re.I,
)
_DAY = re.compile(r"(d|day|value|v|x)?[\s_]*0?([1-9]|[12]\d|3[01])", re.I)


def with_time_column(table: pd.DataFrame, roles: Roles) -> tuple[pd.DataFrame, Roles]:
    """The table with one column of times, built from date parts or dated headers if need be."""
    names = catalogue_of(table)
    if roles.time_parts:
        found = {part: lookup(names, name) for part, name in roles.time_parts}
        if None not in found.values():
            return _joined(table, roles, found)
    if lookup(names, roles.time) is not None:
        return table, roles
    if dates := list(dict.fromkeys([*full_times(names), *dated_columns(table)])):
        parts = _date_and_hour(table, dates, roles)
    else:
        table, roles = _melt_sheet(table, roles)
        parts = date_parts([name for name in table if name not in roles.values])
        # Beside years that never repeat, a day or a week is one of the year's events.
        annual = parts and "month" not in parts and not _refines(table, roles, *parts.values())
        parts = {} if roles.time in table or annual else parts
    return _joined(table, roles, parts) if parts else (table, roles)


def with_time_parts(table: Source, roles: Roles) -> Roles:
    """Turn a list in `time=` into `roles.time_parts`, by the columns' names or else their order."""
    if not isinstance(roles.time, (list, tuple)):
        return roles
    if len(names := [require(catalogue_of(table), name, "time") for name in roles.time]) < 2:
        return roles._replace(time=next(iter(names), None))
    if not isinstance(table, pd.DataFrame):
        raise ValueError("`time` lists a table's columns. Pass `data.to_dataframe()`, or one name.")
    if len(parts := date_parts(names)) < len(names):
        year = re.fullmatch(r"\s*\d{4}(\.0)?\s*", str(table[names[0]].iloc[0]))
        parts = dict(zip(IN_ORDER if year else ("date", *IN_ORDER[3:]), names, strict=False))
    return roles._replace(time=None, time_parts=tuple(parts.items()))


def _date_and_hour(table: pd.DataFrame, dates: list[Hashable], roles: Roles) -> dict[str, Hashable]:
    """The columns of a date and of its time of day, or {} if the date alone is the time."""
    clocks = [name for name in dates if holds_clock_times(table.loc[:, name])]
    if len(dates) == 2 and len(clocks) == 1:
        return {"date": dates[dates[0] == clocks[0]], "hour": clocks[0]}
    parts = clock_parts([name for name in table if name not in roles.values])
    if len(dates) > 1 or not parts or roles.duplicates == "mean":
        return {}
    # With one reading a day, the hour is only when it was taken.
    return {"date": dates[0], **parts} if _refines(table, roles, dates[0], parts["hour"]) else {}


def _refines(table: pd.DataFrame, roles: Roles, coarse: Hashable, *fine: Hashable) -> bool:
    """Whether the `fine` columns tell apart many rows of one site and one `coarse` time."""
    names = catalogue_of(table)
    given = (lookup(names, name) for name in (roles.site, *roles.coords))
    keys = {coarse, *given, *place_names(names), *candidates(names, "element")} - {None}
    repeats = table.duplicated(list(keys)).sum() - table.duplicated([*keys, *fine]).sum()
    return bool(repeats > _REPEATED_SHARE * len(table))


def _joined(
    table: pd.DataFrame, roles: Roles, parts: Mapping[str, Hashable]
) -> tuple[pd.DataFrame, Roles]:
    """Replace the columns of date `parts` by one column of times, keeping any covariates."""
    columns = {part: table.loc[:, name] for part, name in parts.items()}
    if "date" in columns:
        days = as_times(columns["date"], parts["date"])
        if not isinstance(days, pd.DatetimeIndex):
            raise ValueError(
                f"{parts['date']!r} holds no dates to add {parts['hour']!r} to. Convert it with "
                "`pandas.to_datetime`, or name the one column of times with `time=`."
            )
        midnights = wall_clock(days).to_numpy("M8[D]")
        times = in_zone(pd.DatetimeIndex(midnights + time_of_day_from(columns)), days.tz)
    else:
        times = join_parts(columns)
    kept = {lookup(catalogue_of(table), name) for name in roles.covariates}
    table = table.drop(columns=[name for name in parts.values() if name not in kept])
    table[time := "time" if roles.time is None else roles.time] = times
    return table, roles._replace(time=time, time_parts=tuple(parts.items()))


def _melt_sheet(table: pd.DataFrame, roles: Roles) -> tuple[pd.DataFrame, Roles]:
    """Reshape a sheet with a column for each date, month or day into a long table.

    Any other table is returned unchanged.
    """
    taken = {*roles.values, *roles.covariates, *roles.coords}
    stations = set() if roles.stations is None else set(map(str, roles.stations.ids))
    free = [name for name in table if name not in taken and str(name) not in stations]
    parts = set(map(part_of, table))
    months = {name: n for name in free if (n := month_number(name))}
    days = {name: int(m[2]) for name in free if (m := _DAY.fullmatch(str(name)))}
    if "year" in parts and "month" not in parts and len(months) >= _FEWEST_DATES:
        return _melt(table, roles, "month", pd.Index(months.values()), dict.fromkeys(months, ""))
    if {"year", "month"} <= parts and "day" not in parts and len(days) >= 28:
        long, roles = _melt(table, roles, "day", pd.Index(days.values()), dict.fromkeys(days, ""))
        return long.loc[(long["day"] <= 28) | ~is_blank(long.iloc[:, -1])], roles
    headers = {name: split for name in free if (split := _split_header(name))}
    dates = [date for _, date in headers.values()]
    if len(set(dates)) < _FEWEST_DATES or candidates(catalogue_of(table), "time"):
        return table, roles
    try:
        times = as_times(dates, "header")
    except ValueError as error:
        raise ValueError(
            f"The table has a column for each date, such as {next(iter(headers))!r}, but they "
            "cannot be read. Rename them with `pandas.to_datetime(..., format=...)`."
        ) from error
    time = "time" if roles.time is None else roles.time
    long, roles = _melt(table, roles, time, times, {k: v[0] for k, v in headers.items()})
    return long, roles._replace(time=time)


def _split_header(header: Hashable) -> tuple[str, object] | None:
    """Split a header such as "tmax_2020" into a name, maybe empty, and a date; or give None."""
    if isinstance(header, (datetime.date, pd.Period, np.datetime64)):
        return "", header
    found = _HEADER.fullmatch(str(header))
    return (found["name"], found["date"].replace("_", "-")) if found else None


def _melt(
    sheet: pd.DataFrame,
    roles: Roles,
    key: Hashable,
    labels: pd.Index,
    variables: Mapping[Hashable, str],
) -> tuple[pd.DataFrame, Roles]:
    """Stack some columns of a sheet into one, with a new column `key` for their `labels`.

    `variables` maps each of those columns to the name of the variable that it holds.
    """
    rest = sheet.drop(columns=list(variables))
    if pd.api.types.is_string_dtype(rest.index) and not candidates(catalogue_of(rest), "site"):
        rest = rest.assign(site=rest.index)
    long = rest.iloc[np.tile(np.arange(len(rest)), len(labels))].reset_index(drop=True)
    long[key] = labels.repeat(len(rest))
    if several := len(set(variables.values())) > 1:
        long["element"] = np.repeat(list(variables.values()), len(rest))
    several = several or candidates(catalogue_of(rest), "element")
    name = roles.values[0] if roles.values and not several else "value"
    long[name] = pd.concat([sheet[column] for column in variables], ignore_index=True)
    return long, roles if several else roles._replace(values=(name,))
