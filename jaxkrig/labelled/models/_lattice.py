"""The lattice that a panel's places lie on."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..read import Panel

_MOST_CELLS_A_PLACE = 20  # with more, the places are stations with rounded coordinates
_OFF_CELL = 0.2  # the share of a cell by which Gaussian or rounded latitudes may miss theirs
# The share by which another grid's spacing may differ. Curvilinear cells change by region.
_REGULAR_CHANGE, _CURVILINEAR_CHANGE = 0.05, 0.3


def lattice_index(panel: Panel) -> tuple[Int[np.ndarray, " place"], ...]:
    """Each place's index along each axis of the lattice.

    A curvilinear grid keeps its dimensions. Otherwise the axes are the coordinates in reverse
    order, such as (latitude, longitude), each ascending.
    """
    frame, names = panel.places.frame, panel.roles.coords
    if _is_curvilinear(panel):
        return np.unravel_index(np.arange(frame.size), frame.shape)
    around = [panel.roles.on_earth, *[False] * (len(names) - 1)]
    index = tuple(map(_axis_index, panel.places.points.T, names, around))[::-1]
    cells = np.prod([i.max() + 1.0 for i in index])
    distinct = np.unique(np.array(index), axis=1).shape[1]
    if cells > _MOST_CELLS_A_PLACE * len(panel.places) or distinct < len(panel.places):
        raise _off_grid("its places do not each have a cell of their own")
    return index


def lattice_axes(panel: Panel) -> list[str]:
    """The names of the axes of `lattice_index`, after "time"."""
    names = panel.places.frame.dims if _is_curvilinear(panel) else panel.roles.coords[::-1]
    return ["time", *map(str, names)]


def _is_curvilinear(panel: Panel) -> bool:
    """Whether a coordinate varies along several of the grid's dimensions."""
    return any(panel.places.frame[name].ndim > 1 for name in panel.places.axes)


def _spacing(panel: Panel) -> Float[np.ndarray, "axis dim"]:
    """The median change of the coordinates over one cell along each axis; NaN for a single cell."""
    index, points = lattice_index(panel), panel.places.points
    cells = np.full((*(i.max() + 1 for i in index), points.shape[1]), np.nan)
    cells[*index] = points
    moves = [np.diff(cells, axis=axis).reshape(-1, points.shape[1]) for axis in range(len(index))]
    if panel.roles.on_earth:
        moves = [(move + 180) % 360 - 180 for move in moves]
    return np.array([pd.DataFrame(move).median() for move in moves])


def check_spacing(new: Panel, old: Panel) -> None:
    """Refuse a grid on which the filter's lags would mean other distances or directions."""
    ours, theirs = _spacing(old), _spacing(new)
    change = _CURVILINEAR_CHANGE if _is_curvilinear(old) else _REGULAR_CHANGE
    allowed = change * np.linalg.norm(ours, axis=1)
    if ours.shape != theirs.shape or (np.linalg.norm(theirs - ours, axis=1) > allowed).any():
        raise ValueError(
            f"Along its axes, the model's grid moves {list(old.roles.coords)} by "
            f"{ours.round(6).tolist()} a cell, and the new one by {theirs.round(6).tolist()}. "
            "Regrid the new data to that spacing and direction, or fit again."
        )


def _axis_index(
    x: Float[np.ndarray, " place"], name: object, around: bool
) -> Int[np.ndarray, " place"]:
    """Each coordinate's index on an equally spaced axis, which for longitudes wraps `around`."""
    levels, level = np.unique(x % 360 if around else x, return_inverse=True)
    if around:  # the axis begins after the widest gap, wherever the date line lies
        gaps = np.round(np.diff(levels, append=levels[0] + 360), 3)
        first = -np.argmax(gaps[::-1]) % len(levels)
        levels = np.roll((levels - levels[first]) % 360, -first)
        level = (level - first) % len(levels)
    # In units of the usual step, each step must be whole: 2 where one row of cells is absent.
    steps = np.diff(levels)
    steps = steps / (np.median(steps[steps < 1.5 * steps.min()]) if len(steps) else 1)
    if (uneven := np.abs(steps - np.round(steps)) > _OFF_CELL).any():
        raise _off_grid(f"{name!r} is not equally spaced near {x[level == np.argmax(uneven)][0]:g}")
    return np.r_[0, np.cumsum(np.round(steps))].astype(int)[level]


def _off_grid(reason: str) -> ValueError:
    return ValueError(
        f"The spectral method needs a regular grid, but {reason}. For stations, use "
        'method="multivariate".'
    )


def on_lattice(panel: Panel) -> Float[np.ndarray, "time *lattice variable"]:
    """The panel's values, with NaN at the cells that it lacks."""
    index, (times, _, variables) = lattice_index(panel), panel.values.shape
    field = np.full((times, *(i.max() + 1 for i in index), variables), np.nan)
    field[:, *index] = panel.values
    return field
