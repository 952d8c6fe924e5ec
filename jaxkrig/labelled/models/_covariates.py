"""Covariates at the times and places that a call asks about."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ...core import warn
from ..parse import Clock, fold_id
from ..read import (
    Covariate,
    Panel,
    Places,
    Raster,
    Roles,
    Steps,
    Targets,
    constant_axes,
    nearest,
    sample,
)

CovariateField = Float[np.ndarray, "#time #place"]
Stacked = Float[np.ndarray, "#time #place covariate"] | None
Keys = tuple[Int[np.ndarray, " wanted"], Int[np.ndarray, " row"]]


def compact(panel: Panel) -> list[CovariateField]:
    """Each of a panel's covariates with its gaps filled, and length 1 along any constant axis."""
    fields = []
    for column, name in enumerate(panel.roles.covariates):
        field = panel.covariates[..., column]
        if np.isnan(field).all() or np.isinf(field).any():
            raise ValueError(
                f"The covariate {name!r} is empty or infinite. Correct it or leave it out."
            )
        for axis in set(panel.shared_axes[column]) & set(constant_axes(field)):
            field = np.fmax.reduce(field, axis, keepdims=True)
        if (gaps := np.isnan(field)).any():
            # A grid's cells without data are a mask, where nothing is needed.
            if (gaps & (panel.has_data | (not panel.places.is_grid))).any():
                warn(
                    f"The covariate {name!r} has gaps. They were interpolated in time, or set to "
                    "the mean of the other sites; fill them yourself for more control."
                )
            field = _without_gaps(field, name in dict(panel.roles.classes))
        fields.append(field)
    return fields


def _without_gaps(field: CovariateField, classes: bool) -> CovariateField:
    """Fill a covariate's gaps from neighbouring times, or else with the mean over sites."""
    if classes:  # −1 is an unknown class
        return pd.DataFrame(field).ffill().bfill().fillna(-1).to_numpy()
    field = pd.DataFrame(field).interpolate(limit_direction="both").to_numpy()
    return np.where(np.isnan(field), np.nanmean(field, axis=1, keepdims=True), field)


def stack(fields: Sequence[CovariateField], roles: Roles) -> Stacked:
    """The covariates as one design array, or None if there are none.

    Each class has an indicator column. An unknown class, coded −1, has an equal share in them all,
    and so gets the mean of their effects.
    """
    classes, columns = dict(roles.classes), []
    for name, field in zip(roles.covariates, fields, strict=True):
        if name in classes:
            count = len(classes[name])
            other = np.where(np.isnan(field), np.nan, (field < 0) / count)
            columns += [np.where(field == k, 1.0, other) for k in range(count)]
        else:
            columns.append(field)
    return np.stack(np.broadcast_arrays(*columns), axis=-1) if columns else None


def gather(
    targets: Targets,
    roles: Roles,
    clock: Clock,
    steps: Steps | None,
    known: Mapping[Hashable, CovariateField] | None = None,
    needed: Bool[np.ndarray, " place"] | bool = False,
) -> Stacked:
    """The design array at the targets.

    Each covariate is taken from the call, or else from `known`, or else from the model's raster. It
    may be NaN only at a grid's masked cells, and never at places that are `needed`.
    """
    rasters, fields = {raster.name: raster for raster in roles.rasters}, []
    for name in roles.covariates:
        given = targets.covariates.get(name)
        if given is None and known and name in known:
            fields.append(known[name])
        elif given := given or rasters.get(name):
            fields.append(_lay_out(name, given, targets.places, roles, clock, steps, needed))
        else:
            raise ValueError(
                f"The model needs the covariate {name!r} at the times and places asked for. Add it "
                "to `places`, or pass a table, a Dataset or a raster that has it as `covariates=`."
            )
    return stack(fields, roles)


def gather_for(
    panel: Panel, fields: Sequence[CovariateField], steps: Steps, targets: Targets
) -> Stacked:
    """`gather` for a panel, whose fitted covariates `fields` serve wherever they apply."""
    here, rows, known = targets.places is panel.places, steps - panel.start, {}
    during = ((rows >= 0) & (rows < len(panel.times))).all()
    for name, field, axes in zip(panel.roles.covariates, fields, panel.shared_axes, strict=True):
        if (here or field.shape[1] == 1) and (during or (0 in axes and len(field) == 1)):
            known[name] = field[rows, np.arange(field.shape[1])] if len(field) > 1 else field
    needed = panel.has_data if here else False
    return gather(targets, panel.roles, panel.clock, steps, known, needed)


def _lay_out(
    name: Hashable,
    given: Covariate | Raster,
    places: Places,
    roles: Roles,
    clock: Clock,
    steps: Steps | None,
    needed: Bool[np.ndarray, " place"] | bool,
) -> CovariateField:
    """One covariate at the times and places asked for, or an error that says where it lacks."""
    if isinstance(given, Raster):
        field, covered = sample(given, places, roles, clock, steps)
        timed = given.times is not None
        empty, beyond = np.isnan(field).all(axis=0), places.located & ~covered
    else:
        field, empty = _from_rows(name, given, places, roles, steps)
        timed, beyond = given.positions is not None, np.zeros(1, bool)
    mask = (empty | ~places.located) & places.is_grid & ~np.asarray(needed)
    if (absent := ~np.isfinite(field) & ~(mask & ~mask.all())).any():
        time, place = np.argwhere(absent)[0]
        when, remedy = "", "Supply one, or leave that place out."
        if timed and steps is not None:
            when = f" at {clock.labels(np.broadcast_to(steps, absent.shape)[[time], place])[0]}"
            remedy += f" If each row of the places has its own time, pass times={roles.time!r}."
        raise ValueError(
            f"The covariate {name!r} has no value for {places.describe(place)}{when}. {remedy}"
        )
    if beyond.any():
        warn(
            f"The raster {name!r} does not reach {beyond.mean():.1%} of the places, such as "
            f"{places.describe(int(np.argmax(beyond)))}. They are left out, as a mask is."
        )
    return field


def _from_rows(
    name: Hashable, given: Covariate, places: Places, roles: Roles, steps: Steps | None
) -> tuple[CovariateField, Bool[np.ndarray, " #place"]]:
    """A covariate matched from its rows to times and places, and where it is NaN at all times."""
    shared = np.zeros(1, int), np.zeros(len(given.values), int)
    rows, row = shared
    if given.positions is not None and steps is not None:
        rows, row = steps, given.positions
    columns, column = _place_keys(given, places, roles, name) or shared
    cells = pd.Series(given.values).groupby([row, column])
    if np.any(np.asarray(cells.max()) > np.asarray(cells.min())):
        raise ValueError(
            f"The covariate {name!r} has several values for one time and place. Give its "
            f"table the columns {[roles.time, *roles.coords]}, with one row for each."
        )
    keys = np.broadcast_arrays(np.atleast_2d(rows), columns)
    wanted = pd.MultiIndex.from_arrays([key.ravel() for key in keys])
    field = cells.first().reindex(wanted).to_numpy(float).reshape(keys[0].shape)
    return field, np.isin(columns, column) & ~np.isin(columns, column[~np.isnan(given.values)])


def _place_keys(given: Covariate, places: Places, roles: Roles, name: Hashable) -> Keys | None:
    """Integer keys that match the places wanted to a covariate's rows, by id or else by position.

    The result is None if the covariate has neither, and so is the same everywhere.
    """
    _, _, ids, points = given
    if ids is None and points is None:
        return None
    if points is not None and np.array_equal(points, places.points, equal_nan=True):
        rows = np.arange(len(points))  # row by row, even at shared positions
        return rows, rows
    if ids is not None and places.named:
        rows, known = pd.factorize(ids, use_na_sentinel=False)
        wanted = pd.Index(known).get_indexer(pd.Index(places.ids))
        if points is None and (folded := pd.Index(list(map(fold_id, known)))).is_unique:
            wanted = folded.get_indexer(list(map(fold_id, places.ids)))
        if points is None or (wanted >= 0).all():
            return wanted, rows
    if points is None:
        raise ValueError(
            f"The covariate {name!r} is listed by id, but the places have no ids. Give them "
            f"theirs, or give the covariate's table the columns {list(places.axes)}."
        )
    rows = pd.DataFrame(points).groupby(list(range(points.shape[1])), dropna=False).ngroup()
    index = nearest(places.points, points, roles)
    return np.append(rows, -1)[index], rows.to_numpy()


def unmasked(places: Places, z: Stacked) -> Bool[np.ndarray, " place"]:
    """Which places have their coordinates and their covariates."""
    return places.located if z is None else places.located & ~np.isnan(z).any(axis=(0, 2))
