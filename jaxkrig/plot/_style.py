"""Colours, axes and labels that all the plots share."""

from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

# Okabe and Ito's colours, which stay apart for the colour-blind. Dashes tell them apart too.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_DASHES = ("-", "--", "-.", ":", "-", "--")
BLUE, ORANGE = _COLOURS[:2]


def canvas(ax: Axes | None) -> Axes:
    """The axes to draw on: `ax`, or those of a new figure if it is None."""
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def line(index: int) -> dict[str, Any]:
    """The colour and dashes of line number `index` in a chart."""
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def finish(ax: Axes, x: str, y: str, title: str) -> Axes:
    """Label a line chart."""
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, loc="left")
    ax.spines[["top", "right"]].set_visible(False)
    if len(ax.get_legend_handles_labels()[0]) > 1:
        ax.legend(framealpha=0.85, edgecolor="none")
    return ax


def with_unit(name: object, unit: str | None) -> str:
    """An axis label: the name, followed by any unit in brackets."""
    return f"{name} ({unit})" if unit else str(name)


def time_axis(ax: Axes, times: pd.Index) -> np.ndarray:
    """Times as matplotlib can place them, with short labels for dates."""
    if isinstance(times, xr.CFTimeIndex):
        months = (t.month - 1 + (t.day - 1 + t.hour / 24) / t.daysinmonth for t in times)
        return np.asarray(times.year) + np.fromiter(months, float) / 12
    if isinstance(times, pd.TimedeltaIndex):
        return times.to_numpy() / np.timedelta64(1, "h")
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        times = times.tz_localize(None)
    return times.to_numpy()


def signed(values: np.ndarray) -> dict[str, Any]:
    """A colour map for `values`: diverging about 0 if they have both signs, or else sequential."""
    if np.nanmin(values) >= 0 or np.nanmax(values) <= 0:
        return {"cmap": "viridis"}
    limit = float(np.nanmax(np.abs(values))) or 1
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def paint(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str, **style: Any
) -> None:
    """Draw values on a grid as cells, or at listed places as dots, with a colour bar."""
    if values.ndim == 2:
        shown = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)
    else:
        size = np.clip(8000 / len(x), 4, 70)
        shown = ax.scatter(x, y, size, values, edgecolors="0.3", linewidths=0.3, **style)
    colour_bar(ax, shown, label)


def colour_bar(ax: Axes, shown: Any, label: str) -> None:
    """Add a colour bar as an inset, so that it keeps the axes' height whatever their aspect."""
    ax.figure.colorbar(shown, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=label)


def label_map(ax: Axes, names: Sequence[Hashable], on_earth: bool, title: str) -> Axes:
    """Name a map's axes, and give it its true shape."""
    labels = ("longitude (°E)", "latitude (°N)") if on_earth else list(map(str, names))
    middle = np.clip(np.mean(ax.get_ylim()), -75, 75)
    aspect = 1 / np.cos(np.radians(middle)) if on_earth else 1
    ax.set(xlabel=labels[0], ylabel=labels[1], aspect=aspect)
    ax.set_title(title, loc="left")
    return ax


def unwrapped(lon: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Longitudes shifted by multiples of 360°, so that no break falls among those of `like`."""
    ordered = np.sort(like.ravel())
    gaps = np.diff(ordered, append=ordered[0] + 360)
    start = ordered[0] if gaps[-1] >= 0.99 * gaps.max() else ordered[np.argmax(gaps) + 1]
    start -= gaps.max() / 2
    return (lon - start) % 360 + start
