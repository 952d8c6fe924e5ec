"""How anomalies carry over in time, as a filter that turns them into shocks.

The anomalies x_t are a row over the sites. Filters F_c split them into three spatial scales, and
each scale has its own autoregression φ_c, which leaves innovations u. The latent factors uV then
follow a vector autoregression B, which moves patterns from place to place and leaves the shocks e:

    u_t = x_t − Σ_c Σ_l φ_cl x_{t−l} F_c,        e_t = u_t − Σ_j u_{t−j} V B_j V'.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...core.stats import convolve, delay, recent_past

FACTOR_LAGS = 2


class Lags(NamedTuple):
    """The state of the dynamics: the latest anomalies and factors, each with the latest first."""

    anomalies: Float[Array, "lag site"]
    factors: Float[Array, " lagged"]


class Dynamics(eqx.Module):
    """The filter from anomalies to shocks.

    Attributes:
        scales: The spatial filters F_c, which add up to the identity.
        ar: Each scale's autoregressive coefficients φ_cl.
        basis: The factors' orthonormal loadings V. Unused columns are 0.
        transition: The factors' autoregressive matrices B_j, one below another.
    """

    scales: Float[Array, "scale site site"]
    ar: Float[Array, "scale lag"]
    basis: Float[Array, "site factor"]
    transition: Float[Array, "lagged factor"]

    @staticmethod
    def of(
        scales: Float[Array, "scale site site"], ar: Float[Array, "scale lag"], rank: int
    ) -> "Dynamics":
        """Dynamics with the scales' autoregressions alone, and zeros for `rank` factors."""
        shapes = (scales.shape[1], rank), (FACTOR_LAGS * rank, rank)
        return Dynamics(scales, ar, *(jnp.zeros(shape, ar.dtype) for shape in shapes))

    @property
    def memory(self) -> int:
        """How many of the latest times the next one depends on."""
        return self.ar.shape[1] + FACTOR_LAGS

    def innovations(self, x: Float[Array, "time site"]) -> Float[Array, "time site"]:
        """The innovations u that the scales' autoregressions leave, with 0 at the first time."""
        parts = x @ jnp.concatenate(list(self.scales), axis=1)
        carried = convolve(self.ar[None], parts.reshape(len(x), len(self.scales), -1))[:, 0]
        return jnp.where(jnp.arange(len(x))[:, None] > 0, x - carried, 0)

    def shocks(self, x: Float[Array, "time site"]) -> Float[Array, "time site"]:
        """The one-step forecast errors e. At the first time that is the anomaly itself."""
        u = self.innovations(x)
        expected = delay(recent_past(u @ self.basis, FACTOR_LAGS), 1) @ self.transition
        return jnp.where(jnp.arange(len(x))[:, None] > 0, u - expected @ self.basis.T, x)

    def forecast(
        self, x: Float[Array, "time site"], length: Int[Array, ""] | int, steps: int
    ) -> Float[Array, "step site"]:
        """The expected anomalies for some `steps` after the first `length` rows of `x`."""
        lags = self.ar.shape[1]
        step = length - 1 - jnp.arange(lags + FACTOR_LAGS)
        past = x[jnp.maximum(step, 0)]
        u = [past[k] - self._carried(past[k + 1 : k + 1 + lags]) for k in range(FACTOR_LAGS)]
        factors = (step[:FACTOR_LAGS, None] > 0) * jnp.stack(u) @ self.basis
        return self._run(Lags(past[:lags], factors.ravel()), steps)

    def response(self, shock: Float[Array, " site"], steps: int) -> Float[Array, "step site"]:
        """The impulse response: the anomalies that follow one shock to a system at rest."""
        anomalies = jnp.zeros((self.ar.shape[1], len(shock)), shock.dtype).at[0].set(shock)
        factors = jnp.pad(shock @ self.basis, (0, len(self.transition) - self.basis.shape[1]))
        return self._run(Lags(anomalies, factors), steps)

    def driven(self, shocks: Float[Array, "step site"]) -> Float[Array, "step site"]:
        """The anomalies of a system that starts at rest, under these `shocks`."""
        shapes = (self.ar.shape[1], shocks.shape[1]), len(self.transition)
        return self._run(Lags(*(jnp.zeros(x, shocks.dtype) for x in shapes)), len(shocks), shocks)

    def _run(
        self, state: Lags, steps: int, shocks: Array | None = None
    ) -> Float[Array, "step site"]:
        """The anomalies that follow `state`, under some `shocks` or none."""

        def advance(state: Lags, shock: Array | None) -> tuple[Lags, Float[Array, " site"]]:
            factors = state.factors @ self.transition
            x = self.basis @ factors + self._carried(state.anomalies)
            if shock is not None:
                x, factors = x + shock, factors + shock @ self.basis
            anomalies = jnp.concatenate([x[None], state.anomalies[:-1]])
            return Lags(anomalies, jnp.concatenate([factors, state.factors[: -len(factors)]])), x

        return jax.lax.scan(advance, state, shocks, length=steps)[1]

    def first_lags(self) -> Float[Array, "2 site site"]:
        """The matrices by which x_{t−1} and x_{t−2} enter the forecast of x_t."""
        transitions = self.transition.reshape(FACTOR_LAGS, -1, self.basis.shape[1])
        # Each lag has its own products, since XLA's GPU compiler fails on slices of joint ones.
        scales = [jnp.tensordot(self.ar[:, lag], self.scales, 1) for lag in range(2)]
        factors = [self.basis @ transition @ self.basis.T for transition in transitions]
        return jnp.stack([scales[0] + factors[0], scales[1] + factors[1] - scales[0] @ factors[0]])

    def steady_shocks(self) -> Float[Array, "site site"]:
        """Row i holds the shocks that keep site i's anomaly at 1 for ever, and all others at 0."""
        u = jnp.tensordot(1 - jnp.sum(self.ar, axis=1), self.scales, 1)
        transition = jnp.sum(self.transition.reshape(FACTOR_LAGS, -1, self.basis.shape[1]), axis=0)
        return u - u @ self.basis @ transition @ self.basis.T

    def _carried(self, past: Float[Array, "lag site"]) -> Float[Array, " site"]:
        """The scales' forecast Σ_c Σ_l φ_cl x_{t−l} F_c, from the `past` with the latest first."""
        return jnp.einsum("cs,csr->r", self.ar @ past, self.scales)
