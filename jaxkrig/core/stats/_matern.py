"""Matérn correlation functions, and random fields that have them."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..linalg import divide


def matern(distance: Float[Array, "*shape"], smoothness: float) -> Float[Array, "*shape"]:
    """The correlation at `distance`, in units of the range, for smoothness 1/2, 3/2, 5/2 or ∞."""
    if smoothness == math.inf:
        return jnp.exp(-(distance**2) / 8)  # scaled to reach about as far as 5/2
    polynomial = {0.5: 1, 1.5: 1 + distance, 2.5: 1 + distance + distance**2 / 3}[smoothness]
    return polynomial * jnp.exp(-distance)


def matern_curvature(smoothness: Float[Array, ""] | float) -> Float[Array, ""]:
    """Half of the correlation's second derivative at distance 0, or 0 if ν ≤ 1 gives it none."""
    return divide(-0.25, jnp.asarray(smoothness) - 1)


def random_frequencies(
    key: PRNGKeyArray, count: int, dim: int, smoothness: float
) -> Float[Array, "wave dim"]:
    """Draws from the spectrum of the Matérn function of √(2ν) × distance, a Student's t."""
    normal, scale = jax.random.split(key)
    frequencies = jax.random.normal(normal, (count, dim))
    if smoothness == math.inf:
        return frequencies
    return frequencies * (smoothness / jax.random.gamma(scale, smoothness, (count, 1))) ** 0.5


def waves(
    places: Float[Array, "place dim"], frequencies: Float[Array, "wave dim"]
) -> Float[Array, "place _"]:
    """Random Fourier features. Their sum with standard normal weights is a field of variance 1."""
    phase = places @ frequencies.T
    return jnp.concatenate([jnp.cos(phase), jnp.sin(phase)], axis=1) / len(frequencies) ** 0.5
