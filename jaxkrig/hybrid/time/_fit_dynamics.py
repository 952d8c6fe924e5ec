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
_CYCLES = 4
_DICKEY_FULLER = 2.86  # their test's 5% point, for a series with an unknown mean
_LONGEST_LAG = 128  # the cost of filtering grows with it
# An autoregression is shared by all sites, and is well fixed by so many values at so many sites.
_ENOUGH_VALUES, _ENOUGH_SITES = 40_000, (48, 312)


class Orders(NamedTuple):
    """The lags and the factors of the dynamics, with zeros where a padded panel has room for more.

    The autoregressions' regressors are weighted means of past steps: the latest steps, those
    around one short cycle ago, two running means, and means of the same season in earlier cycles,
    which let a seasonal pattern drift.
    """

    weights: Float[Array, "regressor lag"]
    penalties: Float[Array, " regressor"]
    factors: Bool[Array, " factor"]

    @staticmethod
    def of(
        periods: tuple[float, ...], times: tuple[int, int], ranks: tuple[int, ...], like: Array
    ) -> "Orders":
        """Those for the first of the `times` and the `ranks`, in arrays sized for the second."""
        own, most = (_regressors(periods, count) for count in times)
        weights = np.zeros((len(most), max(max(lags) for lags, _ in most)), like.dtype)
        penalties = np.ones(len(most), like.dtype)
        for row, (lags, penalty) in enumerate(own):
            weights[row, np.array([*lags]) - 1] = np.array([*lags.values()]) / sum(lags.values())
            penalties[row] = penalty
        return Orders(*jax.device_put((weights, penalties, np.arange(ranks[1]) < ranks[0])))


def is_early(x: Float[Array, " time *rest"], length: Count) -> Bool[Array, " time"]:
    """The first four fifths of the times, from which a trial fit forecasts the rest."""
    return 5 * jnp.arange(len(x)) < 4 * length


def spatial_scales(
    distances: Float[Array, "site site"], spacing: Float[Array, ""], active: Bool[Array, " site"]
) -> Float[Array, "3 site site"]:
    """Filters that add up to the identity: for network-wide, regional and local variation."""
    pairs, identity = active[:, None] & active, jnp.eye(len(active), dtype=distances.dtype)

    def detail(smoother: Float[Array, " 2"]) -> Float[Array, "site site"]:
        """What kriging with this range and nugget smooths away."""
        field = pairs * (1 + matern(distances / smoother[0], 1.5))
        return pairs * smoother[1] * inverse_and_logdet(field + smoother[1] * identity)[0]

    # The first keeps about ten degrees of freedom, and the second averages a few neighbours.
    smoothers = [[BROAD_RANGE, jnp.maximum(jnp.sum(active) / 10, 0.5)], [3 * spacing, 0.5]]
    medium, fine = jax.lax.map(detail, jnp.array(smoothers, distances.dtype))
    return jnp.stack([pairs * identity - medium, medium - fine, fine])


def fit_autoregression(
    x: Float[Array, "time series"], used: Bool[Array, " time"], orders: Orders
) -> Float[Array, " lag"]:
    """One autoregression for the `used` times of all the series."""
    table = jnp.concatenate([convolve(orders.weights[:, None], x[:, None]), x[:, None]], axis=1)
    moments = jnp.einsum("ft,tij->fij", time_folds(used).astype(x.dtype), table @ table.mT)

    def penalty(theta: Float[Array, " 2"]) -> Float[Array, " regressor"]:
        first = jnp.arange(len(orders.penalties)) == 0  # a trend needs its first lag left free
        return jnp.exp(2 * theta[0]) * jnp.where(first, jnp.exp(3 * theta[1] - 2), orders.penalties)

    slopes, left = withheld_ridge(moments, len(orders.weights), penalty, 2)
    ar = slopes[:, 0] @ orders.weights
    # Any record seems to return to its own mean, so a root stays at 1 unless the evidence is clear.
    pull = 1 - jnp.sum(ar)
    evidence = divide(jnp.sum(used) * pull**2, left)  # the square of Dickey and Fuller's statistic
    return ar.at[0].add((left > 0) * pull / (1 + (evidence / _DICKEY_FULLER**2) ** 4))


def fit_dynamics(
    x: Pair,
    length: Count,
    used: Bool[Array, " time"],
    active: Bool[Array, " site"],
    scales: Float[Array, "scale site site"],
    orders: Orders,
    key: PRNGKeyArray,
) -> Dynamics:
    """The dynamics of the `used` times of anomalies `x`."""
    columns, chosen = _some_sites(active, length, len(used))

    def for_scale(scale: Float[Array, "site site"]) -> Float[Array, " lag"]:
        return fit_autoregression(jnp.hstack(list(x @ (chosen * scale[:, columns]))), used, orders)

    dynamics = Dynamics.of(scales, jax.lax.map(for_scale, scales), len(orders.factors))
    # Factors of the anomalies would not do: those of random walks are sinusoids in the sample,
    # and promise forecasts that fail outside it.
    u = jax.lax.map(dynamics.innovations, x) * used[:, None]
    basis = factor_basis(u[0], real_times(u[0], length), active, orders.factors, key)
    factors = u @ basis
    past = jax.vmap(lambda f: delay(recent_past(f, FACTOR_LAGS), 1))(factors)
    table = jnp.concatenate([past, factors], axis=2)
    moments = jax.vmap(lambda fold: jnp.einsum("dti,dtj->ij", table * fold[:, None], table))(
        time_folds(used)
    )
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
    """Sites spread through the list, and which to use. Padding is under a third of the `rows`."""
    room = min(len(active), int(np.clip(1.5 * _ENOUGH_VALUES / rows, *_ENOUGH_SITES)))
    count, place = jnp.clip(_ENOUGH_VALUES // length, *_ENOUGH_SITES), jnp.arange(room)
    spaced = jnp.minimum(place * jnp.maximum(jnp.sum(active), count) // count, len(active) - 1)
    return jnp.argsort(~active, stable=True)[spaced], place < count


def _damped(dynamics: Dynamics, steps: int = 100) -> Dynamics:
    """Discount each lag by the rate at which a shock grows, if it does: trends must not explode."""
    shock = 1 + jnp.cos(jnp.arange(len(dynamics.basis), dtype=dynamics.ar.dtype) ** 2)
    path = jnp.abs(dynamics.response(shock, 2 * steps))
    growth = divide(jnp.max(path[steps:]), jnp.max(path[:steps])) ** (1 / steps)
    rate = jnp.where(jnp.all(jnp.isfinite(path)), 1 / jnp.maximum(growth, 1), 0.5)
    lags = np.arange(1, dynamics.ar.shape[1] + 1)
    ages = np.repeat(np.arange(1, FACTOR_LAGS + 1), dynamics.basis.shape[1])[:, None]
    ar, transition = dynamics.ar * rate**lags, dynamics.transition * rate**ages
    return dataclasses.replace(dynamics, ar=ar, transition=transition)
