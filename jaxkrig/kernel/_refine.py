"""Beyond the paper: the nonstationary estimate, improved by the likelihood of each step.

A kernel blurs the covariance, and the chance of which places were seen together roughens it. Its
leading eigenfunctions suffer little from either. So they are kept, and the covariance of their
coefficients is fitted by the EM algorithm.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..core import GroupSums, delay, descending_eigh, effect_posterior, fit_effects, map_blocks
from ._covariances import Among
from ._linear import Predictor, Repair
from ._survey import Survey

_FUNCTIONS = 32
_ROUNDS = 30
_PRIOR_STEPS = 4.0
_MOST_STEPS = 1500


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
    predictor: Predictor, kernel_estimate: Float[Array, "landmark landmark"], data: Survey
) -> tuple[Predictor, Scores]:
    """`predictor` with refined covariances, starting from the unrepaired `kernel_estimate`."""
    among = predictor.covariances
    assert isinstance(among, Among)
    values, functions = descending_eigh(kernel_estimate)
    values, functions = (
        values[:_FUNCTIONS],
        functions[:, :_FUNCTIONS] * among.landmarks.real[:, None],
    )

    def sums(steps: Int[Array, " step"]) -> GroupSums:
        y, places, seen = (x[steps] for x in data)
        design = (
            among.landmarks.interpolate(functions, places.reshape(y.size, -1)).reshape(*y.shape, -1)
            * seen[..., None]
        )
        return GroupSums(
            design.mT @ design, (y[:, None] @ design)[:, 0], jnp.sum(y**2, 1), jnp.sum(seen, 1)
        )

    times, entries = len(data.y), 3 * data.y.shape[1] * len(functions) + 4 * len(values) ** 2
    some = map_blocks(sums, jnp.arange(0, times, -(-times // _MOST_STEPS)), entries_per_row=entries)
    start = jnp.diag(jnp.maximum(values, 0) + 0.02 * predictor.noise) ** 0.5
    root, noise = fit_effects(some, start, predictor.noise, _ROUNDS, _PRIOR_STEPS)

    def estimate(steps: Int[Array, " step"]) -> Float[Array, "step function"]:
        own = sums(steps)
        return (effect_posterior(root, own.gram / noise)[0] @ own.moment[..., None])[..., 0] / noise

    loaded = functions @ root
    excess = (jnp.sum(loaded**2, axis=1) + noise - predictor.variance) * among.landmarks.real
    covariances = among._replace(lagged={0: loaded @ loaded.T}, excess=excess)
    series = map_blocks(estimate, jnp.arange(times), entries_per_row=entries)
    steps = jnp.maximum(jnp.sum(jnp.max(data.seen, axis=1)), 1)
    # The fit has seen these steps, so it flatters itself by about the share of its parameters.
    optimism = 1 + jnp.minimum(len(values) ** 2 / 2 / jnp.maximum(jnp.sum(data.seen), 1), 1)
    repair = Repair(jnp.ones_like(noise), jnp.ones_like(noise), optimism)
    return Predictor(covariances, predictor.variance, noise, repair), Scores(
        functions, series, steps
    )
