"""Fitting the dynamics: an autoregression for each spatial scale, and one for the factors."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...core.linalg import divide, epsilon, inverse_and_logdet, masked_mean
from ...core.stats import convolve, delay, matern, recent_past
from .._data import Count, real_times
from ._dynamics import FACTOR_LAGS, Dynamics
from ._factors import factor_basis
from ._ridge import time_folds, withheld_ridge

# Two panels whose sums of squares and products add up to those expected of complete data: the
# conditional mean of the anomalies, and one draw of its error.
Pair = Float[Array, "2 time site"]

MAX_RANK = 20
BROAD_RANGE = 1.25  # in network radii: about the mean distance between two sites
_SHORT_LAGS = 6
_WINDOWS = (16, 64)  # running means stand for long memory with few coefficients
_CYCLES = 4  # the most cycles that a seasonal mean looks back
_DICKEY_FULLER = 2.86  # their test's 5% point, for a series with an unknown mean
_LONGEST_LAG = 128  # the cost of filtering grows with it
# All sites share each autoregression, so a sample of this many values determines it well. The
# number of sites in the sample stays within these limits.
_ENOUGH_VALUES, _ENOUGH_SITES = 40_000, (48, 312)


class Orders(NamedTuple):
    """The regressors of the autoregressions, and the number of factors.

    Each regressor is a weighted mean of past steps. They are the latest steps, those around one
    short cycle ago, two running means, and means of the same season in earlier cycles, which let a
    seasonal pattern drift. Arrays are sized for a padded panel, and are 0 where it has spare room.

    Attributes:
        weights: Each regressor's weight on each lag, from lag 1.
        penalties: Each regressor's relative ridge penalty.
        factors: Which of the factors are used.
    """

    weights: Float[Array, "regressor lag"]
    penalties: Float[Array, " regressor"]
    factors: Bool[Array, " factor"]

    @staticmethod
    def of(
        periods: tuple[float, ...], times: tuple[int, int], ranks: tuple[int, ...], like: Array
    ) -> "Orders":
        """The orders for a panel. `times` and `ranks` each give the real size, then the padded."""
        wanted, padded = (_regressors(periods, count) for count in times)
        weights = np.zeros((len(padded), max(max(lags) for lags, _ in padded)), like.dtype)
        penalties = np.ones(len(padded), like.dtype)
        for row, (lags, penalty) in enumerate(wanted):
            weights[row, np.array([*lags]) - 1] = np.array([*lags.values()]) / sum(lags.values())
            penalties[row] = penalty
        return Orders(*jax.device_put((weights, penalties, np.arange(ranks[1]) < ranks[0])))


def is_early(x: Float[Array, " time *rest"], length: Count) -> Bool[Array, " time"]:
    """A mask of the first four fifths of the times, from which a trial fit forecasts the rest."""
    return 5 * jnp.arange(len(x)) < 4 * length


def spatial_scales(
    distances: Float[Array, "site site"], spacing: Float[Array, ""], active: Bool[Array, " site"]
) -> Float[Array, "3 site site"]:
    """Three filters that add up to the identity: network-wide, regional and local variation.

    They are differences of two kriging smoothers, one broad and one over a few neighbours.
    """
    pairs, identity = active[:, None] & active, jnp.eye(len(active), dtype=distances.dtype)

    def detail(smoother: Float[Array, " 2"]) -> Float[Array, "site site"]:
        """I less the smoother with this range and nugget τ, which is τ (K + τI)⁻¹."""
        field = pairs * (1 + matern(distances / smoother[0], 1.5))
        return pairs * smoother[1] * inverse_and_logdet(field + smoother[1] * identity)[0]

    # The first keeps about ten degrees of freedom, and the second averages a few neighbours.
    smoothers = [[BROAD_RANGE, jnp.maximum(jnp.sum(active) / 10, 0.5)], [3 * spacing, 0.5]]
    medium, fine = jax.lax.map(detail, jnp.array(smoothers, distances.dtype))
    return jnp.stack([pairs * identity - medium, medium - fine, fine])


def fit_autoregression(
    x: Float[Array, "time series"], used: Bool[Array, " time"], orders: Orders
) -> Float[Array, " lag"]:
    """The coefficients by lag of one autoregression for the `used` times of all the series.

    It is a cross-validated ridge regression on the regressors of `orders`.
    """
    table = jnp.concatenate([convolve(orders.weights[:, None], x[:, None]), x[:, None]], axis=1)
    moments = jnp.einsum("ft,tij->fij", time_folds(used).astype(x.dtype), table @ table.mT)

    def penalty(theta: Float[Array, " 2"]) -> Float[Array, " regressor"]:
        first = jnp.arange(len(orders.penalties)) == 0  # a trend needs its first lag left free
        return jnp.exp(2 * theta[0]) * jnp.where(first, jnp.exp(3 * theta[1] - 2), orders.penalties)

    slopes, unexplained = withheld_ridge(moments, len(orders.weights), penalty, 2)
    ar = slopes[:, 0] @ orders.weights
    # Least squares makes even a random walk seem to return to its mean. So the coefficients are
    # moved to add up to 1, a unit root, unless Dickey and Fuller's squared statistic is large.
    distance_to_one = 1 - jnp.sum(ar)
    evidence = divide(jnp.sum(used) * distance_to_one**2, unexplained)
    shift = (unexplained > 0) * distance_to_one / (1 + (evidence / _DICKEY_FULLER**2) ** 4)
    return ar.at[0].add(shift)


def fit_dynamics(
    x: Pair,
    length: Count,
    used: Bool[Array, " time"],
    active: Bool[Array, " site"],
    scales: Float[Array, "scale site site"],
    orders: Orders,
    key: PRNGKeyArray,
) -> Dynamics:
    """Fit the dynamics to the `used` times of the anomalies `x`.

    First comes each scale's autoregression, then the factors of what those leave, then a ridge
    regression of the factors on their past, with larger penalties on weak factors and older lags.
    """
    columns, chosen = _some_sites(active, length, len(used))

    def for_scale(scale: Float[Array, "site site"]) -> Float[Array, " lag"]:
        return fit_autoregression(jnp.hstack(list(x @ (chosen * scale[:, columns]))), used, orders)

    dynamics = Dynamics.of(scales, jax.lax.map(for_scale, scales), len(orders.factors))
    # The factors are those of the innovations. The principal components of random walks are
    # sinusoids, which look predictable within the sample and are not outside it.
    u = jax.lax.map(dynamics.innovations, x) * used[:, None]
    basis = factor_basis(u[0], real_times(u[0], length), active, orders.factors, key)
    factors = u @ basis
    past = jax.vmap(lambda f: delay(recent_past(f, FACTOR_LAGS), 1))(factors)
    table = jnp.concatenate([past, factors], axis=2)
    folds = time_folds(used)
    moments = jax.vmap(lambda fold: jnp.einsum("dti,dtj->ij", table * fold[:, None], table))(folds)
    power = jnp.sum(factors**2, axis=(0, 1))
    weakness = -jnp.log(jnp.maximum(divide(power, masked_mean(power, orders.factors)), epsilon(x)))

    def penalty(theta: Float[Array, " 3"]) -> Float[Array, " lagged"]:
        age = jnp.arange(FACTOR_LAGS, dtype=x.dtype)[:, None]
        return jnp.exp(2 * theta[0] + (1 + theta[1]) / 2 * weakness + (1 + theta[2]) * age).ravel()

    transition, _ = withheld_ridge(moments, past.shape[2], penalty, 3)
    return _damped(dataclasses.replace(dynamics, basis=basis, transition=transition))


def _regressors(periods: tuple[float, ...], times: int) -> list[tuple[dict[int, int], int]]:
    """Each regressor's weights by lag, and its penalty."""
    longest, short = max(times // 4, 2), [p for p in periods if p < _WINDOWS[-1]]
    seasonal = {round(p) + step for p in short for step in (-1, 0, 1)}
    lags = sorted(lag for lag in {*range(1, _SHORT_LAGS + 1), *seasonal} if 1 <= lag <= longest)
    means = [dict.fromkeys(range(1, window + 1), 1) for window in _WINDOWS if window <= longest]
    for p in short:
        if cycles := [k for k in range(2, _CYCLES + 1) if k * p < min(times / 2, _LONGEST_LAG)]:
            means += [{round(k * p) + step: _CYCLES + 1 - k for k in cycles} for step in (0, 1)]
    return [({lag: 1}, lag) for lag in lags] + [(mean, 2) for mean in means]


def _some_sites(active: Bool[Array, " site"], length: Count, rows: int) -> tuple[Array, Array]:
    """An even sample of the active sites, and a mask of those that a record of `length` needs.

    The sample's size is static, and allows for up to a third of the `rows` being padding.
    """
    room = min(len(active), int(np.clip(1.5 * _ENOUGH_VALUES / rows, *_ENOUGH_SITES)))
    count, place = jnp.clip(_ENOUGH_VALUES // length, *_ENOUGH_SITES), jnp.arange(room)
    spaced = jnp.minimum(place * jnp.maximum(jnp.sum(active), count) // count, len(active) - 1)
    return jnp.argsort(~active, stable=True)[spaced], place < count


def _damped(dynamics: Dynamics, steps: int = 100) -> Dynamics:
    """The dynamics made non-explosive: if a shock grows by g a step, lag l is divided by gˡ."""
    shock = 1 + jnp.cos(jnp.arange(len(dynamics.basis), dtype=dynamics.ar.dtype) ** 2)
    path = jnp.abs(dynamics.response(shock, 2 * steps))
    growth = divide(jnp.max(path[steps:]), jnp.max(path[:steps])) ** (1 / steps)
    rate = jnp.where(jnp.all(jnp.isfinite(path)), 1 / jnp.maximum(growth, 1), 0.5)
    lags = np.arange(1, dynamics.ar.shape[1] + 1)
    ages = np.repeat(np.arange(1, FACTOR_LAGS + 1), dynamics.basis.shape[1])[:, None]
    ar, transition = dynamics.ar * rate**lags, dynamics.transition * rate**ages
    return dataclasses.replace(dynamics, ar=ar, transition=transition)
