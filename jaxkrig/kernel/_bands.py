"""Pointwise confidence bands for a ratio of kernel sums, by the jackknife over blocks of time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from ..core.linalg import masked_mean, root
from ._kernels import KernelSums

LEAST_BLOCKS = 4


class CovarianceBand(NamedTuple):
    """Kernel estimates of a covariance, with their pointwise confidence intervals.

    Attributes:
        estimate: ĉ of (4.5).
        std_error: Its standard error, which is infinite unless two blocks have pairs nearby.
        lower: The intervals' lower ends.
        upper: Their upper ends.
    """

    estimate: Float[Array, "u v"]
    std_error: Float[Array, "u v"]
    lower: Float[Array, "u v"]
    upper: Float[Array, "u v"]


def jackknife(
    ratio: Callable[[KernelSums], Array], blocks: KernelSums, level: Float[Array, ""]
) -> CovarianceBand:
    """The band of `ratio`, from the sums of each block along a first axis."""
    total = KernelSums(*(jnp.sum(x, axis=0) for x in blocks))
    without = ratio(KernelSums(*(a - b for a, b in zip(total, blocks, strict=True))))
    used, estimate = blocks.denominator != 0, ratio(total)
    freedom = jnp.sum(used, axis=0, dtype=estimate.dtype) - 1
    error = root(freedom * masked_mean((without - masked_mean(without, used, 0)) ** 2, used, 0))
    half = _student_quantile((1 + level) / 2, jnp.maximum(freedom, 1)) * error
    error, half = (jnp.where(freedom > 0, x, jnp.inf) for x in (error, half))
    return CovarianceBand(estimate, error, estimate - half, estimate + half)


def _student_quantile(p: Float[Array, ""], freedom: Float[Array, "u v"]) -> Float[Array, "u v"]:
    """Student's quantile by Fisher's expansion, which is close from 3 degrees of freedom."""
    z = ndtri(p)
    first, second = (z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96
    third = (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    return z + (first + (second + third / freedom) / freedom) / freedom
