"""The plot of the outliers that a model found."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..labelled import Model
from ..labelled.read import Panel, Survey
from ..labelled.results import place_columns
from ._style import BLUE, ORANGE, canvas, finish, label_map, paint, time_axis, unwrapped, with_unit

_NEIGHBOURS = 8
_RING: dict[str, Any] = {"facecolors": "none", "edgecolors": ORANGE, "linewidths": 1.5, "zorder": 3}


def outliers(
    model: Model, site: Any = None, *, variable: Hashable | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a site's series beside the median of its neighbours, with rings on its outliers.

    For a field model, the readings and their outliers are shown on a map.

    Args:
        model: A hybrid or field model from `jaxkrig.fit`.
        site: An id, or a dict of coordinates; by default the site with the most outliers.
        variable: The variable to show; by default that of the first outlier.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    data, table = model._data, model.outliers()
    names = [str(name) for name in data.roles.values]
    if variable is not None and str(variable) not in names:
        raise ValueError(f"Pass `variable=`, one of {names}.")
    name = str(next(iter(table["variable"]), names[0]) if variable is None else variable)
    table, column = table.loc[table["variable"] == name], names.index(name)
    label = with_unit(name, data.attrs[column].get("units"))
    if isinstance(data, Survey):
        return _on_map(canvas(ax), data, table, column, label)
    assert isinstance(data, Panel)
    places = pd.DataFrame(place_columns(data.places, np.arange(len(data.places))))
    table = table.merge(places.rename_axis("_place").reset_index(), on=list(places))
    place = _place(places, site, table)
    return _on_series(canvas(ax), data, table.loc[table["_place"] == place], place, column, label)


def _place(places: pd.DataFrame, site: Any, table: pd.DataFrame) -> int:
    """The index of the place that the argument `site` asks for."""
    if site is None:
        if table.empty:
            raise ValueError(
                "The model distrusts nothing. To see a series anyway, name its `site`."
            )
        return int(np.bincount(table["_place"]).argmax())
    if isinstance(site, dict):
        return int(np.nanargmin(sum((places[key] - x) ** 2 for key, x in site.items())))
    if "site" not in places or site not in set(places["site"]):
        raise ValueError(f"The model has no site {site!r}. Pass an id, or a dict of coordinates.")
    return int(np.argmax(places["site"] == site))


def _on_series(
    ax: Axes, data: Panel, table: pd.DataFrame, place: int, column: int, label: str
) -> Axes:
    """Draw the series at one `place` of a panel, with the outliers in `table` marked."""
    values, positions = data.values[..., column], data.places.positions(data.roles.metric)
    order = np.argsort(np.linalg.norm(positions - positions[place], axis=1))
    near = order[(order != place) & ~np.isnan(values[:, order]).all(axis=0)][:_NEIGHBOURS]
    t, typical = time_axis(ax, data.times), pd.DataFrame(values[:, near]).median(axis=1)
    ax.plot(t, typical, color="0.6", lw=1, label="median of its neighbours")
    ax.plot(t, values[:, place], ".-", color=BLUE, lw=1, ms=4, label="reported")
    for reason, found in table.groupby("reason"):
        if found["time"].isna().to_numpy().all():
            ax.plot(t, values[:, place], color=ORANGE, lw=1.5, label=reason)
        else:
            rows = data.times.get_indexer(found["time"].tolist())
            marker = "s" if reason == "out of bounds" else "o"
            ax.scatter(t[rows], values[rows, place], 110, marker=marker, label=reason, **_RING)
    where = data.places.describe(place).removeprefix("the ").partition(" at ")
    return finish(ax, "time", label, f"Outliers at {where[0] if where[0] != 'cell' else where[2]}")


def _on_map(ax: Axes, data: Survey, table: pd.DataFrame, column: int, label: str) -> Axes:
    """Draw a survey's readings, with the outliers in `table` ringed."""
    names, on_earth, seen = data.places.axes, data.roles.on_earth, ~np.isnan(data.values[column])
    if len(names) != 2:
        raise ValueError("A map needs two coordinates. Read `model.outliers()` instead.")
    columns = place_columns(data.places, data.place[seen])
    x, y = (columns[name] for name in names)
    east, north = table[list(names)].to_numpy(float).T
    x, east = (unwrapped(lon, x) if on_earth else lon for lon in (x, east))
    paint(ax, x, y, data.values[column][seen], label)
    ax.scatter(east, north, 200, **_RING)
    return label_map(ax, names, on_earth, f"Outliers: {len(table)}")
