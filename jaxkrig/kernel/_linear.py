"""The linear predictor (4.6), with the estimated covariance matrix R̂ made positive definite."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core import Prediction
from ..core.linalg import Eigensystem, divide, masked_mean, solve
from ..core.runtime import map_blocks
from ._covariances import Covariance, Places, filter_factors
from ._survey import SlotData

_LEAST_NOISE = 1e-3  # as a share of the variance; v̂ − ĉ can be negative
_LEAST_CUTOFF = 1e-3  # in units of the noise: smaller eigenvalues predict nothing


class KernelCalibration(NamedTuple):
    """Multipliers of the noise variance, the eigenvalue cutoff and the predicted variances."""

    noise: Float[Array, ""]
    cutoff: Float[Array, ""]
    variance: Float[Array, ""]

    @staticmethod
    def none(like: Array) -> "KernelCalibration":
        """Multipliers of 1, which change nothing."""
        return KernelCalibration(*jnp.ones(3, like.dtype))


class LevelPrior(NamedTuple):
    """The prior of the given steps' unknown levels, which are independent with this `variance`.

    The level at the targets' time is predicted as their sum with these `weights`.
    """

    variance: Float[Array, ""]
    weights: Float[Array, " step"]


class Predictor(NamedTuple):
    """The predictor (4.6), from covariances and the overall variances of Y and of its noise."""

    covariances: Covariance
    variance: Float[Array, ""]
    noise: Float[Array, ""]
    calibration: KernelCalibration

    @staticmethod
    def of(
        covariances: Covariance,
        data: SlotData,
        variance: Float[Array, ""],
        calibration: KernelCalibration,
    ) -> "Predictor":
        """The predictor whose noise variance is the mean of v̂ − ĉ over a sample of the places."""
        _, places, seen = data.thinned(32, 16).flat()
        signal, excess = covariances.at(places)
        noise = masked_mean(variance + excess - signal, seen > 0)
        noise = jnp.maximum(noise, _LEAST_NOISE * variance)
        return Predictor(covariances, variance, noise, calibration)

    def __call__(
        self,
        given: SlotData,
        lags: tuple[int, ...],
        targets: Places,
        prior: LevelPrior | None = None,
    ) -> Prediction:
        """The prediction at `targets`, from residuals `given` at each of `lags` steps earlier.

        R̂ is the diagonal noise D plus the signal's covariance C. An eigenvector of D^(−1/2) C
        D^(−1/2) has the usual weight 1 / (1 + λ) times a filter factor. That factor is near 0
        unless λ is large beside the most negative eigenvalue, which measures the error of
        estimation. With a `prior`, the steps' levels are estimated by generalised least squares.
        """

        def block(i: int, j: int) -> Float[Array, "slot slot"]:
            if lags[i] > lags[j]:
                return block(j, i).T
            return self.covariances.between(given.places[i], given.places[j], lags[j] - lags[i])

        flat, steps = given.flat(), range(len(lags))
        scale = flat.seen * self._parts(flat.places)[1] ** -0.5
        whitened = scale[:, None] * jnp.block([[block(i, j) for j in steps] for i in steps]) * scale
        system = Eigensystem.of((whitened + whitened.T) / 2)
        # Applied afterwards, so that a `vmap` over calibrations shares the decomposition.
        inflation = self.calibration.noise
        lowest = jnp.minimum(system.values[-1] / inflation, 0)
        cutoff = _LEAST_CUTOFF - self.calibration.cutoff * lowest

        def precision(values: Float[Array, "slot 1"]) -> Float[Array, "slot 1"]:
            return 1 / (1 + jnp.maximum(values / inflation, 0))

        def gain(values: Float[Array, "slot 1"]) -> Float[Array, "slot 1"]:
            return filter_factors(values / inflation, cutoff) * precision(values)

        vectors = (scale * inflation**-0.5)[:, None] * system.vectors
        rotated = flat.y @ vectors
        prior = prior or LevelPrior(jnp.zeros_like(cutoff), jnp.zeros(len(lags), cutoff.dtype))
        design = jnp.sum(vectors.reshape(len(lags), -1, len(scale)), axis=1)
        weighted = prior.variance * system.apply(precision, design.T).T
        identity = jnp.eye(len(lags), dtype=cutoff.dtype)
        shrunk = solve(identity + weighted @ design.T, identity)
        levels = shrunk @ (weighted @ rotated)
        gained = system.apply(gain, jnp.column_stack([rotated - levels @ design, design.T]))

        def at(targets: Places) -> Prediction:
            cross = jnp.hstack(
                [self.covariances.between(targets, given.places[i], lags[i]) for i in steps]
            )
            loaded, (signal, noise) = cross @ vectors, self._parts(targets)
            missed = prior.weights - loaded @ gained[:, 1:]
            explained = system.quadratic(gain, loaded)[:, 0]
            variance = jnp.maximum(signal - explained, 0) + noise
            variance += prior.variance * jnp.sum(missed @ shrunk * missed, axis=1)
            # The factor was measured near data, and must not narrow the variance far from them.
            near = jnp.clip(divide(2 * explained, signal + noise), 0, 1)
            factor = self.calibration.variance
            factor = jnp.maximum(factor, 1 + near * (factor - 1))
            return Prediction(loaded @ gained[:, 0] + prior.weights @ levels, factor * variance)

        return map_blocks(at, targets, entries_per_row=16 * len(scale) + 512)

    def _parts(self, places: Places) -> tuple[Float[Array, " place"], Float[Array, " place"]]:
        """The variances of Φ and of the noise at `places`.

        The local noise v̂ − ĉ is a small difference of estimates, so it is shrunk to the overall
        one.
        """
        signal, excess = self.covariances.at(places)
        local = self.variance + excess - signal
        clear = jnp.minimum(local, 1.25 * local - self.noise)  # shrinks a large local noise less
        noise = jnp.maximum((self.noise + local) / 2, jnp.maximum(clear, self.noise / 2))
        return jnp.maximum(signal, 0), noise
