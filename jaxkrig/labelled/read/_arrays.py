"""Reading an xarray Dataset for the methods that take series, as opposed to surveys."""

import dataclasses

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from ..parse import Clock, check_field, read_times, warn_if_packed
from ._classes import with_classes, with_codes
from ._conventions import fix_coords, merge_roundings
from ._missing import entries_of
from ._panel import check_size
from ._places import Places
from ._readings import Readings
from ._resolve import resolve_xarray
from ._roles import Form, Roles
from ._rows import read_rows
from ._tables import check_dims, flat_column, kept_attrs, on_dims

Fields = Float[np.ndarray, "field time place"]


def read_dataset(data: xr.Dataset, roles: Roles, form: Form, clock: Clock | None) -> Readings:
    """The readings in a Dataset. Names that `roles` leaves open are found from the data."""
    roles = resolve_xarray(data, roles, form, dated=clock is None or clock.unit != "number")
    data = merge_roundings(fix_coords(data, roles), roles)
    attrs = kept_attrs(data, roles.values)
    times, places = data[roles.time].dims, {dim for n in roles.coords for dim in data[n].dims}
    for name in roles.values:
        _check_spans(data[name], {dim: data.sizes[dim] for dim in (*times, *places)})
    if form.panel and len(times) <= 1 and not places & set(times):
        roles = roles if clock else with_classes(data, roles)
        return dataclasses.replace(_read_cube(with_codes(data, roles), roles, clock), attrs=attrs)
    return dataclasses.replace(read_rows(*_flatten(data, roles), form, clock), attrs=attrs)


def _check_spans(value: xr.DataArray, sizes: dict) -> None:
    """Refuse a value that would have to be copied to every place or time."""
    if not (absent := [dim for dim in sizes if dim not in value.dims and sizes[dim] > 1]):
        return
    ragged = " If the file is a ragged array, give its counts the attribute `sample_dimension`."
    raise ValueError(
        f"{value.name!r} does not vary along the dimension {absent[0]!r}, so it is no field over "
        "time and place. Name another variable with `value=`; this one can be among the "
        f"`covariates=`.{ragged * (value.ndim == 1)}"
    )


def _read_cube(data: xr.Dataset, roles: Roles, clock: Clock | None) -> Readings:
    """Read a Dataset in which every place has every time, without making a table of it."""
    if data[roles.time].ndim == 0:
        data = data.expand_dims([roles.time])
    places, time = Places.of_xarray(data, roles.coords, roles.site), data[roles.time]
    places.check_sites(roles.metric)
    sizes = {dim: data.sizes[dim] for dim in (*time.dims, *places.source_dims)}
    names, shape = (*roles.values, *roles.covariates), (len(time), len(places))
    check_size(*shape, len(names))
    fields = np.stack(
        [on_dims(data[n], sizes, roles.amount_codes(n)).reshape(shape) for n in names]
    )
    for name, field in zip(names, fields, strict=True):
        check_field(field, name, modelled=name in roles.values)
    times = read_times(time, roles.time, clock)
    if not times.is_unique:
        fields, times = _merge_repeats(fields, times, roles), times[~times.duplicated()]
    values, covariates = np.split(fields, [len(roles.values)])
    places.check_located(np.asarray(~np.isnan(values).all(axis=(0, 1))), roles.values[0])
    index = np.arange(len(times))[:, None], np.arange(len(places))
    return Readings(times, places, roles, (), tuple(values), np.moveaxis(covariates, 0, -1), *index)


def _merge_repeats(fields: Fields, times: pd.Index, roles: Roles) -> Fields:
    """Merge the rows of a repeated time, as arise where joined files overlap."""
    merged, time = [], pd.factorize(times)[0]
    for name, field in zip((*roles.values, *roles.covariates), fields, strict=True):
        rows = pd.DataFrame(field).groupby(time)
        clash = np.sum(np.asarray(rows.max()) > np.asarray(rows.min()), axis=1) > 0
        if clash.any() and roles.duplicates != "mean":
            raise ValueError(
                f"The time {times[np.argmax(clash[time])]} appears twice, with other values of "
                f"{name!r}. Drop the wrong one. If a clock change repeats that hour, give the "
                'times their zone; if both measure the same thing, pass duplicates="mean".'
            )
        merged.append(np.asarray(rows.mean()))
    return np.stack(merged)


def _flatten(data: xr.Dataset, roles: Roles) -> tuple[pd.DataFrame, Roles]:
    """A table with a row for each entry of the values."""
    sizes = {dim: n for name in (roles.time, *roles.coords) for dim, n in data[name].sizes.items()}
    sizes = {**data[roles.values[0]].sizes, **sizes}
    if roles.site is not None and not set(data[roles.site].dims) <= set(sizes):
        roles = roles._replace(site=None)
    labels = [roles.time, roles.site, *roles.coords, *roles.covariates]
    labels = [name for name in labels if name is not None]
    spanned = {dim for name in labels for dim in data[name].dims} & set(sizes)
    for name in (*roles.values, *roles.coords, *roles.covariates):
        check_dims(data[name], spanned)
        warn_if_packed(data[name], roles.codes_of(name))
    for name in (*roles.values, *roles.covariates):
        if data[name].attrs and data[name].dtype.kind in "fiu":
            entries = entries_of(data[name]).to_numpy().reshape(data[name].shape)
            data = data.assign({name: (data[name].dims, entries)})
    table = pd.DataFrame({n: flat_column(data[n], sizes) for n in (*roles.values, *labels)})
    # The unused slots of a padded array have neither a value nor a place or time.
    empty = table[list(roles.values)].isna().all(axis=1)
    return table.loc[~(empty & table[[roles.time, *roles.coords]].isna().any(axis=1))], roles
