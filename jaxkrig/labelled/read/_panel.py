"""Panels: readings laid out as a full array of regular times by fixed places."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ...core import warn
from ...core.runtime import check_memory
from ..parse import Clock
from ._places import Places
from ._readings import LabelledData, Readings
from ._rounding import without_rounding

_MOST_STEPS_A_TIME = 20  # an emptier axis comes from a mistyped date, or from irregular times
# At most this share of the times are strays, if more than so many steps part them from the rest.
_STRAY_SHARE, _STRAY_STEPS = 0.15, 8
_MOST_PLACES_A_ROW = 0.9  # with more places for each row, no place has a series


@dataclasses.dataclass(frozen=True)
class Panel(LabelledData):
    """Values on a regular time axis, from position `start` of `clock`, with NaN in the gaps."""

    values: Float[np.ndarray, "time place variable"]
    covariates: Float[np.ndarray, "time place covariate"]
    start: int
    clock: Clock
    # For each covariate, the axes that it did not vary along when the data were first read. It
    # may well stand still over a shorter stretch, so conditioning keeps these.
    shared_axes: tuple[tuple[int, ...], ...]
    errors: Float[np.ndarray, "time place variable"] | None = None  # of measurement, as deviations

    @classmethod
    def of(cls, data: Readings, clock: Clock | None = None) -> "Panel":
        """Lay readings out on `clock`, by default the regular axis that their times lie on."""
        places, roles = data.places, data.roles
        if len(data.times) > 2 and len(places) > _MOST_PLACES_A_ROW * data.values[0].size:
            raise ValueError(
                "Nearly every row has a place of its own, so there are no series to model. For "
                'places that change at each step, use method="kernel".'
            )
        fitting, clock = clock is None, clock or Clock.infer(data.times, roles.time)
        steps, times, start = regular_steps(data.times, clock, roles.time)
        warn_of_stray_times(data, steps, fitting)
        fields = (*data.values, *np.moveaxis(data.covariates, -1, 0))
        check_size(len(times), len(places), len(fields))
        cube = np.full((len(times), len(places), len(fields)), np.nan)
        for column, field in enumerate(fields):
            cube[steps[data.time], data.place, column] = field
        named = list(dict.fromkeys(roles.error_columns))
        values, columns, covariates = np.split(
            cube, len(roles.values) + np.array([0, len(named)]), axis=2
        )
        roles, errors = roles._replace(covariates=roles.covariates[len(named) :]), None
        if roles.errors:
            if len(roles.errors) not in (1, len(roles.values)):
                raise ValueError("Give one `measurement_error`, or one for each variable.")
            each = (
                x if isinstance(x, float) else columns[..., named.index(x)] for x in roles.errors
            )
            errors = np.stack([np.broadcast_to(x, cube.shape[:2]) for x in each], axis=2)
        for field in np.moveaxis(covariates, 2, 0):
            field[:] = without_rounding(without_rounding(field, 0), 1)
        shared = tuple(map(constant_axes, np.moveaxis(covariates, 2, 0)))
        return cls(
            times, places, roles, data.attrs, values, covariates, start, clock, shared, errors
        )

    @property
    def has_data(self) -> Bool[np.ndarray, " place"]:
        """Which places have any value."""
        return np.asarray(~np.isnan(self.values).all(axis=(0, 2)))

    @property
    def positions(self) -> Int[np.ndarray, " time"]:
        """The position of each time on the clock."""
        return self.start + np.arange(len(self.times))

    def between(self, first: int, stop: int) -> "Panel":
        """The panel cut to the times numbered from `first` up to, but not including, `stop`."""
        cut = self.each_array(lambda x: x[first:stop])
        return dataclasses.replace(cut, start=self.start + first, times=self.times[first:stop])

    def each_array(self, fn: Callable[[np.ndarray], np.ndarray]) -> "Panel":
        """The panel with `fn` applied to its values, its covariates and any measurement errors."""
        arrays = {name: getattr(self, name) for name in ("values", "covariates", "errors")}
        return dataclasses.replace(self, **{k: fn(x) for k, x in arrays.items() if x is not None})

    def as_stations(self) -> "Panel":
        """The panel with only the places that have data, as a numbered list and never a grid."""
        kept = np.flatnonzero(self.has_data)
        places = Places.listed(self.places.points[kept], self.roles.coords, range(len(kept)), True)
        return dataclasses.replace(self.each_array(lambda x: x[:, kept]), places=places)


def regular_steps(
    labels: pd.Index, clock: Clock, name: object
) -> tuple[Int[np.ndarray, " label"], pd.Index, int]:
    """Complete some time labels to an unbroken regular axis.

    Returns each label's row on that axis, the labels of all its rows, and the clock position of its
    first row.
    """
    positions = clock.positions(labels, name)
    start, count = int(positions.min()), int(np.ptp(positions)) + 1
    if len(np.unique(positions)) < len(positions):
        twice = labels[pd.Index(positions).duplicated()][0]
        raise ValueError(
            f"The time {twice} falls in the same step as another. Correct the wrong one, or round "
            "both to that step if they are the same time."
        )
    if count > _MOST_STEPS_A_TIME * len(positions):
        raise ValueError(
            f"The times run from {labels.min()} to {labels.max()}, which is {count} steps, but "
            f"only {len(positions)} have data. Check for a mistyped date, use a longer step, or "
            'use method="functional" for irregular times.'
        )
    absent = np.setdiff1d(np.arange(start, start + count), positions)
    times = labels.append(clock.labels(absent)) if len(absent) else labels
    return positions - start, times[np.argsort(np.r_[positions, absent])], start


def warn_of_stray_times(data: Readings, steps: Int[np.ndarray, " label"], fitting: bool) -> None:
    """Warn of a few times far beyond either end of the rest, as a mistyped year puts them.

    `steps` numbers the data's times. Unless `fitting`, full times after an outage are expected.
    """
    seen, order = data.seen, np.argsort(steps)
    counts = np.bincount(np.broadcast_to(data.time, seen.shape)[seen], minlength=len(steps))
    order = order[counts[order] > 0]
    if not (few := int(_STRAY_SHARE * len(order))):
        return
    usual = np.diff(steps[order[few:-few]]).max()
    for inward in (order[::-1], order):
        gaps = np.abs(np.diff(steps[inward[: few + 1]]))
        last = int(np.argmax(gaps))
        sparse = counts[inward[: last + 1]].max() < np.median(counts[order]) / 2
        if gaps[last] > max(_STRAY_STEPS, 2 * usual, 3 * (last + 1)) and (fitting or sparse):
            warn(
                f"The time {data.times[inward[last]]} lies {gaps[last]} steps from the rest of the "
                f"data, which reach {data.times[inward[last + 1]]}. The record spans that gap, and "
                "forecasts start from its end. If the date is mistyped, correct it."
            )


def check_size(times: int, places: int, fields: int) -> None:
    """Refuse a panel that memory cannot hold three times over, as reading it may need."""
    what = f"Reading {times:,} times at {places:,} places"
    remedy = "Select a shorter period or a smaller region, or coarsen the data"
    check_memory(3 * 8.0 * times * places * fields, what, remedy, host=True)


def constant_axes(field: Float[np.ndarray, "time place"]) -> tuple[int, ...]:
    """The axes that `field` does not vary along, gaps aside."""
    varies = (np.fmax.reduce(field, axis) > np.fmin.reduce(field, axis) for axis in (0, 1))
    return tuple(axis for axis, changes in enumerate(varies) if not changes.any())
