"""Learning the mean and the process in time from a panel with gaps, by the EM algorithm."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...core.linalg import divide, masked_mean
from ...core.runtime import compiled, only_if, repeat
from ...core.stats import matern, regression_mean
from ...field.covariance import Network
from ...field.solve import precision_on
from .._data import Count, Mask, Panel, Sites, as_if_unpadded, real_times
from ..mean import Design, fit_mean
from ._dynamics import Dynamics
from ._fit_dynamics import BROAD_RANGE, Orders, Pair, fit_dynamics, is_early, spatial_scales
from ._process import ROUGH_TOLERANCE, TemporalProcess, impute
from ._shrinkage import ShrinkageInputs, shrunk_precision
from ._withhold import withhold

# Enough values are hidden to calibrate the gaps, but never so many as to hurt the fit.
_HIDDEN_VALUES, _HIDDEN_SHARE = 3000, 0.1
_NOTICEABLE = 0.005  # if more is hidden in long gaps, one more round of EM undoes its effect
_ROUNDS = (2, 8)  # with nothing and with everything missing, since gaps slow EM down
_SWEEPS = 5  # of the levels' corrections, each of which reaches one neighbour further
_FIRST_NUGGET = 0.03  # of the starting covariance, so that it does not trust neighbours wholly


class TrainingPanel(NamedTuple):
    """The panel on the model's scale, in canonical order with the present sites first."""

    y: Panel
    seen: Mask
    length: Count
    sites: Sites
    design: Design
    regressors: Float[Array, " time #site slope"]
    network: Network
    distances: Float[Array, "site site"]
    orders: Orders
    keys: PRNGKeyArray  # for hiding values, for drawing errors, for the factors and for the fields

    @property
    def live(self) -> Mask:
        """A mask of the entries that have anomalies, seen or not: active sites at real times."""
        return self.sites.active & real_times(self.y, self.length)


class EMState(NamedTuple):
    """The state of the EM algorithm, with the errors that will calibrate the model.

    Attributes:
        rounds_left: The rounds still to run.
        rounds_unhidden: How many final rounds impute from the hidden values too.
        coefficients: Each site's level and slopes.
        process: The process of the anomalies.
        anomalies: The imputed anomalies, and a draw of their errors.
        shocks: The one-step forecast errors of both.
        hidden: The values that are withheld to measure errors in gaps.
        visible: The values that are seen and not hidden.
        gap_errors: The errors of imputing the hidden values.
        inflation: The squared forecast errors of the last times when they are withheld from the
            fit, over those when they are not. It is at least 1.
    """

    rounds_left: Count
    rounds_unhidden: Count
    coefficients: Float[Array, "coefficient site"]
    process: TemporalProcess
    anomalies: Pair
    shocks: Pair
    hidden: Mask
    visible: Mask
    gap_errors: Panel
    inflation: Float[Array, ""]


def learn(data: TrainingPanel, start: EMState) -> EMState:
    """Alternate between imputing the gaps and fitting to the imputed panel.

    Some values stay hidden until a late round has imputed them, and the last fifth of the times
    is withheld from a trial fit in the last round. The final fit uses everything.

    The E-step is stochastic: one draw of the imputed values' errors stands for their covariance.
    """

    def improve(state: EMState) -> EMState:
        x, seen, zeros, noise, tolerance = _imputations(data, state)
        imputed = [
            impute(state.process, start_values, seen, data.length, tolerance, perturbation, None)[0]
            for start_values, perturbation in ((x, zeros), (zeros, noise))
        ]
        return _fit_precisions(data, _fit_mean_and_dynamics(data, state, *imputed))

    return repeat(start.rounds_left, improve, start)


@compiled(effort="least")
def _imputations(
    data: TrainingPanel, state: EMState
) -> tuple[Panel, Mask, Panel, Panel, Float[Array, ""]]:
    """The inputs of the E-step: for the anomalies' conditional mean, and a draw of its error."""
    x = data.y - regression_mean(state.coefficients, data.regressors)
    seen = state.visible | state.hidden & (state.rounds_left <= state.rounds_unhidden)
    x = jnp.where(seen, x, state.anomalies[0])
    white = jax.random.normal(jax.random.fold_in(data.keys[1], state.rounds_left), x.shape, x.dtype)
    noise = state.process.noise(as_if_unpadded(white, jnp.sum(data.sites.present)))
    return x, seen, jnp.zeros_like(x), noise, jnp.array(ROUGH_TOLERANCE, x.dtype)


@compiled(effort="least")
def _fit_mean_and_dynamics(
    data: TrainingPanel, state: EMState, imputed: Panel, error: Panel
) -> EMState:
    """The M-step for the mean and the dynamics, from `imputed` anomalies and their `error`."""
    full = regression_mean(state.coefficients, data.regressors) + imputed
    hiding = state.rounds_left > state.rounds_unhidden
    errors = jnp.where(hiding, state.hidden * (data.y - full), state.gap_errors)
    state = state._replace(rounds_left=state.rounds_left - 1, gap_errors=errors)
    restored = state.hidden & (state.rounds_left <= state.rounds_unhidden)
    active = data.sites.active
    full = jnp.where(active, jnp.where(restored, data.y, full), masked_mean(data.y, data.seen, 0))
    error, scales = jnp.where(restored, 0, error), state.process.dynamics.scales
    real, early = real_times(full, data.length), is_early(full, data.length)

    def attempt(index: Array, carried: tuple[EMState, Array]) -> tuple[EMState, Array]:
        used = jnp.where(index == 0, early, real[:, 0])
        coefficients = fit_mean(full, data.regressors, data.design, used, active)
        x = data.live * jnp.stack([full - regression_mean(coefficients, data.regressors), error])
        dynamics = fit_dynamics(x, data.length, used, active, scales, data.orders, data.keys[2])
        shocks = real * jax.lax.map(dynamics.shocks, x)
        late_error = jnp.sum(jnp.where(early[:, None], 0, shocks**2))
        return state._replace(
            coefficients=coefficients,
            process=dataclasses.replace(state.process, dynamics=dynamics),
            anomalies=x,
            shocks=shocks,
            inflation=jnp.maximum(divide(carried[1], late_error), 1),
        ), late_error

    # Attempt 0, on the early times alone, is made in the last round only.
    first = jnp.minimum(state.rounds_left, 1)
    return jax.lax.fori_loop(first, 2, attempt, (state, 0 * state.inflation))[0]


@compiled(effort="least")
def _fit_precisions(data: TrainingPanel, state: EMState) -> EMState:
    """The M-step for the covariances of the anomalies and of their shocks."""
    process, pairs = state.process, jnp.stack([state.anomalies, state.shocks])
    geometry = ShrinkageInputs(
        process.dynamics.basis, data.distances, data.network.spacing, process.active
    )

    def refit(index: Array, precisions: Float[Array, "2 site site"]) -> Array:
        return precisions.at[index].set(shrunk_precision(pairs[index], data.length, geometry))

    # The anomalies' precision matters for the first time only, so it waits for the last round.
    precisions = jax.lax.fori_loop(jnp.minimum(state.rounds_left, 1), 2, refit, process.precisions)
    return state._replace(process=TemporalProcess.of(process.dynamics, precisions, process.active))


def first_state(data: TrainingPanel) -> EMState:
    """The state from which `learn` starts: the values to hide, and rough levels and dynamics."""
    y, seen, active = data.y, data.seen, data.sites.active
    share = jnp.minimum(_HIDDEN_SHARE, _HIDDEN_VALUES / jnp.maximum(jnp.sum(seen & active), 1))
    draws = jax.random.uniform(data.keys[0], y.shape, "float32")
    draws = as_if_unpadded(draws, jnp.sum(data.sites.present)).astype(y.dtype)
    scattered, copied = withhold(seen, data.live, draws, share)
    hidden, extra = scattered | copied, (jnp.sum(copied) > _NOTICEABLE * jnp.sum(seen)).astype(int)
    missing, (fewest, most) = 1 - masked_mean(seen.astype(y.dtype), data.live), _ROUNDS
    rounds, visible = fewest + jnp.round((most - fewest) * missing).astype(int), seen & ~hidden
    level = first_levels(y, visible, data.live, data.distances, data.network.spacing)
    coefficients = jnp.pad(level[None], ((0, data.regressors.shape[2]), (0, 0)))
    process, pair = _first_process(data, y - level, visible), jnp.zeros((2, *y.shape), y.dtype)
    one = jnp.ones((), y.dtype)
    return EMState(
        rounds + extra, extra, coefficients, process, pair, pair, hidden, visible, pair[0], one
    )


def first_levels(
    y: Panel,
    seen: Mask,
    live: Bool[Array, "#time site"],
    distances: Float[Array, "site site"],
    spacing: Float[Array, ""],
) -> Float[Array, " site"]:
    """The sites' means, each corrected by its neighbours' anomalies at the times it was seen.

    Neighbours are weighted by inverse distance. Only `live` values have anomalies.
    """
    counted = (seen & live).astype(y.dtype)
    nearness = (1 - jnp.eye(len(distances), dtype=y.dtype)) / (distances + spacing / 2) ** 4
    support = counted @ nearness

    def sweep(_: Array, level: Float[Array, " site"]) -> Float[Array, " site"]:
        # A site seen in a warm spell is too warm by as much as its neighbours were.
        nearby = live * divide((counted * (y - level)) @ nearness, support)
        return masked_mean(y - nearby + masked_mean(nearby, live, 0), seen, 0)

    level = masked_mean(y, seen, 0)
    return only_if(~seen & live, lambda: jax.lax.fori_loop(0, _SWEEPS, sweep, level), level)


def rough_covariance(
    x: Panel, seen: Mask, distances: Float[Array, "site site"]
) -> tuple[Float[Array, ""], Float[Array, "site site"]]:
    """The variance of the `seen` anomalies, and a stationary covariance to start from."""
    variance = masked_mean(x**2, seen)
    variance, nugget = jnp.where(variance > 0, variance, 1), jnp.eye(len(distances), dtype=x.dtype)
    field = matern(distances / BROAD_RANGE, 0.5)
    return variance, variance * (field + _FIRST_NUGGET * (nugget - field))


def _first_process(data: TrainingPanel, x: Panel, seen: Mask) -> TemporalProcess:
    """A starting process: one AR(1) for all scales, whose shocks are stationary in space."""
    active = data.sites.active
    variance, covariance = rough_covariance(x, seen & active, data.distances)
    pairs = seen[1:] & seen[:-1] & active
    correlation = 1 - masked_mean((x[1:] - x[:-1]) ** 2, pairs) / (2 * variance)
    correlation = jnp.clip(correlation, 0, 0.99) * jnp.any(pairs)
    precision = precision_on(covariance, active)[0]
    scales = spatial_scales(data.distances, data.network.spacing, active)
    ar = jnp.zeros((len(scales), data.orders.weights.shape[1]), x.dtype).at[:, 0].set(correlation)
    dynamics = Dynamics.of(scales, ar, len(data.orders.factors))
    precisions = jnp.stack([precision, precision / (1 - correlation**2)])
    return TemporalProcess.of(dynamics, precisions, active)
