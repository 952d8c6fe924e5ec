"""Line charts of labelled results."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import ndtri

from ._style import BLUE, ORANGE, canvas, finish, time_axis, with_unit
from ._view import one_variable


def series(
    result: xr.Dataset,
    site: Any,
    *,
    forecast: xr.Dataset | None = None,
    variable: Hashable | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the estimates at one site over time, with their interval and any observed values.

    Args:
        result: The Dataset that `predict`, `fill` or `average` returned.
        site: An id, a region's label or, on a grid, a dict of coordinates whose nearest cell is
            shown.
        forecast: A Dataset from `forecast`, to draw after the result.
        variable: The variable to show, if the result has several.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    ax, (_, name, unit) = canvas(ax), one_variable(result, variable)
    dim = "region" if "region" in result.dims else "site"
    for part, colour, label in ((result, BLUE, "estimated"), (forecast, ORANGE, "forecast")):
        if part is None:
            continue
        here = one_variable(part, variable)[0]
        here = here.sel(site, method="nearest") if isinstance(site, dict) else here.sel({dim: site})
        t, observed = time_axis(ax, here.indexes["time"]), here["std_error"].values == 0
        band = f"{label}, {here.attrs['level']:.0%} interval"
        ax.fill_between(t, here["lower"], here["upper"], color=colour, alpha=0.25, linewidth=0)
        estimate, dashes = here["estimate"].values, "--" if part is forecast else "-"
        ax.plot(t, estimate, dashes, color=colour, lw=1.2, label=band)
        if observed.any():
            ax.plot(t[observed], estimate[observed], ".", color="black", ms=4, label="observed")
    parts = site.items() if isinstance(site, dict) else [(dim, site)]
    where = ", ".join(f"{key} {value}" for key, value in parts)
    return finish(ax, "time", with_unit(name, unit), f"{name} at {where}")


def calibration(
    result: xr.Dataset,
    truth: xr.DataArray,
    *,
    variable: Hashable | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the share of withheld values that intervals cover, against their stated probability.

    The curve is for normal intervals from `std_error`, and the dot for the result's interval.

    Args:
        result: The Dataset that `predict` or `forecast` returned.
        truth: The withheld values, with the result's labels.
        variable: The variable to show, if the result has several.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    result, name, _ = one_variable(result, variable)
    truth = truth.sel(variable=variable) if "variable" in truth.dims else truth
    sizes = abs(truth - result["estimate"]) / result["std_error"].where(result["std_error"] > 0)
    inside = ((result["lower"] <= truth) & (truth <= result["upper"])).where(sizes.notnull())
    sizes = np.sort(sizes.values[sizes.notnull().values])
    if not len(sizes):
        raise ValueError("`truth` has no value where `result` has an estimate. Check their labels.")
    ax, levels = canvas(ax), np.linspace(0, 0.999, 100)
    ax.plot([0, 1], [0, 1], ":", color="0.5", label="ideal")
    covered = np.searchsorted(sizes, ndtri((1 + levels) / 2)) / len(sizes)
    ax.plot(levels, covered, color=BLUE, label="normal intervals")
    point = result.attrs["level"], float(inside.mean())
    ax.plot(*point, "o", color=ORANGE, label="the result's interval")
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect=1)
    title = f"Calibration of {name}, {len(sizes):,} values"
    return finish(ax, "stated probability", "share of values covered", title)
