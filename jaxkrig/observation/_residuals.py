"""The residuals of values that were each predicted from others."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..core import Prediction, check_key
from ..core.linalg import divide, epsilon, root
from ..core.runtime import compiled
from ._distribution import Distribution
from ._estimates import reported
from ._model import stacked, variables_of

Values = Float[Array, "..."]


class Residuals(NamedTuple):
    """Each value beside its prediction from others, in arrays with the shape of the data.

    Attributes:
        observed: The values, with NaN in the gaps.
        estimate: The mean of each one's prediction.
        std_error: Its standard error.
        z: (observed − estimate) / std_error, with NaN in the gaps.
        pit: The probability integral transform: the predicted chance of a smaller value. It is
            uniform between 0 and 1 if the distribution is right, and NaN in the gaps.
    """

    observed: Values
    estimate: Values
    std_error: Values
    z: Values
    pit: Values


def residuals_of(
    distributions: Sequence[Distribution],
    y: Float[Array, "*shape variable"],
    predicted: Prediction,
    key: PRNGKeyArray | None,
) -> Residuals:
    """The residuals of `y`, whose last axis has a variable for each of the `distributions`.

    A value with a chance of its own, such as a zero in rain, has a range of PIT values. A `key`
    draws one of them, and without it the middle one is taken.
    """
    keys = [None] * len(distributions)
    if key is not None:
        keys = jax.random.split(check_key(key, "to draw PIT values"), len(keys))
    columns = zip(distributions, keys, *map(variables_of, (y, *predicted)), strict=True)
    return reported(stacked(_residuals(*each) for each in columns))


@compiled(effort="least")
def _residuals(
    distribution: Distribution, key: PRNGKeyArray | None, y: Values, mean: Values, variance: Values
) -> Residuals:
    seen, error = ~jnp.isnan(y), root(variance)
    value = jnp.where(seen, y, mean)
    just_below = value - jnp.maximum(4 * epsilon(y) * jnp.abs(value), jnp.finfo(y.dtype).tiny)
    above, from_here = distribution.exceedances(
        Prediction(mean, variance), jnp.stack([value, just_below])
    )
    share = 0.5 if key is None else jax.random.uniform(key, y.shape, y.dtype)
    scores = divide(value - mean, error), 1 - from_here + share * (from_here - above)
    return Residuals(y, mean, error, *(jnp.where(seen, x, jnp.nan) for x in scores))
