"""Kriging in time (section 4.2)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..core.linalg import divide, masked_mean
from ..core.stats import delay, linear_predictor, recent_past
from ._factors import HalfLoadings
from ._panel import ResidualPanel
from ._splits import Splits

_MAX_FITTED = 0.9  # the most coefficients per time, which keeps Akaike's factor finite


class LatentForecast(NamedTuple):
    """Forecasts of the latent process, with their mean squared errors.

    `error` is measured against the data, noise included, and `latent_error` against the process.
    """

    latent: Float[Array, "*step site"]
    error: Float[Array, "*step site"]
    latent_error: Float[Array, "*step site"]


def krige_in_time(
    panel: ResidualPanel,
    factors: HalfLoadings,
    rank: Int[Array, ""],
    recent: Float[Array, "time site"],
    steps: int,
    order: int,
) -> LatentForecast:
    """The aggregated predictor (4.14) from the last `order` rows of `recent`.

    An average of predictors has no closed form like (4.1), so its error is measured on the
    training period, and enlarged by Akaike's factor for the coefficients and the means fitted
    there.
    """
    times = len(panel.residuals)
    latent = factors.project(panel.residuals)
    fitted = jnp.minimum(rank * order, _MAX_FITTED * times).astype(latent.dtype)
    inflation = 2 * fitted / (times - fitted)
    # Projecting half of p sites on d loadings lets 2d/p of their noise into the latent process.
    sites = jnp.minimum(jnp.sum(panel.present), factors.loadings.shape[2])
    leak = divide(2 * rank, sites - 2 * rank).astype(latent.dtype)
    noise = leak * masked_mean((panel.residuals - latent) ** 2, panel.seen, 0)

    def ahead(step: Int[Array, ""]) -> LatentForecast:
        def predict(history: Float[Array, "past factor"], now: Float[Array, "_ factor"]) -> Array:
            origins = [delay(recent_past(history, order), step), recent_past(now, order)[-1:]]
            return jnp.concatenate(origins) @ linear_predictor(history, step, order)

        rows = factors.aggregate(jax.vmap(predict), panel.residuals, recent[-order:])
        error, latent_error = (
            masked_mean((x - rows[:-1]) ** 2, panel.seen, 0) for x in (panel.residuals, latent)
        )
        latent_error = jnp.maximum(latent_error - noise, 0)
        error = (1 + 2 / times) * error + inflation * latent_error
        return LatentForecast(rows[-1], error, (1 + inflation) * latent_error)

    return jax.lax.map(ahead, jnp.arange(1, steps + 1))


def forecast_coefficients(
    panel: ResidualPanel, factors: HalfLoadings, steps: int, order: int
) -> Float[Array, "partition 2 step lag factor factor"]:
    """The matrices R W⁻¹ of (4.12), for the factors (3.9) of each half."""

    def of_half(members: Array, inside: Array, loadings: Array) -> Array:
        series = panel.residuals[:, members] @ (inside[:, None] * loadings)
        each = jax.lax.map(lambda j: linear_predictor(series, j, order), jnp.arange(1, steps + 1))
        return each.reshape(steps, order, series.shape[1], -1).mT

    def of_group(group: tuple[Splits, Array]) -> Array:
        halves = jnp.stack([group[0].first, ~group[0].first], axis=1)
        return jax.vmap(jax.vmap(of_half, (None, 0, None)), (None, 0, 0))(
            group[0].members, halves, group[1]
        )

    found = jax.lax.map(of_group, (factors.splits, factors.loadings))
    return found.reshape(-1, *found.shape[2:])
