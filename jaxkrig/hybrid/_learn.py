"""Learning the mean and the process in time from a panel with gaps, by the EM algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..core import compiled_quickly, divide, masked_mean, matern, regression_mean
from ._criterion import precision_on
from ._dynamics import FACTOR_LAGS, Dynamics
from ._fit_dynamics import Pair, fit_dynamics, lag_shapes, spatial_scales
from ._mean import Design, fit_mean
from ._network import Network
from ._process import Mask, Panel, Process
from ._shrinkage import shrunk_precision

_HIDDEN_VALUES = 3000
_HIDDEN_SHARE = 0.1
_TRAINING_SHARE = 0.8


class Learned(NamedTuple):
    """The state after a round of EM, with the errors by which to calibrate it."""

    coefficients: Float[Array, "coefficient site"]
    process: Process
    anomalies: Pair
    hidden: Mask  # values that no earlier round has seen
    gap_errors: Panel
    shocks: Pair
    optimism: Float[Array, ""]  # squared forecast errors on withheld times over fitted ones


@compiled_quickly
def learn(
    y: Panel,
    seen: Mask,
    active: Bool[Array, " site"],
    regressors: Float[Array, " time #site slope"],
    design: Design,
    network: Network,
    periods: tuple[float, ...],
    rank: int,
    key: PRNGKeyArray,
) -> Learned:
    """Alternate between imputing the gaps and fitting to the imputed panel.

    Some values stay hidden until the last round has imputed them, and the last fifth of the
    times is withheld from a trial fit in that round. The final fit uses everything.
    """
    hide_key, noise_key, factor_key = jax.random.split(key, 3)
    times, live = len(y), seen & active
    share = jnp.minimum(_HIDDEN_SHARE, _HIDDEN_VALUES / jnp.maximum(jnp.sum(live), 1))
    hidden = (
        live
        & (jax.random.uniform(hide_key, y.shape, "float32") < share)
        & (jnp.sum(seen, axis=0) > 4)
    )
    visible, scales = seen & ~hidden, spatial_scales(network, active)
    early = jnp.arange(times) < _TRAINING_SHARE * times
    # EM slows down as more is missing.
    rounds = 2 + jnp.round(6 * (1 - masked_mean(seen.astype(y.dtype), active))).astype(int)
    fixed = masked_mean(y, seen, 0)

    def improve(index: Array, state: Learned) -> Learned:
        mean = regression_mean(state.coefficients, regressors)
        jolt = state.process.noise(jax.random.fold_in(noise_key, index), times)
        zeros = jnp.zeros_like(y)
        (x, error), _ = state.process.impute(
            jnp.stack([y - mean, zeros]), visible, 1e-2, jnp.stack([zeros, jolt])
        )
        last = index == rounds - 1
        restored = hidden & last
        full = jnp.where(active, jnp.where(restored, y, mean + x), fixed)
        error = jnp.where(restored, 0, error)

        def fit(used: Bool[Array, " time"]) -> tuple[Array, Dynamics, Pair, Pair]:
            coefficients = fit_mean(full, regressors, design, used, active)
            pair = jnp.stack([full - regression_mean(coefficients, regressors), error]) * active
            dynamics = fit_dynamics(pair, used, active, scales, periods, rank, factor_key)
            return coefficients, dynamics, pair, jax.vmap(dynamics.shocks)(pair)

        def refit(attempt: Array, earlier: tuple) -> tuple:
            return *fit(early | (attempt == 1)), earlier[3]

        # Only the last round needs the attempt on the early times.
        fits = (
            state.coefficients,
            state.process.dynamics,
            state.anomalies,
            state.shocks,
            state.shocks,
        )
        coefficients, dynamics, pair, shocks, unaided = jax.lax.fori_loop(1 - last, 2, refit, fits)
        withheld, fitted = (jnp.sum(jnp.where(early[:, None], 0, e**2)) for e in (unaided, shocks))
        precisions = jax.lax.map(
            lambda z: shrunk_precision(z, dynamics.basis, network, active),
            jnp.stack([pair, shocks]),
        )
        process = Process(dynamics, precisions, active)
        optimism = jnp.maximum(divide(withheld, fitted), 1)
        return Learned(
            coefficients, process, pair, hidden, hidden * (mean + x - y), shocks, optimism
        )

    level, process = _first_guess(y, visible, active, network, scales, periods, rank)
    coefficients = jnp.zeros((1 + regressors.shape[2], len(active)), y.dtype).at[0].set(level)
    pair = jnp.zeros((2, *y.shape), y.dtype)
    start = Learned(coefficients, process, pair, hidden, pair[0], pair, jnp.ones((), y.dtype))
    return jax.lax.fori_loop(0, rounds, improve, start)


def _first_guess(
    y: Panel,
    seen: Mask,
    active: Bool[Array, " site"],
    network: Network,
    scales: Float[Array, "scale site site"],
    periods: tuple[float, ...],
    rank: int,
) -> tuple[Float[Array, " site"], Process]:
    """Levels from site and time effects, and a stationary process of about the right size."""

    def sweep(_: Array, level: Float[Array, " site"]) -> Float[Array, " site"]:
        common = masked_mean(y - level, seen & active, 1)[:, None]
        return masked_mean(y - active * common, seen, 0)

    level = jax.lax.fori_loop(0, 10, sweep, masked_mean(y, seen, 0))
    x, pairs = y - level, seen[1:] & seen[:-1] & active
    variance = masked_mean(x**2, seen & active)
    variance = jnp.where(variance > 0, variance, 1)
    carry = jnp.clip(
        1 - masked_mean((x[1:] - x[:-1]) ** 2, pairs) / (2 * variance), 0, 0.99
    ) * jnp.any(pairs)
    correlation = 0.97 * matern(network.distances / 1.25, 0.5) + 0.03 * jnp.eye(
        len(active), dtype=y.dtype
    )
    precision = precision_on(variance * correlation, active)[0]
    taps = (
        jnp.zeros((len(scales), lag_shapes(periods, len(y))[0].shape[1]), y.dtype)
        .at[:, 0]
        .set(carry)
    )
    dynamics = Dynamics(
        scales,
        taps,
        jnp.zeros((len(active), rank), y.dtype),
        jnp.zeros((FACTOR_LAGS * rank, rank), y.dtype),
    )
    return level, Process(dynamics, jnp.stack([precision, precision / (1 - carry**2)]), active)
