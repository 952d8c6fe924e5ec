"""The functions H(u, v) of Example 4.1 and Remark 4.4, on which a covariance is taken to depend."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.geometry import separation, unchart_distance
from ..core.linalg import root

STRUCTURES = (
    "nonstationary",
    "stationary",
    "isotropic",
    "varying_coefficient",
    "anisotropic",
    "index",
)
LEARNED = ("anisotropic", "index")

PairFunction = Callable[[Array, Array], Array]


class PairStructure(eqx.Module):
    """The function H(u, v) of a pair of places: one of `STRUCTURES`, or a user's `function`.

    `weights` are the matrix L of ‖L(u − v)‖, or the α of Σ α_k ℓ_k(u, v). An index takes its ℓ_k
    from `function`, or else they are the |u_k − v_k|.
    """

    weights: Float[Array, "..."] | None
    name: str = eqx.field(static=True)
    function: PairFunction | None = eqx.field(static=True)
    space: int = eqx.field(static=True)  # the axes before the covariates x
    on_earth: bool = eqx.field(static=True)

    def __call__(
        self, u: Float[Array, "*#pair dim"], v: Float[Array, "*#pair dim"]
    ) -> Float[Array, "... axis"]:
        """H for pairs of places that broadcast."""
        if self.name == "nonstationary":
            return jnp.concatenate(jnp.broadcast_arrays(u, v), axis=-1)
        if self.name == "stationary":
            return u - v
        if self.name == "isotropic":
            return self._distance(u, v)
        if self.name == "varying_coefficient":
            product = 1 + jnp.sum(
                u[..., self.space :] * v[..., self.space :], axis=-1, keepdims=True
            )
            return jnp.concatenate(
                [product, self._distance(u[..., : self.space], v[..., : self.space])], -1
            )
        if self.name == "anisotropic":
            assert self.weights is not None
            return separation(u @ self.weights.T, v @ self.weights.T)[..., None]
        terms = self.terms(u, v)
        return terms if self.weights is None else jnp.sum(terms * self.weights, -1, keepdims=True)

    def terms(
        self, u: Float[Array, "*#pair dim"], v: Float[Array, "*#pair dim"]
    ) -> Float[Array, "... term"]:
        """The user's function of each pair, or the distances along each axis."""
        function = self.function
        if function is None:
            return jnp.abs(u - v)
        each = jnp.vectorize(
            lambda a, b: jnp.ravel(jnp.asarray(function(a, b))), signature="(d),(d)->(k)"
        )
        return each(u, v).astype(u.dtype)

    def axes(self, places: Float[Array, "... dim"]) -> int:
        """The dimension ν of H."""
        one = jax.ShapeDtypeStruct(places.shape[-1:], places.dtype)
        return jax.eval_shape(lambda u: self(u, u), one).shape[-1]

    def _distance(self, u: Array, v: Array) -> Float[Array, "... 1"]:
        if not self.on_earth:
            return separation(u, v)[..., None]
        arc = unchart_distance(u[..., :2], v[..., :2])
        if u.shape[-1] > 2:
            arc = root(arc**2 + separation(u[..., 2:], v[..., 2:]) ** 2)
        return arc[..., None]
