"""The anomalies at the sites as one Gaussian process in time: its gaps and its future."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.linalg import cholesky, conjugate_gradients, divide, tridiagonal_inverse
from ...core.runtime import compiled, only_if
from ...core.stats import condition_on_seen
from .._data import Count, Mask, Panel, real_times, steps_since
from ._dynamics import Dynamics

ROUGH_TOLERANCE = 1e-2  # of imputing during a fit, when the parameters are no more precise
_IMPULSES = 128  # past this many sites, forecast variances come from a random sketch


class TemporalProcess(eqx.Module):
    """A Gaussian process for the anomalies x: x_0 ~ N(0, Q₀⁻¹), then shocks e_t ~ N(0, Q⁻¹).

    Attributes:
        dynamics: The filter from anomalies to shocks.
        precisions: Q₀, the precision of the anomalies at one time, and Q, that of the shocks.
        active: The sites that have anomalies. The others are empty or constant.
        long_run: The precision of a lasting shift at each site, for each step that it lasts.
    """

    dynamics: Dynamics
    precisions: Float[Array, "2 site site"]
    active: Bool[Array, " site"]
    long_run: Float[Array, " site"]

    @staticmethod
    def of(
        dynamics: Dynamics, precisions: Float[Array, "2 site site"], active: Bool[Array, " site"]
    ) -> "TemporalProcess":
        """The process with these parts, and the `long_run` precisions that they imply."""
        steady = dynamics.steady_shocks()
        long_run = jnp.sum((steady @ precisions[1]) * steady, axis=1)
        return TemporalProcess(dynamics, precisions, active, long_run)

    def impute(
        self,
        x: Panel,
        seen: Mask,
        length: Count,
        tolerance: Float[Array, ""],
        perturbation: Panel,
        precision: Panel | None = None,
    ) -> tuple[Panel, Bool[Array, ""]]:
        """`x` with its gaps set to their conditional mean, and whether that converged.

        That mean minimises Σ e_t' Q e_t over the gaps, a sparse least-squares problem that draws
        on all sites at earlier and later times. It is sought from the values that `x` has there.
        A `perturbation` is added to Q e: with one from `noise` and `x` all zero, the result is a
        draw of the mean's error. A value with a measurement `precision` is estimated too.
        """
        real, diagonal = real_times(x, length), jnp.diag(self._precision_given_neighbours())

        def weigh(shocks: Panel, perturbation: Panel) -> Panel:
            return real * (_by_row(shocks, self.precisions) + perturbation)

        x, gaps = jnp.where(real & self.active, x, 0), ~seen & self.active & real
        precision = None if precision is None else precision * self.active
        problem = self.dynamics.shocks, weigh, x, gaps, real, (diagonal, self.long_run)
        return least_squares_fill(*problem, tolerance, perturbation, precision)

    def noisy_variance(self, precision: Panel) -> Panel:
        """The error variance of each value whose measurement has a `precision`, or else 0."""
        given_others = jnp.diag(self._precision_given_neighbours())
        return divide((precision > 0) * self.active, precision + given_others)

    def noise(self, white: Panel) -> Panel:
        """A draw of Q e_t for every time, which has the covariance Q, from `white` noise."""
        return _by_row(white, self._roots()[0].mT) * self.active

    def whiten(self, x: Panel) -> Panel:
        """The shocks of `x`, decorrelated so that under the process they are standard normal."""
        return _by_row(self.dynamics.shocks(x), self._roots()[0]) * self.active

    def gap_variance(self, seen: Mask, length: Count) -> Panel:
        """The variance of each imputed value, and 0 where there is no gap."""
        return gap_variances(
            lambda: jnp.stack([self.precisions[0], self._precision_given_neighbours()]),
            ~seen & self.active & real_times(seen, length),
            seen,
        )

    def responses(self, steps: int) -> Float[Array, "step impulse site"]:
        """Impulse responses R_h for h = 0 to `steps`, to shocks R_0 with R_0′R_0 = Q⁻¹.

        The covariance of the error of forecasting h steps ahead is the sum of R_k′R_k over k < h.
        """
        count = len(self.active)
        # With many sites, rows of the root are added with random signs, which keeps R′R unbiased.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], count)
        sketch = (np.arange(min(count, _IMPULSES))[:, None] == np.arange(count) % _IMPULSES) * signs
        shocks = jnp.asarray(sketch, self.precisions.dtype) @ self._roots()[1][1] * self.active
        later = jax.vmap(lambda shock: self.dynamics.response(shock, steps), out_axes=1)
        return jnp.concatenate([shocks[None], later(shocks)])

    def _roots(self) -> tuple[Float[Array, "2 site site"], Float[Array, "2 site site"]]:
        """The Cholesky factors of both precisions, and their inverses."""
        return cholesky(self.precisions + jnp.diag(~self.active))

    def _precision_given_neighbours(self) -> Float[Array, "site site"]:
        """The precision of one time given all others, Q + Σ_l A_l Q A_l′, for two lags A_l."""
        lags, precision = self.dynamics.first_lags(), self.precisions[1]
        return precision + jnp.sum(lags @ precision @ lags.mT, axis=0)


# Fitting and conditioning share these two programs.
impute = compiled(TemporalProcess.impute, effort="loops")
gap_variance = compiled(TemporalProcess.gap_variance, effort="least")


def least_squares_fill(
    shocks: Callable[[Panel], Panel],
    weigh: Callable[[Panel, Panel], Panel],
    x: Panel,
    gaps: Mask,
    real: Bool[Array, "time 1"],
    chain: tuple[Float[Array, " site"], Float[Array, " site"]],
    tolerance: Float[Array, ""] | float,
    perturbation: Panel,
    precision: Panel | None = None,
) -> tuple[Panel, Bool[Array, ""]]:
    """Fill the `gaps` of `x` to minimise Σ e′Qe / 2 + p′e, by conjugate gradients.

    e = `shocks(x)` is linear in `x`, and `weigh(e, p)` gives Qe + p for the `perturbation` p.
    A value with a positive `precision` may move too, at the cost of precision × change² / 2.
    `chain` holds each site's precisions for `chain_inverse`. Returns the filled panel, and whether
    the solver converged.
    """
    if precision is not None:
        gaps, chain = gaps | (precision > 0), (chain[0] + precision, chain[1] + precision)
    precondition = chain_inverse(gaps, real, *chain)

    @jax.jit  # it is traced once for its three uses
    def gradient(z: Float[Array, " entry"], perturbation: Panel) -> Float[Array, " entry"]:
        e, back = jax.vjp(shocks, z.reshape(x.shape))
        return (gaps * back(weigh(e, perturbation))[0]).ravel()

    none = jnp.zeros_like(x)
    change, converged = conjugate_gradients(
        lambda z: gradient(z, none) + (0 if precision is None else precision.ravel() * z),
        -gradient(x.ravel(), perturbation),
        lambda z: precondition(z.reshape(x.shape)).ravel(),
        tolerance,
    )
    return x + gaps * change.reshape(x.shape), converged


def chain_inverse(
    gaps: Mask,
    real: Bool[Array, "time 1"],
    single: Float[Array, "*time site"],
    long_run: Float[Array, "*time site"],
) -> Callable[[Panel], Panel]:
    """A preconditioner for the gaps' precision, which takes each site for a Markov chain.

    The chain has the site's precisions for a `single` value and in the `long_run`, so its precision
    matrix is tridiagonal. With the diagonal alone, an iteration would carry a value only a few
    steps into a gap, and the solver would stop too soon.
    """
    coupling = jnp.maximum(single - long_run, 0) / 2
    ends = ~jnp.pad(real[1:], ((0, 1), (0, 0))) | (jnp.arange(len(real)) == 0)[:, None]
    joined = gaps & jnp.pad(gaps[:-1], ((1, 0), (0, 0)))
    return tridiagonal_inverse(gaps * (single - ends * coupling), -(joined * coupling))


def gap_variances(
    precisions: Callable[[], Float[Array, "2 site site"]], gaps: Mask, seen: Mask
) -> Panel:
    """The error variance in each of the `gaps`, as if each site were an AR(1) process.

    `precisions` gives those of one time given no other time, and given all others. Conditional on
    the rest of its row, a gap has the variance v (`alone`) under the first and f (`flanked`) under
    the second. For an AR(1) process ρ² = (v − f) / (v + f), and at a steps after one value and b
    steps before the next, the variance is v (1 − ρ²ᵃ)(1 − ρ²ᵇ) / (1 − ρ²ᵃ⁺²ᵇ).
    """

    def variance() -> Panel:
        both = precisions()
        zeros = jnp.zeros(seen.shape, both.dtype)
        alone, flanked = jax.lax.map(lambda q: condition_on_seen(q, zeros, ~gaps).variance, both)
        alone = jnp.maximum(alone, flanked)
        decay = jnp.log(jnp.clip(divide(alone - flanked, alone + flanked), 1e-3, 1 - 1e-6))
        before, after = steps_since(jnp, seen), steps_since(jnp, seen[::-1])[::-1]
        spans = before, after, before + after
        decayed = [-jnp.expm1(decay * steps.astype(decay.dtype)) for steps in spans]
        return alone * divide(decayed[0] * decayed[1], decayed[2])

    return only_if(gaps, variance)


def _by_row(e: Panel, matrices: Float[Array, "2 site site"]) -> Panel:
    """Multiply the first row of `e` by the first matrix, and later rows by the second."""
    return jnp.where(jnp.arange(len(e))[:, None] > 0, e @ matrices[1], e[0] @ matrices[0])
