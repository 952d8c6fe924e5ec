"""Beyond the paper: the nonstationary estimate, refined by maximum likelihood.

The kernel estimate is biased by smoothing, and noisy from the chance of which places were seen
together. Its leading eigenfunctions suffer little from either. So they are kept, and the covariance
of their coefficients is fitted by the EM algorithm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..core.linalg import descending_eigh
from ..core.runtime import map_blocks
from ..core.stats import GroupSums, delay, effect_posterior, fit_effects
from ._covariances import Estimator, LandmarkCovariance
from ._linear import KernelCalibration, Predictor
from ._pairs import Pairs
from ._survey import SlotData, evenly
from ._tuning import step_errors, tuning_sample, variance_factor

_FUNCTIONS = 32  # beyond these, a kernel estimate's eigenfunctions are mostly noise
# EM's rounds, the weight of its start as a number of steps, and the most steps that it fits.
_ROUNDS, _PRIOR_STEPS, _MOST_STEPS = 30, 4.0, 1500
_DOUBLINGS, _DOUBLING_COST = 4, 1.005  # of the noise: each must cut the error by 0.5%


class Scores(NamedTuple):
    """The eigenfunctions at the landmarks, and each step's estimated coefficients."""

    functions: Float[Array, "landmark function"]
    series: Float[Array, "time function"]
    steps: Float[Array, ""]

    def lagged(self, lag: int) -> Float[Array, "landmark landmark"]:
        """The covariance among the landmarks at a lag."""
        inner = self.series.T @ delay(self.series, lag) / self.steps
        return self.functions @ inner @ self.functions.T


def refine(
    predictor: Predictor, kernel_estimate: Float[Array, "landmark landmark"], data: SlotData
) -> tuple[Predictor, Scores]:
    """`predictor` with refined covariances, starting from the unrepaired `kernel_estimate`."""
    among = predictor.covariances
    assert isinstance(among, LandmarkCovariance)
    values, functions = descending_eigh(kernel_estimate)
    values, functions = (
        values[:_FUNCTIONS],
        functions[:, :_FUNCTIONS] * among.landmarks.real[:, None],
    )

    def sums(steps: Int[Array, " step"]) -> GroupSums:
        y, places, seen = (x[steps] for x in data)
        design = among.landmarks.interpolate(functions, places.reshape(y.size, -1))
        design = design.reshape(*y.shape, -1) * seen[..., None]
        return GroupSums(
            design.mT @ design, (y[:, None] @ design)[:, 0], jnp.sum(y**2, 1), jnp.sum(seen, 1)
        )

    times, entries = len(data.y), 3 * data.y.shape[1] * len(functions) + 4 * len(values) ** 2
    used = jnp.max(data.seen, axis=1)
    some = map_blocks(sums, evenly(used, _MOST_STEPS), entries_per_row=entries)
    start = jnp.diag((jnp.maximum(values, 0) + 0.02 * predictor.noise) ** 0.5)
    root, noise = fit_effects(some, start, predictor.noise, _ROUNDS, _PRIOR_STEPS)

    def estimate(steps: Int[Array, " step"]) -> Float[Array, "step function"]:
        by_step = sums(steps)
        covariance = effect_posterior(root, by_step.gram / noise)[0]
        return (covariance @ by_step.moment[..., None])[..., 0] / noise

    loaded = functions @ root
    covariances = among._replace(lagged={0: loaded @ loaded.T}, excess=noise - predictor.variance)
    series = map_blocks(estimate, jnp.arange(times), entries_per_row=entries)
    steps = jnp.maximum(jnp.sum(used), 1)
    refined = Predictor(covariances, predictor.variance, noise, KernelCalibration.none(noise))
    return refined, Scores(functions, series, steps)


def refined_calibration(
    predictor: Predictor, estimator: Estimator, data: SlotData
) -> KernelCalibration:
    """The multipliers of the noise and the variances that best suit a withheld block of time.

    Eigenfunctions partly fit the noise, so errors on the steps that gave them are too small.
    """
    folds = tuning_sample(data).in_folds()
    early = jax.tree.map(lambda x: x[:-1].reshape(-1, *x.shape[2:]), folds)
    late = jax.tree.map(lambda x: x[-1], folds)
    sums = estimator.collect(Pairs.of(early, 0, estimator.pairs), None)
    trial = refine(predictor, estimator.among_landmarks(sums), early)[0]
    doublings = jnp.arange(_DOUBLINGS, dtype=data.y.dtype)

    def score(doubling: Float[Array, ""], turn: Int[Array, ""]) -> Float[Array, " 3"]:
        calibration = trial.calibration._replace(noise=2**doubling)
        return step_errors(trial._replace(calibration=calibration), late, turn)

    scores = jax.lax.map(lambda turn: jax.vmap(score, (0, None))(doublings, turn), jnp.arange(4))
    squares, ratios, count = jnp.sum(scores, axis=0).T
    best = jnp.argmin(squares * _DOUBLING_COST**doublings)
    factor = variance_factor(ratios[best], count[best])
    return trial.calibration._replace(noise=2 ** doublings[best], variance=factor)
