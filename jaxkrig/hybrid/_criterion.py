"""How well a covariance matrix suits data, whatever its overall size."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core import divide, epsilon, inverse_and_logdet


def precision_on(
    covariance: Float[Array, "site site"], kept: Bool[Array, " site"]
) -> tuple[Float[Array, "site site"], Float[Array, ""]]:
    """The inverse and log-determinant among the `kept` sites; the inverse is 0 elsewhere."""
    pairs = kept[:, None] & kept
    # Enough to keep coincident sites apart for the factorisation, in either precision.
    floor = max(1e-8, 4 * len(kept) * epsilon(covariance)) * jnp.diag(covariance)
    inverse, logdet = inverse_and_logdet(pairs * covariance + jnp.diag(jnp.where(kept, floor, 1)))
    return pairs * inverse, logdet


def misfit(
    precision: Float[Array, "*fold site site"],
    logdet: Float[Array, "*fold"],
    scatter: Float[Array, "*fold site site"],
    freedom: Float[Array, ""],
    blend: Float[Array, ""] | float,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A loss on the scale of log variance, and the size that suits the covariance best.

    The loss is the Gaussian deviance for each degree of `freedom`, with the size profiled out,
    and by the share `blend` the log of the leave-one-site-out squared error. The first is
    efficient if the covariance is right; the second is what matters if it is not.
    """
    product = precision @ scatter
    tiny = jnp.finfo(scatter.dtype).tiny ** 0.25  # for data that are exactly zero
    size = divide(jnp.mean(jnp.trace(product, axis1=-2, axis2=-1)), freedom)
    pivots = jnp.diagonal(precision, axis1=-2, axis2=-1)
    error = jnp.sum(divide(jnp.sum(product * precision, axis=-1), pivots**2))
    deviance = jnp.log(jnp.maximum(size, tiny)) + divide(jnp.mean(logdet), freedom)
    return (1 - blend) * deviance + blend * jnp.log(jnp.maximum(error, tiny)), jnp.maximum(size, 0)
