"""Rasters: covariates on separate grids, which are interpolated wherever they are needed."""

import dataclasses
import itertools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from ...core import warn
from ...core.geometry import embed
from ..parse import (
    Clock,
    as_names,
    as_numbers,
    as_times,
    check_field,
    is_rotated,
    reproject,
    warn_if_packed,
)
from ._classes import class_indices, classes_in, names_classes
from ._grids import eastward
from ._missing import entries_of, fill_values
from ._places import Places, Points, located, search_tree
from ._readings import Readings
from ._roles import Raster, Roles
from ._rounding import without_rounding
from ._tables import check_dims

Steps = Float[np.ndarray, "time #place"]  # on a model's clock
CovariateField = Float[np.ndarray, "#time #place"]
# The indices and the weights of the nodes to interpolate between. The nearest comes first.
Corners = list[tuple[Int[np.ndarray, "..."], Float[np.ndarray, "..."]]]

_LEAST_WEIGHT = 0.01  # the interpolation weight that a place needs on cells that have a value


def split_rasters(covariates: Any) -> tuple[tuple[Hashable, ...], list[xr.DataArray]]:
    """Split the argument `covariates=` into the names of columns and the named DataArrays."""
    if isinstance(covariates, Mapping):
        pairs = covariates.items()
        covariates = [x.rename(name) if isinstance(x, xr.DataArray) else name for name, x in pairs]
        covariates = [x for x in covariates if getattr(x, "ndim", 1)]  # not a grid mapping
    each = [covariates] if isinstance(covariates, xr.DataArray) else as_names(covariates)
    arrays = [x for x in each if isinstance(x, xr.DataArray)]
    if any(x.name is None for x in arrays):
        raise ValueError('A raster needs a name. Pass it as `covariates={"elevation": raster}`.')
    return tuple(x for x in each if not isinstance(x, xr.DataArray)), arrays


def as_raster(
    source: Any, time: Hashable, axes: Any, variable: Hashable, name: Hashable, roles: Roles
) -> Raster | None:
    """The `variable` as a raster of the covariate `name`, or None if it is not on a 2-D grid."""
    array, coords = source[variable], [source[axis] for axis in axes.names]
    dims = list(dict.fromkeys(dim for axis in coords for dim in axis.dims))
    if len(coords) != 2 or len(dims) != 2 or min(array.sizes.get(dim, 0) for dim in dims) < 2:
        return None
    along = [] if time is None else [dim for dim in source[time].dims if dim in array.dims]
    if len(along) > 1 or set(along) & set(dims):
        return None
    check_dims(array, [*along, *dims])
    array = array.squeeze([dim for dim in array.dims if dim not in (*along, *dims)])
    if axes.names[0] not in source.variables:
        warn(
            f"The raster {name!r} has no coordinate values, so its cells are taken to lie at 0, 1, "
            "2 and so on. Add the true ones with `.assign_coords`."
        )
    values, classes = _values(array.transpose(*along, *dims), name, roles)
    values, on_earth = values.reshape(-1, *values.shape[-2:]), axes.metric == "great_circle"
    times = as_times(source[time], time) if along else None
    if any(axis.ndim > 1 for axis in coords):
        sizes = {dim: array.sizes[dim] for dim in dims}
        lines = [axis.variable.set_dims(sizes).values.astype(float) for axis in coords]
    else:
        lines = [axis.values.astype(float) for axis in coords]
        if not all(np.isfinite(line).all() for line in lines):
            return None
        wraps = on_earth or is_rotated(axes.foreign or roles.reference)
        east = int(axes.foreign is None and roles.east_step < 0)
        for k, line in enumerate(lines):
            ascending = (
                eastward(line) if wraps and k == east else np.unique(line, return_index=True)
            )
            lines[k], order = ascending
            if len(np.unique(line[1:])) < len(line) - 1 or (len(order) < len(line) and not wraps):
                return None
            same = np.array_equal(order, np.arange(len(line)))
            values = values if same else values.take(order, k + 1)
    return Raster(name, values, tuple(lines), axes.foreign, on_earth, times, classes)


def sample(
    raster: Raster, places: Places, roles: Roles, clock: Clock | None, steps: Steps | None
) -> tuple[CovariateField, Bool[np.ndarray, " place"]]:
    """The raster's values at some places and time `steps`, and which places lie within it.

    Classes are given as their indices among the model's classes.
    """
    values, covered = _interpolated(raster, places.points, places.is_grid, roles, clock, steps)
    return _renumbered(values, raster, dict(roles.classes).get(raster.name)), covered


def with_rasters(data: Readings, rasters: list[Raster], clock: Clock | None) -> Readings:
    """Add a covariate to the readings from each raster. `clock` is for those that vary in time."""
    roles, places, columns = data.roles, data.places, []
    shape, classes, steps = data.values[0].shape, dict(roles.classes), None
    if clock is not None and any(raster.times is not None for raster in rasters):
        steps = np.atleast_2d(clock.steps(data.times, roles.time)[data.time])
    for raster in rasters:
        points = places.points[data.place]
        values = _interpolated(raster, points, False, roles, clock, steps)[0]
        if np.isnan(values).all():
            raise ValueError(
                f"The raster {raster.name!r} has no value at the data's places and times, such as "
                f"{places.describe(0)}. Check its extent and its reference system."
            )
        if raster.classes and raster.name not in classes:
            met = np.unique(values[~np.isnan(values)]).astype(int)
            classes[raster.name] = tuple(raster.classes[k] for k in met)
        values = _renumbered(values, raster, classes.get(raster.name))
        if raster.values.dtype == np.float32:  # interpolation hides that its values are rounded
            single = values.astype(np.float32).astype(float)
            flat = without_rounding(single)
            values = values if flat is single else flat
        columns.append(np.broadcast_to(values if len(shape) > 1 else values[0], shape)[..., None])
    names = (*roles.covariates, *(raster.name for raster in rasters))
    roles = roles._replace(covariates=names, classes=tuple(classes.items()), rasters=tuple(rasters))
    covariates = np.concatenate([data.covariates, *columns], axis=-1)
    return dataclasses.replace(data, roles=roles, covariates=covariates)


def _values(
    array: xr.DataArray, name: Hashable, roles: Roles
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A raster's values with NaN for no data, and its classes. If it has any, values index them."""
    codes = [*roles.codes_of(name), *fill_values(array)]
    warn_if_packed(array, codes)
    if name in dict(roles.classes) or names_classes(array, name, codes):
        classes = classes_in(array, name, codes)
        index = class_indices(array, classes, name, codes)
        return index.astype("float32").reshape(array.shape), classes
    column = entries_of(array, codes)
    values = column.to_numpy() if column.dtype.kind in "fiub" else as_numbers(column, name)
    check_field(values[:: max(len(values) // 10**6, 1)].astype(float), name, modelled=False)
    return values.reshape(array.shape), ()


def _renumbered(
    values: CovariateField, raster: Raster, classes: tuple[str, ...] | None
) -> CovariateField:
    """Convert indices among the raster's classes to indices among the model's `classes`."""
    if not raster.classes:
        return values
    if classes is None:
        raise ValueError(f"The model took {raster.name!r} for an amount. Pass a raster of numbers.")
    met, index = np.unique(np.nan_to_num(values, nan=-1).astype(int), return_inverse=True)
    labels = np.array([*raster.classes, None], object)[met]
    return class_indices(labels, classes, raster.name)[index].reshape(values.shape)


def _interpolated(
    raster: Raster,
    points: Points,
    masks: bool,
    roles: Roles,
    clock: Clock | None,
    steps: Steps | None,
) -> tuple[CovariateField, Bool[np.ndarray, " place"]]:
    """Interpolate a raster linearly in space and time; also say which points lie within it.

    Cells without a value are left out of the weights. With `masks`, a point whose nearest cell has
    no value is NaN. Classes are taken from the nearest cell.
    """
    points = points[:, :2]  # a raster is the same at every depth
    if raster.crs is not None and roles.reference is not None:
        points = reproject(points[:, :: roles.east_step], roles.reference, raster.crs)
    if raster.axes[0].ndim > 1:
        in_space, covered = _on_mesh(raster, points)
    else:
        wraps = raster.on_earth or is_rotated(raster.crs or roles.reference)
        east = int(raster.crs is None and roles.east_step < 0)
        in_space, covered = _on_lines(raster, points, east if wraps else None)
    in_time, during = _in_time(raster, clock, steps)
    flat, total, weight, mask = raster.values.reshape(len(raster.values), -1), 0, 0, False
    for k, ((row, a), (cell, b)) in enumerate(itertools.product(in_time, in_space)):
        value = flat[row, cell].astype(float)
        if raster.classes:
            return np.where(covered & during, value, np.nan), covered
        share = a * b * (seen := ~np.isnan(value))
        total, weight = total + share * np.where(seen, value, 0), weight + share
        mask = ~seen & masks if k == 0 else mask
    known = covered & during & ~np.asarray(mask) & (weight > _LEAST_WEIGHT)
    return total / np.where(known, weight, np.nan), covered


def _between(
    line: Float[np.ndarray, " node"], x: Float[np.ndarray, "*shape"], rounding: float = 0.0
) -> tuple[Corners, Bool[np.ndarray, "*shape"]]:
    """The two nodes of `line` around each `x` with their weights, and whether `x` is covered.

    The line covers half a spacing beyond each of its ends.
    """
    margins = np.diff(line)[[0, -1]] / 2 if len(line) > 1 else np.zeros(2)
    inside = (x >= line[0] - margins[0]) & (x <= line[-1] + margins[1])
    position = np.interp(np.where(inside, x, line[0]), line, np.arange(len(line)))
    off = position - (near := np.round(position).astype(int))
    off *= np.abs(x - line[near]) > rounding  # so that a node written in float32 is that node
    return [(near, 1 - np.abs(off)), (near + np.sign(off).astype(int), np.abs(off))], inside


def _on_lines(
    raster: Raster, points: Points, longitude: int | None
) -> tuple[Corners, Bool[np.ndarray, " place"]]:
    """The four cells around each point of a rectilinear raster, and which points it covers.

    The axis numbered `longitude`, if any, wraps round at 360°.
    """
    each = []
    for axis, (line, x) in enumerate(zip(raster.axes, points.T, strict=True)):
        if axis == longitude:
            step, gap = line[1] - line[0], line[0] + 360 - line[-1]
            start = line[0] - step / 2 * (gap >= 1.5 * step)
            x = (x - start) % 360 + start
            line = np.append(line, line[0] + 360) if 0 < gap < 1.5 * step else line
        each.append(_between(line, x, np.finfo("float32").eps * np.abs(line).max()))
    ((rows, along), (columns, across)), (height, width) = each, raster.values.shape[1:]
    pairs = itertools.product(rows, columns)
    return [(i % height * width + j % width, a * b) for (i, a), (j, b) in pairs], along & across


def _on_mesh(raster: Raster, points: Points) -> tuple[Corners, Bool[np.ndarray, " place"]]:
    """The nearest cell of a curvilinear raster, and which points are within half a diagonal."""
    metric = "great_circle" if raster.on_earth else "euclidean"
    nodes = embed(np.stack(raster.axes, axis=-1).reshape(-1, 2), metric)
    sides = (np.diff(nodes.reshape(*raster.axes[0].shape, -1), axis=k) for k in (0, 1))
    reach = np.hypot(*(np.nanquantile(np.linalg.norm(x, axis=-1), 0.99) for x in sides)) / 2
    real, valid = np.flatnonzero(located(nodes)), located(points)
    gap, near = search_tree(nodes[real]).query(embed(np.where(valid[:, None], points, 0), metric))
    return [(real[near], np.ones(len(points)))], valid & (gap <= reach)


def _in_time(raster: Raster, clock: Clock | None, steps: Steps | None) -> tuple[Corners, Any]:
    """The raster's times on either side of each of the `steps`, and which steps it covers."""
    if raster.times is None:
        return [(np.zeros((1, 1), int), np.ones(1))], True
    if clock is None or steps is None:
        raise ValueError(f"The raster {raster.name!r} varies in time. Select one time with `.sel`.")
    raster_steps = clock.steps(clock.read(raster.times, raster.name), raster.name)
    line, rows = np.unique(raster_steps, return_index=True)
    if len(line) < len(raster_steps):
        raise ValueError(
            f"The raster {raster.name!r} has several times in one of the data's steps. Use "
            "`.resample` to give it one for each."
        )
    corners, during = _between(line, steps)
    return [(rows[node], weight) for node, weight in corners if weight.any()], during
