"""Maps of labelled results."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from ..core import check_choice
from ..labelled import STATISTICS, Model
from ..labelled.parse import WGS84, is_lon_lat, reproject
from ..labelled.read import layers_of, polygons_of
from ._style import ORANGE, canvas, colour_bar, label_map, paint, unwrapped, with_unit
from ._view import one_variable


def map(
    result: xr.Dataset,
    statistic: str = "estimate",
    *,
    time: Any = None,
    variable: Hashable | None = None,
    stations: Model | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Map one statistic of a result at one time.

    Args:
        result: The Dataset that `predict`, `fill` or `forecast` returned.
        statistic: "estimate", "std_error", "lower" or "upper".
        time: The time to show; by default the last.
        variable: The variable to show, if the result has several.
        stations: A model, whose sites are drawn as dots.
        ax: The axes to draw on; by default those of a new figure.
        style: Passed to matplotlib's `pcolormesh` for a grid, or `scatter` for listed places.

    Returns:
        The axes.
    """
    result, title, label = _chosen(result, statistic, time, variable)
    style = _colours(statistic) | style
    return _paint(canvas(ax), result, result[statistic], stations, title, label, style)


def exceedance(
    result: xr.Dataset,
    threshold: float | None = None,
    *,
    time: Any = None,
    variable: Hashable | None = None,
    stations: Model | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Map the probability of exceeding a threshold.

    Args:
        result: The Dataset that `predict`, `fill` or `forecast` returned when given `above=`.
        threshold: One of the result's thresholds; by default the first.
        time: The time to show; by default the last.
        variable: The variable to show, if the result has several.
        stations: A model, whose sites are drawn as dots.
        ax: The axes to draw on; by default those of a new figure.
        style: Passed to matplotlib's `pcolormesh` or `scatter`.

    Returns:
        The axes.
    """
    unit = one_variable(result, variable)[2] or ""
    result, title, _ = _chosen(result, "estimate", time, variable)
    known = result["threshold"].values.tolist() if "exceedance" in result else []
    if not known or threshold not in (None, *known):
        raise ValueError(f"The result has the thresholds {known}. Ask for others with `above=`.")
    threshold = known[0] if threshold is None else threshold
    label = f"chance above {threshold:g} {unit}"
    style = {"cmap": "magma_r", "vmin": 0, "vmax": 1} | style
    values = result["exceedance"].sel(threshold=threshold)
    return _paint(canvas(ax), result, values, stations, title, label.strip(), style)


def regions(
    result: xr.Dataset,
    regions: Any,
    statistic: str = "estimate",
    *,
    time: Any = None,
    variable: Hashable | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Map regional means, with each region in one colour.

    Args:
        result: The Dataset that `average` returned.
        regions: The polygons or the mask that `average` was given.
        statistic: "estimate", "std_error", "lower" or "upper".
        time: The time to show; by default the last.
        variable: The variable to show, if the result has several.
        ax: The axes to draw on; by default those of a new figure.
        style: Passed to matplotlib's `PatchCollection` for polygons, or `pcolormesh` for a mask.

    Returns:
        The axes.
    """
    result, title, label = _chosen(result, statistic, time, variable)
    if result[statistic].dims != ("region",):
        raise ValueError("Pass the Dataset that `average` returned, and one `time`.")
    ax, style = canvas(ax), _colours(statistic) | style
    if isinstance(regions, (xr.DataArray, xr.Dataset)):
        labels, layers, numbered = layers_of(regions)
        number = layers if numbered else layers.argmax("region").where(layers.any("region"), -1)  # pyright: ignore[reportAttributeAccessIssue]
        means = np.append(_values(result[statistic], labels), np.nan)
        values = number.copy(data=means[number.values])
        if not set(_names(result.attrs)) <= set(values.coords):  # the mask has its own system
            result = result.assign_attrs(axes=list(values.dims[::-1]), metric="euclidean")
        return _paint(ax, result, values, None, title, label, style)
    on_earth = result.attrs["metric"] == "great_circle"
    polygons, crs = polygons_of(regions, None, WGS84 if on_earth else None)
    limits = style.pop("vmin", None), style.pop("vmax", None)
    style = {"edgecolor": "0.2", "lw": 0.5} | style
    shown = PatchCollection([_patch(x) for x in polygons], **style)
    shown.set(array=_values(result[statistic], polygons.index), clim=limits)
    ax.add_collection(shown)
    ax.autoscale_view()
    colour_bar(ax, shown, label)
    return label_map(ax, ("x", "y") if crs else _names(result.attrs), is_lon_lat(crs), title)


def suggestions(
    table: pd.DataFrame, *, stations: Model | None = None, ax: Axes | None = None
) -> Axes:
    """Map suggested sites as stars, numbered in the order of their choice.

    Args:
        table: The table that `suggest_sites` returned.
        stations: A model, whose sites are drawn as dots.
        ax: The axes to draw on, which may already hold a map such as that of the standard error.

    Returns:
        The axes.
    """
    if "gain" not in getattr(table, "columns", ()) or len(table.attrs.get("axes", ())) != 2:
        raise ValueError("Pass the table that `suggest_sites` returned, for two coordinates.")
    ax, names, on_earth = canvas(ax), _names(table.attrs), table.attrs["metric"] == "great_circle"
    x, y = table[names].to_numpy(float).T
    like = np.linspace(*ax.get_xlim()) if ax.has_data() else x
    if stations is not None:
        sites = _sites_in(stations, table.attrs["crs"], table.attrs)
        like = like if ax.has_data() else np.append(sites[:, 0], x)
        _dots(ax, sites, like if on_earth else None)
    x = unwrapped(x, like) if on_earth else x
    ax.scatter(x, y, 130, ORANGE, marker="*", edgecolors="white", linewidths=0.6, clip_on=False)
    box = {"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
    for rank, *point in zip(table.index, x, y, strict=True):
        ax.annotate(str(rank), tuple(point), (6, 3), textcoords="offset points", bbox=box)
    title = f"{len(table)} sites that would remove {table['gain'].sum():.0%} of the squared error"
    return label_map(ax, names, on_earth, title)


def _chosen(
    result: xr.Dataset, statistic: str, time: Any, variable: Hashable | None
) -> tuple[xr.Dataset, str, str]:
    """The result for one variable and time, with a title, and a label for the statistic."""
    check_choice(statistic, "statistic", STATISTICS)
    result, name, unit = one_variable(result, variable)
    if "time" in result.dims:
        result = result.isel(time=-1) if time is None else result.sel(time=time)
        result = result.isel(time=0) if result.sizes.get("time") == 1 else result
    label = {"estimate": name, "std_error": "standard error"}.get(statistic, f"{statistic} bound")
    if "time" in result.coords and not result["time"].ndim:
        when = str(result["time"].expand_dims("time").to_index()[0]).removesuffix(" 00:00:00")
        name = f"{name}, {when}"
    return result, name, with_unit(label, unit)


def _colours(statistic: str) -> dict[str, Any]:
    return {"cmap": "cividis" if statistic == "std_error" else "viridis"}


def _names(attrs: Mapping[Hashable, Any]) -> list[Hashable]:
    """The names of the coordinates, from a result's attributes."""
    return np.atleast_1d(attrs["axes"]).tolist()


def _paint(
    ax: Axes,
    result: xr.Dataset,
    values: xr.DataArray,
    stations: Model | None,
    title: str,
    label: str,
    style: dict[str, Any],
) -> Axes:
    """Draw `values` as a map in the coordinates of `result`, with a model's `stations` as dots."""
    names, on_earth = _names(result.attrs), result.attrs["metric"] == "great_circle"
    if "region" in values.dims:
        raise ValueError("This result is over regions. Draw it with `plot.regions`.")
    if len(names) != 2 or "time" in values.dims:
        raise ValueError("A map needs two coordinates and one time. Select with `.sel` first.")
    x, y = (values[n].variable.set_dims(dict(values.sizes)).values for n in names)
    paint(ax, unwrapped(x, x) if on_earth else x, y, values.values, label, **style)
    if stations is not None:
        stated = result.coords.get("spatial_ref")
        crs = None if stated is None else stated.attrs["crs_wkt"]
        sites = _sites_in(stations, crs, result.attrs)
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()} if values.ndim == 2 else {}
        _dots(ax, sites, x if on_earth else None)
        ax.set(**limits)
    return label_map(ax, names, on_earth, title)


def _sites_in(model: Model, crs: str | None, attrs: Mapping[Hashable, Any]) -> np.ndarray:
    """A model's sites in the coordinates of a result, which may have another reference system."""
    roles = model._data.roles
    if crs is None or roles.reference is None:
        return model.sites
    crs = WGS84 if attrs["metric"] == "great_circle" else crs
    moved = reproject(model.sites[:, :: roles.east_step], roles.reference, crs)
    return moved[:, :: roles.east_step] if _names(attrs) == list(roles.coords) else moved


def _dots(ax: Axes, sites: np.ndarray, longitudes: np.ndarray | None) -> None:
    """Draw stations, on the same side of the date line as the map's `longitudes` if it has any."""
    east = sites[:, 0] if longitudes is None else unwrapped(sites[:, 0], longitudes)
    ax.scatter(east, sites[:, 1], 10, "black", edgecolors="white", linewidths=0.5, label="stations")


def _values(means: xr.DataArray, labels: pd.Index) -> np.ndarray:
    """The means in the order of the regions' `labels`; NaN for one that the result lacks."""
    series = means.to_series()
    if not labels.isin(series.index).any():
        raise ValueError("The result has none of these regions. Pass those that `average` had.")
    return (series if series.index.equals(labels) else series.reindex(labels)).to_numpy(float)


def _patch(polygon: Any) -> PathPatch:
    import shapely

    parts = shapely.get_parts(shapely.normalize(polygon))  # so holes wind the other way
    rings = (shapely.get_coordinates(ring) for ring in shapely.get_rings(parts))
    return PathPatch(Path.make_compound_path(*(Path(ring, closed=True) for ring in rings)))
