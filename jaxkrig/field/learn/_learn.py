"""Learning the default model: its covariance and trend, then a transform, then nonstationarity."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...core.geometry import deal, spread
from ...core.linalg import divide, masked_mean, root
from ...core.stats import minimise
from ...observation import KINDS, Candidates
from .._calibration import Withheld
from .._design import TrendDesign
from .._inputs import FieldData
from .._points import FieldSurvey
from .._structure import FieldStructure
from ..solve import (
    BLOCKS,
    AbstractLikelihood,
    ExactLikelihood,
    TrendEstimate,
    VecchiaLikelihood,
    Visits,
    forest,
)
from ._lasting import RevisitedPrior
from ._prior import Prior
from ._request import FieldRequest

MOST_WHOLE = 600  # with more values, Vecchia's likelihood is quicker than the exact one
LEAST_FLEXIBLE = 200  # with fewer values, too few are withheld to test a nonstationary field
_EVALUATIONS = (50, 25, 25, 1)  # of the likelihood, at most, in each stage
_TOLERANCE = 3e-5  # of the search, in deviance per value
_NEIGHBOURS = 20  # any number gives unbiased estimating equations; more add a little precision
_FOLDS = 3  # one in this many values is withheld from the nonstationary fit
_SUPPORT = 1.5  # standard errors by which that fit's log score must beat the stationary one's
_SLACK = 1.02  # its mean squared error may exceed the stationary one's by this factor, as noise
_KNOT_POINTS = 256  # the sample of points over which a warp's knots are placed


class _Outcome(NamedTuple):
    """The result of one stage of learning.

    Attributes:
        vector: The parameters, as `Prior` lays them out.
        kind: The index of the transform.
        size: The variance σ² that scales the covariance.
        errors: Each scored reading's error when predicted from others, under every transform.
        variance: The variance of that error, over σ².
    """

    vector: Float[Array, " parameter"]
    kind: Int[Array, ""]
    size: Float[Array, ""]
    errors: Float[Array, "scored kind"]
    variance: Float[Array, " scored"]

    def scores(self) -> Float[Array, " scored"]:
        """The squared standardised errors."""
        return divide(self.errors[:, self.kind] ** 2, self.size * self.variance)


class _Problem(NamedTuple):
    """The inputs that all stages share."""

    data: FieldData
    survey: FieldSurvey
    candidates: Candidates
    prior: Prior | RevisitedPrior


def learn_structure(
    data: FieldData,
    left_out: Bool[Array, "point variable"],
    request: FieldRequest,
    key: PRNGKeyArray | None,
    flexible: bool,
    exact: bool,
) -> tuple[FieldStructure, Withheld]:
    """Learn the covariance, trend and transform, and predict withheld values to calibrate them.

    Each stage maximises the restricted likelihood times the prior, from where the last one ended.
    They run in one loop, so that the likelihood is compiled once.

    0. A stationary field, under the transform that leaves the least skew.
    1. A stationary field, under the transform that best predicts withheld values.
    2. If `flexible`, a nonstationary field, without a third of the values.
    3. No search: that field's errors at the third, which decide whether it is kept.

    The likelihood is `exact`, or else Vecchia's. Values that are `left_out` count as missing.
    """
    assert request.kinds is not None
    y, layout, seen = data.y, data.layout, ~jnp.isnan(data.y) & ~left_out
    design = TrendDesign(layout, seen, request.metric, True, request.degree, request.hinges)
    survey, candidates = design.survey(layout, seen, 0 * y), Candidates.of(y, seen, request.kinds)
    position, present = layout.positions(request.metric), jnp.any(seen, axis=1)
    prior = Prior.of(data, design, survey, flexible, sized=data.errors is not None)

    def blocks(scaled: Float[Array, "point axis"]) -> VecchiaLikelihood:
        return VecchiaLikelihood.of(forest(scaled, survey.seen), scaled, _NEIGHBOURS, BLOCKS, key)

    if exact:
        likelihood = ExactLikelihood(jnp.arange(y.size), survey.seen)
    elif layout.sites is None:
        likelihood = blocks(position / prior.units)
    else:
        likelihood = Visits.of(position, layout.sites, survey.seen).tiles(survey.seen)
    withheld = jnp.zeros_like(likelihood.real)
    if flexible and exact:
        assert key is not None
        order = jnp.lexsort([*y.T, *position.T])
        withheld = jnp.repeat(deal(key, order, present, _FOLDS) == 0, y.shape[1])
        sample = spread(order, present, _KNOT_POINTS)
        prior = prior.with_knots(position[sample], present[sample])
    elif flexible:
        withheld = jnp.arange(len(withheld)) % _FOLDS == 1
        sample = survey.points.position[likelihood.scored[:_KNOT_POINTS]]
        prior = prior.with_knots(sample, likelihood.real[:_KNOT_POINTS])
    if layout.sites is not None:
        prior = RevisitedPrior.of(prior, data, survey, request.period)

    stage = functools.partial(_stage, _Problem(data, survey, candidates, prior), withheld, blocks)
    zeros = jnp.zeros((len(withheld), KINDS), y.dtype)
    start = _Outcome(prior.centre(), candidates.least_skewed(), zeros[0, 0], zeros, zeros[:, 0])
    stages = jnp.arange(len(_EVALUATIONS) if flexible else 2)
    (_, likelihood), outcomes = jax.lax.scan(stage, (start, likelihood), stages)
    best, tested = jax.tree.map(lambda x: x[1], outcomes), likelihood.real
    if flexible:
        nonstationary = jax.tree.map(lambda x: x[-1], outcomes)
        supported = _is_better(nonstationary, best, withheld & tested)
        best = jax.tree.map(lambda a, b: jnp.where(supported, a, b), nonstationary, best)
        tested &= withheld | ~supported

    transform, unit, z = candidates.pick(best.kind)
    covariance, ridge = prior.unpack(best.vector)[:2]
    covariance = covariance._times(best.size * jnp.outer(unit, unit))
    ridge = (ridge.reshape(-1, len(unit)) / (best.size * unit**2)).ravel()
    errors, truth = best.errors[:, best.kind], z.ravel()[likelihood.scored]
    counted = tested[:, None] & _of_variable(likelihood, len(unit))
    unit = unit[likelihood.scored % len(unit)]
    moments = unit * (truth - errors), unit**2 * best.size * best.variance, unit * truth
    total = masked_mean(moments[2][:, None] ** 2, counted, 0)
    structure = FieldStructure(covariance, design, transform, ridge, True, *request.likelihood)
    return structure, Withheld(*moments, counted, total, jnp.sum(counted, axis=0))


def _stage(
    problem: _Problem,
    withheld: Bool[Array, " scored"],
    blocks: Callable[[Float[Array, "point axis"]], VecchiaLikelihood],
    state: tuple[_Outcome, AbstractLikelihood],
    index: Int[Array, ""],
) -> tuple[tuple[_Outcome, AbstractLikelihood], _Outcome]:
    """One stage of `learn_structure`. `blocks` builds Vecchia's likelihood for scaled positions."""
    (last, likelihood), (data, survey, candidates, prior) = state, problem
    variables = data.y.shape[1]
    of_variable = likelihood.real[:, None] & _of_variable(likelihood, variables)
    rows = likelihood.scored // variables
    best = candidates.best(data.y, rows, of_variable, last.errors, last.variance)
    kind = jnp.where(index == 1, best, last.kind)
    budget = jnp.asarray(_EVALUATIONS)[index] * (1 if data.layout.sites is None else 2)
    deep = isinstance(prior, Prior) and prior.shape.axes > prior.shape.flat
    if isinstance(likelihood, VecchiaLikelihood) and deep:
        # Which readings are near depends on the range in time or depth, learned in stage 0.
        scaled = prior.unpack(last.vector)[0]._geometry(survey.points)
        likelihood = jax.lax.cond(index == 1, lambda: blocks(scaled), lambda: state[1])
    else:  # under the same transform, stage 1 has nothing more to learn
        budget = jnp.where((index == 1) & (kind == last.kind), 1, budget)
    used = likelihood.real & ~(withheld & (index == 2))
    outcome = _descend(problem, likelihood, last.vector, kind, used, index >= 2, budget)
    return (outcome, likelihood), outcome


def _descend(
    problem: _Problem,
    likelihood: AbstractLikelihood,
    start: Float[Array, " parameter"],
    kind: Int[Array, ""],
    used: Bool[Array, " scored"],
    flexible: Bool[Array, ""],
    budget: Int[Array, ""],
) -> _Outcome:
    """Maximise the restricted likelihood of the `used` readings times the prior, by L-BFGS.

    With n degrees of freedom, residuals r from the trend F, and slopes of prior precision R, the
    loss is the deviance per value:

        log σ² + (r′K⁻¹r + β′Rβ) / nσ² + (log|K| + log|F′K⁻¹F + R| − log|R| + penalty) / n.

    σ² is profiled out, unless known measurement errors fix the scale.
    """
    data, survey, candidates, prior = problem
    (transform, unit, _), seen = candidates.pick(kind), survey.seen.reshape(data.y.shape)
    noise = (transform.noise(data.y, data.errors, seen) / unit**2).ravel()
    values, means = candidates.values.reshape(KINDS, -1).T, data.y.shape[1]
    freedom = jnp.maximum(jnp.sum(used) - means, 1).astype(start.dtype)
    least = float(np.finfo(start.dtype).eps) ** 2  # keeps log σ² finite if all values are equal

    def loss(vector: Float[Array, " parameter"]) -> tuple[Float[Array, ""], tuple[Array, ...]]:
        covariance, ridge, size = prior.unpack(vector, flexible)
        sums = likelihood.sums(covariance, survey._replace(noise=noise / size), values, used)
        trend = TrendEstimate.of(sums, ridge)
        squares = jnp.maximum(trend.squares[kind] / freedom, least)
        size = squares if data.errors is None else size
        log_terms = trend.logdet - jnp.sum(jnp.log(ridge[means:])) + prior.penalty(vector)
        return jnp.log(size) + squares / size + log_terms / freedom, (size, *trend.withheld(sums))

    vector, found = minimise(loss, [start], max_evaluations=budget, tolerance=_TOLERANCE)
    return _Outcome(vector, kind, *found)


def _of_variable(likelihood: AbstractLikelihood, variables: int) -> Bool[Array, "scored variable"]:
    return likelihood.scored[:, None] % variables == np.arange(variables)


def _is_better(new: _Outcome, old: _Outcome, test: Bool[Array, " scored"]) -> Bool[Array, ""]:
    """Whether `new` clearly gains in log score at the `test` readings, with no larger errors."""
    narrowing = jnp.log(divide(old.size * old.variance, new.size * new.variance))
    gain = narrowing + old.scores() - new.scores()
    mean = masked_mean(gain, test)
    error = root(masked_mean((gain - mean) ** 2, test) / jnp.sum(test))
    squares = [masked_mean(x.errors[:, x.kind] ** 2, test) for x in (new, old)]
    return (mean > _SUPPORT * error) & (squares[0] < _SLACK * squares[1])
