"""One seasonal ARIMA process: its exact likelihood, and its forecasts.

The state is Akaike's: the expectations at time t of z_t, ..., z_{t+m−1}. With p + d ≤ 2, q ≤ 1,
P + D ≤ 1 and Q ≤ 1, every model of period s fits in m = s + 2, so all share one program.
Variances are in units of the shocks' variance.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.linalg import epsilon, solve

Series = Float[Array, " time"]
Polynomial = Float[Array, " power"]  # in the lag operator B, up to Bᵐ

_LEAST_VARIANCE = 0.5  # true prediction variances are at least 1, so this catches only rounding


class Sarima(eqx.Module):
    """φ(B) Φ(Bˢ) (1 − B)ᵈ (1 − Bˢ)ᴰ z_t = θ(B) Θ(Bˢ) e_t."""

    transition: Float[Array, " state"]  # gives the expectation of z_{t+m} from the state
    integration: Float[Array, "state state"]  # undoes the differences
    psi: Polynomial  # the differenced series' response to a shock
    autocovariances: Polynomial  # of the differenced series
    lost: Int[Array, ""]  # the number of initial values lost to differencing

    def __init__(self, orders: Int[Array, " 6"], coefficients: Float[Array, " 5"], period: int):
        """`orders` are p, d, q, P, D, Q and `coefficients` are φ₁, φ₂, θ, Φ, Θ."""
        phi1, phi2, theta, seasonal_phi, seasonal_theta = coefficients
        d, seasonal_d = orders[1::3].astype(coefficients.dtype)
        one, power = jnp.eye(period + 3, dtype=coefficients.dtype), np.arange(period + 3)

        def product(nonseasonal: Polynomial, seasonal: Float[Array, ""]) -> Polynomial:
            return nonseasonal + seasonal * jnp.roll(nonseasonal, period)

        ar = product(one[0] - phi1 * one[1] - phi2 * one[2], -seasonal_phi)
        ma = product(one[0] + theta * one[1], seasonal_theta)
        difference = _toeplitz(product(one[0] - d * one[1], -seasonal_d))
        self.transition = -(difference @ ar)[:0:-1]
        self.integration = solve(difference, one)[:-1, :-1]
        self.psi = solve(_toeplitz(ar), ma[:, None])[:, 0]
        # Σ_k ar_k γ(|h − k|) = Σ_j ma_{h+j} ψ_j, for each lag h.
        folded = _toeplitz(ar) + _hankel(ar) * (power > 0)
        self.autocovariances = solve(folded, _hankel(ma) @ self.psi[:, None])[:, 0]
        self.lost = orders[1] + period * orders[4]

    def advance(self, state: Float[Array, " state *rest"]) -> Float[Array, " state *rest"]:
        """The state a step later, if no shock comes."""
        return jnp.concatenate([state[1:], (self.transition @ state)[None]])

    def innovations(self, z: Series, observed: Bool[Array, " time"]) -> tuple[Series, Series]:
        """The errors of predicting each value from those before it, and their variances.

        From a stationary start, the Kalman filter's covariance changes by rank one at each step
        (Morf, Sidhu and Kailath), so a step costs m and not m². That is exact up to the first gap,
        where the prediction stands in for the value.
        """

        def step(carry: tuple[Array, ...], now: tuple[Array, ...]) -> tuple[tuple, tuple]:
            (state, column, change), (value, seen, started) = carry, now
            error, variance = seen * (value - state[0]), jnp.maximum(column[0], _LEAST_VARIANCE)
            gain = jnp.where(started, column / variance, self.integration[:, 0])
            partial = change[0] / variance  # the partial autocorrelation at this lag
            return (
                self.advance(state + gain * error),
                jnp.where(started, column - partial * change, column),
                jnp.where(started, self.advance(change - partial * column), change),
            ), (error, variance)

        column = self.integration @ self.autocovariances[:-1]
        start = jnp.zeros_like(column), column, self.integration @ self.autocovariances[1:]
        return jax.lax.scan(step, start, (z, observed, jnp.cumsum(observed) > self.lost))[1]

    def forecast(
        self, z: Series, noise: Series, observed: Bool[Array, " time"], steps: int
    ) -> tuple[Float[Array, " step"], Float[Array, " step"], Float[Array, " step"]]:
        """The means and variances of the next values, and a shock's effect on each.

        This is the full Kalman filter, which is exact with gaps and with `noise` in the values.
        """
        lag = np.arange(len(self.transition))
        future = _toeplitz(self.psi)[:-1, 1:-1]
        prior = self.autocovariances[np.abs(lag[:, None] - lag)] - future @ future.T
        # The differenced-out states get a diffuse prior, as wide as keeps half of the digits.
        prior += jnp.diag((lag < self.lost).astype(z.dtype)) / epsilon(z) ** 0.5
        shock = self.integration @ self.psi[:-1]

        def step(carry: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[tuple, tuple]:
            (state, covariance), (value, noise, seen) = carry, now
            variance = jnp.maximum(covariance[0, 0], _LEAST_VARIANCE)
            gain = seen * covariance[0] / (variance + noise)
            after = self.advance(self.advance(covariance - jnp.outer(gain, covariance[0])).T)
            after = (after + after.T) / 2 + jnp.outer(shock, shock)
            return (self.advance(state + gain * (value - state[0])), after), (state[0], variance)

        start = jnp.zeros_like(shock), self.integration @ prior @ self.integration.T
        padded = tuple(jnp.pad(x, (0, steps)) for x in (z, noise, observed))
        mean, variance = jax.lax.scan(step, start, padded)[1]
        response = jax.lax.scan(lambda x, _: (self.advance(x), x[0]), shock, length=steps)[1]
        return mean[len(z) :], variance[len(z) :], response


def _toeplitz(polynomial: Polynomial) -> Float[Array, "power power"]:
    """The matrix that multiplies by `polynomial`."""
    power = np.arange(len(polynomial))
    return jnp.tril(polynomial[np.abs(power[:, None] - power)])


def _hankel(polynomial: Polynomial) -> Float[Array, "power power"]:
    power = np.arange(len(polynomial))
    return jnp.pad(polynomial, (0, len(polynomial)))[power[:, None] + power]
