"""The plot of a variogram."""

from collections.abc import Hashable
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes

from ..field import FieldModel, Variogram
from ._style import canvas, finish, line, with_unit
from ._view import in_model_scope, view_of

_AREAS = 12, 60  # of the dots of the emptiest and the fullest bin


@in_model_scope
def variogram(
    model: Any, variable: Hashable | None = None, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """Plot an empirical variogram as dots, sized by their pairs, beside the model's curve.

    A model's variogram is of the values after its transform, which the axis then names.

    Args:
        model: A field model, or a `field.Variogram`.
        variable: The name or index of the variable, if the model has several.
        ax: The axes to draw on; by default those of a new figure.
        options: Those of `field.variogram`, such as `direction=[0, 90]`.

    Returns:
        The axes.
    """
    view, found, y = view_of(model), model, "semivariance"
    if not isinstance(model, Variogram):
        names = view.variables
        if names and variable not in (None, *names, *range(len(names))):
            raise ValueError(f"Pass `variable=`, one of {list(names)}.")
        index = names.index(variable) if variable in names else variable or 0
        found = view.of(FieldModel).estimator.variogram(index, **options)
        if (transform := np.take(view.estimator.transform, cast(int, index))) != "none":
            y = f"semivariance on the {transform} scale"
    ax, (distance, semivariance, pairs) = canvas(ax), map(np.atleast_2d, found[:3])
    areas = np.interp(pairs, [0, max(pairs.max(), 1)], _AREAS)
    angles = [None] if found.direction is None else np.atleast_1d(found.direction)
    for row, angle in enumerate(angles):
        style, name = line(row), "" if angle is None else f", {angle:g}°"
        dots = distance[row], semivariance[row], areas[row]
        ax.scatter(*dots, color=style["color"], label=f"data{name}")
        if found.fitted is not None:
            ax.plot(distance[row], np.atleast_2d(found.fitted)[row], label=f"model{name}", **style)
    ax.set(xlim=(0, None), ylim=(0, None))
    x = with_unit("distance", "km" if view.on_earth else None)
    return finish(ax, x, y, "Variogram")
