"""The interface of a forecasting model for Z_t, and its autoregressions (section 4.2)."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.linalg import custom_jvp, divide, epsilon, ridge_solve
from ..core.runtime import only_if
from ._spaces import Factors

DYNAMICS = ("mar", "var", "arima")

_MAX_SWEEPS = 400  # sweeps converge linearly
_TOLERANCE, _LOOSE_TOLERANCE = 1e-9, 1e-3  # the change at which to stop, and at which to warn
FEW_TIMES = 8  # with fewer times observed, the imputed ones are fitted too
_MAX_FITTED = 0.9  # the most coefficients per time, which keeps Akaike's factor finite

Matrices = tuple[Float[Array, "lag d d"], Float[Array, "lag r r"]]
Sweep = tuple[Array, Array, Float[Array, ""]]  # Φ_R′, Φ_C, and the change in Φ_C
Entries = Float[Array, "time entry"]


class AbstractDynamics(eqx.Module):
    """A time series model of the entries of Z_t, flattened row by row."""

    shocks: eqx.AbstractVar[Float[Array, "entry entry"]]  # their covariance
    converged: eqx.AbstractVar[Bool[Array, ""]]

    @abc.abstractmethod
    def forecast(
        self, z: Entries, variances: Entries, observed: Bool[Array, " time"], steps: int
    ) -> tuple[Float[Array, "step entry"], Float[Array, "step entry entry"]]:
        """Forecasts of the `steps` after `z`, and the covariance matrices of their errors.

        `variances` are the error variances of `z` that come from imputing gaps.
        """


def final_prediction_error(
    fitted: Float[Array, "*shape"], count: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Akaike's factor (n + k) / (n − k), for k `fitted` coefficients and a `count` of n values.

    It is the expected ratio of out-of-sample to in-sample squared error.
    """
    share = jnp.minimum(divide(fitted, count), _MAX_FITTED)
    return (1 + share) / (1 - share)


class Autoregression(AbstractDynamics):
    """vec Z_t = Σ_l vec(Z_{t−l})′ transition_l + shock, where vec runs along rows."""

    transition: Float[Array, "lag entry entry"]
    shocks: Float[Array, "entry entry"]
    matrices: Matrices | None
    converged: Bool[Array, ""]
    lags: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        factors: Factors,
        variances: Factors,
        observed: Bool[Array, " time"],
        lags: tuple[int, ...],
        kind: str,
    ):
        """Fit by least squares, over the times that were `observed` along with all their lags."""
        (times, d, r), first = factors.shape, max(lags)
        z = factors.reshape(times, -1)
        past = jnp.concatenate([z[first - lag : times - lag] for lag in lags], axis=1)
        whole = jnp.all(jnp.stack([observed[first - lag : times - lag] for lag in (0, *lags)]), 0)
        used = (whole | (jnp.sum(whole) < FEW_TIMES))[:, None]
        count, past = jnp.sum(used, dtype=z.dtype), used * past
        gram, cross = past.T @ past, past.T @ z[first:]
        live = jnp.any(factors != 0, axis=0)
        rows, columns = (jnp.sum(jnp.any(live, axis), dtype=z.dtype) for axis in (1, 0))
        if kind == "var":
            self.matrices, self.converged = None, jnp.array(True)
            transition, fitted = ridge_solve(gram, cross), rows * columns
        else:
            self.matrices, self.converged = alternate(
                gram.reshape(len(lags), d, r, len(lags), d, r), cross.reshape(-1, d, r, d, r)
            )
            transition = jnp.einsum("lia,lbj->labij", *self.matrices).reshape(-1, d * r)
            fitted = divide(rows**2 + columns**2 - 1, rows * columns)
        errors = used * z[first:] - past @ transition
        gap_variance = variances.reshape(z.shape)[first:]
        squares = errors.T @ errors + jnp.diag(jnp.sum(used * gap_variance, 0))
        self.shocks = squares / count * final_prediction_error(len(lags) * fitted, count)
        self.transition, self.lags = transition.reshape(len(lags), d * r, d * r), lags

    def run(self, recent: Float[Array, "past *batch entry"], steps: int) -> Array:
        """The `steps` that follow `recent` if no more shocks come: (29) or (30)."""
        first = max(self.lags)
        recent = jnp.concatenate([jnp.zeros_like(recent, shape=(first, *recent.shape[1:])), recent])

        def advance(window: Array, _: None) -> tuple[Array, Array]:
            z = jnp.einsum("l...i,lij->...j", window[first - np.array(self.lags)], self.transition)
            return jnp.concatenate([window[1:], z[None]]), z

        return jax.lax.scan(advance, recent[-first:], length=steps)[1]

    def forecast(
        self, z: Entries, variances: Entries, observed: Bool[Array, " time"], steps: int
    ) -> tuple[Float[Array, "step entry"], Float[Array, "step entry entry"]]:
        """Forecasts, whose errors come from future shocks and from gaps in the last Z_t."""
        impulse = jnp.eye(len(self.shocks), dtype=self.shocks.dtype)[None]
        responses = jnp.concatenate([impulse, self.run(impulse, steps)])
        fresh, carried = responses[:-1], responses[1:]
        start = carried.mT * variances[-1] @ carried
        return self.run(z, steps), jnp.cumsum(fresh.mT @ self.shocks @ fresh, 0) + start


def alternate(
    gram: Float[Array, "lag d r lag d r"], cross: Float[Array, "lag d r d r"]
) -> tuple[Matrices, Bool[Array, ""]]:
    """Least squares for Z_t = Σ_l Φ_R,l Z_{t−l} Φ_C,l, in turn for each side, from Φ_C = I.

    Both halves of a sweep need only these sums of products, whatever the number of times.
    """
    rows, columns, change = _converged(gram, cross)
    return (rows.mT, columns), change < _LOOSE_TOLERANCE


@custom_jvp
def _converged(gram: Array, cross: Array) -> Sweep:
    """The last sweep, from a loop that stops when it is done."""
    start, sweep, tolerance = _sweeps(gram, cross)
    return jax.lax.while_loop(
        lambda state: (state[1][2] > tolerance) & (state[0] < _MAX_SWEEPS),
        lambda state: (state[0] + 1, sweep(state[1][1])),
        (0, start),
    )[1]


@_converged.defjvp
def _converged_jvp(primals: tuple, tangents: tuple) -> tuple[Sweep, Sweep]:
    """Reverse mode needs a loop of a fixed length, whose steps after convergence are skipped."""

    def every_sweep(gram: Array, cross: Array) -> Sweep:
        start, sweep, tolerance = _sweeps(gram, cross)

        def step(state: Sweep, _: None) -> tuple[Sweep, None]:
            return only_if(state[2] > tolerance, lambda: sweep(state[1]), state), None

        return jax.lax.scan(step, start, length=_MAX_SWEEPS)[0]

    return jax.jvp(every_sweep, primals, tangents)


def _sweeps(gram: Array, cross: Array) -> tuple[Sweep, Callable[[Array], Sweep], float]:
    """The start, the sweep that follows from any Φ_C, and the change at which to stop."""
    lags, d, r = cross.shape[:3]

    def solve(gram: Array, cross: Array, other: Array) -> Array:
        """The transposed matrices on the first side, given those on the second."""
        size = lags * cross.shape[1]
        normal = jnp.einsum("labmce,lbme->lamc", gram, jnp.einsum("lbj,mej->lbme", other, other))
        moment = jnp.einsum("labij,lbj->lai", cross, other)
        solution = ridge_solve(normal.reshape(size, size), moment.reshape(size, -1))
        return solution.reshape(moment.shape)

    mirrored = gram.transpose(0, 2, 1, 3, 5, 4), cross.transpose(0, 2, 1, 4, 3)

    def sweep(before: Array) -> Sweep:
        rows = solve(gram, cross, before)
        columns = solve(*mirrored, rows)
        # Only the product is identified, so Φ_C is normalised before successive sweeps are
        # compared.
        size = jnp.max(jnp.abs(columns), axis=(1, 2), keepdims=True)
        columns = divide(columns, size)
        return rows * size, columns, jnp.max(jnp.abs(columns - before))

    identity = jnp.broadcast_to(jnp.eye(r, dtype=gram.dtype), (lags, r, r))
    start = jnp.zeros((lags, d, d), gram.dtype), identity, jnp.ones((), gram.dtype)
    return start, sweep, max(_TOLERANCE, 30 * epsilon(gram))
