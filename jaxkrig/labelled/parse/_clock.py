"""The regular time axis of a model: from time labels to integer positions, and back."""

# pyright: reportAttributeAccessIssue=false
import dataclasses
import datetime
import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from ._calendar import (
    date_of_part,
    in_zone,
    is_dated,
    monthly_stamp,
    months,
    months_on,
    parts,
    period_starts,
    restarting_days,
    time_of_day,
    wall_clock,
    wide,
)
from ._date_text import common_step
from ._dates import as_times
from ._numbers import decimal_places

_DAY = 86_400.0
_YEAR = 365.2425 * _DAY
# A label may miss its slot by this share of a step, as decoded or rounded times do.
_SLACK = 0.02
# At least this share of the spacings must equal the smallest, or that comes from a stray label.
_SINGLE_STEPS = 0.25

Unit = Literal["part", "month", "wall second", "second", "period", "number"]


@dataclasses.dataclass(frozen=True)
class Clock:
    """A regular time axis, on which position k lies k × `step` units after the label `origin`.

    The `unit` is one of: "second" of elapsed time; "wall second" of local clock time, which ignores
    clock changes; calendar "month"; "part" of a month or year, such as a dekad; pandas "period"; or
    plain "number".
    """

    origin: pd.Index  # of one label, so that it keeps the labels' type
    unit: Unit
    step: float
    slack: float = _SLACK  # the share of a step by which a label may miss its position
    day: int = 1  # for months: the day of the month that labels it
    weekdays: bool = False  # for months: whether that day is moved off weekends
    within: str = "month"  # for parts: whether they divide a "month" or a "year"
    days: tuple[int, ...] = ()  # for parts: the days of that month or year on which they fall

    @classmethod
    def infer(cls, times: pd.Index, name: object) -> "Clock":
        """The axis that `times` lie on, with the smallest spacing among them as its step."""
        times = _distinct(times, name)
        stamp = monthly_stamp(times) if is_dated(times) else None
        if stamp is None and is_dated(times) and (restart := restarting_days(times)):
            return cls(times[:1], "part", 1.0, within=restart[0], days=restart[1])
        if stamp is not None:
            clock = cls(times[:1], "month", 1.0, _SLACK, *stamp)
        else:
            clock = cls(times[:1], "wall second" if _by_wall_clock(times) else _unit(times), 1.0)
        elapsed = clock._elapsed(times)
        spacing = np.diff(elapsed)
        rounding = _rounding(times.to_numpy(float)) if clock.unit == "number" else 0.0
        single = spacing < (1 + 2 * _SLACK) * spacing.min() + rounding
        if single.mean() < _SINGLE_STEPS:
            closest = int(np.argmin(spacing))
            raise _irregular(name, f"{times[closest]} and {times[closest + 1]} are unusually close")
        typical = np.median(spacing[single])
        if np.allclose(spacing / typical, np.round(spacing / typical), rtol=0, atol=1e-9):
            return dataclasses.replace(clock, step=float(typical))
        # Over the whole span, rounding in the labels averages out of the step.
        count = np.round(spacing / spacing[single].mean()).sum()
        step = elapsed[-1] / count
        if step < 1 and abs(count / round(1 / step) - elapsed[-1]) <= rounding:
            step = 1 / round(1 / step)  # such as the months of decimal years
        return dataclasses.replace(clock, step=float(step), slack=_SLACK + float(rounding / step))

    @classmethod
    def spanning(cls, times: pd.Index, name: object) -> "Clock":
        """The axis whose one step runs from the first of `times` to the last."""
        times = _distinct(times, name)
        clock = cls(times[:1], _unit(times), 1.0)
        return dataclasses.replace(clock, step=float(clock._elapsed(times[-1:])[0]))

    def read(self, labels: Iterable[object], name: object) -> pd.Index:
        """Parse the time labels of new data, and convert them to this axis's type and time zone.

        Labels that cannot be converted without guessing are left as they are, for `steps` to
        refuse.
        """
        times = as_times(labels, name, packed=self.unit != "number")
        origin = self.origin
        if isinstance(times, pd.PeriodIndex) and self.unit == "month":
            times = period_starts(times)
        if not isinstance(times, pd.DatetimeIndex):
            return times
        if self.unit == "period":
            return wall_clock(times).to_period(origin.freq)
        if not isinstance(origin, pd.DatetimeIndex):
            return times
        converted = times.tz_convert(origin.tz) if times.tz and origin.tz else times
        if self.unit == "second" or (converted.tz == origin.tz and self._keeps_hours(converted)):
            return converted
        # Local days and months are the same ones in any zone.
        if self._keeps_hours(times) or times.tz is None:
            return in_zone(wall_clock(times), origin.tz)
        return converted

    def select(self, times: Any, known: pd.Index) -> pd.Index:
        """The labels that the argument `times=` asks for: one, several, or a slice of `known`."""
        if isinstance(times, slice):
            start, stop = (self._bound(end, known) for end in (times.start, times.stop))
            labels = known[known.slice_indexer(start, stop, times.step)]
        elif isinstance(times, xr.DataArray):
            labels = times if times.ndim else times.expand_dims("time")
        else:
            labels = times if np.ndim(times) else [np.asarray(times)[()]]
        if len(labels) == 0:
            raise ValueError(
                f"`times` selects nothing. The data run from {known[0]} to {known[-1]}."
            )
        origin = self.origin
        if self.unit != "number" and isinstance(labels, (list, tuple)):  # "2020" is then a date
            labels = [
                f"{x}-01-01" if isinstance(x, str) and re.fullmatch(r"\d{4}", x) else x
                for x in labels
            ]
        if isinstance(origin, xr.CFTimeIndex):  # pandas cannot parse a model's 30 February
            labels = [_in_calendar(label, str(origin.calendar)) for label in np.asarray(labels)]
        labels = self.read(labels, "times")
        unzoned = isinstance(labels, pd.DatetimeIndex) and labels.tz is None
        return in_zone(labels, getattr(origin, "tz", None)) if unzoned else labels

    def steps(self, times: pd.Index, name: object) -> Float[np.ndarray, " time"]:
        """The time from the origin to each label, in steps, which need not be whole."""
        try:
            return self._elapsed(times) / self.step
        except (TypeError, AttributeError, ValueError) as error:
            raise ValueError(
                f"The time {name!r} has labels like {times[0]!r}, where the model has "
                f"{self.origin[0]!r}. Convert them to the same type and time zone."
            ) from error

    def positions(self, times: pd.Index, name: object) -> Int[np.ndarray, " time"]:
        """The position of each label, which must lie on the axis."""
        steps = self.steps(times, name)
        off = np.abs(steps - np.round(steps)) > self.slack
        if off.any():
            raise _irregular(name, f"{times[off][0]} falls between two steps")
        return np.round(steps).astype(int)

    def labels(self, positions: np.ndarray) -> pd.Index:
        """The label of each position."""
        index = wide(self.origin)
        amounts = positions * self.step
        whole = np.round(amounts).astype(int)
        if self.unit == "number":
            return pd.Index(index.item() + (whole if index.dtype.kind in "iu" else amounts))
        if self.unit == "period":
            return pd.PeriodIndex.from_ordinals(index.asi8[0] + whole, freq=index.freq)
        if self.unit == "second":
            return self._like([index[0] + datetime.timedelta(seconds=x) for x in amounts])
        origin = wall_clock(index)[0]
        if self.unit == "part":
            first = int(parts(index, self.within, self.days)[0])
            items = [date_of_part(origin, first + int(x), self.within, self.days) for x in whole]
        elif self.unit == "month":
            items = [months_on(origin, int(x), self.day, self.weekdays) for x in whole]
        else:
            items = [origin + datetime.timedelta(minutes=round(x / 60)) for x in amounts]
        return in_zone(self._like(items), getattr(index, "tz", None))

    def _like(self, items: Sequence[object]) -> pd.Index:
        """An index of dates with the origin's type, and its resolution if that can hold them."""
        if not isinstance(self.origin, pd.DatetimeIndex):
            return type(self.origin)(items)
        zone = getattr(items[0], "tz", None)
        labels = pd.DatetimeIndex(np.array([item.to_datetime64() for item in items]))
        if self.origin.unit == "ns" and (labels < pd.Timestamp.max.floor("D").as_unit("s")).all():
            labels = labels.as_unit("ns")
        return labels.tz_localize("UTC").tz_convert(zone) if zone else labels

    @property
    def seasons(self) -> tuple[float, ...]:
        """The lengths of the day, the week and the year in steps, if they are at least 2."""
        origin = self.origin[0]
        if self.unit == "part":
            lengths = [len(self.days) * (12 if self.within == "month" else 1)]
        elif self.unit == "month":
            lengths = [12 / self.step]
        elif self.unit == "period":
            first, last = period_starts(pd.PeriodIndex([origin, origin + 48]))
            seconds = (last - first).total_seconds() / (48 * origin.freq.n) * self.step
            lengths = [_DAY / seconds, 7 * _DAY / seconds, _YEAR / seconds]
            lengths = [round(x, 1) if seconds > 27 * _DAY else x for x in lengths]
        elif is_dated(self.origin):
            days = {"360_day": 360, "noleap": 365, "all_leap": 366}.get(
                getattr(origin, "calendar", "")
            )
            lengths = [x / self.step for x in (_DAY, 7 * _DAY, days * _DAY if days else _YEAR)]
        else:
            lengths = []
        return tuple(float(length) for length in lengths if length >= 2)

    def _bound(self, end: object, known: pd.Index) -> object:
        """One end of a slice. Text stays text once it is checked, so "2020-03" spans its month."""
        label = None if end is None else self.select(end, known)[0]
        return end if isinstance(end, str) else label

    def _keeps_hours(self, times: pd.Index) -> bool:
        """Whether all the local times of day in `times` are ones at which this axis has steps."""
        minutes = 1440 if self.unit in ("month", "part") else np.gcd(round(self.step / 60), 1440)
        return not ((time_of_day(times) - time_of_day(self.origin)) % minutes).any()

    def _elapsed(self, times: pd.Index) -> Float[np.ndarray, " time"]:
        """The time from the origin to each label, in this axis's `unit`."""
        origin = self.origin
        if self.unit == "number":
            if not pd.api.types.is_numeric_dtype(times):
                raise TypeError("The labels are not numbers.")
            return times.to_numpy(float) - float(origin[0])
        if self.unit == "period":
            if times.dtype != origin.dtype:
                raise TypeError("The labels are not such periods.")
            return (times.asi8 - origin.asi8).astype(float)
        if bool(getattr(times, "tz", None)) != bool(getattr(origin, "tz", None)):
            raise TypeError("Only one side has a time zone.")
        if self.unit == "month":
            return months(times) - months(origin)
        if self.unit == "part":
            return parts(times, self.within, self.days) - parts(origin, self.within, self.days)
        times, origin = wide(times), wide(origin)
        if self.unit == "wall second":
            times, origin = wall_clock(times), wall_clock(origin)
        return np.asarray((times - origin[0]) / np.timedelta64(1, "s"), float)


def read_times(labels: Iterable[object], name: object, clock: Clock | None) -> pd.Index:
    """Parse time labels, in the type and zone of a model's `clock` if one is given."""
    return as_times(labels, name) if clock is None else clock.read(labels, name)


def _distinct(times: pd.Index, name: object) -> pd.Index:
    """The sorted distinct times, of which there must be at least two."""
    times = times.unique().sort_values()
    if len(times) < 2:
        raise ValueError(f"The time {name!r} has {len(times)} value. Supply a longer series.")
    return times


def _unit(times: pd.Index) -> Unit:
    if isinstance(times, pd.PeriodIndex):
        return "period"
    return "number" if pd.api.types.is_numeric_dtype(times) else "second"


def _by_wall_clock(times: pd.Index) -> bool:
    """Whether sorted dates are regular in local time (daily at 9:00) and not in elapsed time."""
    if not isinstance(times, pd.DatetimeIndex):
        return False
    daily = np.ptp(time_of_day(times)) == 0 and times.normalize().is_unique
    return bool(daily or common_step(wall_clock(times)) > common_step(times))


def _rounding(numbers: Float[np.ndarray, " time"]) -> float:
    """The precision to which numeric times were rounded, or 0 if it is not far below a step."""
    decimals = decimal_places(numbers, 4)
    return 10.0**-decimals if decimals and np.diff(numbers).min() > 7 * 10.0**-decimals else 0.0


def _in_calendar(label: object, calendar: str) -> object:
    """A label as a cftime date in a climate model's `calendar`."""
    if hasattr(label, "calendar"):
        return label
    text = label if isinstance(label, str) else f"{as_times([label], 'times')[0]:%Y-%m-%d %X}"
    return xr.date_range(text, periods=1, calendar=calendar, use_cftime=True)[0]


def _irregular(name: object, example: str) -> ValueError:
    return ValueError(
        f"The times in {name!r} are not equally spaced: {example}. Correct a stray one, round "
        "them to their step with `.dt.round`, or use "
        'method="functional" for any times. A step may have no data.'
    )
