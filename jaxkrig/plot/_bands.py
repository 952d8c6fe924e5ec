"""A plot of an estimated curve with its confidence band."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ._style import BLUE, canvas, finish, time_axis


def band(parts: xr.Dataset, name: str, *, along: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot an estimate with its pointwise band: as a curve, or as bars over sites or variables.

    Args:
        parts: What `components` or `impulse_responses` gave with a `level`, or a kernel model's
            `covariance`, cut with `sel` so that `name` has one dimension.
        name: The estimate, such as "curves" or "loadings".
        along: The coordinate on the horizontal axis; by default that dimension.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    if f"{name}_lower" not in parts:
        raise ValueError(f"There is no band for {name!r}. Ask for one with `level=0.9`.")
    if len(dims := parts[name].dims) != 1:
        raise ValueError(
            f"{name!r} has the dimensions {dims}. Choose along all but one with `sel`."
        )
    x, ax = parts[along or dims[0]], canvas(ax)
    estimate, lower, upper = (parts[name + part].values for part in ("", "_lower", "_upper"))
    label = f"{parts.attrs['level']:.0%} band"
    if x.name in ("site", "variable"):
        ax.vlines(x.values, lower, upper, color=BLUE, alpha=0.5, label=label)
        ax.plot(x.values, estimate, ".", color=BLUE, label="estimate")
    else:
        order, shown = np.argsort(x.values), time_axis(ax, x.to_index())
        ax.fill_between(
            shown[order], lower[order], upper[order], color=BLUE, alpha=0.2, label=label
        )
        ax.plot(shown[order], estimate[order], color=BLUE, label="estimate")
    return finish(ax, str(x.name), name, name.replace("_", " ").capitalize())
