"""Beyond the paper: an unknown level at each time step, as in ordinary kriging."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.linalg import divide, masked_mean
from ._kernels import Kernel
from ._linear import LevelPrior
from ._mean import Mean
from ._survey import SlotData

_STEPS, _SLOTS = 256, 32  # enough to compare two variances


class Levels(NamedTuple):
    """Each step's level, and whether the step had any observation.

    `chosen` is None if the user asked for levels. Otherwise it is the result of `needs_levels`, and
    the levels are 0 where that is False.
    """

    values: Float[Array, " time"]
    seen: Float[Array, " time"]
    chosen: Bool[Array, ""] | None = None

    def prior(self, lags: tuple[int, ...]) -> tuple[LevelPrior, Float[Array, ""]]:
        """A regression of the targets' level on the latest given one, and its error variance."""
        (values, seen, _), lag = self, min(lags)
        both, stop = seen[lag:] * seen[: len(seen) - lag] > 0, len(values) - lag
        slope = divide(
            masked_mean(values[lag:] * values[:stop], both), masked_mean(values[:stop] ** 2, both)
        )
        prior = LevelPrior(masked_mean(values**2, seen > 0), slope * (np.array(lags) == lag))
        return prior, masked_mean((values[lag:] - slope * values[:stop]) ** 2, both)


def step_means(data: SlotData) -> Float[Array, "time 1"]:
    """The mean of each step's values."""
    return masked_mean(data.y, data.seen > 0, 1)[:, None]


def needs_levels(data: SlotData, kernel: Kernel, center: bool) -> Bool[Array, ""]:
    """Whether the variance between steps exceeds the variance within a step.

    The errors of (4.5) grow with the total variance, so they would then swamp the differences
    between places. The test is a one-way analysis of variance on every other step, after
    subtracting a rough spatial mean that is estimated from the steps between.
    """
    sample = data.thinned(_STEPS, _SLOTS)
    rest, tested = (jax.tree.map(lambda x, i=i: x[i::2], sample) for i in (0, 1))
    if center:
        count, dim = jnp.maximum(jnp.sum(rest.seen), 1), data.places.shape[2]
        bandwidth = data.spread() * kernel.spread * count ** (-1 / (4 + dim))  # Scott's rule
        rest = rest._replace(y=rest.seen * (rest.y - step_means(rest)))
        mean = Mean.of(rest, kernel, bandwidth, False)
        tested = tested._replace(y=tested.y - mean(tested.places))
    counts, means = jnp.sum(tested.seen, axis=1), step_means(tested)
    squares = jnp.sum(tested.seen * (tested.y - means) ** 2)
    within = divide(squares, jnp.sum(jnp.maximum(counts - 1, 0)))
    between = masked_mean(means[:, 0] ** 2 - divide(within, counts), counts > 0)
    return (between > within) & (within > 0)
