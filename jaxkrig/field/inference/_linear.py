"""Kriging as a linear map of the data: its weights, and the slope of its estimates in time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core import as_float
from ...core.linalg import diagonal, divide, root
from ...core.runtime import compiled, known, map_blocks, on_host
from ...observation import Estimates, student_estimates
from .._calibration import FieldCalibration
from .._points import Layout
from .._structure import FieldPosterior, FieldStructure
from ..solve import NeighbourSystem

_AROUND = 256  # readings, from which a large survey's errors at one place are found over all times


@compiled(effort="least")
def kriging_weights(
    structure: FieldStructure, posterior: FieldPosterior, layout: Layout
) -> Float[Array, "place variable point variable"]:
    """The weight of each reading at each target: the derivative of the weighted sum in the data."""
    (targets, trend), (z, system, *_) = structure.targets(posterior, layout), posterior

    def one(index: Int[Array, " 1"]) -> Float[Array, " reading"]:
        def weighted(z: Array) -> Float[Array, ""]:
            target = targets.subset(index), trend[index]
            return system.krige(structure.around(posterior.extremes), z[:, None], *target).values[
                0, 0
            ]

        return jax.grad(weighted)(z)

    entries, variables = 4 * len(z) + _entries(posterior), structure.design.variables
    rows = map_blocks(jax.vmap(one), jnp.arange(len(trend))[:, None], entries_per_row=entries)
    return rows.reshape(len(layout.times), variables, -1, variables)


def over_times(
    points: Any, times: Any, covariates: Any, like: Array, layout_of: Callable[..., Layout]
) -> tuple[Layout, Float[Array, " time"]]:
    """The layout of all the `points` at one time after another, and the checked `times`."""
    points, times = as_float(points, "new_points", like), as_float(times, "times", like)
    if times.ndim != 1 or len(times) < 2 or known(lambda t: np.ptp(t) == 0, times):
        raise ValueError("A trend needs at least two different `times`. Pass a list of them.")
    shape = len(times), len(points)
    if covariates is not None:
        z = as_float(covariates, "covariates", like)
        if z.ndim != 3 or z.shape[:2] not in (shape, (1, shape[1])):
            raise ValueError(
                f"`covariates` has shape {z.shape}. Pass (time, new point, covariate)."
            )
        covariates = on_host(lambda xp, z: xp.tile(z, (shape[0] // len(z), 1, 1)), z)
        covariates = on_host(lambda _, z: z.reshape(shape[0] * shape[1], z.shape[2]), covariates)
    points = on_host(lambda xp, x: xp.concatenate([x] * shape[0]), points)
    return layout_of(
        points, on_host(lambda xp, t: xp.repeat(t, shape[1]), times), covariates
    ), times


@compiled(effort="batches")
def slopes_in_time(
    structure: FieldStructure,
    posterior: FieldPosterior,
    calibration: FieldCalibration,
    layout: Layout,
    times: Float[Array, " time"],
    level: Float[Array, ""],
) -> Estimates:
    """The least-squares slope c′ŷ at each place, where `layout` has all places at each time.

    Its error variance is c′DΣDc. Σ is the covariance of kriging's errors over the times, and the
    diagonal D carries them to the data's scale. The calibration of variances enters by its mean
    over the times, since any ripple in it would let the error of the level into the slope.
    """
    centred = times - jnp.mean(times)
    contrast, count = divide(centred, centred @ centred), len(layout.times) // len(times)
    predicted, (_, latents) = structure.predict(posterior, calibration, layout)
    means, variances, latents = (x.reshape(len(times), count, -1) for x in (*predicted, latents))

    def one(place: Int[Array, ""]) -> Float[Array, " variable"]:
        here = jax.tree.map(lambda x: x[place + count * jnp.arange(len(times))], layout)
        shared, nugget = (x[:, 0] for x in structure.errors(posterior, here, _AROUND))

        def of_variable(k: int) -> Float[Array, ""]:
            latent = latents[:, place, k]
            weights = contrast * root(divide(variances[:, place, k], latent))
            factor = divide(jnp.sum(latent), jnp.sum(diagonal(shared[k]) + nugget[k]))
            return factor * (weights @ shared[k] @ weights + weights**2 @ nugget[k])

        return jnp.stack(list(map(of_variable, range(means.shape[2]))))

    sources = _AROUND if isinstance(posterior.system, NeighbourSystem) else len(posterior.z)
    entries = 8 * len(times) * (sources + len(times)) + len(times) * _entries(posterior)
    variance = map_blocks(jax.vmap(one), jnp.arange(count), entries_per_row=entries)
    return student_estimates(jnp.tensordot(contrast, means, 1), variance, level)


def _entries(posterior: FieldPosterior) -> int:
    """The working memory of one target's own kriging system, which exact kriging does without."""
    return _AROUND**2 * isinstance(posterior.system, NeighbourSystem)
