"""The location-dependent autoregression of Remark 2.1, and a nonlinear relative of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..core import check_choice, check_count, check_key
from ..core.runtime import compiled, map_blocks
from ..core.stats import waves

_LENGTH = 0.3
_MEMORY = 100
# On the unit square, waves with this spacing give the squared-exponential function to 1e-6.
_FREQUENCIES = 2 * np.pi / 2.6 * (np.indices((15, 15)).reshape(2, -1).T - 7)


class KernelSimulation(NamedTuple):
    """Simulated data, `y` at `locations`, with the truth: `signal` is Φ."""

    y: Float[Array, "time slot"]
    locations: Float[Array, "time slot 2"]
    signal: Float[Array, "time slot"]
    carry: Float[Array, " 2"]

    def covariance(self, u: ArrayLike, v: ArrayLike, lag: int = 0) -> Float[Array, "u v"]:
        """The true covariance cov(Φ_t(u), Φ_{t−lag}(v)) of the Gaussian design.

        Args:
            u: Places with shape (u, 2).
            v: The other places, with shape (v, 2).
            lag: The lag in steps, 0 or more.

        Returns:
            The covariances, with shape (u, v).
        """
        u, v = jnp.asarray(u)[:, None], jnp.asarray(v)
        (a, size), (b, other) = _coefficients(u, self.carry), _coefficients(v, self.carry)
        correlation = jnp.exp(-jnp.sum((u - v) ** 2, axis=2) / (2 * _LENGTH**2))
        return a**lag * size * other * correlation / (1 - a * b)


def _coefficients(u: Array, carry: Float[Array, " 2"]) -> tuple[Array, Array]:
    """a(u) and σ(u) of (2.1), such that Φ has the standard deviation 0.5 + x."""
    a = carry[0] + (carry[1] - carry[0]) * u[..., 0]
    return a, (0.5 + u[..., 0]) * (1 - a**2) ** 0.5


def simulate(
    key: PRNGKeyArray,
    times: int = 250,
    slots: int = 60,
    *,
    design: str = "gaussian",
    carry: ArrayLike | tuple[float, float] = 0.7,
    noise: ArrayLike = 0.5,
) -> KernelSimulation:
    """A field seen at new uniform places on the unit square at each step.

    Its innovations ξ have a squared-exponential correlation of length 0.3.

    Args:
        key: Draws the places, the field and the noise.
        times: The number of steps.
        slots: The number of observations at each step.
        design: "gaussian" is Φ_t = a(u) Φ_{t−1} + σ(u) ξ_t. "nonlinear" is Φ_t = 0.95 |Φ_{t−1}| −
            0.8 + 0.6 ξ_t, whose past tells a linear predictor little.
        carry: The autoregressive coefficient a, or its values in the west and the east.
        noise: The standard deviation of the errors.

    Returns:
        The data, with the true field Φ.
    """
    check_choice(design, "design", ("gaussian", "nonlinear"))
    shape = check_count(times, "times", 1), check_count(slots, "slots", 1)
    carry, noise = jnp.broadcast_to(jnp.asarray(carry, float), 2), jnp.asarray(noise, float)
    return _simulate(check_key(key, "to simulate"), shape, design, carry, noise)


@compiled
def _simulate(
    key: PRNGKeyArray, shape: tuple[int, int], design: str, carry: Array, noise: Array
) -> KernelSimulation:
    place_key, field_key, noise_key = jax.random.split(key, 3)
    locations = jax.random.uniform(place_key, (*shape, 2))
    power = np.exp(-np.sum((_LENGTH * _FREQUENCIES) ** 2, axis=1) / 2)
    weights = jax.random.normal(field_key, (shape[0] + _MEMORY, 2 * len(power)))
    weights *= np.tile(power / power.mean(), 2) ** 0.5

    def at(step: Array, places: Float[Array, "slot 2"]) -> Float[Array, " slot"]:
        history = jax.lax.dynamic_slice_in_dim(weights, step, _MEMORY)
        a, size = _coefficients(places, carry)

        def advance(x: Array, shock: Array) -> tuple[Array, None]:
            gaussian = design == "gaussian"
            return a * x + size * shock if gaussian else 0.95 * jnp.abs(x) - 0.8 + 0.6 * shock, None

        return jax.lax.scan(
            advance, 0 * a, history @ waves(places, jnp.asarray(_FREQUENCIES, places.dtype)).T
        )[0]

    entries = weights.shape[1] * (shape[1] + _MEMORY)
    signal = map_blocks(jax.vmap(at), jnp.arange(shape[0]), locations, entries_per_row=entries)
    return KernelSimulation(
        signal + noise * jax.random.normal(noise_key, shape), locations, signal, carry
    )
