"""Ridge regression, with the penalties that best predict withheld blocks of time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.linalg import cholesky, diagonal, divide, epsilon, root
from ...core.stats import minimise

FOLDS = 5
_STARTS = (-4, -2.5, -1, 0.5, 2)  # for the first parameter, from almost no penalty to a heavy one
_SHAPE_PRIOR = 1e-4  # keeps the other parameters near 0 where the loss is flat


def time_folds(used: Bool[Array, " time"]) -> Bool[Array, "fold time"]:
    """Masks of consecutive, equal blocks of the `used` times, which must be the earliest.

    The very first time is in no block, since it has no past to be forecast from.
    """
    place = jnp.arange(-1, len(used) - 1) * FOLDS - jnp.arange(FOLDS)[:, None] * (jnp.sum(used) - 1)
    return used & (place >= 0) & (place < jnp.sum(used) - 1)


def withheld_ridge(
    moments: Float[Array, "fold column column"],
    inputs: int,
    penalty: Callable[[Float[Array, " parameter"]], Float[Array, " #input"]],
    parameters: int,
) -> tuple[Float[Array, "input output"], Float[Array, ""]]:
    """Ridge regression of the last columns on the first `inputs`, tuned by cross-validation.

    `moments` holds each fold's sums of products. The slopes are β = (G + R)⁻¹c, for the inputs'
    standardised Gram matrix G and their products c with the outputs. The diagonal of R is
    `penalty(θ)`, where θ has some `parameters` and its first sets the overall strength. θ minimises
    the error of predicting each fold from the others.

    Returns the slopes from all folds, and that error as a share of the outputs' sum of squares.
    """
    sums = diagonal(jnp.sum(moments, axis=0))
    unit, squares = divide(1, root(sums[:inputs]))[:, None], jnp.sum(sums[inputs:])
    # One more fold, which is empty, yields the slopes from all the others.
    scaled = unit * jnp.pad(moments[:, :inputs], ((0, 1), (0, 0), (0, 0)))
    gram, cross = scaled[..., :inputs] * unit.T, scaled[..., inputs:]
    other_gram, other_cross = (jnp.sum(x, axis=0) - x for x in (gram, cross))
    identity, floor = jnp.eye(inputs, dtype=moments.dtype), 4 * inputs * epsilon(moments)

    def loss(theta: Float[Array, " parameter"]) -> tuple[Float[Array, ""], tuple[Array, Array]]:
        ridge = penalty(theta)
        fixed = jax.lax.stop_gradient(ridge)
        inverse_root = cholesky(other_gram + identity * (fixed + floor))[1]
        slopes = inverse_root.mT @ (inverse_root @ other_cross)
        excess = gram @ slopes - cross
        error = 1 + divide(jnp.sum(slopes * (excess - cross)), squares)
        # The slopes move by −(G + R)⁻¹ dR β, which spares differentiating the factorisation.
        adjoint = inverse_root.mT @ (inverse_root @ excess)
        gradient = divide(-2 * jnp.sum(slopes * adjoint, (0, 2)), squares)
        moved = jnp.maximum(error + jnp.sum(gradient * (ridge - fixed)), epsilon(error))
        return jnp.log(moved) + _SHAPE_PRIOR * jnp.sum(theta[1:] ** 2), (slopes[-1], error)

    starts = jnp.asarray(np.outer(_STARTS, np.eye(parameters)[0]), moments.dtype)
    slopes, unexplained = minimise(loss, list(starts), max_evaluations=20, tolerance=1e-5)[1]
    return unit * slopes, unexplained
