"""Pictures of what a model has learned. Each takes a labelled model or a family's own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..core import check_count
from ..functional import FunctionalModel
from ..kernel import KernelModel
from ..labelled import Model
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

_SHOWN = 15


class _Context(NamedTuple):
    """A family's module, with the labels that it has or stand-ins for them."""

    own: Any
    names: tuple[Any, ...]
    origin: Any
    on_earth: bool
    unit: str | None

    @property
    def squared(self) -> str | None:
        return self.unit and f"{self.unit}²"


def _unpack(model: Any, *kinds: type) -> _Context:
    if isinstance(model, Model):
        roles, unit = model._data.roles, model._data.units[0]
        context = _Context(
            model.estimator, roles.coords, model.origin, roles.metric == "great_circle", unit
        )
    else:
        context = _Context(model, ("first coordinate", "second coordinate"), 0, False, None)
    if not isinstance(context.own, kinds):
        families = " or ".join(kind.__module__.split(".")[1] for kind in kinds)
        raise ValueError(f"This picture is of a {families} model. Fit with that method.")
    return context


def _spectra(model: Any) -> dict[str, tuple[np.ndarray, int]]:
    """Each of a model's lists of eigenvalues, with the number of them that it kept."""
    own = _unpack(model, LatentModel, MultivariateModel, FunctionalModel, SpectralModel).own
    if isinstance(own, MultivariateModel):
        sites, variables = map(np.asarray, own.eigenvalues)
        spectra = {"sites": (sites.mean(0), own.ranks[0]), "variables": (variables, own.ranks[1])}
    else:
        values = np.asarray(own.eigenvalues)
        spectra = {"eigenvalues": (values.reshape(-1, values.shape[-1]).mean(0), own.rank)}
    return {name: (v[v > 1e-14 * v[0]][:_SHOWN], int(rank)) for name, (v, rank) in spectra.items()}


def _by_number(
    model: Any, ax: Axes | None, shown: Callable[[np.ndarray], np.ndarray], y: str, title: str
) -> Axes:
    spectra, ax = _spectra(model), canvas(ax)
    for index, (name, (values, rank)) in enumerate(spectra.items()):
        heights = shown(values)
        ax.semilogy(1 + np.arange(len(heights)), heights, marker=".", label=name, **line(index))
        if 0 < rank <= len(heights):
            ax.plot(
                rank,
                heights[rank - 1],
                "o",
                ms=11,
                mfc="none",
                mec="black",
                label="rank" if index == len(spectra) - 1 else None,
            )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(ax, "number j", y, title)


def scree(model: Any, *, ax: Axes | None = None) -> Axes:
    """The leading eigenvalues of a latent, multivariate, functional or spectral model."""
    return _by_number(
        model, ax, lambda values: values / values[:1], "eigenvalue over the first", "Scree plot"
    )


def ratios(model: Any, *, ax: Axes | None = None) -> Axes:
    """The ratios of consecutive eigenvalues, for the same models."""
    return _by_number(
        model,
        ax,
        lambda values: values[:-1] / values[1:],
        "eigenvalue j over j + 1",
        "Eigenvalue ratios",
    )


def loadings(model: Any, factor: int = 1, *, ax: Axes | None = None) -> Axes:
    """A map of one `factor`'s loadings, counted from 1, in a latent or multivariate model.

    A latent model's are the principal axes of its signal, since each partition has its own.
    """
    context = _unpack(model, LatentModel, MultivariateModel)
    own, sites = context.own, np.asarray(context.own.sites) + context.origin
    if isinstance(own, LatentModel):
        signal = np.asarray(own.signal)
        axes = np.linalg.svd(signal - signal.mean(0), full_matrices=False)[2][: int(own.rank)].T
    else:
        axes = np.asarray(own.site_loadings)[:, : int(own.ranks[0])]
    values, ax = (
        axes[:, check_count(factor, "factor", 1, axes.shape[1], ", the rank") - 1],
        canvas(ax),
    )
    if sites.shape[1] == 1:
        ax.plot(sites[:, 0], values, "o", color=BLUE)
        return finish(ax, str(context.names[0]), "loading", f"Factor {factor}")
    east = unwrapped(sites[:, 0], sites[:, 0]) if context.on_earth else sites[:, 0]
    paint(ax, east, sites[:, 1], values, "loading", **signed(values))
    return label_map(ax, context.names, context.on_earth, f"Factor {factor}")


def tuning(
    loss: Callable[[Any], Any],
    values: ArrayLike,
    *,
    chosen: ArrayLike | None = None,
    name: str = "parameter",
    ax: Axes | None = None,
) -> Axes:
    """A `loss`, such as a family's `cv_loss`, at some `values` of the parameter called `name`."""
    points, ax = np.asarray(values, float), canvas(ax)
    ax.plot(points, [float(loss(point)) for point in points], ".-", color=BLUE, label="loss")
    if chosen is not None:
        ax.axvline(float(np.asarray(chosen).item()), color=ORANGE, linestyle="--", label="chosen")
    if points.min() > 0 and points.max() > 20 * points.min():
        ax.set_xscale("log")
        ax.tick_params("x", which="minor", labelbottom=False)
    return finish(ax, name, "withheld mean squared error", f"Tuning {name}")


def _times(model: Any, own: FunctionalModel, ax: Axes) -> tuple[np.ndarray, np.ndarray]:
    """Times over a functional model's range, as it takes them and as they are shown."""
    t = np.linspace(float(own.time_range[0]), float(own.time_range[1]), 120)
    clock = getattr(model, "_clock", None)
    if clock and clock.unit == "number":
        return t, clock.origin[0] + clock.step * t
    return t, time_axis(ax, clock.labels(t)) if clock else t


def components(model: Any, *, ax: Axes | None = None) -> Axes:
    """A functional model's principal component curves, with their shares of its shared variance."""
    own, ax = _unpack(model, FunctionalModel).own, canvas(ax)
    (t, shown), variances = _times(model, own, ax), np.asarray(own.variances)
    for index, curve in enumerate(np.asarray(own.components(t)).T):
        ax.plot(
            shown,
            curve,
            label=f"{index + 1}: {variances[index] / variances.sum():.0%}",
            **line(index),
        )
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    return finish(ax, "time", "component", "Principal components")


def correlations(model: Any, *, ax: Axes | None = None) -> Axes:
    """The spatial correlation of each of a functional model's components."""
    context, ax = _unpack(model, FunctionalModel), canvas(ax)
    u = np.linspace(0, float(context.own.max_distance), 200)
    for index, curve in enumerate(np.asarray(context.own.spatial_covariance(u)).T):
        ax.plot(u, curve / (curve[0] or 1), label=f"component {index + 1}", **line(index))
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    return finish(
        ax, with_unit("distance", "km" * context.on_earth), "correlation", "Spatial correlations"
    )


def covariance(
    model: Any,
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
    context, ax = _unpack(model, FunctionalModel, KernelModel, MultivariateModel), canvas(ax)
    own, label = context.own, with_unit("covariance", context.squared)
    if isinstance(own, FunctionalModel):
        (t, shown), distance = _times(model, own, ax), 0.0 if at is None else at
        values = np.asarray(own.covariance(distance, t[:, None], t))
        paint(ax, shown, shown, values, label, **signed(values))
        ax.set(xlabel="time", ylabel="time", box_aspect=1)
        ax.set_title(f"Covariance at distance {distance}", loc="left")
        return ax
    if isinstance(model, Model):
        places = model.sites - model.origin
    elif isinstance(own, MultivariateModel):
        places = np.asarray(own.sites)
    elif own._metric == "euclidean":
        places = np.asarray(own._residuals.places)[np.asarray(own._residuals.seen) > 0]
    else:
        raise ValueError("Only a labelled kernel model knows its longitudes. Use `jaxkrig.fit`.")
    if places.shape[1] != 2:
        raise ValueError(
            "A map needs places with two coordinates. Plot `covariance(u, v)` yourself."
        )
    if context.on_earth:
        places = np.c_[unwrapped(places[:, 0], places[:, 0]), places[:, 1]]
    grid = np.stack(np.meshgrid(*np.linspace(places.min(0), places.max(0), 50).T), axis=-1)
    anchor = grid[25, 25] if at is None else np.asarray(at) - context.origin
    values = np.asarray(own.covariance(grid.reshape(-1, 2), anchor[None], lag))[:, 0]
    values = (values if values.ndim == 1 else values[:, *variables]).reshape(50, 50)
    paint(
        ax,
        (grid + context.origin)[..., 0],
        (grid + context.origin)[..., 1],
        values,
        label if isinstance(own, KernelModel) else "covariance",
        **signed(values),
    )
    ax.plot(*anchor + context.origin, "*", ms=14, mfc="white", mec="black")
    return label_map(ax, context.names, context.on_earth, f"Covariance with the star, lag {lag}")


def dynamic_eigenvalues(model: Any, axis: int = 0, *, ax: Axes | None = None) -> Axes:
    """A spectral model's leading eigenvalues by frequency on one `axis`, averaged over the rest."""
    own, ax = _unpack(model, SpectralModel).own, canvas(ax)
    axis, rank = check_count(axis, "axis", 0, len(own.max_lag) - 1), int(own.rank)
    values = np.moveaxis(np.asarray(own.eigenvalues), axis, 0)
    values = values.reshape(len(values), -1, values.shape[-1]).mean(1)[own.max_lag[axis] :]
    cycles = own.frequencies[axis][own.max_lag[axis] :] / (2 * np.pi)
    for index, curve in enumerate(values.T[: rank + 4]):
        style = line(index) if index < rank else {"color": "0.6", "linewidth": 0.8}
        label = (
            f"factor {index + 1}" if index < rank else "idiosyncratic" if index == rank else None
        )
        ax.semilogy(cycles, np.where(curve > 0, curve, np.nan), marker=".", label=label, **style)
    along = "time" if axis == 0 else f"lattice axis {axis}"
    return finish(ax, f"frequency in {along} (cycles a step)", "eigenvalue", "Dynamic eigenvalues")
