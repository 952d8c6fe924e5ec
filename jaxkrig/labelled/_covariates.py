"""Covariates at the times and places that a call asks about."""

import dataclasses
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from ..core import FitWarning
from ._geometry import locate_like
from ._names import candidates, counterpart, lookup, match_coords
from ._numbers import as_numbers, warn_of_codes
from ._places import Places
from ._read import Panel, constant_axes
from ._tables import as_table, catalogue_of, flat_column, on_dims

Field = Float[np.ndarray, "#time #place"]


def compact(panel: Panel) -> list[Field]:
    """Each covariate without gaps, and of length 1 along the panel's shared axes."""
    fields = []
    for field, name, axes in zip(
        np.moveaxis(panel.covariates, 2, 0), panel.roles.covariates, panel.shared_axes, strict=True
    ):
        if np.isnan(field).all() or np.isinf(field).any():
            raise ValueError(
                f"The covariate {name!r} is empty or infinite. Correct it or leave it out."
            )
        for axis in set(axes) & set(constant_axes(field)):
            field = np.fmax.reduce(field, axis, keepdims=True)
        if np.isnan(field).any():
            warnings.warn(
                f"The covariate {name!r} has gaps. They were interpolated in time, or set to the "
                "mean of the other sites; fill them yourself for more control.",
                FitWarning,
                stacklevel=2,
            )
            field = pd.DataFrame(field).interpolate(limit_direction="both").to_numpy()
            field = np.where(np.isnan(field), np.nanmean(field, axis=1, keepdims=True), field)
        fields.append(field)
    return fields


def stack(fields: Sequence[Field]) -> Float[np.ndarray, "#time #place covariate"] | None:
    """The fields as the array layer takes them."""
    return np.stack(np.broadcast_arrays(*fields), axis=-1) if fields else None


@dataclasses.dataclass(frozen=True)
class Query:
    """The times and places at which covariates are wanted, beside the data of the model."""

    panel: Panel
    positions: Int[np.ndarray, " time"]
    places: Places

    def gather(self, known: Sequence[Field], sources: Sequence[Any]) -> list[Field]:
        """Each covariate from the first source that has it, or else from the model's own data."""
        panel = self.panel
        sources = [self._tidy(source) for source in sources if source is not None]
        own_times = self.positions[0] == panel.start
        fields = []
        for name, field, axes in zip(panel.roles.covariates, known, panel.shared_axes, strict=True):
            source = next((s for s in sources if lookup(catalogue_of(s), name) is not None), None)
            if source is not None:
                field = self._read(source, lookup(catalogue_of(source), name))
            elif (0 not in axes and not own_times) or (
                field.shape[1] > 1 and self.places is not panel.places
            ):
                raise ValueError(
                    f"The model needs the covariate {name!r} at the times and places asked for. "
                    "Add it to `places`, or pass a table or Dataset that has it as `covariates=`."
                )
            if not np.isfinite(field).all():
                time, place = np.argwhere(~np.isfinite(field))[0]
                raise ValueError(
                    f"The covariate {name!r} has no value for {self.places.describe(place)} at "
                    f"{panel.clock.labels(self.positions[[time]])[0]}. Supply one."
                )
            fields.append(field)
        return fields

    def _tidy(self, source: Any) -> pd.DataFrame | xr.Dataset:
        if isinstance(source, xr.DataArray):
            return source.to_dataset(name=source.name or "value")
        if isinstance(source, xr.Dataset):
            return source
        return locate_like(as_table(pd.DataFrame(source)), self.panel.roles)

    def _read(self, source: Any, name: Hashable) -> Field:
        """Lay a source's values out by time and place; it may lack either."""
        catalogue, roles = catalogue_of(source), self.panel.roles
        time = counterpart(catalogue, roles.time, "time")
        if isinstance(source, xr.Dataset):
            sizes = dict(source[name].sizes)
            keys = [
                key
                for key in catalogue
                if key in source.variables
                and set(source[key].dims) <= set(sizes)
                and source[key].dims
            ]
            columns = {key: flat_column(source[key], sizes) for key in keys}
            source = pd.DataFrame(columns | {name: on_dims(source[name], sizes).ravel()})
        values = as_numbers(source[name], name)
        warn_of_codes(values, name)
        rows, row = self._match_times(source, time)
        columns, column = self._match_places(source)
        cells: Any = pd.Series(values).groupby([row, column])
        if (cells.max() > cells.min()).any():
            raise ValueError(
                f"The covariate {name!r} has several values for one time and place. Give its "
                f"table the columns {[roles.time, *roles.coords]}, with one row for each."
            )
        return cells.first().unstack().reindex(index=rows, columns=columns).to_numpy(float)

    def _match_times(self, table: Any, time: Hashable | None) -> tuple[np.ndarray, np.ndarray]:
        """Keys for the times wanted and for the table's rows."""
        if time not in table:
            return np.zeros(1, int), np.zeros(len(table), int)
        clock = self.panel.clock
        return self.positions, clock.positions(clock.read(table[time], time), time)

    def _match_places(self, table: Any) -> tuple[np.ndarray, np.ndarray]:
        """Keys for the places wanted and for the table's rows: by id, or else by coordinates."""
        catalogue, roles, places = catalogue_of(table), self.panel.roles, self.places
        site = counterpart(catalogue, roles.site, "site")
        located = candidates(catalogue, "longitude") or any(
            lookup(catalogue, name) is not None for name in roles.coords
        )
        if site is None and not located:
            return np.zeros(1, int), np.zeros(len(table), int)
        points = None
        if located or not places.named:
            points = np.column_stack(
                [as_numbers(table[n], n) for n in match_coords(catalogue, roles)]
            )
            if np.array_equal(points, places.points):  # the table lists the very places, twins too
                return np.arange(len(points)), np.arange(len(points))
        wanted, given = pd.DataFrame(places.points), pd.DataFrame(points)
        if (
            site is not None
            and places.named
            and (points is None or np.isin(places.frame["site"], table[site]).all())
        ):
            wanted, given = (
                pd.DataFrame(places.frame["site"].values),
                pd.DataFrame(table[site].to_numpy()),
            )
        both = pd.concat([wanted, given])
        keys = both.groupby(list(both), sort=False, dropna=False).ngroup().to_numpy()
        return keys[: len(wanted)], keys[len(wanted) :]
