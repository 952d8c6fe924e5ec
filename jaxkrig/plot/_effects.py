"""The plot of the covariates' effects."""

from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..labelled import Model
from ._style import BLUE

_COLUMNS = 4


def effects(
    model: Model,
    variable: Hashable | None = None,
    level: float = 0.9,
    *,
    axes: Sequence[Axes] | Any = None,
) -> np.ndarray:
    """Plot `model.effects()`: a curve with its band for each amount, and a dot for each class.

    Args:
        model: A field model with covariates, from `jaxkrig.fit`.
        variable: The variable to show; by default the first.
        level: The probability of the bands.
        axes: One for each covariate; by default those of a new figure.

    Returns:
        The axes, as an array.
    """
    table, roles = model.effects(level), model._data.roles
    names, count = list(map(str, roles.values)), len(roles.covariates)
    if (name := names[0] if variable is None else str(variable)) not in names:
        raise ValueError(f"Pass `variable=`, one of {names}.")
    if axes is None:
        rows, columns = -(-count // _COLUMNS), min(count, _COLUMNS)
        figure = plt.figure(figsize=(3 * columns + 0.5, 2.6 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    if len(each := np.ravel(np.array(axes, object))) != count:
        raise ValueError(f"`axes` has {len(each)} entries. Pass {count}, or leave it out.")
    table = table.loc[table["variable"] == name] if len(names) > 1 else table
    for ax, covariate in zip(each, roles.covariates, strict=True):
        rows = table.loc[table["covariate"] == covariate]
        x, estimate, lower, upper = (
            rows[k].tolist() for k in ("value", "estimate", "lower", "upper")
        )
        ax.axhline(0, color="0.7", lw=0.8)
        if covariate in dict(roles.classes):
            ax.vlines(x, lower, upper, color=BLUE)
            ax.plot(x, estimate, "o", color=BLUE)
            ax.tick_params("x", labelrotation=45 * (len(x) > 3))
        else:
            ax.fill_between(x, lower, upper, color=BLUE, alpha=0.2, lw=0)
            ax.plot(x, estimate, color=BLUE)
        ax.set_xlabel(str(covariate))
    each[0].set_ylabel(f"effect on {table.attrs['scale'][names.index(name)]}")
    return each
