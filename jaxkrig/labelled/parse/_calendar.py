"""Calendar arithmetic for time steps of unequal length, such as months, dekads and local days."""

# pyright: reportAttributeAccessIssue=false
import datetime

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

MONTH_NAMES = (
    *("JANUARY", "FEBRUARY", "MARCH", "APRIL", "MAY", "JUNE", "JULY", "AUGUST", "SEPTEMBER"),
    *("OCTOBER", "NOVEMBER", "DECEMBER"),
)
LAST_DAY = 31  # stands for the last day of any month
_UNEVEN_DAYS = 4  # the most by which the parts of a month may differ in length
_MID_MONTH = range(14, 18)  # the days with which monthly means are dated mid-month
_LONG_WEEKEND = 3  # days by which a holiday can move a month's first or last business day


def is_dated(index: pd.Index) -> bool:
    """Whether the labels are dates, of any calendar."""
    return isinstance(index, (pd.DatetimeIndex, xr.CFTimeIndex))


def _field(index: pd.Index, name: str) -> np.ndarray:
    """A calendar attribute of each date, such as its "month", as an array."""
    return np.asarray(getattr(index, name))


def months(times: pd.Index) -> Float[np.ndarray, " time"]:
    """Each date as a count of months: 12 × year + month."""
    return 12.0 * _field(times, "year") + _field(times, "month")


def time_of_day(times: pd.Index) -> np.ndarray:
    """Each date's minutes since local midnight."""
    return 60 * _field(times, "hour") + _field(times, "minute")


def monthly_stamp(times: pd.Index) -> tuple[int, bool] | None:
    """The rule by which sorted monthly data are dated, or None if they are not monthly.

    The rule is a day of the month, and whether that day is moved off weekends.
    """
    if (np.diff(months(times)) <= 0).any():
        return None
    day, last = _field(times, "day"), _field(times, "days_in_month")
    if (day == last).all():
        return LAST_DAY, False
    if (day == np.minimum(day.max(), last)).all():
        return int(day.max()), False
    if np.isin(day, _MID_MONTH).all():
        return int(day[0]), False
    # A few steps of 28 or 30 days also stay near one end of the month.
    if isinstance(times, pd.DatetimeIndex) and len((times[1:] - times[:-1]).unique()) > 1:
        weekdays = bool((_field(times, "day_of_week") < 5).all())
        if (last - day <= _LONG_WEEKEND).all():
            return LAST_DAY, weekdays
        if (day <= 1 + _LONG_WEEKEND).all():
            return 1, weekdays
    return None


def _days(times: pd.Index, within: str) -> np.ndarray:
    """Each date's day of the "year" or of the "month". A month's last day is `LAST_DAY`."""
    if within == "year":
        return _field(times, "day_of_year" if hasattr(times, "day_of_year") else "dayofyear")
    day = _field(times, "day")
    return np.where(day == _field(times, "days_in_month"), LAST_DAY, day)


def restarting_days(times: pd.Index) -> tuple[str, tuple[int, ...]] | None:
    """The schedule of sorted dates whose steps restart each month or year, or else None.

    The schedule is "month" or "year", and the days of it on which the steps fall. Examples are
    dekads, half months, and satellite composites of 5, 8 or 16 days.
    """
    gaps = np.asarray((wall_clock(times)[1:] - wall_clock(times)[:-1]).days)
    if np.ptp(time_of_day(times)) or gaps.min() < 1 or not (gaps % gaps.min()).any():
        return None
    days = np.unique(_days(times, "month"))
    lengths = np.diff(days, append=days[0] + 30)
    if 2 <= len(days) <= min(6, len(times) - 1) and np.ptp(lengths) <= _UNEVEN_DAYS:
        return "month", tuple(days.tolist())
    step, seen = int(np.argmax(np.bincount(gaps))), _days(times, "year")
    if not 2 < step < 28 or np.ptp(seen % step):
        return None
    days = np.arange((seen[0] - 1) % step + 1, 366, step)
    # A few days left over at the year's end count as a step only if the data have that date.
    return "year", tuple(days[(days <= 366 - step / 2) | np.isin(days, seen)].tolist())


def parts(times: pd.Index, within: str, days: tuple[int, ...]) -> Float[np.ndarray, " time"]:
    """Each date as a count of steps since the year 0, on a schedule from `restarting_days`.

    A date that is not on the schedule gets a count halfway between two steps.
    """
    cycle, day = months(times) if within == "month" else _field(times, "year"), _days(times, within)
    return len(days) * cycle + np.searchsorted(days, day) - 0.5 * ~np.isin(day, days)


def date_of_part(origin: pd.Timestamp, part: int, within: str, days: tuple[int, ...]) -> object:
    """The date of step number `part`, at the time of day of `origin`: the inverse of `parts`."""
    whole, index = divmod(part, len(days))
    if within == "month":
        return months_on(origin, whole - 12 * origin.year - origin.month, days[index], False)
    return origin.replace(year=whole, month=1, day=1) + datetime.timedelta(days[index] - 1)


def period_starts(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    """The first instant of each period, in microseconds so that any century fits."""
    return pd.DatetimeIndex(periods.asfreq("us", "start").asi8.astype("M8[us]"))


def wide(times: pd.Index) -> pd.Index:
    """Dates in microseconds where that loses nothing, since nanoseconds overflow after 2262."""
    fine = isinstance(times, pd.DatetimeIndex) and times.unit == "ns"
    return times.as_unit("us") if fine and not times.nanosecond.any() else times


def months_on(origin: pd.Timestamp, count: int, day: int, weekdays: bool) -> pd.Timestamp:
    """The `day` of the month that is `count` months after `origin`.

    With `weekdays`, a Saturday or Sunday is moved to the nearest weekday within that month.
    """
    year, month = divmod(12 * origin.year + origin.month - 1 + count, 12)
    first = origin.replace(year=year, month=month + 1, day=1)
    last = first.days_in_month if isinstance(first, pd.Timestamp) else first.daysinmonth
    date = first.replace(day=min(day, last))
    while weekdays and date.day_of_week >= 5:
        date = date.replace(day=date.day + (-1 if day == LAST_DAY else 1))
    return date


def wall_clock(times: pd.Index) -> pd.Index:
    """The local clock times, without any time zone."""
    return times.tz_localize(None) if getattr(times, "tz", None) else times


def in_zone(wall: pd.Index, zone: datetime.tzinfo | None) -> pd.Index:
    """Local clock times with the time `zone` attached.

    An hour that a clock change repeats is taken as its first pass. One that it skips moves forward.
    """
    if zone is None:
        return wall
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
