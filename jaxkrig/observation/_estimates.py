"""Estimates of parameters and trends, with their standard errors and intervals."""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from ..core.linalg import root, without_derivative

T = TypeVar("T")
Values = Float[Array, "..."]

_LEAST_FREEDOM = 2  # with fewer degrees of freedom, the series for Student's quantile is far off
_NO_DERIVATIVE = (
    "Summaries, residuals, trends and kriging weights have no derivatives. Differentiate "
    "`predict`, or call them on `jax.lax.stop_gradient(model)`."
)


class Estimates(NamedTuple):
    """Estimates with their uncertainty. All four arrays have one shape.

    Attributes:
        estimate: The estimates.
        std_error: Their standard errors, which are infinite for what the data cannot estimate.
        lower: The lower ends of the intervals.
        upper: The upper ends.
    """

    estimate: Values
    std_error: Values
    lower: Values
    upper: Values


def student_estimates(
    estimate: Values, variance: Values, level: Float[Array, ""], freedom: Values | float = jnp.inf
) -> Estimates:
    """The estimates with Student's intervals, which are normal ones for infinite `freedom`."""
    error = root(variance)
    half = student_quantile((1 + level) / 2, freedom) * error
    return Estimates(estimate, error, estimate - half, estimate + half)


def student_quantile(share: Float[Array, ""], freedom: Values | float) -> Values:
    """A quantile of Student's t, by Cornish and Fisher's series in 1 / `freedom`.

    Up to the share 0.975 it is within 1% at 2 degrees of freedom, and 0.01% at 5.
    """
    z, step = ndtri(share), 1 / jnp.maximum(jnp.asarray(freedom, share.dtype), _LEAST_FREEDOM)
    q = z**2
    terms = (
        (q + 1) / 4,
        ((5 * q + 16) * q + 3) / 96,
        (((3 * q + 19) * q + 17) * q - 15) / 384,
        ((((79 * q + 776) * q + 1482) * q - 1920) * q - 945) / 92160,
    )
    return z * (1 + sum(term * step**power for power, term in enumerate(terms, 1)))


def reported(tree: T) -> T:
    """The same results, but any derivative in them raises a `ValueError` that gives the remedy."""
    numbers, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(without_derivative(numbers, _NO_DERIVATIVE), rest)
