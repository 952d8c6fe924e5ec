"""Pictures of what a model has learned. Each takes a labelled model or a family's own."""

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


def _spectrum(own: LatentModel | FunctionalModel | SpectralModel) -> Spectra:
    values = np.asarray(own.eigenvalues)
    return {"eigenvalues": (values.reshape(-1, values.shape[-1]).mean(0), own.rank)}


def _two_spectra(own: MultivariateModel) -> Spectra:
    sites, variables = map(np.asarray, own.eigenvalues)
    return {"sites": (sites.mean(0), own.ranks[0]), "variables": (variables, own.ranks[1])}


_SPECTRA: dict[type, Callable[..., Spectra]] = {
    LatentModel: _spectrum,
    MultivariateModel: _two_spectra,
    FunctionalModel: _spectrum,
    SpectralModel: _spectrum,
}


@in_model_scope
def _by_number(model: object, ax: Axes | None, shown: Callable, y: str, title: str) -> Axes:
    view = view_of(model)
    spectra, ax = view.choose(_SPECTRA)(view.own), canvas(ax)
    for index, (name, (values, kept)) in enumerate(spectra.items()):
        heights, rank = shown(values[values > 1e-14 * values[0]][:_SHOWN]), np.asarray(kept).item()
        ax.semilogy(1 + np.arange(len(heights)), heights, marker=".", label=name, **line(index))
        if 0 < rank <= len(heights):
            label = "rank" if index == len(spectra) - 1 else None
            ax.plot(rank, heights[rank - 1], "o", ms=11, mfc="none", mec="black", label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(ax, "number j", y, title)


def scree(model: object, *, ax: Axes | None = None) -> Axes:
    """The leading eigenvalues of a latent, multivariate, functional or spectral model."""
    return _by_number(model, ax, lambda v: v / v[:1], "eigenvalue over the first", "Scree plot")


def ratios(model: object, *, ax: Axes | None = None) -> Axes:
    """The ratios of consecutive eigenvalues, for the same models."""
    names = "eigenvalue j over j + 1", "Eigenvalue ratios"
    return _by_number(model, ax, lambda v: v[:-1] / v[1:], *names)


def _principal_axes(own: LatentModel) -> Float[np.ndarray, "site factor"]:
    signal = np.asarray(own.signal)
    return np.linalg.svd(signal - signal.mean(0), full_matrices=False)[2][: int(own.rank)].T


def _site_loadings(own: MultivariateModel) -> Float[np.ndarray, "site factor"]:
    return np.asarray(own.site_loadings)[:, : int(own.ranks[0])]


@in_model_scope
def loadings(model: object, factor: int = 1, *, ax: Axes | None = None) -> Axes:
    """A map of one `factor`'s loadings, counted from 1, in a latent or multivariate model.

    A latent model's are the principal axes of its signal, since each partition has its own.
    """
    own, names, origin, on_earth, *_ = view = view_of(model)
    axes = view.choose({LatentModel: _principal_axes, MultivariateModel: _site_loadings})(own)
    values = axes[:, check_count(factor, "factor", 1, axes.shape[1], ", the rank") - 1]
    (x, *others), ax = (np.asarray(own.sites) + origin).T, canvas(ax)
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
    """A `loss`, such as a family's `cv_loss`, at some `values` of the parameter called `name`."""
    points, ax = np.asarray(values, float), canvas(ax)
    ax.plot(points, [np.asarray(loss(x)).item() for x in points], ".-", color=BLUE, label="loss")
    if chosen is not None:
        ax.axvline(float(np.asarray(chosen).item()), color=ORANGE, linestyle="--", label="chosen")
    if points.min() > 0 and points.max() > 20 * points.min():
        ax.set_xscale("log")
        ax.tick_params("x", which="minor", labelbottom=False)
    return finish(ax, name, "withheld mean squared error", f"Tuning {name}")


def _times(view: ModelView, ax: Axes) -> tuple[np.ndarray, np.ndarray]:
    """Times over a functional model's range, as it takes them and as they are shown."""
    t, clock = np.linspace(*np.asarray(view.own.time_range, float), num=120), view.clock
    if clock and clock.unit == "number":
        return t, clock.origin[0] + clock.step * t
    return t, time_axis(ax, clock.labels(t)) if clock else t


@in_model_scope
def components(model: object, *, ax: Axes | None = None) -> Axes:
    """A functional model's principal component curves, with their shares of its shared variance."""
    view, ax = view_of(model).of(FunctionalModel), canvas(ax)
    (t, shown), variances = _times(view, ax), np.asarray(view.own.variances)
    for n, curve in enumerate(np.asarray(view.own.components(t)).T):
        ax.plot(shown, curve, label=f"{n + 1}: {variances[n] / variances.sum():.0%}", **line(n))
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    return finish(ax, "time", "component", "Principal components")


@in_model_scope
def correlations(model: object, *, ax: Axes | None = None) -> Axes:
    """The spatial correlation of each of a functional model's components."""
    view, ax = view_of(model).of(FunctionalModel), canvas(ax)
    u = np.linspace(0, float(view.own.max_distance), 200)
    for index, curve in enumerate(np.asarray(view.own.spatial_covariance(u)).T):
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
    """A covariance surface.

    For a functional model it is over two times, `at` a distance that is 0 by default. For a kernel
    or multivariate one it is a map of the covariance with the place `at`, by default the middle,
    `lag` steps earlier. `variables` numbers the pair of variables.
    """
    view = view_of(model)
    label = with_unit("covariance", view.unit and f"{view.unit}²")
    draw = {
        FunctionalModel: lambda: _over_times(view, 0.0 if at is None else at, label, canvas(ax)),
        KernelModel: lambda: _over_places(view, _surveyed(view), at, lag, (), label, ax),
        MultivariateModel: lambda: _over_places(
            view, view.own.sites, at, lag, variables, "covariance", ax
        ),
    }
    return view.choose(draw)()


def _over_times(view: ModelView, distance: ArrayLike, label: str, ax: Axes) -> Axes:
    t, shown = _times(view, ax)
    values = np.asarray(view.own.covariance(distance, t[:, None], t))
    paint(ax, shown, shown, values, label, **signed(values))
    ax.set(xlabel="time", ylabel="time", box_aspect=1)
    ax.set_title(f"Covariance at distance {distance}", loc="left")
    return ax


def _surveyed(view: ModelView) -> Float[np.ndarray, "place dim"]:
    if view.sites is not None:
        return view.sites
    if view.own._metric != "euclidean":
        raise ValueError("Only a labelled kernel model knows its longitudes. Use `jaxkrig.fit`.")
    survey = view.own._residuals
    return np.asarray(survey.places)[np.asarray(survey.seen) > 0]


def _over_places(
    view: ModelView,
    places: ArrayLike,
    at: ArrayLike | None,
    lag: int,
    entry: tuple[int, ...],
    label: str,
    ax: Axes | None,
) -> Axes:
    (own, names, origin, on_earth, *_), (x, *others) = view, np.asarray(places).T
    if len(others) != 1:
        raise ValueError("A map needs two coordinates. Plot `covariance(u, v)` yourself.")
    sides = unwrapped(x, x) if on_earth else x, others[0]
    grid = np.stack(np.meshgrid(*(np.linspace(s.min(), s.max(), _CELLS) for s in sides)), axis=-1)
    anchor = grid[_CELLS // 2, _CELLS // 2] if at is None else np.asarray(at) - origin
    values = np.asarray(own.covariance(grid.reshape(-1, 2), anchor[None], lag))[:, 0, *entry]
    values, (x, y), ax = values.reshape(_CELLS, -1), np.moveaxis(grid + origin, 2, 0), canvas(ax)
    paint(ax, x, y, values, label, **signed(values))
    ax.plot(*anchor + origin, "*", ms=14, mfc="white", mec="black")
    return label_map(ax, names, on_earth, f"Covariance with the star, lag {lag}")


@in_model_scope
def dynamic_eigenvalues(model: object, axis: int = 0, *, ax: Axes | None = None) -> Axes:
    """A spectral model's leading eigenvalues by frequency on one `axis`, averaged over the rest."""
    own, ax = view_of(model).of(SpectralModel).own, canvas(ax)
    axis, rank = check_count(axis, "axis", 0, len(own.max_lag) - 1), int(own.rank)
    values = np.moveaxis(np.asarray(own.eigenvalues), axis, 0)
    values = values.reshape(len(values), -1, values.shape[-1]).mean(1)[own.max_lag[axis] :]
    cycles = np.asarray(own.frequencies[axis])[own.max_lag[axis] :] / (2 * np.pi)
    for n, curve in enumerate(values.T[: rank + 4]):
        look = line(n) if n < rank else {"color": "0.6", "linewidth": 0.8}
        label = f"factor {n + 1}" if n < rank else "idiosyncratic" if n == rank else None
        ax.semilogy(cycles, np.where(curve > 0, curve, np.nan), marker=".", label=label, **look)
    along = "time" if axis == 0 else f"lattice axis {axis}"
    return finish(ax, f"frequency in {along} (cycles a step)", "eigenvalue", "Dynamic eigenvalues")
