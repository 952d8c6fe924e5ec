"""The plain forms in which pandas' and xarray's labels are saved."""

import datetime
import decimal
import re
import uuid
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ...core.storage import CODECS, Codec

_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def _zone(index: pd.DatetimeIndex) -> str | float | None:
    """A time zone's name or, if it has none, its offset in seconds."""
    zone = index.tz
    if zone is None:
        return None
    if path := getattr(zone, "_filename", None):
        return "dateutil/" + path.rpartition("zoneinfo/")[2]
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or next(iter(index)).utcoffset().total_seconds()


def _dates(values: np.ndarray, zone: str | float | None) -> pd.Index:
    index = pd.DatetimeIndex(values)
    if isinstance(zone, str) and re.search(r"^/|//|\.\.", zone):  # dateutil would open that path
        raise ValueError(f"{zone!r} is no time zone.")
    tz = datetime.timezone(datetime.timedelta(seconds=zone)) if isinstance(zone, float) else zone
    return index.tz_localize("UTC").tz_convert(tz) if tz else index


def _calendar_date(plain: Sequence) -> object:
    calendar, *fields = plain
    return type(xr.date_range("2000", periods=1, calendar=calendar, use_cftime=True)[0])(*fields)


def _attribute(x: object) -> object:
    """An attribute as it is if it is plain data, and else its text."""
    if isinstance(x, dict):
        return {str(key): _attribute(item) for key, item in x.items()}
    if isinstance(x, (list, tuple)):
        return (list if isinstance(x, list) else tuple)(map(_attribute, x))
    plain = x is None or type(x) in (bool, int, float, str, bytes)
    return x if plain or isinstance(x, (np.ndarray, np.generic)) else str(x)


def _plain_frame(frame: xr.DataArray) -> tuple[object, ...]:
    def labels(coord: xr.DataArray) -> np.ndarray | pd.Index:
        return coord.values if isinstance(coord.dtype, np.dtype) else coord.to_index()

    coords = {name: (c.dims, labels(c), _attribute(c.attrs)) for name, c in frame.coords.items()}
    return frame.shape, coords, frame.dims


def _frame(shape: tuple[int, ...], coords: dict, dims: tuple[Hashable, ...]) -> xr.DataArray:
    # The size comes from the labels that the file holds, and is only checked against `shape`.
    sizes = xr.Coordinates(coords).sizes
    if tuple(sizes[dim] for dim in dims) != tuple(shape):
        raise ValueError("The places declare another shape than their labels have.")
    return xr.DataArray(np.broadcast_to(False, shape), coords, dims)


def _register(
    tag: str, kind: type | Callable[[object], bool], plain: Callable, back: Callable
) -> None:
    def restore(saved: object) -> object:
        try:
            return back(saved)
        except ImportError:
            raise
        except Exception as error:  # pandas and xarray raise all kinds, assertions too
            raise ValueError(f"The {tag} in the file cannot be read.") from error

    accepts = (lambda x: isinstance(x, kind)) if isinstance(kind, type) else kind
    CODECS[tag] = Codec(accepts, plain, restore)


def _plain_dates(x: pd.DatetimeIndex) -> tuple[np.ndarray, str | float | None]:
    return (x.tz_convert(None) if x.tz else x).to_numpy(), _zone(x)


def _plain_calendar_date(x: datetime.datetime) -> list[object]:
    return [getattr(x, name) for name in ("calendar", *_DATE_FIELDS)]


def _periods(plain: Sequence) -> pd.PeriodIndex:
    return pd.PeriodIndex.from_ordinals(plain[0], freq=plain[1])


_register("dates", pd.DatetimeIndex, _plain_dates, lambda p: _dates(*p))
_register("periods", pd.PeriodIndex, lambda x: (x.asi8, x.freqstr), _periods)
_register("calendar dates", xr.CFTimeIndex, lambda x: x.values, xr.CFTimeIndex)
_register("index", pd.Index, lambda x: x.to_numpy(), pd.Index)
_register("calendar date", lambda x: hasattr(x, "calendar"), _plain_calendar_date, _calendar_date)
_register("timestamp", datetime.datetime, lambda x: x.isoformat(), pd.Timestamp)
_register("date", datetime.date, lambda x: x.isoformat(), datetime.date.fromisoformat)
_register(
    "period", pd.Period, lambda x: (x.ordinal, x.freqstr), lambda p: _periods(([p[0]], p[1]))[0]
)
_register("interval", pd.Interval, lambda x: (x.left, x.right, x.closed), lambda p: pd.Interval(*p))
_register("uuid", uuid.UUID, str, uuid.UUID)
_register("decimal", decimal.Decimal, str, decimal.Decimal)
_register("bytes", bytes, bytes.hex, bytes.fromhex)
_register("missing", lambda x: x is pd.NA, lambda _: None, lambda _: pd.NA)
_register("frame", xr.DataArray, _plain_frame, lambda p: _frame(*p))
