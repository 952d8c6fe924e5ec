"""The simulation design of section 6."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..core import check_count, check_key
from ..core.runtime import compiled
from ..core.stats import autoregression

_ROWS = (0.7, 0.8, 0.9)
_COLUMNS = (0.8, 0.6)


class MultivariateSimulation(NamedTuple):
    """Simulated data, `y` at `sites`, with the truth: `signal` is A X_t B′."""

    y: Float[Array, "time site variable"]
    sites: Float[Array, "site 2"]
    signal: Float[Array, "time site variable"]
    site_loadings: Float[Array, "site 3"]
    variable_loadings: Float[Array, "variable 2"]
    factors: Float[Array, "time 3 2"]


def simulate(
    key: PRNGKeyArray,
    times: int = 240,
    sites: int = 200,
    variables: int = 20,
    *,
    gamma: ArrayLike = 0.0,
    variable_key: PRNGKeyArray | None = None,
) -> MultivariateSimulation:
    """A 3 × 2 matrix autoregression with the loading functions (32), at uniform sites on [−1, 1]².

    The noise has variance (1 + |s|²) / (2√3).

    Args:
        key: Draws the sites, the loadings, the factors and the noise.
        times: The number of times.
        sites: The number of sites.
        variables: The number of variables, p.
        gamma: The variables' loadings are uniform on ±p^(−γ/2), so γ > 0 makes weak factors.
        variable_key: Draws those loadings in place of `key`, which lets a study hold them fixed.

    Returns:
        The data, with the true signal, loadings and factors.
    """
    sizes = {"times": times, "sites": sites, "variables": variables}
    shape = tuple(check_count(size, name, 1) for name, size in sizes.items())
    key = check_key(key, "to simulate")
    variable_key = key if variable_key is None else check_key(variable_key, "as `variable_key`")
    return _simulate(key, variable_key, shape, jnp.asarray(gamma, float))


@compiled
def _simulate(
    key: PRNGKeyArray, variable_key: PRNGKeyArray, shape: tuple[int, ...], gamma: Float[Array, ""]
) -> MultivariateSimulation:
    (times, count, variables), keys = shape, jax.random.split(key, 4)
    sites = jax.random.uniform(keys[0], (count, 2), minval=-1, maxval=1)
    (east, north), squared = sites.T, jnp.sum(sites**2, axis=1)
    a = jnp.column_stack(
        [(east - north) / 2, jnp.cos(jnp.pi * (2 * squared) ** 0.5), 1.5 * east * north]
    )
    b = jax.random.uniform(jax.random.split(variable_key, 4)[1], (variables, 2), minval=-1)
    b *= variables ** (-gamma / 2)

    phi = jnp.outer(jnp.array(_ROWS), jnp.array(_COLUMNS))
    shocks = jax.random.normal(keys[2], (times, 3, 2))
    factors = autoregression(phi, shocks.at[0].divide((1 - phi**2) ** 0.5))
    signal = a @ factors @ b.T
    noise = ((1 + squared) / (2 * 3**0.5)) ** 0.5
    y = signal + noise[:, None] * jax.random.normal(keys[3], shape)
    return MultivariateSimulation(y, sites, signal, a, b, factors)
