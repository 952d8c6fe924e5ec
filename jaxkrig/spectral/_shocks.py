"""The common shocks u and the responses A_h to them, in χ(s) = Σ_h A_h u(s − h).

The common part's density V Λ V* fixes the transfer function A(θ) = V Λ^½ R(θ) only up to a unitary
R(θ) at each frequency. It is identified as the one that puts the most variance in A_0.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..core.linalg import descending_eigh, divide, polar, root
from ._lags import Field, apply_filter, signed_grid
from ._spectrum import Vectors, filter_taps, frequency_weights, half_frequencies

Values = Float[Array, "frequency factor"]

_ROUNDS = 30  # each raises the variance in A_0


def _rotations(
    values: Values, vectors: Vectors, reach: tuple[int, ...]
) -> Complex[Array, "frequency factor factor"]:
    """The R(θ) that maximise ‖A_0‖, with the columns of A_0 orthogonal and the longest first.

    For a fixed A_0, the best R(θ) is the polar factor of Λ^½ V* A_0. For fixed R(θ), A_0 is the
    mean of A(θ). The two alternate, from the static principal components of χ.
    """
    factors, weights = vectors * root(values)[:, None], frequency_weights(reach, values)
    kept = jnp.any(vectors != 0, axis=(0, 1))

    def rotations(impact: Float[Array, "series factor"]) -> Array:
        return polar(factors.conj().mT @ impact.astype(factors.dtype))

    def improve(_: Array, impact: Float[Array, "series factor"]) -> Array:
        return jnp.tensordot(weights, (factors @ rotations(impact)).real, 1)

    covariance = jnp.einsum("fik,fjk->ij", weights[:, None, None] * factors, factors.conj()).real
    start = descending_eigh(covariance)[1][:, : len(kept)] * kept
    impact = jax.lax.fori_loop(0, _ROUNDS, improve, start)
    impact = impact @ descending_eigh(impact.T @ impact)[1] * kept
    return rotations(impact * jnp.where(jnp.sum(impact**3, axis=0) < 0, -1, 1))


def responses(
    values: Values, vectors: Vectors, reach: tuple[int, ...], lags: tuple[int, ...]
) -> Float[Array, "... series factor"]:
    """A_h, the mean over θ of A(θ) exp(i h·θ), for |h_k| ≤ `lags`. It is 0 past `reach`."""
    transfer = vectors * root(values)[:, None] @ _rotations(values, vectors, reach)
    inner = tuple(map(min, lags, reach))
    angles = jnp.asarray(signed_grid(inner) @ half_frequencies(reach).T, values.dtype)
    waves = frequency_weights(reach, values) * jnp.exp(1j * angles)
    found = jnp.tensordot(waves, transfer, 1).real
    found = found.reshape(*(2 * lag + 1 for lag in inner), *found.shape[1:])
    return jnp.pad(found, [(n, n) for n in (*np.subtract(lags, inner).tolist(), 0, 0)])


def shocks(
    values: Values, vectors: Vectors, reach: tuple[int, ...], x: Field
) -> Float[Array, "... factor"]:
    """The data filtered by D(θ) = R* Λ^−½ V*, which gives white noises of variance 1."""
    adjoint = vectors * divide(1, root(values))[:, None] @ _rotations(values, vectors, reach)
    # `apply_filter` needs a Hermitian filter. With a = (D*; I), the lower left block of aa* is D.
    size = values.shape[1]
    identity = jnp.broadcast_to(jnp.eye(size, dtype=vectors.dtype), (len(values), size, size))
    taps = filter_taps(jnp.concatenate([adjoint, identity], axis=1), reach)
    return apply_filter(taps, jnp.pad(x, [(0, 0)] * len(reach) + [(0, size)]), reach)[..., -size:]
