"""Time labels as positions on a regular axis, and back."""

import dataclasses
import datetime
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

_DAY = 86_400.0
_YEAR = 365.2425 * _DAY
# A label may miss its slot by this share of a step, as decoded or rounded times do.
_SLACK = 0.02


def as_times(labels: Any, name: object) -> pd.Index:
    """Labels as an index of dates, periods, durations or numbers. Text is parsed."""
    labels = labels.to_index() if isinstance(labels, xr.DataArray) else labels
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind == "M":
        index = pd.Index(index.tolist())
    if index.hasnans:
        raise ValueError(f"The time {name!r} has empty entries. Drop those rows or date them.")
    if isinstance(index, (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex, xr.CFTimeIndex)):
        return index
    codes, unique = pd.factorize(index)
    items = list(unique)
    if items and hasattr(items[0], "calendar"):
        return xr.CFTimeIndex(items)[codes]  # pyright: ignore[reportReturnType]
    if items and isinstance(items[0], datetime.date):
        zones = {getattr(item, "tzinfo", None) for item in items}
        return pd.DatetimeIndex(pd.to_datetime(items, utc=len(zones) > 1))[codes]
    plain = pd.Index(items)
    plain = _parse(plain, name) if pd.api.types.is_string_dtype(plain) else plain
    return _unpack_dates(plain)[codes]


def _unpack_dates(numbers: pd.Index) -> pd.Index:
    """Read numbers such as 200109, 20010930 or 2001093018 as dates, if every one is a date."""
    if (
        not len(numbers)
        or not pd.api.types.is_numeric_dtype(numbers)
        or np.any(np.asarray(numbers) % 1)
    ):
        return numbers
    digits = numbers.astype(int).astype(str)
    for length, layout in ((6, "%Y%m"), (8, "%Y%m%d"), (10, "%Y%m%d%H")):
        if digits.str.fullmatch(rf"(1[7-9]|2[0-2])\d{{{length - 2}}}").all():
            dates = pd.to_datetime(digits, format=layout, errors="coerce")
            return numbers if dates.hasnans else dates
    return numbers


def _parse(text: pd.Index, name: object) -> pd.Index:
    text = text.str.strip()
    if text.str.fullmatch(r"[-+]?\d+(\.\d+)?").all():
        return pd.Index(pd.to_numeric(text))
    zoned = bool(text.str.contains(r":\d\d(?:\.\d+)?\s?(?:Z|[-+]\d\d:?\d\d)$").any())
    parts = text.str.extract(r"^(\d{1,2})[-/.](\d{1,2})[-/.]\d{2,4}\b").dropna().astype(int)
    day_first, month_first = (bool((parts[column] > 12).any()) for column in (0, 1))
    if len(parts) and day_first == month_first and (parts[0] != parts[1]).any():
        example = text[parts.index[parts[0] != parts[1]][0]]
        raise ValueError(
            f"In {name!r}, dates like {example!r} could have the day or the month first. Convert "
            "the column with `pandas.to_datetime(..., format=...)`."
        )
    dates = pd.to_datetime(text, format="mixed", dayfirst=day_first, utc=zoned, errors="coerce")
    if dates.hasnans:
        raise ValueError(
            f"The time {name!r} has the entry {text[dates.isna()][0]!r}, which is not a date. "
            "Correct it, or convert the column with `pandas.to_datetime`."
        )
    return dates


def _is_dated(index: pd.Index) -> bool:
    return isinstance(index, (pd.DatetimeIndex, xr.CFTimeIndex))


def _field(index: pd.Index, name: str) -> np.ndarray:
    return np.asarray(getattr(index, name))


def _is_monthly(times: pd.Index) -> bool:
    """Whether sorted dates fall in distinct months, all at the start, the middle or the end."""
    day, months = _field(times, "day"), 12 * _field(times, "year") + _field(times, "month")
    at_end = day == _field(times, "days_in_month")
    aligned = np.ptp(day) == 0 or at_end.all() or ((day >= 14) & (day <= 17)).all()
    return bool(aligned and (np.diff(months) > 0).all())


@dataclasses.dataclass(frozen=True)
class Clock:
    """A regular time axis: position k is `step` × k `unit`s after the label `origin`."""

    origin: pd.Index  # of one label, so that it keeps the labels' type
    unit: Literal["month", "wall second", "second", "period", "number"]
    step: float
    month_end: bool = False

    @classmethod
    def infer(cls, times: pd.Index, name: object) -> "Clock":
        """The axis that `times` lie on, with the smallest spacing among them as its step."""
        times = times.unique().sort_values()
        if len(times) < 2:
            raise ValueError(f"The time {name!r} has {len(times)} value. Supply a longer series.")
        unit, month_end = "number", False
        if _is_dated(times) and _is_monthly(times):
            unit = "month"
            month_end = bool((_field(times, "day") == _field(times, "days_in_month")).all())
        elif _is_dated(times):
            # Daily data keep their time of day across a clock change; hourly data do not.
            steady = np.ptp(60 * _field(times, "hour") + _field(times, "minute")) == 0
            unit = "wall second" if steady else "second"
        elif isinstance(times, (pd.PeriodIndex, pd.TimedeltaIndex)):
            unit = "period" if isinstance(times, pd.PeriodIndex) else "second"
        elapsed = cls(times[:1], unit, 1.0)._elapsed(times)
        spacing = np.diff(elapsed)
        single = spacing < (1 + 2 * _SLACK) * spacing.min()
        typical = np.median(spacing[single])
        if single.mean() < 0.25:
            closest = int(np.argmin(spacing))
            raise _irregular(name, f"{times[closest]} and {times[closest + 1]} are unusually close")
        # Over the whole span, rounding in the labels averages out of the step.
        step = elapsed[-1] / np.round(spacing / typical).sum()
        exact = np.allclose(spacing / typical, np.round(spacing / typical), rtol=0, atol=1e-9)
        return cls(times[:1], unit, float(typical if exact else step), month_end)

    @classmethod
    def spanning(cls, times: pd.Index, name: object) -> "Clock":
        """The axis whose one step runs from the first of `times` to the last."""
        times = times.unique().sort_values()
        if len(times) < 2:
            raise ValueError(f"The time {name!r} has {len(times)} value. Supply a longer series.")
        unit = (
            "number"
            if pd.api.types.is_numeric_dtype(times)
            else "period"
            if isinstance(times, pd.PeriodIndex)
            else "second"
        )
        return cls(times[:1], unit, float(cls(times[:1], unit, 1.0)._elapsed(times[-1:])[0]))

    def steps(self, times: pd.Index, name: object) -> Float[np.ndarray, " time"]:
        """The steps from the origin to each label."""
        try:
            return self._elapsed(times) / self.step
        except (TypeError, AttributeError, ValueError) as error:
            raise ValueError(
                f"The time {name!r} has labels like {times[0]!r}, where the model has "
                f"{self.origin[0]!r}. Convert them to the same type."
            ) from error

    def positions(self, times: pd.Index, name: object) -> Int[np.ndarray, " time"]:
        """The position of each label, which must lie on the axis."""
        steps = self.steps(times, name)
        off = np.abs(steps - np.round(steps)) > _SLACK
        if off.any():
            raise _irregular(name, f"{times[off][0]} falls between two steps")
        return np.round(steps).astype(int)

    def labels(self, positions: np.ndarray) -> pd.Index:
        """The label of each position."""
        origin: Any = self.origin[0]
        amounts = positions * self.step
        if self.unit == "month":
            items = [self._months_on(origin, round(amount)) for amount in amounts]
        elif self.unit == "period":
            items = [origin + round(amount) for amount in amounts]
        elif self.unit == "number":
            whole = pd.api.types.is_integer_dtype(self.origin)
            return pd.Index(origin + (np.round(amounts).astype(int) if whole else amounts))
        elif self.unit == "wall second" and isinstance(origin, pd.Timestamp):
            items = [origin + pd.DateOffset(days=round(amount / _DAY)) for amount in amounts]
        else:
            items = [origin + datetime.timedelta(seconds=amount) for amount in amounts]
        return type(self.origin)(items)

    @property
    def seasons(self) -> tuple[float, ...]:
        """The lengths in steps of the day, the week and the year, where steps resolve them."""
        origin: Any = self.origin[0]
        if self.unit == "month":
            lengths = [12 / self.step]
        elif self.unit == "period":
            span = (origin + 48).start_time - origin.start_time
            seconds = span.total_seconds() / 48 * self.step
            lengths = [_DAY / seconds, 7 * _DAY / seconds, _YEAR / seconds]
            lengths = [round(x) if seconds > 27 * _DAY else x for x in lengths]
        elif _is_dated(self.origin):
            days = {"360_day": 360, "noleap": 365, "all_leap": 366}.get(
                getattr(origin, "calendar", "")
            )
            lengths = [x / self.step for x in (_DAY, 7 * _DAY, days * _DAY if days else _YEAR)]
        else:
            lengths = []
        return tuple(float(length) for length in lengths if length >= 2)

    def _elapsed(self, times: pd.Index) -> Float[np.ndarray, " time"]:
        """The `unit`s from the origin to each label."""
        origin: Any = self.origin[0]
        labels: Any = times
        if self.unit == "month":
            return (
                12.0 * (_field(times, "year") - origin.year) + _field(times, "month") - origin.month
            )
        if self.unit == "period":
            return np.array([(label - origin).n for label in labels], float)
        if self.unit == "number":
            if not pd.api.types.is_numeric_dtype(times):
                raise TypeError("The labels are not numbers.")
            return times.to_numpy(float) - float(origin)
        if self.unit == "wall second" and getattr(origin, "tzinfo", None):
            labels, origin = (
                labels.tz_convert(origin.tz).tz_localize(None),
                origin.tz_localize(None),
            )
        return np.asarray((labels - origin) / pd.Timedelta(seconds=1), float)

    def _months_on(self, origin: Any, months: int) -> Any:
        year, month = divmod(12 * origin.year + origin.month - 1 + months, 12)
        first = origin.replace(year=year, month=month + 1, day=1)
        last = first.days_in_month if isinstance(first, pd.Timestamp) else first.daysinmonth
        return first.replace(day=last if self.month_end else min(origin.day, last))


def _irregular(name: object, example: str) -> ValueError:
    return ValueError(
        f"The times in {name!r} are not equally spaced: {example}. Round or resample them to a "
        'regular step, of which some may have no data, or use method="functional" for any times.'
    )
