"""Matérn correlation functions whose smoothness gives a closed form."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def matern(distance: Float[Array, "*shape"], smoothness: float) -> Float[Array, "*shape"]:
    """The correlation at `distance`, in units of the range, for smoothness 1/2, 3/2 or 5/2."""
    polynomial = {0.5: 1, 1.5: 1 + distance, 2.5: 1 + distance + distance**2 / 3}[smoothness]
    return polynomial * jnp.exp(-distance)
