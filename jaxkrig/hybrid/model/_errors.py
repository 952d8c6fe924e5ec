"""The covariance of kriging errors, over places and times.

In each band they are correlated over space as the ensemble's errors are, and over time as the
sites' own leave-one-out errors are. So a level's error lasts the whole record. Past the data each
band's error goes on as an AR(1) process, and the errors of the sites' forecasts are added.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...core.linalg import cholesky, diagonal, divide, epsilon, masked_mean, root
from ...core.runtime import map_blocks
from ...field.covariance import Locations
from ...field.solve import MOST_AROUND, precision_on, with_diagonal
from .._data import Count, as_if_unpadded
from .._structure import AbstractStructure, Posterior
from ..space import BANDS
from ._newcomers import Newcomers

_SLOW_LAG = 6  # half the slow band's window, within which smoothing alone correlates its errors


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
    steps: int,
    variance: Float[Array, "time place"],
    sites: Count,
    roughness: Float[Array, ""] | float,
) -> Callable[[PRNGKeyArray], Float[Array, "time place"]]:
    """A function that draws the normal scores of errors with this `variance`, at some `rows`.

    Those may lie up to `steps` past the data. So many of the `sites` are real, and the draws do not
    depend on the padding of the rest. A quantile function will magnify the variance of the scores'
    changes in time by its `roughness`, so the level's share of them is raised to match.
    """
    count, (covariance, left) = variance.shape[1], in_space(structure, posterior, newcomers, places)
    by_band = left * map_blocks(
        lambda some: structure.weights(places.subset(some)).by_band,
        jnp.arange(count),
        entries_per_row=structure.entries_per_place(0),
        axis=1,
    )
    variance = variance + (roughness - 1) * by_band[0]
    by_band = by_band.at[0].multiply(roughness)
    steady, changing = jnp.split(by_band[:, None], [2])
    changing = divide(changing, jnp.sum(changing, 0)) * (variance - jnp.sum(steady, 0))
    sizes = root(jnp.concatenate([jnp.broadcast_to(steady, (2, *variance.shape)), changing]))

    unit = divide(1, root(diagonal(covariance)))
    floor = max(1e-6, 100 * count * epsilon(unit)) * jnp.eye(count, dtype=unit.dtype)
    factors = cholesky(unit[:, :, None] * covariance * unit[:, None] + floor)[0]
    series, last = in_time(structure, posterior), posterior.length - 1
    within = series if rows is None else series[:, jnp.minimum(rows, last)]
    bands, _, probes = series.shape

    def past(key: PRNGKeyArray) -> tuple[Float[Array, "time place"], Array]:
        white = jax.random.normal(key, (bands, probes, count), unit.dtype)
        fields = as_if_unpadded(white, jnp.minimum(sites, probes)) @ factors.mT
        return jnp.sum(sizes * (within @ fields), axis=0), fields

    if not steps or rows is None:
        return lambda key: divide(past(key)[0], root(variance))
    carry, ahead = _persistence(series, posterior.length), jnp.maximum(rows - last - 1, 0)
    forecasts, kriged = _forecast_errors(structure, places, steps), jnp.sum(by_band, axis=0)
    kept, future = jnp.minimum(divide(variance, kriged), 1), rows[:, None] > last

    def advance(now: Array, shock: Array) -> tuple[Array, Array]:
        now = carry * now + root(1 - carry**2) * shock
        return now, jnp.sum(root(by_band) * now, axis=0)

    def draw(key: PRNGKeyArray) -> Float[Array, "time place"]:
        (errors, fields), keys = past(key), jax.random.split(jax.random.fold_in(key, 0))
        shocks = jax.random.normal(keys[0], (bands, steps, count), unit.dtype) @ factors.mT
        start = (series[:, last, None] @ fields)[:, 0]
        kriging = jax.lax.scan(advance, start, shocks.swapaxes(0, 1))[1][ahead]
        later = root(kept) * kriging + root(variance - kept * kriged) * forecasts(keys[1])[ahead]
        return divide(jnp.where(future, later, errors), root(variance))

    return draw


def _persistence(series: Float[Array, "band time probe"], length: Count) -> Float[Array, "band 1"]:
    """Each band's correlation from one time to the next."""

    def at_lag(rows: Float[Array, "time probe"], lag: int) -> Float[Array, ""]:
        lag = min(lag, len(rows) - 1)
        products = jnp.sum(rows[lag:] * rows[: len(rows) - lag], axis=1)
        mean = masked_mean(products, jnp.arange(lag, len(rows)) < length)
        return jnp.clip(mean, epsilon(mean), 1) ** (1 / max(lag, 1))

    lags = (_SLOW_LAG if band == "slow" else 1 for band in BANDS[1:])
    return jnp.array([1, *map(at_lag, series[1:], lags)])[:, None]


def _forecast_errors(
    structure: AbstractStructure, places: Locations, steps: int
) -> Callable[[PRNGKeyArray], Float[Array, "step place"]]:
    """A function that draws the errors of the sites' forecasts at `places`, with variance 1."""
    dynamics, impulses, weights = structure.drivers(structure.weights(places))
    later = jax.vmap(lambda shock: dynamics.response(shock, steps - 1), out_axes=1)(impulses)
    responses = jnp.concatenate([impulses[None], later])
    energy = jax.lax.map(lambda response: jnp.sum((response @ weights) ** 2, axis=0), responses)
    sd = root(jnp.cumsum(energy, axis=0))

    def draw(key: PRNGKeyArray) -> Float[Array, "step place"]:
        white = jax.random.normal(key, (len(impulses), steps), impulses.dtype)
        return divide(dynamics.driven(white.T @ impulses) @ weights, sd)

    return draw
