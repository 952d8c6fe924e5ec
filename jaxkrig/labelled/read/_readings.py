"""The record that every input is read into: values and covariates at labelled times and places."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ._places import Places
from ._roles import Roles


@dataclasses.dataclass(frozen=True)
class LabelledData:
    """What all forms of data share: the times, places and names with which results are labelled."""

    times: pd.Index
    places: Places
    roles: Roles
    attrs: tuple[Mapping[str, str], ...]  # each variable's CF attributes

    @property
    def has_data(self) -> Bool[np.ndarray, " place"]:
        """Which places have any value."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Readings(LabelledData):
    """Values and covariates, each with its index `time` into `times` and `place` into `places`.

    From a table they are flat lists. From an array they keep two axes, along which the indices
    broadcast.
    """

    values: tuple[Float[np.ndarray, "*reading"], ...]  # one for each variable
    covariates: Float[np.ndarray, "*reading covariate"]
    time: Int[np.ndarray, "*#reading"]
    place: Int[np.ndarray, "*#reading"]

    @property
    def has_data(self) -> Bool[np.ndarray, " place"]:
        """Which places have any value."""
        seen = self.seen
        place = np.broadcast_to(self.place, seen.shape)[seen]
        return np.bincount(place, minlength=len(self.places)) > 0

    @property
    def seen(self) -> Bool[np.ndarray, "*reading"]:
        """Which readings have a value of some variable."""
        return np.asarray(~np.isnan(self.values).all(axis=0))

    def where(self, kept: Bool[np.ndarray, " reading"]) -> "Readings":
        """The same readings, with NaN for those that are not `kept`."""
        return dataclasses.replace(self, values=tuple(np.where(kept, self.values, np.nan)))

    def observed(self) -> "Readings":
        """The readings that have a value, sorted so that no fit depends on the rows' order."""
        sorter, kept = self.times.argsort(), np.flatnonzero(self.seen)
        complete = np.isfinite(self.covariates[kept]).all(axis=0)
        if not complete.all():
            name = self.roles.covariates[np.argmin(complete)]
            raise ValueError(f"The covariate {name!r} has gaps. Fill them, or drop those rows.")
        time = np.argsort(sorter)[self.time]
        keys = (*self.values, *self.covariates.T, *self.places.points[self.place].T, time)
        rows = kept[np.lexsort([key[kept] for key in keys])]
        labels = self.times[sorter], self.places, self.roles, self.attrs
        values = tuple(x[rows] for x in self.values)
        return Readings(*labels, values, self.covariates[rows], time[rows], self.place[rows])
