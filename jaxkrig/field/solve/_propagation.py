"""Expectation propagation: Gaussian pseudo-readings in place of counts and censored values.

Each reading is predicted from the others, which gives its cavity distribution. Its pseudo-reading
is then the Gaussian one that would move that cavity as the true reading does. All are updated
together until they settle, and kriging goes on with them as if they had been measured.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ...core import Prediction
from ...core.linalg import custom_jvp, epsilon, push_forward, root
from ...core.runtime import constant
from ...observation import Measurements
from .._points import FieldSurvey
from ..covariance import AbstractCovariance
from ._likelihood import TrendEstimate
from ._tiles import TileLikelihood

_MOST_SWEEPS = 150
_STEPS = (0.15, 0.8)  # the least and the greatest share of an update that is taken
_WIDEST = 100  # prior variances, in the cavity of a reading that alone determines a slope
_SERIES = 60  # terms of the series for a derivative, each about half of the last


class Propagation(NamedTuple):
    """Readings laid out as the entries of some `tiles`, under a covariance and a trend's prior."""

    tiles: TileLikelihood
    survey: FieldSurvey
    measurements: Measurements
    covariance: AbstractCovariance
    ridge: Float[Array, " term"]

    def first_guess(self) -> Prediction:
        """Rough pseudo-readings to start from."""
        return self.measurements.first_guess(self.covariance._variance(self.survey.points))

    def cavities(self, pseudo: Prediction) -> tuple[Prediction, TrendEstimate]:
        """Each latent value's mean and variance given the other readings, and the trend."""
        survey, real = self.survey._replace(noise=pseudo.variance), self.tiles.real
        sums = self.tiles.sums(self.covariance, survey, pseudo.mean[:, None], real)
        trend, prior = TrendEstimate.of(sums, self.ridge), self.covariance._variance(survey.points)
        errors, variance = trend.withheld(sums)
        variance = jnp.where(variance > 0, variance - pseudo.variance, jnp.inf)
        variance = jnp.clip(variance, epsilon(prior) * prior, _WIDEST * prior)
        return Prediction(jnp.where(real, pseudo.mean - errors[:, 0], 0), variance), trend

    def corrections(self, pseudo: Prediction, cavity: Prediction) -> Float[Array, " reading"]:
        """Each reading's log likelihood less that of its pseudo-reading.

        Once those have settled the sum has no derivative in the covariance, so the gradient of the
        likelihood is that of the Gaussian one.
        """
        total = cavity.variance + pseudo.variance
        gaussian = -(jnp.log(2 * math.pi * total) + (pseudo.mean - cavity.mean) ** 2 / total) / 2
        true = self.measurements.pseudo_readings(cavity)[1]
        return jnp.where(self._moving, true - gaussian, 0)

    def settle(self, start: Prediction, tolerance: float) -> tuple[Prediction, Bool[Array, ""]]:
        """The settled pseudo-readings, as constants, and whether they did settle.

        They have when no update would move a posterior by the `tolerance`, in standard deviations.
        """
        problem = constant(self)

        def sweep(state: tuple) -> tuple:
            pseudo, step, last, count = state
            pseudo, change = problem.sweep(pseudo, step)
            step = jnp.clip(step * jnp.where(change > last, 0.6, 1.1), *_STEPS).astype(step.dtype)
            return pseudo, step, change, count + 1

        step = jnp.asarray(_STEPS[1], start.mean.dtype)
        pseudo, _, change, _ = jax.lax.while_loop(
            lambda state: (state[2] > tolerance) & (state[3] < _MOST_SWEEPS),
            sweep,
            (constant(start), step, jnp.inf * step, 0),
        )
        return pseudo, change <= max(tolerance, 0.02)

    def with_derivatives(self, settled: Prediction) -> Prediction:
        """The `settled` pseudo-readings, as functions of the covariance and the data."""
        arrays, options = eqx.partition(self, eqx.is_array)

        def sweep(pseudo: Prediction, arrays: PyTree) -> Prediction:
            return eqx.combine(arrays, options).sweep(pseudo, 0.6)[0]

        return _fixed_point(sweep, settled, arrays)

    def sweep(
        self, pseudo: Prediction, step: Float[Array, ""] | float
    ) -> tuple[Prediction, Float[Array, ""]]:
        """The pseudo-readings after a `step` toward their update, and that update's size."""
        cavity, moving = self.cavities(pseudo)[0], self._moving
        new = self.measurements.pseudo_readings(cavity)[0]
        old_precision, precision = (1 / jnp.where(moving, x.variance, 1) for x in (pseudo, new))
        old_pull, pull = (
            old_precision * (pseudo.mean - cavity.mean),
            precision * (new.mean - cavity.mean),
        )
        variance = 1 / (precision + 1 / cavity.variance)
        change = jnp.abs(precision - old_precision) * variance
        change += jnp.abs(pull - old_pull - (precision - old_precision) * pull * variance) * root(
            variance
        )
        precision = old_precision + step * (precision - old_precision)
        mean = cavity.mean + (old_pull + step * (pull - old_pull)) / precision
        pairs = zip((mean, 1 / precision), self.first_guess(), strict=True)
        return Prediction(*(jnp.where(moving, *x) for x in pairs)), jnp.max(
            jnp.where(moving, change, 0)
        )

    @property
    def _moving(self) -> Bool[Array, " reading"]:
        return self.tiles.real & self.measurements.indirect


@functools.partial(custom_jvp, static=1, symbolic=True)
def _fixed_point(sweep: Callable[..., Prediction], point: Prediction, given: PyTree) -> Prediction:
    return point


@_fixed_point.defjvp
def _fixed_point_jvp(sweep: Callable[..., Prediction], primals: tuple, tangents: tuple) -> tuple:
    # For x = F(x, θ), the implicit function theorem gives dx = (I − Fₓ)⁻¹ dF = Σ Fₓᵏ dF. That sum
    # is the derivative of further sweeps from the fixed point.
    point = _fixed_point(sweep, *primals)

    def swept(given: PyTree) -> Prediction:
        again = jax.checkpoint(lambda x, _: (sweep(x, given), None))  # pyright: ignore[reportPrivateImportUsage]
        return jax.lax.scan(again, point, length=_SERIES)[0]

    return point, push_forward(swept, primals[1], tangents[1])
