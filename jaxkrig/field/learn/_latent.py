"""Learning a field that is seen through counts or censored values.

The covariance maximises the restricted likelihood that expectation propagation gives, times the
prior. The field is stationary, and Gaussian on its latent scale.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core import Prediction
from ...core.linalg import masked_mean
from ...core.runtime import constant
from ...core.stats import minimise
from ...observation import KINDS, LOG, Candidates, Measurements, Transform
from .._calibration import Withheld
from .._design import TrendDesign
from .._inputs import FieldData
from .._points import FieldSurvey
from .._structure import FieldStructure
from ..covariance import AbstractCovariance, Nested
from ..solve import Propagation, TileLikelihood, Visits
from ._lasting import RevisitedPrior
from ._prior import Prior
from ._request import FieldRequest

T = TypeVar("T")
Model = tuple[AbstractCovariance, Float[Array, " term"], Float[Array, ""]]

_EVALUATIONS = (30, 12, 40)  # under the first transform, each other one, and the chosen one
_TOLERANCE = 3e-5  # of the search, in deviance per value
_SETTLED = 0.02  # standard deviations; the likelihood's error is of the order of its square
_CLEAR = 2.0  # the gain in log likelihood that a transform must bring
_PRECISE = 0.25  # of a cavity's variance, below which a count's own noise hides no error
_LINK_SD = 2.0  # of the prior of the log variance of a logarithm or a logit


class LatentFit(NamedTuple):
    """The state of a search at its best point so far."""

    deviance: Float[Array, ""]
    pseudo: Prediction
    cavity: Prediction


def descend(
    tiles: TileLikelihood,
    survey: FieldSurvey,
    measurements: Measurements,
    model: Callable[[T], Model],
    starts: list[T],
    budget: Int[Array, ""] | int,
) -> tuple[T, LatentFit]:
    """Maximise the likelihood over the parameters of a `model`, by L-BFGS.

    That gives a covariance, the trend's prior precisions, and −2 × the log prior. Each evaluation
    starts from the pseudo-readings of the best one so far.
    """
    points, readings = tiles.gather((survey, measurements))
    given = tiles.of_entries(), points, readings
    count = jnp.maximum(jnp.sum(tiles.real), 1).astype(survey.noise.dtype)

    def loss(parameters: T, last: LatentFit) -> tuple[Float[Array, ""], LatentFit]:
        covariance, ridge, penalty = model(parameters)
        problem = Propagation(*given, covariance, ridge)
        pseudo = problem.settle(last.pseudo, _SETTLED)[0]
        cavity, trend = problem.cavities(pseudo)
        correction = jnp.sum(constant(problem).corrections(pseudo, constant(cavity)))
        deviance = trend.squares[0] + trend.logdet + penalty - 2 * correction
        return deviance / count, LatentFit(deviance, pseudo, cavity)

    covariance, ridge, _ = model(starts[0])
    guess = Propagation(*given, covariance, ridge).first_guess()
    first = LatentFit(jnp.inf * count, guess, guess)
    return minimise(loss, starts, max_evaluations=budget, tolerance=_TOLERANCE, first_aux=first)


def learn_latent(
    data: FieldData, left_out: Bool[Array, "point variable"], request: FieldRequest, exact: bool
) -> tuple[FieldStructure, Withheld]:
    """Learn the covariance and the trend, and for censored values the likeliest transform."""
    assert request.kinds is not None
    y, layout, seen = data.y, data.layout, ~jnp.isnan(data.y) & ~left_out
    variables, counted = y.shape[1], request.family != "gaussian"
    design = TrendDesign(layout, seen, request.metric, True, request.degree, request.hinges)
    survey, sides = design.survey(layout, seen, 0 * y), data.sides(request.masses)
    prior, direct = Prior.of(data, design, survey, False, sized=True), seen & (sides == 0)
    tiles = TileLikelihood.whole(survey.seen)
    position = layout.positions(request.metric)
    if not exact:
        tiles = TileLikelihood.of(position / prior.units, survey.seen, True)
    if layout.sites is not None:
        prior = RevisitedPrior.of(prior, data, survey, request.period)
        tiles = (
            tiles if exact else Visits.of(position, layout.sites, survey.seen).tiles(survey.seen)
        )
    candidates = Candidates.of(y, seen, request.kinds)
    # Censoring hides much of the spread, and all of it if no value lies between the bounds.
    hidden = 1 / jnp.maximum(masked_mean(direct.astype(y.dtype), seen, 0), 1e-3)

    def scale(kind: Int[Array, ""]) -> tuple[Transform, Float[Array, " variable"]]:
        transform, unit, _ = candidates.pick(kind)
        if counted:
            return transform._replace(centre=0 * unit), jnp.ones_like(unit)
        return transform, unit * hidden

    def model(vector: Float[Array, " parameter"], unit: Array | int = 1) -> Model:
        covariance, ridge, size = prior.unpack(vector)
        penalty = prior.penalty(vector) - jnp.sum(jnp.log(ridge[variables:] / size))
        # A flat prior on the mean rewards a large variance, which censored values do not check.
        penalty += jnp.sum(1 - 1 / hidden) * jnp.log(size)
        unit = unit * jnp.ones(variables, y.dtype)
        covariance = covariance._times(size * jnp.outer(unit, unit))
        ridge = (ridge.reshape(-1, variables) / (size * unit**2)).ravel()
        return covariance, ridge, penalty + counted * (jnp.log(size) / _LINK_SD) ** 2

    def search(kind: Array, start: Array, budget: Array | int) -> tuple[Array, LatentFit]:
        transform, unit = scale(kind)
        measured = data.measurements(seen, transform, request.family, request.masses, unit)
        vector, found = descend(tiles, survey, measured, model, [start], budget)
        slopes = jnp.where(direct, transform.slope(jnp.where(direct, y, 1)) / unit, 1).ravel()
        jacobian = jnp.sum(jnp.where(tiles.real, jnp.log(slopes)[tiles.scored], 0))
        return vector, found._replace(deviance=found.deviance - 2 * jacobian)

    kind = jnp.zeros((), int)
    if counted:
        vector, found = search(kind, prior.centre(), sum(_EVALUATIONS[::2]))
    else:
        # Zeros hide a wide latent spread, whose mean under a logarithm would be far too large.
        unsafe = jnp.any((candidates.transforms.kind == LOG) & jnp.any(seen & (y == 0), 0), axis=1)
        kind, vector, found = _best_transform(
            search, prior.centre(), candidates.distinct() & ~unsafe
        )
    transform, unit = scale(kind)
    covariance, ridge, _ = model(vector, unit)
    of_variable = tiles.real[:, None] & (tiles.scored[:, None] % variables == np.arange(variables))
    mean, variance = (x[:, None] for x in found.cavity)
    squares = (mean - masked_mean(mean, of_variable, 0)) ** 2 + variance
    none, spread = jnp.zeros(1, y.dtype), unit**2 * masked_mean(squares, of_variable, 0)
    withheld = Withheld(none, none, none, jnp.zeros((1, variables), bool), spread, seen.sum(axis=0))
    if request.family == "poisson":  # large counts show the errors of their log rates
        precise = masked_mean(
            1 * (found.pseudo.variance < _PRECISE * found.cavity.variance).astype(y.dtype),
            tiles.real,
        )
        mean, variance, truth = (
            found.cavity.mean,
            found.cavity.variance + found.pseudo.variance,
            found.pseudo.mean,
        )
        withheld = Withheld(mean, variance, truth, of_variable & (precise > 0.9), *withheld[4:])
    return FieldStructure(covariance, design, transform, ridge, True, *request.likelihood), withheld


def _best_transform(
    search: Callable[..., tuple[Array, LatentFit]], start: Array, tried: Bool[Array, " kind"]
) -> tuple[Int[Array, ""], Float[Array, " parameter"], LatentFit]:
    """Search under each candidate that is `tried`, and then further under the likeliest one.

    All the searches run in one loop, so that the likelihood is compiled once.
    """
    budgets = jnp.array([_EVALUATIONS[0], *[_EVALUATIONS[1]] * (KINDS - 1), _EVALUATIONS[2]])
    budgets *= jnp.append(tried, True)

    def stage(best: tuple, turn: Int[Array, ""]) -> tuple[tuple, LatentFit]:
        kind = jnp.where(turn < KINDS, turn, best[0])
        vector, found = search(kind, best[1], budgets[turn])
        deviance = found.deviance + 2 * _CLEAR * (kind > 0)
        better = (deviance < best[2]) | (turn == KINDS)
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), (kind, vector, deviance), best)
        return best, found

    first = jnp.zeros((), int), start, jnp.asarray(jnp.inf, start.dtype)
    (kind, vector, _), found = jax.lax.scan(stage, first, jnp.arange(KINDS + 1))
    return kind, vector, jax.tree.map(lambda x: x[-1], found)


def either(
    censored: Bool[Array, ""],
    latent: tuple[FieldStructure, Withheld],
    plain: tuple[FieldStructure, Withheld],
) -> tuple[FieldStructure, Withheld]:
    """The `latent` result where values are `censored`, and else the `plain` one, under tracing."""
    (structure, withheld), (covariance, usual) = latent, (latent[0].covariance, plain[0].covariance)
    if isinstance(usual, Nested) and usual.warp is not None:
        still = usual.warp._replace(
            shifts=0 * usual.warp.shifts, amplitudes=0 * usual.warp.amplitudes
        )
        covariance = dataclasses.replace(covariance, warp=still)
    ours = covariance, structure.transform, structure.ridge
    theirs = usual, plain[0].transform, plain[0].ridge
    (covariance, transform, ridge), withheld = jax.tree.map(
        lambda a, b: jnp.where(censored, a, b), (ours, withheld), (theirs, plain[1])
    )
    likelihood = plain[0].family, plain[0].masses
    return FieldStructure(
        covariance, plain[0].design, transform, ridge, True, *likelihood
    ), withheld
