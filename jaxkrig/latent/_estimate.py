"""Estimation of a latent factor model from checked arguments."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..core import Status, worst_status
from ..core.runtime import compiled, factorising
from ..core.stats import ratio_rank
from ._factors import HalfLoadings
from ._loadings import Eigenproblem
from ._model import LatentModel
from ._request import MIN_SITES, LatentRequest, ratio_limit
from ._space import LeaveOneOut


def smallest_half(problem: Eigenproblem) -> Int[Array, ""]:
    """The smallest number of sites with data in any half of any partition."""
    present = problem.panel.present[problem.splits.members][:, None]
    first = problem.splits.first
    return jnp.min(jnp.minimum(jnp.sum(first & present, -1), jnp.sum(~first & present, -1)))


def choose_rank(request: LatentRequest, problem: Eigenproblem) -> Int[Array, ""]:
    """The rank that was given, or else that of the eigenvalue ratio (3.7) or of the test."""
    if request.rank is not None:
        return request.rank
    half = smallest_half(problem)
    if request.rank_rule == "test":
        return jnp.minimum(problem.tested_rank(request.max_rank), half)
    spectrum = jax.lax.stop_gradient(problem).spectrum(request.max_rank + 1, rough=True)
    # Sites without data make the halves smaller, which lowers the largest rank to compare.
    full = jnp.all(problem.panel.present) & (half > request.max_rank)
    return ratio_rank(spectrum, jnp.where(full, request.max_rank, half // 2))


def estimate(request: LatentRequest) -> LatentModel:
    """The model of sections 3.1 to 4.1, for a request in which τ is already chosen."""
    # A compiled call copies what it returns, so the large data arrays are attached after it.
    with factorising(request.largest_matrix):
        model = _learn(request)
    x, variance = model._problem.panel.residuals, model._problem.panel.gap_variance
    return dataclasses.replace(
        model, _y=request.y, _covariates=request.covariates, _residuals=x, _gap_variance=variance
    )


@compiled
def _learn(request: LatentRequest) -> LatentModel:
    assert request.tau is not None
    problem, smoother = request.problem()
    panel = problem.panel
    rank = choose_rank(request, problem)
    loadings, converged = problem.loadings(
        rank, request.max_rank, request.tau, request.weights, request.penalised
    )
    factors = HalfLoadings(problem.splits, loadings)
    latent = factors.project(panel.residuals)

    left_out = LeaveOneOut(panel, smoother, request.y, request.covariates)
    bandwidth = left_out.bandwidth(latent) if request.bandwidth is None else request.bandwidth
    error = left_out.error(factors, bandwidth)

    finite = jnp.all(jnp.isfinite(latent)) & jnp.all(jnp.isfinite(error.errors))
    status = worst_status(
        {
            Status.NOT_CONVERGED: ~converged,
            Status.CONSTANT: jnp.all(panel.residuals == 0),
            Status.TOO_FEW_VALUES: (jnp.sum(panel.present) < MIN_SITES)
            | (smallest_half(problem) < rank),
            Status.INVALID_INPUT: ~(request.is_valid() & finite),
        }
    )
    size = max(request.max_rank, ratio_limit(loadings.shape[2] // 2, len(request.y))) + 1
    learned, empty = (problem, factors, smoother, error, size), latent[:0]
    period = empty, request.covariates[..., :0], empty, empty, latent
    return LatentModel(rank, request.tau, bandwidth, status, *learned, *period)
