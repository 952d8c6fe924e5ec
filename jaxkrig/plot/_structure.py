"""Plots of what a model has learned, for labelled models and array-layer estimators alike."""

from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..core import check_count
from ..functional import FunctionalModel
from ..kernel import KernelModel
from ..latent import LatentModel
from ..multivariate import MultivariateModel
from ..spectral import SpectralModel
from ._style import (
    BLUE,
    ORANGE,
    canvas,
    finish,
    label_map,
    line,
    paint,
    signed,
    time_axis,
    unwrapped,
    with_unit,
)
from ._view import ModelView, in_model_scope, view_of

Spectra = dict[str, tuple[np.ndarray, ArrayLike]]  # eigenvalues, with the number that was kept

_SHOWN = 15  # eigenvalues: enough to see the elbow
_CELLS = 50  # along each side of a map


def _spectra(view: ModelView) -> Spectra:
    """A model's eigenvalues, averaged over any partitions or frequencies, with its rank."""
    fitted = view.of(LatentModel, MultivariateModel, FunctionalModel, SpectralModel).estimator
    if isinstance(fitted, MultivariateModel):
        sites, variables = map(np.asarray, fitted.eigenvalues)
        return {
            "sites": (sites.mean(0), fitted.ranks[0]),
            "variables": (variables, fitted.ranks[1]),
        }
    values = np.asarray(fitted.eigenvalues)
    return {"eigenvalues": (values.reshape(-1, values.shape[-1]).mean(0), fitted.rank)}


@in_model_scope
def _by_number(model: object, ax: Axes | None, shown: Callable, y: str, title: str) -> Axes:
    """Plot the function `shown` of a model's leading eigenvalues, with a ring at its rank."""
    spectra, ax = _spectra(view_of(model)), canvas(ax)
    for index, (name, (values, kept)) in enumerate(spectra.items()):
        heights, rank = shown(values[values > 1e-14 * values[0]][:_SHOWN]), np.asarray(kept).item()
        ax.semilogy(1 + np.arange(len(heights)), heights, marker=".", label=name, **line(index))
        if 0 < rank <= len(heights):
            label = "rank" if index == len(spectra) - 1 else None
            ax.plot(rank, heights[rank - 1], "o", ms=11, mfc="none", mec="black", label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(ax, "number j", y, title)


def scree(model: object, *, ax: Axes | None = None) -> Axes:
    """Plot the leading eigenvalues relative to the first, with a ring at the chosen rank.

    Args:
        model: A latent, multivariate, functional or spectral model.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    return _by_number(model, ax, lambda v: v / v[:1], "eigenvalue over the first", "Scree plot")


def ratios(model: object, *, ax: Axes | None = None) -> Axes:
    """Plot the ratios of consecutive eigenvalues, with a ring at the chosen rank.

    Args:
        model: A latent, multivariate, functional or spectral model.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    names = "eigenvalue j over j + 1", "Eigenvalue ratios"
    return _by_number(model, ax, lambda v: v[:-1] / v[1:], *names)


def _site_loadings(estimator: LatentModel | MultivariateModel) -> Float[np.ndarray, "site factor"]:
    if isinstance(estimator, MultivariateModel):
        return np.asarray(estimator.site_loadings)[:, : int(estimator.ranks[0])]
    signal = np.asarray(estimator.signal)
    return np.linalg.svd(signal - signal.mean(0), full_matrices=False)[2][: int(estimator.rank)].T


@in_model_scope
def loadings(model: object, factor: int = 1, *, ax: Axes | None = None) -> Axes:
    """Map the loadings of one factor on the sites.

    A latent model has loadings for each partition of its sites, so the principal axes of its signal
    are shown.

    Args:
        model: A latent or multivariate model.
        factor: The factor's number, counted from 1.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    estimator, names, origin, on_earth, *_ = view_of(model).of(LatentModel, MultivariateModel)
    axes = _site_loadings(estimator)
    values = axes[:, check_count(factor, "factor", 1, axes.shape[1], ", the rank") - 1]
    (x, *others), ax = (np.asarray(estimator.sites) + origin).T, canvas(ax)
    if not others:
        ax.plot(x, values, "o", color=BLUE)
        return finish(ax, str(names[0]), "loading", f"Factor {factor}")
    x = unwrapped(x, x) if on_earth else x
    paint(ax, x, others[0], values, "loading", **signed(values))
    return label_map(ax, names, on_earth, f"Factor {factor}")


def tuning(
    loss: Callable[[float], ArrayLike],
    values: ArrayLike,
    *,
    chosen: ArrayLike | None = None,
    name: str = "parameter",
    ax: Axes | None = None,
) -> Axes:
    """Plot a cross-validation loss against a tuning parameter.

    Args:
        loss: A function of the parameter, such as one that calls a family's `cv_loss`.
        values: The values of the parameter at which to evaluate it.
        chosen: A value to mark with a vertical line.
        name: The parameter's name, for the labels.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    points, ax = np.asarray(values, float), canvas(ax)
    ax.plot(points, [np.asarray(loss(x)).item() for x in points], ".-", color=BLUE, label="loss")
    if chosen is not None:
        ax.axvline(float(np.asarray(chosen).item()), color=ORANGE, linestyle="--", label="chosen")
    if points.min() > 0 and points.max() > 20 * points.min():
        ax.set_xscale("log")
        ax.tick_params("x", which="minor", labelbottom=False)
    return finish(ax, name, "withheld mean squared error", f"Tuning {name}")


def _times(view: ModelView, ax: Axes) -> tuple[np.ndarray, np.ndarray]:
    """Times that span a functional model's range: on its scale, and as the axis shows them."""
    t, clock = np.linspace(*np.asarray(view.estimator.time_range, float), num=120), view.clock
    if clock and clock.unit == "number":
        return t, clock.origin[0] + clock.step * t
    return t, time_axis(ax, clock.labels(t)) if clock else t


@in_model_scope
def components(model: object, *, ax: Axes | None = None) -> Axes:
    """Plot the principal component curves, with their shares of the spatially shared variance.

    Args:
        model: A functional model.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    view, ax = view_of(model).of(FunctionalModel), canvas(ax)
    (t, shown), variances = _times(view, ax), np.asarray(view.estimator.variances)
    for n, curve in enumerate(np.asarray(view.estimator.components(t)).T):
        ax.plot(shown, curve, label=f"{n + 1}: {variances[n] / variances.sum():.0%}", **line(n))
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    return finish(ax, "time", "component", "Principal components")


@in_model_scope
def correlations(model: object, *, ax: Axes | None = None) -> Axes:
    """Plot the spatial correlation of each component's scores against distance.

    Args:
        model: A functional model.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    view, ax = view_of(model).of(FunctionalModel), canvas(ax)
    u = np.linspace(0, float(view.estimator.max_distance), 200)
    for index, curve in enumerate(np.asarray(view.estimator.spatial_covariance(u)).T):
        ax.plot(u, curve / (curve[0] or 1), label=f"component {index + 1}", **line(index))
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    distance = with_unit("distance", "km" * view.on_earth)
    return finish(ax, distance, "correlation", "Spatial correlations")


@in_model_scope
def covariance(
    model: object,
    at: ArrayLike | None = None,
    *,
    lag: int = 0,
    variables: tuple[int, int] = (0, 0),
    ax: Axes | None = None,
) -> Axes:
    """Plot a covariance surface: over two times for a functional model, or else as a map.

    Args:
        model: A functional, kernel or multivariate model.
        at: For a functional model, the distance between the two sites, by default 0. For the
            others, the place whose covariance with each point is mapped, by default the middle.
        lag: For a map, how many steps earlier the place `at` is taken.
        variables: For a multivariate model, the indices of the two variables.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    view = view_of(model).of(FunctionalModel, KernelModel, MultivariateModel)
    label = with_unit("covariance", view.unit and f"{view.unit}²")
    if isinstance(view.estimator, FunctionalModel):
        return _over_times(view, 0.0 if at is None else at, label, canvas(ax))
    if isinstance(view.estimator, KernelModel):
        return _over_places(view, _surveyed(view), at, lag, (), label, ax)
    return _over_places(view, view.estimator.sites, at, lag, variables, "covariance", ax)


def _over_times(view: ModelView, distance: ArrayLike, label: str, ax: Axes) -> Axes:
    """Draw a functional model's covariance between two times, at sites a `distance` apart."""
    t, shown = _times(view, ax)
    values = np.asarray(view.estimator.covariance(distance, t[:, None], t))
    paint(ax, shown, shown, values, label, **signed(values))
    ax.set(xlabel="time", ylabel="time", box_aspect=1)
    ax.set_title(f"Covariance at distance {distance}", loc="left")
    return ax


def _surveyed(view: ModelView) -> Float[np.ndarray, "place dim"]:
    """The places at which a kernel model has readings."""
    if view.sites is not None:
        return view.sites
    if view.estimator.locations is None:
        raise ValueError("Only a labelled kernel model knows its longitudes. Use `jaxkrig.fit`.")
    locations = np.asarray(view.estimator.locations)
    return locations[~np.isnan(locations[..., 0])]


def _over_places(
    view: ModelView,
    places: ArrayLike,
    at: ArrayLike | None,
    lag: int,
    entry: tuple[int, ...],
    label: str,
    ax: Axes | None,
) -> Axes:
    """Map the covariance with the place `at`, over the bounding box of `places`."""
    (estimator, names, origin, on_earth, *_), (x, *others) = view, np.asarray(places).T
    if len(others) != 1:
        raise ValueError("A map needs two coordinates. Plot `covariance(u, v)` yourself.")
    sides = unwrapped(x, x) if on_earth else x, others[0]
    grid = np.stack(np.meshgrid(*(np.linspace(s.min(), s.max(), _CELLS) for s in sides)), axis=-1)
    anchor = grid[_CELLS // 2, _CELLS // 2] if at is None else np.asarray(at) - origin
    values = np.asarray(estimator.covariance(grid.reshape(-1, 2), anchor[None], lag))[:, 0, *entry]
    values, (x, y), ax = values.reshape(_CELLS, -1), np.moveaxis(grid + origin, 2, 0), canvas(ax)
    paint(ax, x, y, values, label, **signed(values))
    ax.plot(*anchor + origin, "*", ms=14, mfc="white", mec="black")
    return label_map(ax, names, on_earth, f"Covariance with the star, lag {lag}")
