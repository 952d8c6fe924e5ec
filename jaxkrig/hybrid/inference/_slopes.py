"""The slopes of covariates that vary in time: at each site, and then over the network.

Their errors come from replicates: vectors over the sites that have the covariance of the slopes'
errors, and are nearly independent of each other. So no correlation in space need be modelled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.linalg import diagonal, divide, epsilon, masked_mean, ridge_solve, root
from ...core.runtime import map_blocks
from ...core.stats import at_places
from ...observation import Estimates, student_estimates
from .._data import Count, Mask, Panel, steps_since
from .._structure import Posterior
from ..mean import Design, persistence

_MOST_REPLICATES = 32
_MOST_PERSISTENCE = 0.98  # which leaves a site's level something to be estimated from
_LEAST_FREEDOM = 1.5  # a site with fewer residual degrees of freedom cannot show its own error


class Cosines(NamedTuple):
    """The first cosines √2 cos(jπ(t + ½) / T) over T times, padded with zeros.

    The projections of a stationary series on them are nearly independent, and each has the variance
    of its sum. There are T^⅔ of them, which suits a series that was whitened first.
    """

    values: Float[Array, "replicate time"]
    count: Float[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]

    @staticmethod
    def of(like: Float[Array, " time"], length: Count) -> "Cosines":
        """Those for the first `length` entries of a series `like` this."""
        total, step = length.astype(like.dtype), jnp.arange(len(like), dtype=like.dtype)
        count = jnp.clip(jnp.round(total ** (2 / 3)), 1, _MOST_REPLICATES)
        order = jnp.arange(1, _MOST_REPLICATES + 1, dtype=like.dtype)[:, None]
        values = 2**0.5 * jnp.cos(np.pi * order * (step + 0.5) / total)
        return Cosines(values * (order <= count) * (step < total), count)

    def variance(self, replicates: Float[Array, " replicate *shape"]) -> Float[Array, "*shape"]:
        """The mean square of the `replicates` that are not padding."""
        return jnp.sum(replicates**2, axis=0) / self.count


class SiteSlopes(NamedTuple):
    """Each site's slopes, with their precision under equal noise, and replicates of their errors.

    A slope that the site's data cannot give has the precision 0.
    """

    slopes: Float[Array, "site covariate"]
    precision: Float[Array, "site covariate"]
    replicates: Float[Array, "site replicate covariate"]


class NetworkSlopes(NamedTuple):
    """The mean of the sites' slopes, replicates of its error, and the slopes' true spread."""

    mean: Float[Array, " covariate"]
    replicates: Float[Array, "replicate covariate"]
    spread: Estimates
    estimable: Bool[Array, " covariate"]


def serial_correlation(x: Float[Array, "time site"], seen: Mask, length: Count) -> Float[Array, ""]:
    """The autocorrelation ρ at lag 1, raised by the (1 + 3ρ) / T that removing a level costs it."""
    found = persistence(x, seen)
    return jnp.minimum(found + (1 + 3 * found) / length.astype(x.dtype), _MOST_PERSISTENCE)


def site_slopes(
    design: Design,
    posterior: Posterior,
    y: Panel,
    seen: Mask,
    kept: Bool[Array, " covariate"],
    correlation: Float[Array, ""],
    cosines: Cosines,
) -> SiteSlopes:
    """Regress each site's `seen` values `y` on a level, the harmonics and the `kept` covariates.

    It is generalised least squares for AR(1) errors with this `correlation`. A slope's error is
    Σ aₜeₜ over the whitened errors e, and its replicates project the terms aₜeₜ on the `cosines`.
    A residual lacks the share hₜ of its variance that is its leverage, which is made up from the
    residuals at other times. Without that, the effect of a single event would have no error.
    """
    times, length, first = len(y), posterior.length, 1 + 2 * len(design.waves)
    order, count = jnp.arange(1, len(cosines.values) + 1)[:, None], cosines.count.astype(int)
    elsewhen = (jnp.arange(times) + order * length // (count + 1)) % length

    def regress(y: Array, z: Float[Array, "time slope"], seen: Bool[Array, " time"]) -> SiteSlopes:
        columns = jnp.column_stack(
            [jnp.ones_like(y), z[:, : first - 1], z[:, first - 1 :] * kept, y]
        )
        columns = _whitened(columns, seen, correlation)
        x, y, gram = columns[:, :-1], columns[:, -1], columns[:, :-1].T @ columns[:, :-1]
        inverse = ridge_solve(gram, jnp.eye(len(gram), dtype=y.dtype))
        solver, total = x @ inverse, jnp.sum(seen, dtype=y.dtype)
        residual, leverage = y - x @ (y @ solver), jnp.sum(solver * x, axis=1)
        freedom = total - jnp.sum(leverage)
        borrowed = root(leverage * divide(length.astype(y.dtype), freedom)) * residual[elsewhen]
        replicates = (cosines.values * residual + (order <= count) * borrowed) @ solver[:, first:]
        variance, inflation = diagonal(inverse)[first:], diagonal(inverse * gram)[first:]
        usable = (freedom > _LEAST_FREEDOM) & (inflation < epsilon(y) ** -0.5)
        return SiteSlopes(
            usable * (y @ solver[:, first:]), usable * divide(1, variance), usable * replicates
        )

    def block(sites: Int[Array, " block"]) -> SiteSlopes:
        z = design.regressors(posterior.steps, at_places(posterior.covariates, sites))
        z = jnp.broadcast_to(z, (times, len(sites), z.shape[2]))
        return jax.vmap(regress, 1)(y[:, sites], z, seen[:, sites])

    entries = times * (4 * (first + len(kept)) + 2 * len(order))
    return map_blocks(block, jnp.arange(seen.shape[1]), entries_per_row=entries)


def _whitened(
    x: Float[Array, "time column"], seen: Bool[Array, " time"], correlation: Float[Array, ""]
) -> Float[Array, "time column"]:
    """(xₜ − ρᵏxₜ₋ₖ) / √(1 − ρ²ᵏ), where the last row seen is k steps back, and 0 in the gaps."""
    back = 1 + steps_since(jnp, jnp.append(False, seen[:-1])[:, None])
    carried = correlation ** back.astype(x.dtype)
    before = x[jnp.maximum(jnp.arange(len(x)) - back[:, 0], 0)]
    return seen[:, None] * (x - carried * before) / root(1 - carried**2)


def network_slopes(sites: SiteSlopes, cosines: Cosines, level: Float[Array, ""]) -> NetworkSlopes:
    """The random-effects mean of the sites' slopes, and their variance τ² beyond their errors.

    A site's weight is 1 / (τ² + its error variance). τ² is the weighted variance of the slopes less
    the mean of the same statistic over the replicates, whose scatter also gives its interval.
    """
    slopes, precision, replicates = sites.slopes, sites.precision, sites.replicates.swapaxes(0, 1)
    usable, real = precision > 0, (jnp.arange(len(replicates)) < cosines.count)[:, None]

    def pooled(weights: Array) -> tuple[Array, Array, Array, Array]:
        weights = divide(weights, jnp.sum(weights, axis=0))
        mean, errors = jnp.sum(weights * slopes, axis=0), jnp.sum(weights * replicates, axis=1)
        departures, noise = slopes - mean, replicates - errors[:, None]
        scatter, placebos = (jnp.sum(weights * x**2, axis=-2) for x in (departures, noise))
        expected, unbiased = masked_mean(placebos, real, 0), divide(1, 1 - jnp.sum(weights**2, 0))
        by_chance = masked_mean((placebos - expected) ** 2, real, 0)
        crossed = 4 * cosines.variance(jnp.sum(weights * departures * noise, axis=1))
        variance = jnp.maximum(crossed - by_chance, by_chance) + by_chance / cosines.count
        return mean, errors, unbiased * (scatter - expected), unbiased**2 * variance

    between = jnp.maximum(pooled(precision)[2], 0)
    noise = masked_mean(cosines.variance(replicates) * precision, usable, 0)
    weights = jnp.where(noise > 0, divide(precision, between * precision + noise), precision)
    mean, errors, between, variance = pooled(weights)
    squared = student_estimates(between, variance, level, cosines.count)
    above = jnp.maximum(between, 0) + squared.std_error  # the delta method fails at a spread of 0
    upper = squared.upper - jnp.minimum(between, 0)
    spread = Estimates(root(between), root(above) - root(between), root(squared.lower), root(upper))
    several = jnp.sum(usable, axis=0) > 1
    unknown = Estimates(*(jnp.full_like(mean, x) for x in (0, jnp.inf, 0, jnp.inf)))
    spread = jax.tree.map(lambda a, b: jnp.where(several, a, b), spread, unknown)
    return NetworkSlopes(mean, errors, spread, jnp.any(usable, axis=0))
