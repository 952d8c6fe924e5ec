"""Least squares at each site: y_t = β₀ + z_t′β + error, for covariates z."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..linalg import exceeds_rounding, masked_mean, ridge_solve

Covariates = TypeVar("Covariates", bound=Array | np.ndarray | None)


def _centre(
    x: Float[Array, " time *rest"], seen: Bool[Array, " #time *#rest"]
) -> tuple[Float[Array, "*rest"], Float[Array, " time *rest"]]:
    """The mean over time of the values `seen`, and the departures from it.

    Departures are 0 in the gaps, and exactly 0 for a constant. A single row of `seen` holds at all
    times.
    """
    # Sums are taken about one of the values, so that a large level costs float32 no digits.
    if len(seen) == 1:  # no gaps: a product is several times faster than XLA's sum
        first = jax.lax.stop_gradient(x[0])
        shift = jnp.tensordot(jnp.full(len(x), 1 / len(x), x.dtype), x - first, 1)
        return jnp.where(seen[0], first + shift, 0), jnp.where(seen, x - first - shift, 0)
    top = jnp.max(jnp.where(seen, x, -jnp.inf), axis=0)
    top = jnp.where(jnp.any(seen, axis=0), jax.lax.stop_gradient(top), 0)
    shift = masked_mean(x - top, seen, axis=0)
    return top + shift, jnp.where(seen, x - top - shift, 0)


def site_regression(
    y: Float[Array, "time site"],
    seen: Bool[Array, "#time site"],
    covariates: Float[Array, "#time #site covariate"],
) -> Float[Array, "coefficient site"]:
    """An intercept and slopes for each site, from the values it has.

    The intercept is the first row. A covariate that is constant in time at a site gets the slope 0
    there.
    """
    level, y = _centre(y, seen)
    if not covariates.shape[2]:
        return level[None]
    covariates = jnp.broadcast_to(covariates, (*y.shape, covariates.shape[2]))
    centre, z = _centre(covariates, seen[..., None])
    z *= jnp.any(exceeds_rounding(z, centre), axis=0)
    gram, moment = jnp.einsum("tsk,tsl->skl", z, z), jnp.einsum("tsk,ts->sk", z, y)
    slopes = jax.vmap(ridge_solve)(gram, moment[..., None])[..., 0]
    return jnp.concatenate([(level - jnp.sum(centre * slopes, axis=1))[None], slopes.T])


def regression_mean(
    coefficients: Float[Array, "coefficient site"],
    covariates: Float[Array, "#time #site covariate"],
) -> Float[Array, "#time site"]:
    """The intercept plus the covariates times their slopes."""
    if covariates.shape[1] == 1:
        return coefficients[0] + covariates[:, 0] @ coefficients[1:]
    return coefficients[0] + jnp.sum(covariates * coefficients[1:].T, axis=2)


def at_places(covariates: Covariates, index: Array | np.ndarray) -> Covariates:
    """The covariates at the places `index`. None, or one column for all places, is unchanged."""
    return covariates if covariates is None or covariates.shape[1] == 1 else covariates[:, index]  # pyright: ignore[reportReturnType]
