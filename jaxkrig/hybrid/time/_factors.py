"""The latent factors of Huang, Yao and Zhang, as one orthonormal basis. Numbers are the paper's."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...core.geometry import random_halves
from ...core.linalg import descending_eigh, divide, gram_schmidt, masked_mean
from ...core.runtime import map_few
from .._data import Panel

_PARTITIONS = 8  # each costs two eigendecompositions, and only their average is used


def factor_basis(
    u: Panel,
    real: Bool[Array, "time 1"],
    active: Bool[Array, " site"],
    wanted: Bool[Array, " factor"],
    key: PRNGKeyArray,
) -> Float[Array, "site factor"]:
    """The principal axes of the latent signal in `u`, strongest first, and 0 if not `wanted`.

    The sites are halved at random. A nugget adds nothing to the covariance between two halves, so
    its singular vectors span the loadings. The signal is `u` projected on those, over several
    halvings. Only the `real` times and the `active` sites count.
    """
    mean = masked_mean(u, real, 0)
    covariance = (real * (u - mean)).T @ (u - mean)
    covariance = divide(covariance, jnp.max(covariance))  # its square must not underflow
    first = random_halves(key, jnp.argsort(mean), active, _PARTITIONS)

    def loadings(half: Bool[Array, " site"]) -> Float[Array, "factor site"]:
        """The leading eigenvectors of ΣΣ′ (3.8), for Σ the covariance with the other half."""
        members = jnp.argsort(~half)[: -(-len(half) // 2)]
        cross = half[members, None] * covariance[members] * ~half
        vectors = descending_eigh(cross @ cross.T)[1][:, : len(wanted)] * wanted
        full = jnp.zeros_like(u, shape=(len(half), len(wanted))).at[members].set(vectors)
        return (half[:, None] * full).T

    halves = map_few(loadings, active & jnp.concatenate([first, ~first]))
    stacked = halves.reshape(-1, len(active))
    signal = u @ stacked.T @ stacked  # (3.11)
    # The signal has nearly this rank, so two power steps from one half's loadings find its span.
    basis = jax.lax.fori_loop(0, 2, lambda _, v: gram_schmidt(v @ signal.T @ signal), halves[:1])
    factors = signal @ basis[0].T
    return basis[0].T @ descending_eigh(factors.T @ factors)[1] * wanted
