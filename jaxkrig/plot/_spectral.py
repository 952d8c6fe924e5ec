"""Plots of a spectral model's eigenvalues, densities and impulse responses."""

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..core import check_count
from ..spectral import SpectralModel
from ._style import BLUE, canvas, finish, line, paint, signed
from ._view import ModelView, in_model_scope, view_of

_SHOWN = 10  # eigenvalues of each model


def _series(view: ModelView, series: Hashable) -> tuple[int, str]:
    """The index and the name of a series that is given by either."""
    if series in view.variables:
        return view.variables.index(series), str(series)
    why = f", or one of {list(view.variables)}" if view.variables else ""
    index = check_count(series, "series", 0, view.estimator.eigenvalues.shape[-1] - 1, why)
    return index, str(view.variables[index]) if view.variables else f"series {index}"


def _by_frequency(
    estimator: SpectralModel, values: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray, str]:
    """Cycles a step along `axis`, the columns of `values` averaged over the others, and a label."""
    axis = check_count(axis, "axis", 0, len(estimator.max_lag) - 1)
    values, first = np.moveaxis(values, axis, 0), estimator.max_lag[axis]
    means = values.reshape(len(values), -1, values.shape[-1]).mean(1)[first:]
    along = "time" if axis == 0 else f"lattice axis {axis}"
    cycles = np.asarray(estimator.frequencies[axis])[first:] / (2 * np.pi)
    return cycles, np.where(means > 0, means, np.nan), f"frequency in {along} (cycles a step)"


@in_model_scope
def dynamic_eigenvalues(model: object, axis: int = 0, *, ax: Axes | None = None) -> Axes:
    """Plot the leading eigenvalues of the spectral density against frequency.

    Args:
        model: A spectral model.
        axis: The axis whose frequencies are shown, where 0 is time. The others are averaged over.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    estimator, ax = view_of(model).of(SpectralModel).estimator, canvas(ax)
    cycles, values, x = _by_frequency(estimator, np.asarray(estimator.eigenvalues), axis)
    rank = int(estimator.rank)
    for n, curve in enumerate(values.T[: rank + 4]):
        look = line(n) if n < rank else {"color": "0.6", "linewidth": 0.8}
        label = f"factor {n + 1}" if n < rank else "idiosyncratic" if n == rank else None
        ax.semilogy(cycles, curve, marker=".", label=label, **look)
    return finish(ax, x, "eigenvalue", "Dynamic eigenvalues")


@in_model_scope
def spectral_density(
    model: object, series: Hashable = 0, axis: int = 0, *, ax: Axes | None = None
) -> Axes:
    """Plot one series' spectral density, with those of its common and idiosyncratic parts.

    Args:
        model: A spectral model.
        series: The series' index, or a variable's name.
        axis: The axis whose frequencies are shown, where 0 is time. The others are averaged over.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    view = view_of(model).of(SpectralModel)
    (index, name), estimator, ax = _series(view, series), view.estimator, canvas(ax)
    parts = estimator.spectral_density, estimator.common_density
    whole, common = (np.real(np.asarray(part)[..., index, index]) for part in parts)
    cycles, values, x = _by_frequency(
        estimator, np.stack([whole, common, whole - common], -1), axis
    )
    for n, label in enumerate(("data", "common", "idiosyncratic")):
        ax.semilogy(cycles, values[:, n], marker=".", label=label, **line(n))
    return finish(ax, x, "density", f"Spectral density of {name}")


@in_model_scope
def eigenvalue_growth(model: object, *, ax: Axes | None = None) -> Axes:
    """Plot the leading eigenvalues as series are added, beside those of a model in time alone.

    An eigenvalue that keeps growing belongs to a factor. A model in time alone needs a further
    factor for each spatial lag of a shock.

    Args:
        model: A spectral model.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    growth, ax = view_of(model).of(SpectralModel).estimator.eigenvalue_growth(), canvas(ax)
    sizes, spatiotemporal, temporal = map(np.asarray, growth)
    exists = np.arange(temporal.shape[1]) < sizes[:, None]
    for n, (values, label) in enumerate(
        ((spatiotemporal, "time and space"), (temporal, "time alone"))
    ):
        ax.plot(sizes, np.where(exists, values, np.nan)[:, :_SHOWN], **line(n))[0].set_label(label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(ax, "number of series", "mean eigenvalue", "Eigenvalues as series are added")


@in_model_scope
def impulse_response(
    model: object, series: Hashable = 0, factor: int = 1, axis: int = 1, *, ax: Axes | None = None
) -> Axes:
    """Plot one series' response to a common shock, over lags in time and along one lattice axis.

    Args:
        model: A spectral model. Without a lattice the response is a curve.
        series: The series' index, or a variable's name.
        factor: The shock's number, counted from 1.
        axis: The lattice axis, counted from 1. The others are at lag 0.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    view = view_of(model).of(SpectralModel)
    (index, name), lags = _series(view, series), view.estimator.max_lag
    factor = check_count(factor, "factor", 1, int(view.estimator.rank), ", the rank")
    values = np.asarray(view.estimator.impulse_responses())[..., index, factor - 1]
    steps = [np.arange(-lag, lag + 1) for lag in lags]
    title, ax = f"Response of {name} to shock {factor}", canvas(ax)
    if len(lags) == 1:
        ax.plot(steps[0], values, ".-", color=BLUE)
        return finish(ax, "lag in time", "response", title)
    axis = check_count(axis, "axis", 1, len(lags) - 1)
    values = values[*(slice(None) if k in (0, axis) else lag for k, lag in enumerate(lags))]
    paint(ax, steps[axis], steps[0], values, "response", **signed(values))
    return finish(ax, f"lag along lattice axis {axis}", "lag in time", title)
