"""The simulation design of section 6.1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..core import check_count, check_key, check_scalar
from ..core.runtime import compiled
from ..core.stats import autoregression

_AUTOREGRESSION = (-0.8, 0.0, -0.6)
_MOVING_AVERAGE = (0.0, -0.5, 0.3)
_BURN_IN = 200  # 0.8²⁰⁰ of the start remains


class LatentSimulation(NamedTuple):
    """Simulated data, `y` at `sites`, with the truth: `signal` is `factors @ loadings.T`."""

    y: Float[Array, "time site"]
    sites: Float[Array, "site 2"]
    signal: Float[Array, "time site"]
    loadings: Float[Array, "site 3"]
    factors: Float[Array, "time 3"]


def simulate(
    key: PRNGKeyArray,
    times: int = 320,
    sites: int = 200,
    *,
    noise: float = 1.0,
    delta: ArrayLike = 0.0,
) -> LatentSimulation:
    """Three ARMA factors with loadings s₁/2, s₂/2 and |s|²/2, at uniform sites on [−1, 1]².

    For data to test on, simulate more times and sites than are fitted.

    Args:
        key: Draws the sites, the factors and the noise.
        times: The number of times.
        sites: The number of sites.
        noise: The standard deviation of the independent errors.
        delta: The factors' strength δ of Condition 2, from 0 for the strongest to 1. The loadings
            at p sites are multiplied by p^(−δ/2).

    Returns:
        The data, with the true signal, loadings and factors.
    """
    times, sites = check_count(times, "times", 1), check_count(sites, "sites", 1)
    sd = jnp.asarray(noise, float)
    delta = check_scalar(delta, "delta", sd, zero=True)
    return _simulate(check_key(key, "to simulate"), times, sites, sd, delta)


@compiled
def _simulate(
    key: PRNGKeyArray, times: int, count: int, noise: Float[Array, ""], delta: Float[Array, ""]
) -> LatentSimulation:
    site_key, factor_key, noise_key = jax.random.split(key, 3)
    sites = jax.random.uniform(site_key, (count, 2), minval=-1, maxval=1)
    loadings = jnp.column_stack([sites, jnp.sum(sites**2, axis=1)]) / 2 * count ** (-delta / 2)

    shocks = jax.random.normal(factor_key, (_BURN_IN + times + 1, 3))
    drive = shocks[1:] + jnp.array(_MOVING_AVERAGE) * shocks[:-1]
    factors = autoregression(jnp.array(_AUTOREGRESSION), drive)[_BURN_IN:]
    signal = factors @ loadings.T
    y = signal + noise * jax.random.normal(noise_key, signal.shape)
    return LatentSimulation(y, sites, signal, loadings, factors)
