"""The covariance of kriging errors, over places and times.

In each band they are correlated over space as the ensemble's errors are, and over time as the
sites' own leave-one-out errors are. So a level's error lasts the whole record.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from ...core.linalg import cholesky, diagonal, divide, epsilon, root
from ...core.runtime import map_blocks
from ...field.covariance import Locations
from ...field.solve import MOST_AROUND, precision_on, with_diagonal
from .._data import Count, as_if_unpadded
from .._structure import AbstractStructure, Posterior
from ._newcomers import Newcomers


def in_space(
    structure: AbstractStructure,
    posterior: Posterior,
    newcomers: Newcomers | None,
    places: Locations,
    around: int = MOST_AROUND,
) -> tuple[Float[Array, "band place place"], Float[Array, "band place"]]:
    """Each band's covariance among `places`, and the share of its variances that newcomers leave.

    A large structure kriges them from so many sites `around` them.
    """
    count = len(places.position)
    if newcomers is None:
        covariance = structure.error_covariance(places, around)
        return covariance, jnp.ones_like(covariance[:, 0])
    both = places.join(structure.locate(newcomers.sites, newcomers.covariates))
    joint, unknown = structure.error_covariance(both, around), newcomers.noise(posterior.length)
    prior, cross = joint[:, :count, :count], joint[:, :count, count:]
    among = joint[:, count:, count:]
    noise = (divide(unknown, 1 - unknown) * diagonal(among)).at[0].set(0)
    kept = (unknown < 1) & (diagonal(among) > 0)
    precision = jax.vmap(precision_on)(with_diagonal(among, noise), kept)[0]
    covariance = prior - cross @ precision @ cross.mT
    return covariance, divide(diagonal(covariance), diagonal(prior))


def in_time(structure: AbstractStructure, posterior: Posterior) -> Float[Array, "band time probe"]:
    """For each band, rows whose products are its errors' correlations between times."""
    errors = structure.band_errors(posterior)
    return divide(errors, root(jnp.sum(errors**2, axis=2, keepdims=True)))


def simulate_errors(
    structure: AbstractStructure,
    posterior: Posterior,
    newcomers: Newcomers | None,
    places: Locations,
    rows: Int[Array, " time"] | None,
    variance: Float[Array, "time place"],
    keys: Shaped[PRNGKeyArray, " draw"],
    sites: Count,
) -> Float[Array, "draw time place"]:
    """For each key, Gaussian errors with this `variance`, at some `rows` of the data or at all.

    So many of the `sites` are real, and the draws do not depend on the padding of the rest.
    """
    count, (covariance, left) = variance.shape[1], in_space(structure, posterior, newcomers, places)
    by_band = left * map_blocks(
        lambda some: structure.weights(places.subset(some)).by_band,
        jnp.arange(count),
        entries_per_row=structure.entries_per_place(0),
        axis=1,
    )
    steady, changing = jnp.split(by_band[:, None], [2])
    changing = divide(changing, jnp.sum(changing, 0)) * (variance - jnp.sum(steady, 0))
    sizes = root(jnp.concatenate([jnp.broadcast_to(steady, (2, *variance.shape)), changing]))

    unit = divide(1, root(diagonal(covariance)))
    floor = max(1e-6, 100 * count * epsilon(unit)) * jnp.eye(count, dtype=unit.dtype)
    factors = cholesky(unit[:, :, None] * covariance * unit[:, None] + floor)[0]
    series = in_time(structure, posterior)[:, slice(None) if rows is None else rows]
    bands, _, probes = series.shape

    def draw(key: PRNGKeyArray) -> Float[Array, "time place"]:
        white = jax.random.normal(key, (bands, probes, count), unit.dtype)
        white = as_if_unpadded(white, jnp.minimum(sites, probes))
        return jnp.sum(sizes * (series @ (white @ factors.mT)), axis=0)

    return jax.lax.map(draw, keys)
