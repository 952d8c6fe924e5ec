"""Conditioning on counts and censored values, through their Gaussian pseudo-readings."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core import Prediction
from ..core.linalg import epsilon
from ..core.runtime import constant, only_if
from ..observation import Measurements
from ._points import FieldSurvey
from .covariance import AbstractCovariance
from .solve import Propagation, TileLikelihood, TrendEstimate

_MOST_TOGETHER = 1024  # readings in one system, which is inverted in each of some 20 sweeps
_ROUGH = 3e-3  # standard deviations, which is less than tiles change a pseudo-reading by


class Indirect(NamedTuple):
    """What a posterior keeps of the readings that it holds as pseudo-readings.

    Attributes:
        readings: Which those are.
        correction: The log likelihood of the true readings less that of the pseudo-readings.
        settled: Whether expectation propagation converged.
    """

    readings: Bool[Array, " reading"]
    correction: Float[Array, ""]
    settled: Bool[Array, ""]


def pseudo_readings(
    covariance: AbstractCovariance,
    survey: FieldSurvey,
    measured: Measurements,
    ridge: Float[Array, " term"],
) -> tuple[Prediction, Indirect, TrendEstimate]:
    """The values and the variances to krige from, what is kept of them, and the trend.

    In a large survey each reading's cavity comes from the rest of a compact tile.
    """
    count, indirect = len(survey.seen), survey.seen & measured.indirect
    tiles, tolerance = TileLikelihood.whole(survey.seen), epsilon(ridge) ** 0.55
    if count > _MOST_TOGETHER:
        position = constant(covariance._geometry(survey.points))
        tiles, tolerance = TileLikelihood.of(position, survey.seen, False), _ROUGH
    points, readings = tiles.gather((survey, measured))
    problem = Propagation(tiles.of_entries(), points, readings, covariance, ridge)
    guess, entry = constant(problem.first_guess()), tiles.first_entries(count)
    pseudo, settled = only_if(
        indirect, lambda: problem.settle(guess, tolerance), (guess, jnp.array(True))
    )
    pseudo = problem.with_derivatives(pseudo)
    cavity, trend = problem.cavities(pseudo)
    correction = jnp.sum(indirect * constant(problem.corrections(pseudo, cavity))[entry])
    direct = jnp.where(survey.seen, measured.values, 0), survey.noise
    found = (jnp.where(indirect, x[entry], y) for x, y in zip(pseudo, direct, strict=True))
    return Prediction(*found), Indirect(indirect, correction, settled), trend
