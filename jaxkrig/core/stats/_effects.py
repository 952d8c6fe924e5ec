"""A linear mixed model: y = Bz + noise in each group, with random effects z ~ N(0, Σ)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg import cholesky, congruence, divide, epsilon, inverse_and_logdet

Root = Float[Array, "effect effect"]


class GroupSums(NamedTuple):
    """Each group's sufficient statistics: G = B′B, c = B′y, y′y and its number of observations."""

    gram: Float[Array, " group *entry"]
    moment: Float[Array, "group effect"]
    squares: Float[Array, " group"]
    counts: Float[Array, " group"]


def effect_posterior(
    root: Root, gram: Float[Array, "group effect effect"]
) -> tuple[Float[Array, "group effect effect"], Float[Array, " group"]]:
    """Each group's posterior covariance (Σ⁻¹ + G)⁻¹, and log det(I + ΣG), for unit noise.

    Σ = RR′ is given by its `root` R and may be singular, so the first is found as R(I + R′GR)⁻¹R′.
    """
    identity = jnp.eye(len(root), dtype=root.dtype)
    inverse, logdet = jax.vmap(inverse_and_logdet)(identity + congruence(root, gram))
    return congruence(root.T, inverse), logdet


def fit_effects(
    sums: GroupSums, start: Root, noise: Float[Array, ""], rounds: int, prior: float = 0.0
) -> tuple[Root, Float[Array, ""]]:
    """Estimate a root of the effects' covariance Σ and the noise's variance, by `rounds` of EM.

    Σ is shrunk to that of the root `start`, which weighs as much as `prior` groups. An effect whose
    row of `start` is zero stays zero.
    """
    total, present, live = jnp.sum(sums.counts), sums.counts > 0, jnp.any(start != 0, axis=1)
    # Floors under the variances of the noise and the effects, which keep every matrix invertible.
    floor, tiny = epsilon(noise) ** 0.45 * noise, epsilon(noise) ** 0.45 * jnp.sum(start**2, axis=1)
    both = live[:, None] & live  # the entries of Σ that may be nonzero

    def factorise(covariance: Root) -> tuple[Root, Root]:
        """The Cholesky factor and its inverse. Effects that stay zero get the variance 1."""
        least = tiny + 10 * epsilon(noise) * jnp.diag(covariance)
        return cholesky(covariance + jnp.diag(jnp.where(live, least, 1)))

    def improve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """One round of EM, from the `state` (Σ, noise variance)."""
        # Σ is kept invertible here, which spares `effect_posterior`'s four products per group.
        inverse_root, noise = factorise(state[0])[1], state[1]
        precision = inverse_root.T @ inverse_root + both * sums.gram / noise
        posterior = both * jax.vmap(inverse_and_logdet)(precision)[0]
        mean = (posterior @ sums.moment[..., None])[..., 0] / noise
        second_moments = (posterior + mean[:, :, None] * mean[:, None]) * present[:, None, None]
        cross, fitted = jnp.sum(mean * sums.moment), jnp.sum(second_moments * sums.gram)
        residual_squares = jnp.sum(sums.squares) - 2 * cross + fitted
        covariance = divide(
            jnp.sum(second_moments, axis=0) + prior * start @ start.T,
            jnp.sum(present, dtype=noise.dtype) + prior,
        )
        return covariance, jnp.maximum(divide(residual_squares, total), floor)

    covariance, variance = jax.lax.fori_loop(0, rounds, improve, (start @ start.T, noise))
    return factorise(covariance)[0] * live, variance
