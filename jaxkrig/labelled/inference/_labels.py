"""Residuals, trends and kriging weights, with the labels of the data."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from ...observation import Residuals
from ..parse import Clock, period_starts
from ..read import LabelledData, Places
from ..results import label, place_columns, writable
from ._tables import span, variable_names

Rows = Int[np.ndarray, " row"]

_DAY, _YEAR = 86_400.0, 365.2425  # in seconds, and in days
_CALENDARS = {"360_day": 360, "noleap": 365, "all_leap": 366}  # the days in a climate model's year


def reading_table(
    data: LabelledData, time: Rows, place: Rows, variable: Rows, numbers: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """A row for each of some readings, with its labels and then its `numbers`.

    A label that has the name of one of those, as a depth `z` may, is called `z_coordinate`.
    """
    columns: dict[Hashable, object] = {} if data.roles.time is None else {"time": data.times[time]}
    places = place_columns(data.places, place)
    renamed = {name: f"{name}_coordinate" if name in numbers else name for name in places}
    columns |= {renamed[name]: x for name, x in places.items()}
    if len(names := variable_names(data.roles)) > 1:
        columns["variable"] = pd.Categorical.from_codes(variable, pd.Index(names))
    table = pd.DataFrame(columns | dict(numbers))
    axes = [renamed.get(name, name) for name in data.places.axes]
    table.attrs = {"axes": axes, "metric": data.places.metric or data.roles.metric}
    return table


def residual_table(data: LabelledData, time: Rows, place: Rows, found: Residuals) -> pd.DataFrame:
    """A row for each value that was observed. `found` has a row for each `time` and `place`."""
    arrays = {name: np.reshape(x, (len(time), -1)) for name, x in found._asdict().items()}
    row, variable = np.nonzero(~np.isnan(arrays["observed"]))
    numbers = {name: x[row, variable] for name, x in arrays.items()}
    return reading_table(data, time[row], place[row], variable, numbers)


def years_per_step(clock: Clock) -> float:
    """The length of a clock's step: in years, or for numbered times in their own unit."""
    origin = clock.origin[0]
    if clock.unit in ("number", "month"):
        return clock.step / (12 if clock.unit == "month" else 1)
    if clock.unit == "part":
        return 1 / (len(clock.days) * (12 if clock.within == "month" else 1))
    if clock.unit == "period":  # 48 of them hold whole cycles of leap years
        first, last = period_starts(pd.PeriodIndex([origin, origin + 48]))  # pyright: ignore[reportOperatorIssue]
        return clock.step * (last - first).total_seconds() / (48 * origin.freq.n * _DAY * _YEAR)  # pyright: ignore[reportAttributeAccessIssue]
    return clock.step / (_DAY * _CALENDARS.get(getattr(origin, "calendar", ""), _YEAR))


def label_trend(
    slopes: xr.Dataset, data: LabelledData, clock: Clock, times: pd.Index
) -> xr.Dataset:
    """A labelled result of one time as a map of slopes over `times`, with the units of a rate."""
    per = f"per {data.roles.time if clock.unit == 'number' else 'year'}"
    slopes = slopes.isel(time=0, drop=True).assign_attrs(period=span(times))
    for variable in slopes.data_vars.values():
        attrs = {k: x for k, x in variable.attrs.items() if k != "standard_name"}
        attrs["units"] = f"{attrs.get('units', '')} {per}".strip()
        if "long_name" in attrs:
            attrs["long_name"] += ", trend"
        variable.attrs = attrs
    if "units" in slopes.coords:  # of each of several variables
        units = [f"{x} {per}".strip() for x in slopes["units"].values]
        slopes = slopes.assign_coords(units=("variable", units))
    return writable(slopes)


def label_weights(
    weights: Float[np.ndarray, "source time place variable"],
    data: LabelledData,
    targets: tuple[pd.Index, Places, bool],
    sources: Mapping[Hashable, object],
) -> xr.DataArray:
    """The `weights` at the `targets`, with a last dimension `source` whose labels are `sources`."""
    labelled = label(weights, "source", data, *targets).transpose(..., "source")
    labelled.attrs = {key: x for key, x in labelled.attrs.items() if key == "grid_mapping"}
    coords = {f"source_{name}": ("source", x) for name, x in sources.items()}
    return labelled.assign_coords(coords).assign_attrs(long_name="kriging weight", units="1")
