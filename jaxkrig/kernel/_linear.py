"""The linear predictor (4.6), with R̂ repaired."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core import Prediction
from ..core.linalg import Eigensystem, divide, masked_mean, solve
from ..core.runtime import map_blocks
from ._covariances import Covariance, Places, filter_factors
from ._survey import Survey

_LEAST_NOISE = 1e-3  # as a share of the variance; v̂ − ĉ can be negative
_LEAST_CUTOFF = 1e-3  # in units of the noise: smaller eigenvalues predict nothing


class Calibration(NamedTuple):
    """Factors on the noise, on the cutoff for eigenvalues, and on the variances."""

    noise: Float[Array, ""]
    cutoff: Float[Array, ""]
    variance: Float[Array, ""]

    @staticmethod
    def none(like: Array) -> "Calibration":
        """Factors of 1."""
        return Calibration(*jnp.ones(3, like.dtype))


class LevelPrior(NamedTuple):
    """Each given step has an unknown level of this `variance`; the targets' is a sum of them."""

    variance: Float[Array, ""]
    weights: Float[Array, " step"]


class Predictor(NamedTuple):
    """Covariances, with the overall variance of an observation and that of its noise."""

    covariances: Covariance
    variance: Float[Array, ""]
    noise: Float[Array, ""]
    calibration: Calibration

    @staticmethod
    def of(
        covariances: Covariance, data: Survey, variance: Float[Array, ""], calibration: Calibration
    ) -> "Predictor":
        """The noise is what v̂ has over ĉ at a sample of the places."""
        _, places, seen = data.thinned(32, 16).flat()
        signal, excess = covariances.at(places)
        noise = masked_mean(variance + excess - signal, seen > 0)
        noise = jnp.maximum(noise, _LEAST_NOISE * variance)
        return Predictor(covariances, variance, noise, calibration)

    def __call__(
        self, given: Survey, lags: tuple[int, ...], targets: Places, prior: LevelPrior | None = None
    ) -> Prediction:
        """The estimate from residuals `given` at each of `lags` steps before the targets' time.

        R̂ is split into the noise D and the rest. In units of the noise, the eigenvectors of the
        rest keep their weight 1 / (1 + λ) as far as λ stands out from the negative eigenvalues,
        which only errors of estimation can make. The others get none. The levels of a `prior`
        are estimated by generalised least squares, as in ordinary kriging.
        """

        def block(i: int, j: int) -> Float[Array, "slot slot"]:
            if lags[i] > lags[j]:
                return block(j, i).T
            return self.covariances.between(given.places[i], given.places[j], lags[j] - lags[i])

        flat, steps = given.flat(), range(len(lags))
        scale = flat.seen * self._parts(flat.places)[1] ** -0.5
        rest = scale[:, None] * jnp.block([[block(i, j) for j in steps] for i in steps]) * scale
        system = Eigensystem.of((rest + rest.T) / 2)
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
        """The variances of Φ and of the noise, which is a small difference and is steadied."""
        signal, excess = self.covariances.at(places)
        local = self.variance + excess - signal
        clear = jnp.minimum(local, 1.25 * local - self.noise)  # well above the noise, it is real
        noise = jnp.maximum((self.noise + local) / 2, jnp.maximum(clear, self.noise / 2))
        return jnp.maximum(signal, 0), noise
