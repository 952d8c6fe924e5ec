"""The fitted GSTFM."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from ..core import (
    Prediction,
    argument_name,
    as_float,
    check_finite,
    conditioned_status,
    may_have_gaps,
)
from ..core.linalg import divide, masked_mean
from ..core.runtime import compiled, each_replicate, keeps_float64, only_if
from ..core.storage import Saveable
from ._lags import Field, Lagged, apply_filter
from ._rank import Scan
from ._spectrum import Vectors, filter_taps

_FILL_ROUNDS = 8  # each multiplies the error by about the share of values missing
_MAX_LEVERAGE = 0.95  # keeps the leave-one-out error, residual / (1 − leverage), finite


class SpectralModel(eqx.Module, Saveable):
    """A general spatio-temporal factor model, as returned by `fit`.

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

    @property
    def signal(self) -> Float[Array, "... series"]:
        """The common component χ plus the series' means, in the data's shape."""
        return each_replicate(_signal, self)

    @property
    def idiosyncratic(self) -> Float[Array, "... series"]:
        """The data less `signal`, and NaN in their gaps."""
        return each_replicate(lambda m: m._x - _signal(m), self)

    @property
    def eigenvalues(self) -> Float[Array, "... series"]:
        """The dynamic eigenvalues, largest first, with an axis for each of `frequencies`."""

        def mirrored(model: "SpectralModel") -> Array:
            values = jnp.concatenate([model._values, model._values[-2::-1]])
            return values.reshape(*(2 * lag + 1 for lag in model.max_lag), -1)

        return each_replicate(mirrored, self)

    @property
    def frequencies(self) -> tuple[Float[np.ndarray, " _"], ...]:
        """For each axis, the θ = 2πj / (2B + 1) for j from −B to B, in radians a step."""
        return tuple(2 * np.pi * np.arange(-lag, lag + 1) / (2 * lag + 1) for lag in self.max_lag)

    @property
    def variance_share(self) -> Float[Array, "..."]:
        """The common component's share of the variance at each frequency."""

        def share(model: "SpectralModel") -> Array:
            values = jnp.maximum(model.eigenvalues, 0)
            return divide(values @ (jnp.arange(values.shape[-1]) < model.rank), values.sum(-1))

        return each_replicate(share, self)

    @property
    def interior(self) -> Bool[np.ndarray, "..."]:
        """The points whose filter lies wholly inside the lattice, where χ is consistent."""
        sides = self._x.shape[-1 - len(self.max_lag) : -1]
        inside = [
            (np.arange(side) >= lag) & (np.arange(side) < side - lag)
            for side, lag in zip(sides, self.max_lag, strict=True)
        ]
        return functools.reduce(np.logical_and.outer, inside)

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
            A model with the same filter, whose `signal` and `fill` are those of `x`.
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

        return each_replicate(settled, eqx.tree_at(lambda m: m._x, self, x.astype(self._x.dtype)))

    def fill(self) -> Prediction:
        """The data with `signal` in their gaps.

        Returns:
            The mean and variance, in the data's shape. Observed values are kept, with variance 0.
        """
        return each_replicate(_fill, self)


def check_field(x: ArrayLike) -> Field:
    """Series along a last axis, none of them infinite."""
    x = as_float(x, "x")
    if x.ndim < 2 or not x.size:
        raise ValueError(f"`x` has shape {x.shape}. Pass (time, *lattice, series).")
    check_finite(x, "x", ["time", *(f"index on axis {k}" for k in range(1, x.ndim - 1)), "series"])
    return x


def _common(model: SpectralModel) -> tuple[Field, Field, Lagged]:
    """The standardised data, their χ and the filter. Gaps are iteratively replaced by χ."""
    taps, lags = filter_taps(model._vectors, model.max_lag), model.max_lag
    seen = ~jnp.isnan(model._x)
    x = jnp.where(seen, model._x - model._level, 0) / model._unit
    if not model._gaps:
        return x, apply_filter(taps, x, lags), taps

    def improve(step: Array, common: Field) -> Field:
        filled = jnp.where(seen, x, common)
        return only_if(~seen | (step == 0), lambda: apply_filter(taps, filled, lags), common)

    return x, jax.lax.fori_loop(0, _FILL_ROUNDS, improve, jnp.zeros_like(x)), taps


@compiled
def _signal(model: SpectralModel) -> Field:
    return model._level + model._unit * _common(model)[1]


@compiled
def _fill(model: SpectralModel) -> Prediction:
    (x, common, taps), seen = _common(model), ~jnp.isnan(model._x)
    residual, whole = (
        masked_mean((z**2).reshape(-1, z.shape[-1]), seen.reshape(-1, z.shape[-1]), 0)
        for z in (x - common, x)
    )
    # An isolated gap has the leave-one-out error variance. That rises to the series' whole variance
    # as more of the other series are missing at the same point.
    leverage = jnp.minimum(jnp.diag(taps[0, taps.shape[1] // 2]), _MAX_LEVERAGE)
    alone = jnp.minimum(residual / (1 - leverage) ** 2, whole)
    variance = alone + (whole - alone) * jnp.mean(~seen, axis=-1, keepdims=True, dtype=x.dtype) ** 3
    mean = jnp.where(seen, model._x, model._level + model._unit * common)
    return Prediction(mean, ~seen * variance * model._unit**2)
