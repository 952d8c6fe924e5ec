"""The plots of a model's leave-one-out residuals."""

from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from scipy.spatial.distance import pdist
from scipy.special import ndtri

from ..core.geometry import embed
from ..labelled import Model
from ..labelled.read import Panel, search_tree
from ._style import BLUE, finish, label_map, paint, unwrapped, with_unit

Values = Float[np.ndarray, " value"]
Maps = Float[np.ndarray, "time place"]

_PANELS = 6
_MOST_DOTS, _MOST_PLACES = 2000, 2000  # more would not change a picture
_BINS, _LAGS = 10, 12
_GUIDE: dict[str, Any] = {"color": "0.4", "lw": 1, "ls": "--"}


def diagnostics(model: Model, variable: Hashable | None = None, *, axes: Any = None) -> np.ndarray:
    """Plot six checks of `model.residuals()`. Dashed lines show what a right model would give.

    They are a QQ plot of the normal scores of the PIT values, the histogram of those values, the
    readings against their estimates, a map of the residuals z, their variogram, and their
    autocorrelation: in time for a panel, and with the nearest neighbours for a survey. Neighbours
    predict each other, so even a right model's residuals are opposed at the shortest distances.

    Args:
        model: A hybrid or field model from `jaxkrig.fit`.
        variable: The variable to show; by default the first.
        axes: Six axes to draw on; by default those of a new figure.

    Returns:
        The axes, as an array.
    """
    if not isinstance(model, Model):
        raise ValueError("Pass a model from `jaxkrig.fit`, which has labelled residuals.")
    names = [str(name) for name in model._data.roles.values]
    if (name := names[0] if variable is None else str(variable)) not in names:
        raise ValueError(f"Pass `variable=`, one of {names}.")
    if axes is not None and np.size(axes) != _PANELS:
        raise ValueError(f"`axes` has {np.size(axes)} entries. Pass {_PANELS}, or leave it out.")
    table = model.residuals()
    table = table.loc[table["variable"] == name] if len(names) > 1 else table
    if axes is None:
        axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")[1]
    each, z = np.ravel(axes), table["z"].to_numpy(float)
    _quantiles(each[0], table["pit"].to_numpy(float))
    _histogram(each[1], table["pit"].to_numpy(float))
    _against_estimates(each[2], table, model._data.attrs[names.index(name)].get("units"))
    coordinates, on_earth = table.attrs["axes"], table.attrs["metric"] == "great_circle"
    place = table.groupby(coordinates).ngroup().to_numpy()
    points = table[coordinates].to_numpy(float)
    sites = points[np.unique(place, return_index=True)[1]]
    _map(each[3], sites, np.bincount(place, z) / np.bincount(place), coordinates, on_earth)
    if isinstance(model._data, Panel):
        maps = np.full((len(model._data.times), len(sites)), np.nan)
        maps[model._data.times.get_indexer(pd.Index(table["time"])), place] = z
        _variogram(each[4], embed(sites, table.attrs["metric"]), maps, on_earth)
        _in_time(each[5], maps)
    else:
        positions = embed(points, table.attrs["metric"])
        _variogram(each[4], positions, z[None], on_earth)
        _with_neighbours(each[5], positions, z)
    return np.asarray(axes)


def _thinned(count: int, most: int) -> Int[np.ndarray, " some"]:
    """At most so many of `count` rows, evenly spaced from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _quantiles(ax: Axes, pit: Values) -> None:
    scores = ndtri(np.sort(pit).clip(1e-9, 1 - 1e-9))
    expected = ndtri((np.arange(len(pit)) + 0.5) / len(pit))
    # Dots that are even on the normal scale keep every value in the tails.
    rows = np.searchsorted(expected, np.linspace(expected[0], expected[-1], _MOST_DOTS))
    rows = np.unique(rows) if len(pit) > _MOST_DOTS else np.arange(len(pit))
    ax.scatter(expected[rows], scores[rows], 10, BLUE)
    ax.axline((0, 0), slope=1, **_GUIDE)
    finish(ax, "normal quantile", "normal score of the PIT", "QQ plot")


def _histogram(ax: Axes, pit: Values) -> None:
    ax.hist(pit.clip(0, 1), _BINS, range=(0, 1), density=True, color=BLUE, edgecolor="white")
    ax.axhline(1, **_GUIDE)
    finish(ax, "predicted chance of a smaller value", "density", "PIT values")


def _against_estimates(ax: Axes, table: pd.DataFrame, unit: str | None) -> None:
    some = table.iloc[_thinned(len(table), _MOST_DOTS)]
    ax.scatter(some["estimate"], some["observed"], 10, BLUE, alpha=0.6, linewidths=0)
    ax.axline((middle := float(np.mean(some["estimate"])), middle), slope=1, **_GUIDE)
    finish(ax, with_unit("estimate", unit), with_unit("observed", unit), "Left-out values")


def _map(
    ax: Axes, sites: Float[np.ndarray, "place dim"], z: Values, names: list, on_earth: bool
) -> None:
    title = "Mean residual at each place"
    if sites.shape[1] == 1:
        ax.scatter(sites[:, 0], z, 10, BLUE)
        finish(ax, str(names[0]), "z", title)
        return
    x, limit = sites[:, 0], float(np.quantile(np.abs(z), 0.99)) or 1
    x = unwrapped(x, x) if on_earth else x
    paint(ax, x, sites[:, 1], z, "z", cmap="RdBu_r", vmin=-limit, vmax=limit)
    label_map(ax, names[:2], on_earth, title)


def _variogram(
    ax: Axes, positions: Float[np.ndarray, "place axis"], z: Maps, on_earth: bool
) -> None:
    """Half the mean squared difference of pairs within a map, out to half the longest distance."""
    some = np.random.default_rng(0).permutation(len(positions))[:_MOST_PLACES]
    seen, z = 1.0 * ~np.isnan(z[:, some]), np.nan_to_num(z[:, some])
    upper, apart = np.triu_indices(len(some), 1), pdist(positions[some])
    pairs, squares = (seen.T @ seen)[upper], (z**2).T @ seen
    halves = ((squares + squares.T) / 2 - z.T @ z)[upper]
    reach = (0, apart.max(initial=0) / 2 or 1)
    count, distance, total = (
        np.histogram(apart, _LAGS, reach, weights=x)[0] for x in (pairs, pairs * apart, halves)
    )
    full = count > 0
    ax.plot(distance[full] / count[full], total[full] / count[full], "o-", color=BLUE)
    ax.axhline(float(np.var(z, where=seen > 0)), **_GUIDE)
    ax.set(xlim=(0, None), ylim=(0, 1.1 * ax.get_ylim()[1]))
    finish(ax, with_unit("distance", "km" if on_earth else None), "semivariance of z", "Variogram")


def _in_time(ax: Axes, z: Maps) -> None:
    """The autocorrelation about each site's mean, which is the lasting error of its level."""
    z = z - np.nanmean(z, axis=0)
    lags = range(1, min(2 * _LAGS, len(z) // 2) + 1)
    _correlations(
        ax, [(z[lag:], z[:-lag]) for lag in lags], "lag (steps)", "Autocorrelation in time"
    )


def _with_neighbours(ax: Axes, positions: Float[np.ndarray, "value axis"], z: Values) -> None:
    z, rows = z - z.mean(), np.arange(len(z))[:, None]
    near = np.reshape(
        search_tree(positions).query(positions, min(_LAGS + 1, len(z)))[1], (len(z), -1)
    )
    # Among repeats at one place a value need not come first, so it is moved there.
    near = np.take_along_axis(near, np.argsort(near != rows, axis=1, kind="stable"), axis=1)
    pairs = [(z, z[column]) for column in near.T[1:]]
    _correlations(ax, pairs, "rank of the neighbour", "Autocorrelation in space")


def _correlations(
    ax: Axes, pairs: Sequence[tuple[np.ndarray, np.ndarray]], label: str, title: str
) -> None:
    def correlation(a: np.ndarray, b: np.ndarray) -> float:
        both = ~np.isnan(a + b)
        a, b = a[both], b[both]
        return float(a @ b / (np.sqrt((a @ a) * (b @ b)) or 1))

    ax.bar(1 + np.arange(len(pairs)), [correlation(*pair) for pair in pairs], 0.6, color=BLUE)
    ax.axhline(0, **_GUIDE)
    ax.set(ylim=(-1, 1))
    ax.locator_params("x", integer=True)
    finish(ax, label, "correlation of z", title)
