"""An automatic ARIMA for each entry of the factor matrix, as in section 7."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.linalg import divide, epsilon, masked_mean, root
from ..core.stats import as_minimiser, minimise
from ._dynamics import FEW_TIMES, AbstractDynamics, Entries, final_prediction_error
from ._sarima import Sarima, Series
from ._spaces import Factors

# Candidate (p, d, q) and (P, D, Q). The search tries each seasonal part with the first non-seasonal
# part, then the other non-seasonal parts with the best seasonal one.
_PLAIN = ((1, 0, 1), (0, 0, 0), (1, 0, 0), (0, 0, 1), (2, 0, 0), (0, 1, 1), (1, 1, 0))
_SEASONAL = ((0, 0, 0), (1, 0, 0), (0, 0, 1), (1, 0, 1), (0, 1, 1))
_MAX_PARTIAL = 0.995  # bounds partial autocorrelations, so the variance fits in float32
_MAX_EVALUATIONS = 60  # five parameters seldom need half as many
_LEAST_GAIN = 1e-9  # in the deviance for each value; derivatives assume that the optimum is reached

Orders = Int[Array, " 6"]
Parameters = Float[Array, " 5"]
Times = Bool[Array, " time"]


class ArimaEstimates(NamedTuple):
    """The ARIMA of each entry of Z_t, with the signs of R and statsmodels.

    Attributes:
        orders: (p, d, q, P, D, Q).
        coefficients: (φ₁, φ₂, θ, Φ, Θ), with zeros for those that the orders leave out.
        variance: The variance of the shocks, by maximum likelihood.
    """

    orders: Int[Array, "*entry 6"]
    coefficients: Float[Array, "*entry 5"]
    variance: Float[Array, "*entry"]


class Arima(AbstractDynamics):
    """Each entry follows its own ARIMA, and their shocks are correlated."""

    estimates: ArimaEstimates
    shocks: Float[Array, "entry entry"]
    period: int = eqx.field(static=True)  # 0 for none

    def __init__(
        self,
        factors: Factors,
        variances: Factors,
        observed: Times,
        period: int,
        orders: Orders | None,
    ):
        """Maximum likelihood, at these `orders` or at those with the least AICc."""
        z = factors.reshape(len(factors), -1)
        observed |= jnp.sum(_scored(observed, period + 1)) < FEW_TIMES
        fit = functools.partial(_fit, observed=observed, period=period, orders=orders)
        self.estimates, shocks, scored = jax.vmap(fit, 1)(z)
        count = jnp.sum(scored, axis=1, dtype=z.dtype)
        fitted = jnp.sum(_free(self.estimates.orders), axis=1, dtype=z.dtype)
        gap_variance = masked_mean(variances.reshape(z.shape).T, scored, 1)
        shocks *= root(divide(final_prediction_error(fitted, count), count))[:, None]
        self.shocks, self.period = shocks @ shocks.T + jnp.diag(gap_variance), period

    @property
    def converged(self) -> Bool[Array, ""]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Always True: every iterate of the optimiser is a valid model, scored as it stands."""
        return jnp.array(True)

    def forecast(
        self, z: Entries, variances: Entries, observed: Times, steps: int
    ) -> tuple[Float[Array, "step entry"], Float[Array, "step entry entry"]]:
        """Forecasts by each entry's Kalman filter. Future shocks make their errors correlated."""
        shock_variance = jnp.diag(self.shocks)

        def one(estimates: ArimaEstimates, z: Series, noise: Series) -> tuple[Array, ...]:
            process = Sarima(estimates.orders, estimates.coefficients, self.period)
            return process.forecast(z, noise, observed, steps)

        noise = divide(variances, shock_variance)
        mean, variance, psi = jax.vmap(one, (0, 1, 1), 1)(self.estimates, z, noise)
        start = shock_variance * jnp.maximum(variance - jnp.cumsum(psi**2, axis=0), 0)
        fresh = jnp.cumsum(psi[:, :, None] * self.shocks * psi[:, None], axis=0)
        return mean, fresh + jax.vmap(jnp.diag)(start)


def _free(orders: Int[Array, "*entry 6"]) -> Bool[Array, "*entry 5"]:
    """Which coefficients the orders include."""
    return orders[..., [0, 0, 2, 3, 5]] > jnp.array([0, 1, 0, 0, 0])


def _coefficients(orders: Orders, parameters: Parameters) -> Parameters:
    """(φ₁, φ₂, θ, Φ, Θ) from unconstrained parameters.

    The autoregressions come from partial autocorrelations, so they are always stationary. The
    moving averages need no bound, since θ and 1 / θ have the same likelihood. So the unit root that
    over-differencing leaves is an interior point for the optimiser.
    """
    parameters = parameters * _free(orders)
    first, second, _, seasonal, _ = _MAX_PARTIAL * jnp.tanh(parameters)
    return jnp.stack([first * (1 - second), second, parameters[2], seasonal, parameters[4]])


def _scored(observed: Times, skipped: Int[Array, ""] | int) -> Times:
    """The times in the likelihood: those observed, bar the first `skipped` and any after a gap."""
    count = jnp.cumsum(observed)
    return observed & (count > skipped) & (jnp.roll(observed, 1) | (count == 1))


def _deviance(errors: Series, variances: Series, scored: Times) -> Float[Array, ""]:
    """−2 log likelihood per value, less a constant, with the shocks' variance profiled out."""
    squares = masked_mean(errors**2 / variances, scored)
    return jnp.log(squares + epsilon(errors)) + masked_mean(jnp.log(variances), scored)


def _loss(
    parameters: Parameters, z: Series, observed: Times, orders: Orders, period: int
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The deviance to minimise, and the deviance by which to compare orders.

    The second uses only the times that remain after any choice of differencing.
    """
    process = Sarima(orders, _coefficients(orders, parameters), period)
    innovations = process.innovations(z, observed)
    usable, common = (_scored(observed, skipped) for skipped in (process.lost, period + 1))
    return _deviance(*innovations, usable), _deviance(*innovations, common)


def _search(
    z: Series, observed: Times, period: int, given: Orders | None
) -> tuple[Orders, Parameters]:
    """The orders with the least AICc, and their best parameters."""
    keep = (-1, -1, -1)
    trials = [_PLAIN[0] + seasonal for seasonal in (_SEASONAL if period else _SEASONAL[:1])]
    trials = jnp.array(trials + [plain + keep for plain in _PLAIN[1:]])
    count = jnp.sum(_scored(observed, period + 1), dtype=z.dtype)

    def attempt(best: tuple[Array, ...], trial: Orders) -> tuple[tuple[Array, ...], None]:
        orders = jnp.where(trial < 0, best[1], trial)
        parameters, deviance = minimise(
            lambda x: _loss(x, z, observed, orders, period),
            [jnp.zeros_like(best[2]), best[2]],
            max_evaluations=_MAX_EVALUATIONS,
            tolerance=max(_LEAST_GAIN, 10 * epsilon(z)),
        )
        size = 1 + jnp.sum(_free(orders), dtype=z.dtype)
        criterion = count * (deviance + 2 * size / jnp.maximum(count - size - 1, 1))
        new = criterion, orders, parameters * _free(orders)
        return jax.tree.map(functools.partial(jnp.where, criterion < best[0]), new, best), None

    trials = trials if given is None else given[None]
    start = jnp.array(jnp.inf, z.dtype), trials[0], jnp.zeros(5, z.dtype)
    _, orders, parameters = jax.lax.scan(attempt, start, trials)[0]
    return orders, parameters


def _fit(
    z: Series, observed: Times, period: int, orders: Orders | None
) -> tuple[ArimaEstimates, Series, Times]:
    """One entry's estimates, with its shocks at the times that were scored."""
    scaled = divide(z, jax.lax.stop_gradient(root(masked_mean(z**2, observed))))
    orders, parameters = _search(jax.lax.stop_gradient(scaled), observed, period, orders)
    given = scaled, observed, orders
    parameters = as_minimiser(lambda x, given: _loss(x, *given, period)[0], parameters, given)
    coefficients = _coefficients(orders, parameters)
    outside = jnp.array([False, False, True, False, True]) & (jnp.abs(coefficients) > 1)
    coefficients = jnp.where(outside, 1 / jnp.where(outside, coefficients, 1), coefficients)

    process = Sarima(orders, coefficients, period)
    (errors, variances), scored = process.innovations(z, observed), _scored(observed, process.lost)
    shocks = scored * errors / jnp.sqrt(variances)
    return ArimaEstimates(orders, coefficients, masked_mean(shocks**2, scored)), shocks, scored
