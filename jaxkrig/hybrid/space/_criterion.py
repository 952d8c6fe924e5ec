"""The loss by which a covariance matrix is fitted to data, whatever its overall size."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.linalg import diagonal, divide

Matrices = Float[Array, "batch site site"]


def misfit(
    covariances: Matrices,
    invert: Callable[[Array], tuple[Array, Array]],
    scatters: Matrices,
    freedom: Float[Array, ""],
    blend: Float[Array, ""] | float,
    *,
    one_size: bool,
) -> tuple[Float[Array, " batch"], Float[Array, " batch"]]:
    """For each covariance K, a loss on the scale of a log variance, and its best multiplier σ².

    `invert` gives the precision Q and log|K|. With S the `scatters`, which are mean products of the
    data, and n the degrees of `freedom`, σ² = tr(QS) / n and the loss is

        (1 − blend) (log σ² + log|K| / n) + blend × log Σ_i (QSQ)_ii / Q_ii².

    The first term is the profiled Gaussian deviance, which is efficient if K is right. The second
    is the log of the leave-one-site-out squared error, which is what matters if K is wrong. With
    `one_size`, σ² and that error are averaged over the batch.

    The gradient in K is written out from dQ = −Q dK Q, at half the cost of differentiating. Only
    that first derivative is right.
    """
    precision, logdet = jax.vmap(invert)(jax.lax.stop_gradient(covariances))
    product = precision @ scatters
    sandwich = product @ precision
    variance = divide(1, diagonal(precision))
    errors = diagonal(sandwich) * variance**2

    def total(terms: Float[Array, "batch site"]) -> Float[Array, "batch 1"]:
        sums = jnp.sum(terms, axis=1, keepdims=True)
        tiny = jnp.finfo(sums.dtype).tiny ** 0.25  # for data that are exactly zero
        return jnp.maximum(jnp.mean(sums) + 0 * sums if one_size else sums, tiny)

    size, error = total(divide(diagonal(product), freedom)), total(errors)
    deviance = jnp.log(size[:, 0]) + divide(logdet, freedom)
    loss = (1 - blend) * deviance + blend * jnp.log(error[:, 0])
    weight = (variance / error)[..., None]
    residual = weight * (errors[..., None] * precision - variance[..., None] * sandwich)
    gradient = (
        divide(1 - blend, freedom) * (precision - sandwich / size[..., None])
        + 2 * blend * precision @ residual
    )
    # This is 0, and carries the gradient.
    change = jnp.sum(gradient * (covariances - jax.lax.stop_gradient(covariances)), axis=(1, 2))
    return loss + change, size[:, 0]
