"""The matrices ΣΣ' − τL of all partitions, applied to vectors without being built.

Each half's vectors keep the length of all the sites, with zeros outside its mask m. With C the
one covariance of all sites and W their one weight matrix,

    ΣΣ'v = m ⊙ C((1 − m) ⊙ Cv)    and    Lv = m ⊙ (Wm ⊙ v − Wv),

so every partition advances in the same few large products.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.linalg import AbstractOperator
from ..core.runtime import in_any_replicate, only_if
from ..core.stats import delay, pairwise_covariance

Vectors = Float[Array, "half vector site"]


class Covariance(eqx.Module):
    """The covariance of all sites (3.6), over the pairs that exist, or else one `given`."""

    data: Float[Array, "time site"]  # divided by √n
    matrix: Float[Array, "site site"] | None
    needs_matrix: Bool[Array, ""]  # whether it differs from the product of the data

    def __init__(
        self,
        x: Float[Array, "time site"],
        seen: Bool[Array, "time site"] | None,
        given: Float[Array, "site site"] | None = None,
    ):
        self.data = x / len(x) ** 0.5
        self.needs_matrix = jnp.array(given is not None)
        if given is not None:
            self.matrix = given
            return
        self.matrix = self.data.T @ self.data if self._is_tall else None
        if seen is not None:
            self.needs_matrix = in_any_replicate(~seen & jnp.any(seen, axis=0))
            plain = jnp.zeros((x.shape[1],) * 2, x.dtype) if self.matrix is None else self.matrix
            self.matrix = only_if(self.needs_matrix, lambda: pairwise_covariance(x, seen), plain)

    @property
    def _is_tall(self) -> bool:
        """Whether one product with the matrix is cheaper than two with the data."""
        return self.data.shape[1] <= 2 * len(self.data)

    def __call__(self, v: Vectors) -> Vectors:
        """Multiply by the covariance."""
        matrix = self.matrix
        if matrix is None:
            return (v @ self.data.T) @ self.data
        if self._is_tall:
            return v @ matrix
        return jax.lax.cond(
            self.needs_matrix, lambda: v @ matrix, lambda: (v @ self.data.T) @ self.data
        )

    def lagged(self, v: Vectors, lag: Array) -> Vectors:
        """Multiply by cov(y_{t+lag}, y_t)."""
        return (v @ self.data.T) @ delay(self.data, -lag)


class Laplacian(eqx.Module):
    """The penalty τL for every half. Its products are skipped, and zero, unless `active`."""

    weights: Float[Array, "site site"]  # times τ
    degree: Float[Array, "half site"]
    active: Bool[Array, ""]

    def __init__(
        self,
        weights: Float[Array, "site site"],
        mask: Float[Array, "half site"],
        active: Bool[Array, ""],
    ):
        self.weights, self.active = weights, active
        self.degree = only_if(active, lambda: mask * (mask @ weights), jnp.zeros_like(mask))

    def __call__(self, v: Vectors) -> Vectors:
        """Multiply by τL; entries outside a half's mask are left for the caller to clear."""
        return only_if(
            self.active, lambda: self.degree[:, None] * v - v @ self.weights, jnp.zeros_like(v)
        )


class CrossCovariance(AbstractOperator):
    """ΣΣ' − τL of section 3.1 for every half, or with `lags` M − τL of Remark 1."""

    mask: Float[Array, "half site"]
    covariance: Covariance
    laplacian: Laplacian | None
    lags: int = eqx.field(static=True)

    def __call__(self, vectors: Vectors) -> Vectors:
        """Multiply each half's vectors by its matrix."""
        covariance, other = self.covariance, 1 - self.mask[:, None]
        image = covariance(other * covariance(vectors))

        def add_lag(total: Vectors, lag: Array) -> tuple[Vectors, None]:
            # Σ₁(j)Σ₁(j)' + Σ₁₂(j)Σ₁₂(j)' sums over both halves, so it needs no mask inside.
            total += covariance.lagged(covariance.lagged(vectors, -lag), lag)
            return total + covariance.lagged(other * covariance.lagged(vectors, lag), -lag), None

        if self.lags:
            image, _ = jax.lax.scan(add_lag, image, jnp.arange(1, self.lags + 1))
        if self.laplacian is not None:
            image -= self.laplacian(vectors)
        return self.mask[:, None] * image

    def penalty_diagonal(self) -> Float[Array, "half site"]:
        """The diagonal of τL."""
        return jnp.zeros_like(self.mask) if self.laplacian is None else self.laplacian.degree
