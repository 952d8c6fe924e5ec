"""Deciding whether data that cannot be laid out as a panel are a survey, or a faulty panel."""

import numpy as np
import pandas as pd

from ..parse import Clock
from ._survey import Survey

LEAST_TIMES = 8  # that the default model of panels needs

_FULL = 0.25  # a panel has readings for at least this share of its times × places
_REGULAR = 0.8  # and at least this share of its spacings in time are whole steps
_SLACK = 0.11  # of a step, which lets months count as equal
_STILL = 0.01  # of the network's width, within which an id is a station and not a ship


def resembles_panel(data: Survey) -> bool:
    """Whether the data are nearly a regular panel, so that its fault should be reported."""
    if len(data.times) < LEAST_TIMES:
        return False
    spacing = np.diff(Clock.spanning(data.times, data.roles.time).steps(data.times, "time"))
    steps = spacing / np.median(spacing)
    regular = np.mean((np.abs(steps - steps.round()) <= _SLACK) & (steps > 0.5)) >= _REGULAR
    return bool(regular and len(data.time) >= _FULL * len(data.times) * _stations(data))


def _stations(data: Survey) -> int:
    """The number of fixed stations: distinct ids if those stay in place, or else positions."""
    points = pd.DataFrame(data.places.points)
    if data.places.named:
        groups = points.groupby(data.places.ids, dropna=False)
        moves = np.max(np.asarray(groups.max()) - np.asarray(groups.min()), axis=1)
        if np.median(moves) <= _STILL * np.ptp(data.places.points, axis=0).max():
            return groups.ngroups
    return len(points.drop_duplicates())
