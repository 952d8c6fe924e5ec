"""Dates in parts: a column each for the year, the month and so on, or a year and its week."""

import datetime
import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from ._calendar import MONTH_NAMES
from ._date_text import since_midnight
from ._names import words
from ._numbers import as_numbers

Counts = Int[np.ndarray, " row"]

IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_SPELLINGS = {
    "year": "year|yr|yyyy|jahr|annee|année|ano|año|anno|isoyear|epiyear|mmwryear",
    "month": "month|mo|mon|mm|monat|mois|mes|mese",
    "day": "day|dy|da|dd|dayofmonth|tag|jour|dia|día|giorno",
    "day of year": "doy|dayofyear|yday|jday|julianday",
    "week": "(iso|epi|mmwr)?(week|wk)(no|num|number|ofyear)?|kw|woche|semaine|semana",
    "quarter": "quarter|qtr",
    "hour": "hour|hr|hh|stunde|heure|hora",
    "minute": "minute|min|mn|mi",
    "second": "second|sec|ss",
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_RANGES = {
    "year": (100, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "day of year": (1, 366),
    "week": (1, 53),
    "quarter": (1, 4),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 60),
}


def part_of(name: Hashable) -> str | None:
    """The part of a date, such as "month", that a column's name denotes, or None."""
    plain = re.sub(r"[\W_]", "", str(name).casefold())
    return next((part for part, names in _SPELLINGS.items() if re.fullmatch(names, plain)), None)


def date_parts(names: Sequence[Hashable]) -> dict[str, Hashable]:
    """The columns that together give a date, as {part: name}, or {} if they give none."""
    named = {part_of(name): name for name in reversed(names)}
    ways = (("month", "day"), ("day of year",), ("day",), ("month",), ("week",), ("quarter",))
    way = next((way for way in ways if set(way) <= set(named)), None)
    if "year" not in named or way is None:
        return {}
    parts = {part: named[part] for part in ("year", *way)}
    if way == ("day",):  # without a month, it counts through the year
        parts["day of year"] = parts.pop("day")
    return parts | (clock_parts(names) if way[-1].startswith("day") else {})


def clock_parts(names: Sequence[Hashable]) -> dict[str, Hashable]:
    """The columns that give a time of day, as {part: name}: the hour, then minute and second."""
    named, parts = {part_of(name): name for name in reversed(names)}, {}
    for part in _SECONDS:
        if part not in named:
            break
        parts[part] = named[part]
    return parts


def join_parts(columns: Mapping[str, pd.Series]) -> pd.DatetimeIndex:
    """Dates from `columns`, which maps parts such as "year" and "month" to their values."""
    counts = {part: _counts(x, part) for part, x in columns.items() if part not in _SECONDS}
    month = counts.get("month", 3 * counts.get("quarter", 1) - 2)
    first = (12 * (counts["year"] - 1970) + month - 1).astype("M8[M]")
    days = first.astype("M8[D]") + (counts.get("day", counts.get("day of year", 1)) - 1)
    within = "M8[M]" if "day" in counts else "M8[Y]"
    if (beyond := days.astype(within) != first.astype(within)).any():
        row = ", ".join(f"{x.name} {x.iloc[np.argmax(beyond)]}" for x in columns.values())
        raise ValueError(
            f"There is no date with {row}. Drop such rows if they only pad the months; for a "
            "model's calendar, pass cftime dates."
        )
    if "week" in counts:
        days = week_starts(counts["year"], counts["week"], columns["week"].name)
    return pd.DatetimeIndex(days.astype("M8[us]") + time_of_day_from(columns))


def time_of_day_from(columns: Mapping[str, pd.Series]) -> np.ndarray:
    """The time since midnight, from columns of parts. An hour may be written 6, 06:30 or 630."""
    seconds = np.zeros(1)
    for part in set(_SECONDS) & set(columns):
        column = columns[part]
        if part == "hour" and holds_clock_times(column):
            return _clock_times(column)
        numbers = as_numbers(column, column.name)
        if part == "hour" and numbers.max() >= 100 and (numbers % 100 < 60).all():
            numbers = numbers // 100 + numbers % 100 / 60
        seconds = seconds + _SECONDS[part] * _within(numbers, column, part)
    return np.round(1e6 * seconds).astype("m8[us]")


def holds_clock_times(column: pd.Series) -> bool:
    """Whether a column has times of day, as text, as `datetime.time` or as durations."""
    first = next(iter(column.dropna()), None)
    typed = isinstance(first, (datetime.time, datetime.timedelta))
    return typed or bool(re.match(r"\s*\d\d?:\d\d", str(first)))


def _clock_times(column: pd.Series) -> np.ndarray:
    """The time since midnight, from durations or from text such as "6:30 PM"."""
    if column.dtype.kind == "m":
        return column.to_numpy("m8[us]")
    index, unique = pd.factorize(column, use_na_sentinel=False)
    text = pd.Series(list(map(str, unique)), dtype=object).str.upper()
    parts = text.str.extract(
        r"^\s*(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?\s*(?P<half>[AP]M)?\s*$"
    )
    if (unread := parts["hour"].isna().to_numpy()).any():
        raise ValueError(
            f"{column.name!r} has the entry {unique[np.argmax(unread)]!r}, which is no plain time "
            "of day. Correct it, or join the date and the time as text in one column."
        )
    return since_midnight(parts)[index]


def month_number(label: object) -> int | None:
    """The number 1 to 12 of a month's full or abbreviated English name, or None."""
    text = str(label).strip(" .").upper()
    matches = (
        n for n, name in enumerate(MONTH_NAMES, 1) if len(text) > 2 and name.startswith(text)
    )
    return next(matches, None)


def _counts(column: pd.Series, part: str) -> Counts:
    """A column of one date `part` as whole numbers. Months may be given by name."""
    if part == "month" and not pd.api.types.is_numeric_dtype(column):
        column = column.map({x: month_number(x) or x for x in column.unique()})
    numbers = as_numbers(column, column.name)
    return _within(np.where(numbers % 1 == 0, numbers, np.nan), column, part).astype(int)


def _within(numbers: np.ndarray, column: pd.Series, part: str) -> np.ndarray:
    """Return `numbers`, after checking that they lie in the range of the date `part`."""
    low, high = _RANGES[part]
    if not (valid := (numbers >= low) & (numbers <= high)).all():
        raise ValueError(
            f"{column.name!r} has the entry {column.tolist()[np.argmin(valid)]!r}, where a {part} "
            f"runs from {low} to {high}. Correct it, or name the date's own columns, as in "
            'time=["year", "month", "day"].'
        )
    return numbers


def counted_in(name: object) -> str | None:
    """The period ("week", "quarter", ...) that a column's name says 202101 counts, or None."""
    plain = [re.sub("^(year|yr)|s$", "", word) for word in words(name)]
    named = {part_of(word) for word in plain} | set(plain)
    return next((part for part in ("week", "quarter", "dekad", "pentad") if part in named), None)


def week_starts(year: Counts, week: Counts, name: object) -> np.ndarray:
    """The first day of each numbered week.

    Weeks are ISO weeks, which start on Monday. They are MMWR (epidemiological) weeks, which start
    on Sunday, if the column's `name` says so or if a week 53 exists only in that calendar.
    """

    def first(year: Counts, weekday: int) -> np.ndarray:
        fourth = (year - 1970).astype("M8[Y]").astype("M8[D]") + 3  # week 1 holds 4 January
        return fourth - (fourth.astype(int) + 3 - weekday) % 7

    monday, sunday = 0, 6
    for weekday in (sunday, monday) if re.search("epi|mmwr", str(name), re.I) else (monday, sunday):
        days = first(year, weekday) + 7 * (week - 1)
        if (valid := (week > 0) & (days < first(year + 1, weekday))).all():
            return days
    row = np.argmin(valid)  # pyright: ignore[reportPossiblyUnboundVariable]
    raise ValueError(
        f"{name!r} has week {week[row]} of {year[row]}, so these are neither ISO nor MMWR weeks. "
        "Replace them with the date on which each week begins."
    )
