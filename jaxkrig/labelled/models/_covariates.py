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
    """Each covariate without gaps, and of length 1 along the panel's shared axes."""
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
    if classes:  # one that is unknown has no effect
        return pd.DataFrame(field).ffill().bfill().fillna(-1).to_numpy()
    field = pd.DataFrame(field).interpolate(limit_direction="both").to_numpy()
    return np.where(np.isnan(field), np.nanmean(field, axis=1, keepdims=True), field)


def stack(fields: Sequence[CovariateField], roles: Roles) -> Stacked:
    """The fields as the array layer takes them, with a column of 0 and 1 for each class."""
    classes, columns = dict(roles.classes), []
    for name, field in zip(roles.covariates, fields, strict=True):
        if name in classes:
            each = range(len(classes[name]))
            columns += [np.where(np.isnan(field), np.nan, field == k) for k in each]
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
    """Each covariate as the call gives it, or else as it is `known`, or from the model's raster.

    It is NaN at the cells of a grid that are a mask, which those that are `needed` may not be.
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
    panel: Panel, own: Sequence[CovariateField], steps: Steps, targets: Targets
) -> Stacked:
    """`gather`, knowing what the panel's `own` covariates say of the steps and the targets."""
    here, rows, known = targets.places is panel.places, steps - panel.start, {}
    during = ((rows >= 0) & (rows < len(panel.times))).all()
    for name, field, axes in zip(panel.roles.covariates, own, panel.shared_axes, strict=True):
        if (here or field.shape[1] == 1) and (during or (0 in axes and len(field) == 1)):
            known[name] = field[rows, np.arange(field.shape[1])] if len(field) > 1 else field
    return gather(
        targets, panel.roles, panel.clock, steps, known, panel.has_data if here else False
    )


def _lay_out(
    name: Hashable,
    given: Covariate | Raster,
    places: Places,
    roles: Roles,
    clock: Clock,
    steps: Steps | None,
    needed: Bool[np.ndarray, " place"] | bool,
) -> CovariateField:
    """One covariate by time and place; its source may lack either."""
    if isinstance(given, Raster):
        (field, covered), timed = (
            sample(given, places, roles, clock, steps),
            given.times is not None,
        )
        empty, beyond = np.isnan(field).all(axis=0), places.located & ~covered
    else:
        (field, empty), timed = (
            _from_rows(name, given, places, roles, steps),
            given.positions is not None,
        )
        beyond = np.zeros(1, bool)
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
    """The covariate, and the places at which its source is NaN throughout."""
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
    """Keys for the places wanted and for the source's rows: by id, or else by position."""
    _, _, ids, points = given
    if ids is None and points is None:
        return None
    if points is not None and np.array_equal(points, places.points, equal_nan=True):
        return np.arange(len(points)), np.arange(len(points))  # the very places, twins too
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
