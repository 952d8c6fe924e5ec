"""The Matérn correlation of any smoothness, for which JAX lacks the Bessel function K."""

import jax
import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float

from ...core.linalg import epsilon

_NODES = 128  # enough for 1e-12 down to distances of 1e-6 ranges
_TAIL = 36.0  # the integral is cut off where the integrand has fallen by the factor e⁻³⁶


@jax.custom_jvp
def any_matern(
    distance: Float[Array, "*shape"], smoothness: Float[Array, ""]
) -> Float[Array, "*shape"]:
    """2¹⁻ᵛ/Γ(ν) dᵛ K_ν(d), which is the mean of exp(−d²/4g) over a Gamma(ν) variable g."""
    return _integrals(distance, smoothness)[0]


@any_matern.defjvp
def _any_matern_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Summing the derivatives in the same loop spares storing every node's values.
    value, by_distance, by_smoothness = _integrals(*primals)
    return value, by_distance * tangents[0] + by_smoothness * tangents[1]


def _integrals(distance: Array, smoothness: Array) -> tuple[Array, Array, Array]:
    """The correlation and its derivatives. In log g the trapezoid rule converges geometrically."""
    least = epsilon(distance)
    apart, quarter = distance > least, jnp.maximum(distance, least) ** 2 / 4
    top = 2 * smoothness + _TAIL + distance
    low = jnp.maximum(jnp.log(quarter / top), jnp.log(smoothness) - 1 - _TAIL / smoothness)
    step, constant = (jnp.log(top) - low) / _NODES, gammaln(smoothness)

    def add(node: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        t = low + step * (node + 0.5).astype(step.dtype)
        g = jnp.exp(t)
        term = step * jnp.exp(smoothness * t - g - quarter / g - constant)
        return sums[0] + term, sums[1] + term / g, sums[2] + term * t

    value, inverse, log = jax.lax.fori_loop(0, _NODES, add, (jnp.zeros_like(distance),) * 3)
    by_smoothness = apart * (log - digamma(smoothness) * value)
    return jnp.where(apart, value, 1), -distance / 2 * inverse * apart, by_smoothness
