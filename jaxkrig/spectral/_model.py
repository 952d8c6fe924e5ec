"""The fitted GSTFM."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, Real

from ..core import (
    Prediction,
    argument_name,
    as_float,
    check_count,
    check_finite,
    conditioned_status,
    may_have_gaps,
    with_observed,
)
from ..core.linalg import divide, exceeds_rounding, root
from ..core.runtime import check_memory, compiled, each_replicate, factorising, keeps_float64
from ..core.stats import NormalIntervals
from ..core.storage import Saveable
from ._estimates import ScaledFit, rescaled
from ._lags import Field
from ._projection import window_radii
from ._rank import EigenvalueGrowth, Scan, nested_eigenvalues
from ._shocks import responses, shocks
from ._spectrum import (
    SpectralDensity,
    Vectors,
    autocovariances,
    filter_taps,
    half_frequencies,
    mirrored,
    two_sided,
)

T = TypeVar("T")
Density = Complex[Array, "... series series"]

_SMALL_WINDOW = 400  # values; with more, a solve for each point with a gap takes too long
_SIZES = 10  # of the sets of series whose eigenvalues are compared


class SpectralModel(eqx.Module, Saveable, NormalIntervals):
    """A general spatio-temporal factor model, as returned by `fit`.

    A fit keeps only its eigenvalues and leading eigenvectors, and every other quantity is computed
    when it is asked for. An axis of factors has zeros past `rank`.

    Attributes:
        rank: The number of factors.
        bandwidth: The window's bandwidth on each axis, time first.
        max_lag: The largest lag on each axis.
        scan: The criterion's `ranks` for each of its `constants`, if it chose the rank.
        status: A `jaxkrig.Status` code, which is 0 when all is well.
    """

    rank: Int[Array, ""]
    bandwidth: Float[Array, " axis"]
    max_lag: tuple[int, ...] = eqx.field(static=True)
    scan: Scan | None
    status: Int[Array, ""]
    _level: Float[Array, " series"]
    _unit: Float[Array, " series"]
    _values: Float[Array, "frequency series"]
    _vectors: Vectors
    _x: Float[Array, "..."]
    _gaps: bool = eqx.field(static=True)
    _window: str | None = eqx.field(static=True, default=None)  # the earliest saved models lack it
    _standardised: bool = eqx.field(static=True, default=False)
    _extends: bool = eqx.field(static=True, default=False)
    _history: Float[Array, "..."] | None = None  # the data fitted, once `_x` holds others

    @property
    def signal(self) -> Float[Array, "... series"]:
        """The common component χ plus the series' means, in the data's shape."""
        return self._filtering(_signal)

    @property
    def idiosyncratic(self) -> Float[Array, "... series"]:
        """The data less `signal`, and NaN in their gaps."""
        return self._filtering(lambda m: m._x - _signal(m))

    @property
    def eigenvalues(self) -> Float[Array, "... series"]:
        """The dynamic eigenvalues, largest first, with an axis for each of `frequencies`."""
        return each_replicate(lambda m: mirrored(m._values, m.max_lag), self)

    @property
    def eigenvectors(self) -> Complex[Array, "... series factor"]:
        """The leading dynamic eigenvectors at each of `frequencies`, as columns.

        Each has the phase that makes its entry real and positive for the series that weighs most
        in it on average.
        """
        return each_replicate(_eigenvectors, self)

    @property
    def spectral_density(self) -> Density:
        """Σ(θ) at each of `frequencies`. Its mean over them is the series' covariance matrix."""
        return each_replicate(_density, self._complete())

    @property
    def common_density(self) -> Density:
        """The spectral density V Λ V* of χ, from the leading eigenvalues and eigenvectors."""
        return each_replicate(_common_density, self._complete())

    @property
    def idiosyncratic_density(self) -> Density:
        """The spectral density of ξ: `spectral_density` less `common_density`."""
        return each_replicate(lambda m: _density(m) - _common_density(m), self._complete())

    @property
    def filter(self) -> Float[Array, "... series series"]:
        """The C(h) of χ(s) = Σ_h C(h) x(s − h), at lags from −`max_lag` to `max_lag`."""
        return each_replicate(_filter, self)

    @property
    def shocks(self) -> Float[Array, "... factor"]:
        """The common shocks u at each point, identified as for `impulse_responses`."""
        return self._complete()._filtering(_shocks)

    @property
    def common_share(self) -> Float[Array, "... series"]:
        """Each series' share of common variance, 1 − var ξ / var x, in any `interior` it has."""
        return self._filtering(_common_share)

    @property
    def withheld_error(self) -> dict[str, Float[Array, "... series"]]:
        """The root mean squared error of "fill" by χ, for each value when it alone is left out."""
        return {"fill": each_replicate(_left_out_error, self)}

    @property
    def frequencies(self) -> tuple[Float[np.ndarray, " _"], ...]:
        """For each axis, the θ = 2πj / (2B + 1) for j from −B to B, in radians a step."""
        return tuple(2 * np.pi * np.arange(-lag, lag + 1) / (2 * lag + 1) for lag in self.max_lag)

    @property
    def variance_share(self) -> Float[Array, "..."]:
        """The leading eigenvalues' share of the variance at each frequency.

        The lag window spreads the common part over further eigenvalues, so at a small bandwidth
        this is well below the true share. `common_share` has less of that bias.
        """

        def share(model: "SpectralModel") -> Array:
            values = jnp.maximum(model.eigenvalues, 0)
            return divide(values @ (jnp.arange(values.shape[-1]) < model.rank), values.sum(-1))

        return each_replicate(share, self)

    @property
    def interior(self) -> Bool[np.ndarray, "..."]:
        """The points with data whose filter reaches no edge and no masked cell, as a NumPy array.

        A cell is masked if it has no data at any time. Under a trace the masks cannot be known, so
        only the edges count there, and `traced_interior` has both.
        """
        found = self.traced_interior
        return self._within_edges() if isinstance(found, Tracer) else np.asarray(found)

    @property
    def traced_interior(self) -> Bool[Array | np.ndarray, "..."]:
        """`interior`, which allows for masked cells under a trace too, and then cannot index."""
        inside = self._within_edges()
        return inside & each_replicate(_clear_of_masks, self) if self._gaps else inside

    def _within_edges(self) -> Bool[np.ndarray, "..."]:
        sides = self._x.shape[-1 - len(self.max_lag) : -1]
        inside = [
            (np.arange(side) >= lag) & (np.arange(side) < side - lag)
            for side, lag in zip(sides, self.max_lag, strict=True)
        ]
        return functools.reduce(np.logical_and.outer, inside)

    def impulse_responses(
        self, lags: int | Sequence[int] | None = None
    ) -> Float[Array, "... series factor"]:
        """The A_h of χ(s) = Σ_h A_h u(s − h): each series' response at lag h to a shock of size 1.

        The shocks are white noises of variance 1. Of all that give the same χ, they are those with
        the most variance in the response at lag 0. The columns of that A_0 are orthogonal, the
        longest first, and have a positive third moment. No response before its shock is ruled out.

        Args:
            lags: The largest lag, one number or one for each axis, time first; by default
                `max_lag`, past which the responses are 0.

        Returns:
            An axis of lags from −`lags` to `lags` for each of the data's, then (series, factor).
        """
        axes, given = len(self.max_lag), self.max_lag if lags is None else lags
        each = list(given) if isinstance(given, Sequence) or np.ndim(given) else [given] * axes  # pyright: ignore[reportArgumentType]
        if len(each) != axes:
            raise ValueError(f"`lags` is {lags}. Pass one number, or one for each of {axes} axes.")
        checked = tuple(check_count(lag, "lags", 0) for lag in each)
        return each_replicate(lambda m: _responses(m, checked), self._complete())

    def eigenvalue_growth(self) -> EigenvalueGrowth:
        """The eigenvalues of ever more of the series, of which only the factors' keep growing.

        Returns:
            Their means over up to 96 frequencies, for this model and for one in time alone.
        """
        return each_replicate(_growth, self._complete())

    def forecast(self, steps: int, *, order: int = 2, radius: int = 1) -> Prediction:
        """The best linear prediction from the recent past nearby, by the data's autocovariances.

        Args:
            steps: How many steps ahead to forecast.
            order: The number of past times used.
            radius: How many cells are used on each side, along each axis of the lattice.

        Returns:
            The mean and variance, each with shape (steps, *lattice, series).
        """
        times, why = self._sides[0], ", within the times fitted"
        order, radius = (
            check_count(order, "order", 1, times - 1, why),
            check_count(radius, "radius", 0),
        )
        steps = check_count(steps, "steps", 1, times - order, why)
        cells = self._window_size(radius, slice(1, None))
        size, remedy = self._x.shape[-1] + order * cells, "Lower `order` or `radius`"
        return self._projecting(lambda m: _forecast(m, steps, order, radius), size, remedy)

    def transform(self, x: Real[ArrayLike, "time *lattice series"]) -> Field:
        """The common component of other data, by the fitted filter.

        Args:
            x: Values with the same axes and series. The lattice may have other sides.

        Returns:
            χ plus the series' means, in the shape of `x`.
        """
        return self.condition(x).signal

    @keeps_float64
    def condition(self, x: Real[ArrayLike, "time *lattice series"]) -> "SpectralModel":
        """Apply the fitted filter to other data, without refitting.

        Args:
            x: Values with the same axes and series. NaN means missing. A model from `vmap` takes
                data for each replicate.

        Returns:
            A model with the same filter, whose `signal`, `shocks`, `fill` and `forecast` are those
            of `x`.
        """
        x, batch = check_field(x), self.status.shape
        same = x.shape[: len(batch)] == batch and x.shape[-1] == self._x.shape[-1]
        if x.ndim != self._x.ndim or not same:
            remedy = f", or use `vmap` over its replicates of shape {batch}" if batch else ""
            raise ValueError(
                f"{argument_name('x')} has shape {x.shape}, and the model was fitted to "
                f"{self._x.shape}. Pass the "
                f"same axes and series{remedy}."
            )
        gaps = may_have_gaps(x, False)

        def settled(model: "SpectralModel") -> "SpectralModel":
            status = conditioned_status(model.status, model._x)
            return dataclasses.replace(model, status=status, _gaps=gaps)

        data = x.astype(self._x.dtype), self._fitted
        model = eqx.tree_at(lambda m: (m._x, m._history), self, data, is_leaf=lambda z: z is None)
        return each_replicate(settled, model)

    def fill(self, *, nearby: bool | None = None) -> Prediction:
        """The data with their gaps estimated.

        Args:
            nearby: True projects every gap on the values within one step along each axis. False
                is quicker: it does so only where most series are missing, and elsewhere takes χ.
                None is True if a window of those values has at most 400.

        Returns:
            The mean and variance, in the data's shape. Observed values are kept, with variance 0.
        """
        size = self._window_size(1)
        if nearby is None:
            nearby = size <= _SMALL_WINDOW and self._window is not None
        remedy = "Use fewer series, or take `signal`"
        return self._projecting(lambda m: _fill(m, bool(nearby)), self._gaps * size, remedy)

    @property
    def _fitted(self) -> Float[Array, "..."]:
        return self._x if self._history is None else self._history

    @property
    def _sides(self) -> tuple[int, ...]:
        return self._fitted.shape[-1 - len(self.max_lag) : -1]

    def _window_size(self, radius: int, axes: slice = slice(None)) -> int:
        radii = window_radii(self._sides, self.max_lag, radius)[axes]
        return self._x.shape[-1] * math.prod(2 * r + 1 for r in radii)

    def _projecting(self, fn: Callable[["SpectralModel"], T], size: int, remedy: str) -> T:
        """`fn` of each replicate, which projects on windows of `size` values."""
        check_memory(12 * size**2 * self._x.itemsize, f"A window of {size:,} values", remedy)
        with factorising(size):
            return each_replicate(fn, self)

    def _filtering(self, fn: Callable[["SpectralModel"], T]) -> T:
        if not self._extends:
            return each_replicate(fn, self)
        return self._projecting(fn, self._window_size(1), 'Fit with edges="zero"')

    def _complete(self) -> "SpectralModel":
        if self._window is None:
            raise ValueError("This model was saved without its lag window. Fit it again.")
        return self


def check_field(x: ArrayLike) -> Field:
    """Series along a last axis, none of them infinite."""
    x = as_float(x, "x")
    if x.ndim < 2 or not x.size:
        raise ValueError(f"`x` has shape {x.shape}. Pass (time, *lattice, series).")
    check_finite(x, "x", ["time", *(f"index on axis {k}" for k in range(1, x.ndim - 1)), "series"])
    return x


def _scaled(model: SpectralModel) -> ScaledFit:
    history, x = (rescaled(z, model._level, 1 / model._unit) for z in (model._fitted, model._x))
    # A constant series leaves rounding errors, which must not be scaled up into a predictor.
    varies = exceeds_rounding(history * model._unit, model._level)
    history *= jnp.any(varies, axis=tuple(range(x.ndim - 1)))
    return ScaledFit(x, history, model._values, model._vectors, model.max_lag, model._gaps)


def _leading(model: SpectralModel) -> tuple[Float[Array, "frequency factor"], Vectors]:
    """The leading eigenvalues and eigenvectors of the scaled data."""
    values = model._values[:, : model._vectors.shape[2]]
    return values if model._standardised else values / model._unit[0] ** 2, model._vectors


def _spectrum(model: SpectralModel, reach: tuple[int, ...]) -> SpectralDensity:
    """The scaled data's density, from the lags within `reach`."""
    assert model._window is not None
    x = _scaled(model).history
    seen = ~jnp.isnan(x) if model._gaps or model._history is not None else None
    covariances = autocovariances(jnp.nan_to_num(x), seen, reach)
    return SpectralDensity(covariances, model.bandwidth, model._window, reach, reach)


@compiled
def _density(model: SpectralModel) -> Density:
    half = _spectrum(model, model.max_lag).map(lambda z: z, half_frequencies(model.max_lag))
    return mirrored(half * model._unit[:, None] * model._unit, model.max_lag)


@compiled
def _common_density(model: SpectralModel) -> Density:
    values, vectors = _leading(model)
    vectors *= model._unit[:, None]
    return mirrored(vectors * values[:, None] @ vectors.conj().mT, model.max_lag)


@compiled
def _eigenvectors(model: SpectralModel) -> Complex[Array, "... series factor"]:
    squares = model._vectors.real**2 + model._vectors.imag**2
    pivot = jnp.argmax(jnp.sum(squares, axis=0), axis=0)[None, None]
    entry, square = (jnp.take_along_axis(z, pivot, axis=1) for z in (model._vectors, squares))
    phase = jnp.where(square > 0, entry.conj() * divide(1, root(square)), 1)
    return mirrored(model._vectors * phase, model.max_lag)


@compiled
def _filter(model: SpectralModel) -> Float[Array, "... series series"]:
    taps = filter_taps(model._vectors, model.max_lag)
    return two_sided(taps * model._unit[:, None] / model._unit, model.max_lag)


@compiled
def _growth(model: SpectralModel) -> EigenvalueGrowth:
    count, lags = model._x.shape[-1], model.max_lag
    sizes = np.unique(np.ceil(np.arange(1, _SIZES + 1) * count / _SIZES)).astype(int)
    unit = 1 if model._standardised else model._unit[0] ** 2
    reaches = lags, (lags[0], *[0] * (len(lags) - 1))
    values = (unit * nested_eigenvalues(_spectrum(model, reach), sizes) for reach in reaches)
    return EigenvalueGrowth(jnp.asarray(sizes), *values)


@compiled
def _responses(model: SpectralModel, lags: tuple[int, ...]) -> Float[Array, "... series factor"]:
    return model._unit[:, None] * responses(*_leading(model), model.max_lag, lags)


@compiled
def _shocks(model: SpectralModel) -> Float[Array, "... factor"]:
    fit = _scaled(model)
    return fit.inside(shocks(*_leading(model), model.max_lag, fit.filtered(model._extends)[0]))


@compiled
def _signal(model: SpectralModel) -> Field:
    fit = _scaled(model)
    return model._level + model._unit * fit.inside(fit.filtered(model._extends)[1])


@compiled
def _clear_of_masks(model: SpectralModel) -> Bool[Array, "..."]:
    has_data = ~jnp.all(jnp.isnan(model._x), axis=-1)
    window = (1, *(2 * lag + 1 for lag in model.max_lag[1:]))
    masked = ~jnp.any(has_data, axis=0, keepdims=True)
    near = jax.lax.reduce_window(masked, False, jax.lax.max, window, [1] * len(window), "SAME")
    return has_data & ~near


@compiled
def _common_share(model: SpectralModel) -> Float[Array, " series"]:
    return _scaled(model).common_share(model._extends, jnp.asarray(model.traced_interior))


@compiled
def _left_out_error(model: SpectralModel) -> Float[Array, " series"]:
    fit = _scaled(model)
    return model._unit * root(fit.left_out_variance(fit.filtered(False)[1]))


def _in_units(model: SpectralModel, scaled: Prediction) -> Prediction:
    return Prediction(model._level + model._unit * scaled.mean, model._unit**2 * scaled.variance)


@compiled
def _fill(model: SpectralModel, nearby: bool) -> Prediction:
    if not model._gaps:
        return Prediction(model._x, jnp.zeros_like(model._x))
    return with_observed(model._x, _in_units(model, _scaled(model).fill(nearby)))


@compiled
def _forecast(model: SpectralModel, steps: int, order: int, radius: int) -> Prediction:
    return _in_units(model, _scaled(model).forecast(steps, order, radius))
