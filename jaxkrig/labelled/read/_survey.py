"""Reading surveys, in which times are optional and each row is a separate reading."""

import dataclasses
import math
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from ...core import warn
from ...core.runtime import check_memory
from ...observation import SIZES
from ..parse import Clock, check_field, read_times, require, warn_of_lost_thousands
from ._classes import with_classes, with_codes
from ._conventions import fix_coords
from ._copies import find_copies
from ._depth import with_depth
from ._elements import find_element
from ._limits import marks_of, with_limits
from ._places import Places
from ._readings import Readings
from ._resolve import resolve_table, resolve_xarray
from ._roles import Form, Roles
from ._rows import with_value_columns
from ._tables import Source, catalogue_of, flat_column, kept_attrs, numbers_of, on_dims

NO_TIMES = pd.RangeIndex(1)  # the one placeholder time of data that have none

_BYTES = 512  # of memory for each value, from reading to kriging
_SERIES = 8  # so many rows for each place are likelier a series than repeats


@dataclasses.dataclass(frozen=True)
class Survey(Readings):
    """A flat list of readings, with sorted `times`. Categorical covariates hold class indices.

    Each reading has a separate entry in `places`, unless the data are `crossed`: an array with
    every place at every time.
    """

    errors: Float[np.ndarray, "reading variable"] | None
    crossed: bool
    copies: Bool[np.ndarray, " reading"]  # duplicate rows, left out lest they imply no nugget
    sizes: Float[np.ndarray, " reading"] | None = None  # the exposures or trials of counts
    censored: Float[np.ndarray, "reading variable"] | None = None  # 1 below a limit, −1 above one

    @property
    def timed(self) -> bool:
        """Whether the readings have times."""
        return self.roles.time is not None


def survey_of_table(table: pd.DataFrame, roles: Roles, form: Form, clock: Clock | None) -> Survey:
    """A survey with a reading for each row. Names that `roles` leaves open are found."""
    asked, (element, roles) = roles, find_element(table, roles)
    roles = _with_errors(table, resolve_table(table, roles, form))
    rows = np.arange(len(table))
    time = 0 * rows if roles.time is None else pd.factorize(table[roles.time])[0]
    table, roles, attrs = with_value_columns(table, element, asked, roles, form, time, rows)
    table, roles = with_depth(table, roles) if form.depth else (table, roles)
    table, marks = with_limits(table, roles)
    table = table if element is None else _by_sample(table, element, roles)
    roles = roles if clock else with_classes(table, roles)
    ids = table.index if roles.site is None else table[roles.site]
    points = numbers_of(table, roles.coords)
    places = Places.listed(points, roles.coords, ids, named=roles.site is not None)
    if roles.time is None and form.timed and not clock:
        _warn_of_series(table, places, roles)
    fields = numbers_of(with_codes(table, roles), roles.fields)
    for name, field in zip(roles.fields, fields.T, strict=True):
        warn_of_lost_thousands(field, name)
    stamps = None if roles.time is None else read_times(table[roles.time], roles.time, clock)
    return _survey(
        fields, numbers_of(table, marks), stamps, places, roles, attrs, clock, crossed=False
    )


def survey_of_dataset(data: xr.Dataset, roles: Roles, form: Form, clock: Clock | None) -> Survey:
    """A survey with a reading for each entry. Names that `roles` leaves open are found."""
    roles = _with_errors(data, resolve_xarray(data, roles, form, dated=clock is None))
    if form.depth and len(listed := data[roles.coords[0]].dims) == 1:
        columns = {name: x.values for name, x in data.variables.items() if x.dims == listed}
        if {*roles.coords, roles.time} - {None} <= set(columns):
            roles = with_depth(pd.DataFrame(columns), roles)[1]
    roles = roles if clock else with_classes(data, roles)
    data = with_codes(data if roles.time is None else fix_coords(data, roles), roles)
    places = Places.of_xarray(data, roles.coords, roles.site)
    sizes, stamps = {dim: data.sizes[dim] for dim in places.source_dims}, None
    in_time = {} if roles.time is None else dict(data[roles.time].sizes)
    crossed = len(in_time) <= 1 and not set(in_time) & set(sizes)
    if not crossed and not set(in_time) <= set(sizes):
        raise ValueError(f"{roles.time!r} spans other dimensions than the places. Pass a table.")
    sizes = in_time | sizes if crossed else sizes
    count, remedy = math.prod(sizes.values()), "Select a smaller region, or coarsen the data"
    size = _BYTES * count * len(roles.values)
    check_memory(size, f"Kriging {count:,} readings", remedy, host=True)
    if roles.time is not None:
        stamps = read_times(flat_column(data[roles.time], sizes), roles.time, clock)
    fields = [on_dims(data[name], sizes, roles.amount_codes(name)).ravel() for name in roles.fields]
    attrs = kept_attrs(data, roles.values)
    marks = [marks_of(pd.Series(flat_column(data[x], sizes)), x) for x in roles.limits]
    marks = np.column_stack(marks or [np.zeros(count)])
    return _survey(
        np.column_stack(fields), marks, stamps, places, roles, attrs, clock, crossed=crossed
    )


def _survey(
    fields: Float[np.ndarray, "reading field"],
    marks: Float[np.ndarray, "reading _variable"],
    stamps: pd.Index | None,
    places: Places,
    roles: Roles,
    attrs: tuple,
    clock: Clock | None,
    *,
    crossed: bool,
) -> Survey:
    """Assemble a survey from a column for each of `roles.fields`, and the `marks` of limits."""
    places.check_sites(roles.metric)
    columns = dict(zip(roles.fields, fields.T, strict=True))
    place = np.arange(len(fields)) % len(places)
    for name, field in columns.items():
        check_field(field, name, modelled=name in roles.values)
    values = tuple(columns[name] for name in roles.values)
    seen = np.asarray(~np.isnan(values).all(axis=0))
    places.check_located(np.isin(np.arange(len(places)), place[seen]), roles.values[0])
    times, time = NO_TIMES, np.zeros(len(fields), int)
    if stamps is not None and (clock or stamps.nunique() > 1):
        times = stamps.unique().sort_values()
        time = times.get_indexer(stamps)
    else:  # a single time carries no information
        roles = roles._replace(time=None, time_parts=())
    each = [np.full(len(fields), x) if isinstance(x, float) else columns[x] for x in roles.errors]
    errors = np.broadcast_to(np.transpose(each), (len(fields), len(values))) if each else None
    covariates = np.reshape([columns[name] for name in roles.covariates], (-1, len(fields))).T
    marks = np.where(np.isnan(values).T, 0, np.nan_to_num(marks))
    sizes = None if roles.size is None else columns.get(roles.size, np.full(len(seen), roles.size))
    # Counts and limits agree exactly without being copies.
    copies, exact = np.zeros(len(seen), bool), seen & ~marks.any(axis=1)
    if roles.family == "gaussian" and exact.any():
        positions = places.positions(roles.metric)[place[exact]]
        copies[exact] = find_copies(positions, time[exact], fields[exact], len(values))
    readings = times, places, roles, attrs, values, covariates, time, place
    return Survey(*readings, errors, crossed, copies, sizes, marks if marks.any() else None)


def _with_errors(source: Source, roles: Roles) -> Roles:
    """`roles` with the names of the errors, sizes and flags of limits as the data spell them."""
    names = catalogue_of(source)
    errors = roles.errors
    found = [x if isinstance(x, float) else require(names, x, "measurement_error") for x in errors]
    limits = tuple(require(names, x, "censored") for x in roles.limits)
    for option, each in (("measurement_error", errors), ("censored", limits)):
        if len(each) not in (0, 1, len(roles.values)):
            raise ValueError(f"Give one `{option}`, or one for each variable named in `value`.")
    if not isinstance(size := roles.size, float | None):
        size = require(names, size, SIZES[roles.family])
    return roles._replace(errors=tuple(found), size=size, limits=limits)


def _by_sample(table: pd.DataFrame, element: Hashable, roles: Roles) -> pd.DataFrame:
    """Merge the rows of variables that were measured at one place and time into one row."""
    keys = [table[name] for name in (roles.site, roles.time, *roles.coords) if name is not None]
    repeat = table.groupby([*keys, table[element]], dropna=False, observed=True).cumcount()
    sample = table.groupby([*keys, repeat], dropna=False, sort=False, observed=True).ngroup()
    return table.groupby(sample.to_numpy()).first()


def _warn_of_series(table: pd.DataFrame, places: Places, roles: Roles) -> None:
    """Warn if places recur so often that the table probably has a time that was not recognised."""
    unused = [name for name in table if name not in (*roles.fields, *roles.coords, roles.site)]
    count = len(np.unique(places.points[:10_000], axis=0)) if unused else len(table)
    if min(len(table), 10_000) >= _SERIES * count:
        warn(
            f"Each place has many rows and none of {unused[:20]} looks like a time, so they are "
            "taken for repeats. Name a time with `time=`, or pass time=False if there is none."
        )
