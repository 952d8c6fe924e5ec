"""Models with a covariance that the user gives, either fixed or as a start for learning."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.linalg import cholesky, diagonal, epsilon, masked_mean, root, without_derivative
from ...core.runtime import constant
from ...core.stats import argmin
from ...observation import Measurements, Transform
from .._design import TrendDesign
from .._inputs import FieldData
from .._points import FieldSurvey
from .._structure import FieldStructure
from ..covariance import AbstractCovariance
from ..solve import (
    BLOCKS,
    NEIGHBOURS,
    AbstractLikelihood,
    ExactLikelihood,
    TileLikelihood,
    TrendEstimate,
    VecchiaLikelihood,
    forest,
    log_density,
)
from ._latent import descend
from ._request import FieldRequest

_START_RANGES = (0.7, 0.15)  # as shares of the survey's radius
_EVALUATIONS = 200
_NO_DERIVATIVE = (
    "A covariance that is learned from counts or censored values has no derivative in the data. "
    "Learn it first, and pass it as `covariance=` without `learn`."
)


def adopt(
    data: FieldData,
    left_out: Bool[Array, "point variable"],
    request: FieldRequest,
    learn: bool,
    exact: bool,
) -> FieldStructure:
    """The structure for the given covariance or, with `learn`, for the REML fit from that start."""
    covariance = request.covariance
    assert covariance is not None
    design, transform, survey, z = _prepare(data, ~jnp.isnan(data.y) & ~left_out, request)
    size = constant(jnp.mean(covariance._variance(survey.points)))
    ridge = redundant(survey) / (epsilon(z) * size)  # holds a redundant coefficient at zero
    if learn and data.indirect:
        measured = data.measurements(survey.seen.reshape(data.y.shape), transform, request.family)
        given = without_derivative((survey, measured), _NO_DERIVATIVE)
        covariance = _refine_latent(constant(covariance), *given, ridge, exact)
    elif learn:
        covariance = _refine(constant(covariance), survey, z, ridge, exact)
    return FieldStructure(covariance, design, transform, ridge, False, *request.likelihood)


def density(
    data: FieldData, request: FieldRequest, neighbours: int | None, restricted: bool
) -> Float[Array, ""]:
    """The log likelihood of the data under the request's covariance, `restricted` or not."""
    covariance = request.covariance
    assert covariance is not None
    _, _, survey, z = _prepare(data, ~jnp.isnan(data.y), request)
    unused = redundant(survey)
    survey = survey._replace(trend=survey.trend * ~unused)
    likelihood = likelihood_of(covariance, survey, neighbours, None)
    share = 4 * epsilon(z) * (neighbours or 1)
    sums = likelihood.sums(covariance, survey, z[:, None], likelihood.real, share)
    return log_density(sums, survey, ~unused, restricted)


def _prepare(
    data: FieldData, seen: Bool[Array, "point variable"], request: FieldRequest
) -> tuple[TrendDesign, Transform, FieldSurvey, Float[Array, " reading"]]:
    design = TrendDesign(data.layout, seen, request.metric, request.mean is None, request.degree)
    zeros = jnp.zeros_like(data.y[0])
    transform = Transform(
        zeros.astype(int) if request.kinds is None else request.kinds, zeros, zeros
    )
    centre = constant(masked_mean(transform.inward(data.y, seen), seen, 0))
    centre *= request.family == "gaussian"
    transform = transform._replace(centre=centre if request.mean is None else request.mean)
    survey = design.survey(data.layout, seen, transform.noise(data.y, data.errors, seen))
    return design, transform, survey, transform.inward(data.y, seen).ravel()


def redundant(survey: FieldSurvey) -> Bool[Array, " term"]:
    """Which trend terms are linear combinations of earlier ones, such as a last class's dummy."""
    trend = jax.lax.stop_gradient(survey.trend * survey.seen[:, None])
    if trend.shape[1] <= 1:
        return jnp.zeros(trend.shape[1], bool)
    slight = epsilon(trend) ** 0.75
    gram = trend.T @ trend / jnp.sum(survey.seen) + slight * jnp.eye(
        trend.shape[1], dtype=trend.dtype
    )
    return diagonal(cholesky(gram)[0]) ** 2 < epsilon(trend) ** 0.5


def likelihood_of(
    covariance: AbstractCovariance, survey: FieldSurvey, neighbours: int | None, most: int | None
) -> AbstractLikelihood:
    """The exact likelihood, or Vecchia's with so many `neighbours` and at `most` so many blocks."""
    if neighbours is None:
        return ExactLikelihood(jnp.arange(len(survey.seen)), survey.seen)
    scaled = constant(covariance._geometry(survey.points))
    return VecchiaLikelihood.of(forest(scaled, survey.seen), scaled, neighbours, most)


def _refine(
    start: AbstractCovariance, survey: FieldSurvey, z: Array, ridge: Array, exact: bool
) -> AbstractCovariance:
    """The covariance that maximises the restricted likelihood, differentiable in the data."""
    likelihood = likelihood_of(start, survey, None if exact else NEIGHBOURS, BLOCKS)
    # The derivatives are those at the minimum, so the descent goes on until rounding stops it.
    given, tolerance = (start, likelihood, survey, z, ridge), epsilon(z) ** 0.9
    starts = _starts(start, survey, z)
    best = argmin(_deviance, starts, given, max_evaluations=_EVALUATIONS, tolerance=tolerance)
    return start._moved(best)


def _refine_latent(
    start: AbstractCovariance,
    survey: FieldSurvey,
    measured: Measurements,
    ridge: Array,
    exact: bool,
) -> AbstractCovariance:
    """The covariance that maximises the restricted likelihood of counts or censored values."""
    tiles, z = TileLikelihood.whole(survey.seen), measured.first_guess(0 * survey.noise).mean
    if not exact:
        tiles = TileLikelihood.of(start._geometry(survey.points), survey.seen, True)
    starts = _starts(start, survey, z - masked_mean(z, survey.seen))

    def model(steps: AbstractCovariance) -> tuple[AbstractCovariance, Array, Array]:
        return start._moved(steps), ridge, jnp.zeros((), z.dtype)

    return start._moved(descend(tiles, survey, measured, model, starts, _EVALUATIONS)[0])


def _starts(start: AbstractCovariance, survey: FieldSurvey, z: Array) -> list[AbstractCovariance]:
    """No step from the `start`, and steps that take every `sill` and `range` to the data's scale.

    Where a range is far too short or too long, the likelihood has no slope to follow.
    """
    zeros = jax.tree.map(jnp.zeros_like, eqx.filter(start, eqx.is_inexact_array))
    if not jax.tree.leaves(zeros):
        raise ValueError("The covariance has nothing to learn. Make its parameters floats.")
    survey, z = constant((survey, z))
    present = jnp.any(survey.seen.reshape(-1, start._variables), axis=1, keepdims=True)
    scaled = start._geometry(survey.points)
    radius = root(jnp.sum(masked_mean((scaled - masked_mean(scaled, present, 0)) ** 2, present, 0)))
    variance = masked_mean(z**2 / start._variance(survey.points), survey.seen)

    def steps(share: float) -> AbstractCovariance:
        logs = {".range": jnp.log(share * radius), ".sill": jnp.log(variance)}
        return jax.tree.map_with_path(lambda path, x: x + logs.get(str(path[-1]), 0), zeros)

    return [zeros, *map(steps, _START_RANGES)]


def _deviance(steps: AbstractCovariance, given: tuple) -> Float[Array, ""]:
    """The restricted deviance per value, less a constant, with the start moved by `steps`."""
    start, likelihood, survey, z, ridge = given
    sums = likelihood.sums(start._moved(steps), survey, z[:, None], likelihood.real)
    trend = TrendEstimate.of(sums, ridge)
    return (trend.logdet + trend.squares[0]) / jnp.sum(likelihood.real, dtype=z.dtype)
