"""Parsing of time labels of any form into dates, periods, durations or plain numbers."""

import datetime
import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from ...core import warn
from ._date_parts import counted_in, week_starts
from ._date_text import dates_in_layout, parse_dates
from ._ids import decoded
from ._numbers import as_numbers, decimal_places

_TYPED = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex, xr.CFTimeIndex)
_PACKED = {
    6: "YYYYMM",
    7: "YYYYDDD",
    8: "YYYYMMDD",
    10: "YYYYMMDDHH",
    12: "YYYYMMDDHHMM",
    14: "YYYYMMDDHHMMSS",
}
_COUNTED = re.compile(r"([12]\d{3})([-/_ ]?W?)(\d\d?)(?:(?<=W\d\d)-?([1-7]))?", re.I)
_PACKED_YEARS = (1700, 2301)  # beyond them, such digits are likelier a count than a date
_SERIAL_DAYS = (15_000, 60_000)  # a spreadsheet's numbers for 1941 to 2064
_CALENDAR_SHARE = 0.6  # months, days, weeks and hours all stay below this share of 100


def as_times(labels: Iterable[object], name: object, *, packed: bool = True) -> pd.Index:
    """Parse labels into a typed index. With `packed`, numbers such as 20010930 become dates."""
    labels = labels.to_index() if isinstance(labels, xr.DataArray) else labels
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if index.hasnans:
        raise ValueError(
            f"The time {name!r} has empty entries. Drop those rows if they are totals, units or "
            "notes. If a date stands only in its first row, fill the rest with `.ffill()`."
        )
    if isinstance(index, _TYPED):
        return index
    codes, unique = pd.factorize(index)
    items = list(map(decoded, unique))
    times = _counted(items, name) if packed else None
    if times is not None:
        return times[codes]
    times = _typed(items, name)
    if packed and len(times) and pd.api.types.is_numeric_dtype(times):
        times = _unpack(times, name)
        _warn_of_serials(times, name)
    return times[codes]


def _counted(items: list[Hashable], name: object) -> pd.Index | None:
    """Dates from a year and a numbered week, quarter, dekad or pentad, or None for other labels.

    Examples are "2021-W05", and 202105 in a column whose `name` says what the 05 counts.
    """
    part = counted_in(name)
    if not items or not (part or "W" in str(items[0]).upper()):
        return None
    found = [_COUNTED.fullmatch(str(item).strip().removesuffix(".0")) for item in items]
    if not all(found):
        return None
    year, mark, count, day = zip(*(match.groups("1") for match in found if match), strict=True)
    (year, count, day), marks = np.array([year, count, day], int), "".join(mark).upper()
    if "W" not in marks and (part is None or year.min() < _PACKED_YEARS[0]):
        return None
    if not marks and np.ptp(year) == 0:  # within one year, the numbers are a regular axis
        return pd.Index(
            items if isinstance(items[0], (int, float)) else [int(str(x)) for x in items]
        )
    if "W" in marks or part == "week":
        days = week_starts(year, count, name) + (day - 1)
    elif part == "quarter" and count.max() <= 4:
        days = (12 * (year - 1970) + 3 * (count - 1)).astype("M8[M]")
    elif part == "dekad" and count.max() <= 36:
        month, third = np.divmod(count - 1, 3)
        days = (12 * (year - 1970) + month).astype("M8[M]").astype("M8[D]") + 10 * third
    elif part == "pentad":
        days = (year - 1970).astype("M8[Y]").astype("M8[D]") + 5 * (count - 1)
    else:
        return None
    return pd.DatetimeIndex(days.astype("M8[us]"))


def _typed(items: list[Hashable], name: object) -> pd.Index:
    """An index of the type that all `items` share: dates, numbers or durations. Text is parsed."""
    if items and all(hasattr(item, "calendar") for item in items):
        return xr.CFTimeIndex(items)
    dated = all(isinstance(item, datetime.date) for item in items)
    if dated and len({str(getattr(item, "tzinfo", None)) for item in items}) == 1:
        zoned = getattr(items[0], "tzinfo", None) is not None
        return pd.to_datetime(items) if zoned else pd.DatetimeIndex(np.array(items, "M8[us]"))
    plain = pd.Index(items)
    if isinstance(plain, _TYPED) or pd.api.types.is_numeric_dtype(plain):
        return plain
    text = pd.Series([str(item).strip() for item in items], dtype=object)
    if text.str.fullmatch(r"[-+]?\d+").all():
        return pd.Index(pd.to_numeric(text))
    if text.str.fullmatch(r"[-+]?\d+([.,]\d+)?").all():
        return pd.Index(as_numbers(text, name))
    if text.str.fullmatch(r"-?\d+ days?( \+?\d\d:\d\d:[\d.]+)?").all():
        return pd.TimedeltaIndex(text)
    return parse_dates(text, name)


def _unpack(numbers: pd.Index, name: object) -> pd.Index:
    """Convert numbers such as 20010930 to dates, and return other numbers unchanged.

    Numbers that jump as packed dates do, but fit no known layout, are refused.
    """
    values = numbers.to_numpy(float)
    decimals = decimal_places(values, 2)
    if decimals is None:
        return numbers
    digits = np.round(values * 10**decimals).astype(np.int64)
    ordered = np.unique(digits)
    length = len(str(ordered[len(ordered) // 2]))
    # 200101, 200201, ..., 201201, 210101 are the months of 2020, and not a century of Januaries.
    if not decimals and length in _PACKED and not (length == 6 and _carries(ordered, 10_000)):
        dates = _packed_dates(digits, length)
        if not dates.hasnans:
            return dates
        if dates.isna().mean() < 0.5 and len(np.unique(np.diff(ordered))) > 1:
            raise ValueError(
                f"The time {name!r} looks like {_PACKED[length]}, but {digits[dates.isna()][0]} "
                "is no such date. Correct it, or convert the column with `pandas.to_datetime(..., "
                "format=...)` or, for another calendar, to cftime dates."
            )
    # Decimal years also jump, from one summer to the next, but not after steps of one last digit.
    counting = not decimals or (np.diff(ordered) == 1).sum() > len(ordered) / 3
    if counting and any(_carries(ordered, 10**power) for power in range(1, 5)):
        before, after = np.unique(numbers)[np.argmax(np.diff(ordered)) + np.arange(2)]
        raise ValueError(
            f"The time {name!r} jumps from {before} to {after}, as dates packed into numbers do. "
            'If they are weeks or quarters, call the column "week" or "quarter". Convert other '
            "dates with `pandas.to_datetime(..., format=...)` or, if the gaps are real, use "
            "`pandas.to_timedelta(..., unit=...)`."
        )
    return numbers


def _warn_of_serials(times: pd.Index, name: object) -> None:
    """Warn of dates that a spreadsheet left as its day numbers."""
    plain = "date" in str(name).casefold() and pd.api.types.is_numeric_dtype(times)
    if plain and all(_SERIAL_DAYS[0] < day < _SERIAL_DAYS[1] for day in times):
        warn(
            f"The time {name!r} holds numbers like {times[0]}, which carry no calendar or seasons. "
            'For a spreadsheet\'s, use `pandas.to_datetime(..., unit="D", origin="1899-12-30")`.'
        )


def _packed_dates(digits: Int[np.ndarray, " label"], length: int) -> pd.DatetimeIndex:
    """Dates from integers of `length` digits in the `_PACKED` layouts, or NaT where invalid."""
    day, clock = np.divmod(digits, 10 ** max(length - 8, 0))
    year = digits // 10 ** (length - 4)
    layout = {6: "%Y%m", 7: "%Y%j"}.get(length, "%Y%m%d")
    dates = pd.DatetimeIndex(dates_in_layout(pd.Series(day.astype(str), dtype=object), layout))
    clock = clock * 10 ** (14 - length)
    hour, minute, second = clock // 10_000, clock // 100 % 100, clock % 100
    valid = (
        (year >= _PACKED_YEARS[0])
        & (year < _PACKED_YEARS[1])
        & (dates.to_numpy("M8[Y]").astype(int) + 1970 == year)
    )
    valid &= (clock <= 240_000) & (minute < 60) & (second < 60)  # hours may run from 1 to 24
    return (dates + (3600 * hour + 60 * minute + second).astype("m8[s]")).where(valid)


def _carries(ordered: Int[np.ndarray, " label"], base: int) -> bool:
    """Whether sorted integers jump to each multiple of `base` from far below it.

    That is the mark of a packed date, as in the step from 202052 to 202101.
    """
    high, low = np.divmod(ordered, base)
    carry, spacing = np.diff(high) > 0, np.diff(ordered)
    # One gap in small numbers, such as years, may end at a round number by chance.
    enough = carry.sum() >= (1 if ordered[0] >= 10_000 else 3)
    if not enough or carry.mean() > 0.5 or low.max() >= _CALENDAR_SHARE * base:
        return False
    return bool(spacing[carry].min() > 2 * np.median(spacing[~carry]))
