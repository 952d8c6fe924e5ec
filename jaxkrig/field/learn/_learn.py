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
from .._candidates import KINDS, Candidates
from .._design import TrendDesign
from .._distribution import Withheld
from .._inputs import FieldData
from .._points import FieldSurvey
from .._structure import FieldStructure
from ..covariance import Nested
from ..solve import (
    BLOCKS,
    AbstractLikelihood,
    ExactLikelihood,
    TrendEstimate,
    VecchiaLikelihood,
    forest,
)
from ._given import FieldRequest
from ._prior import Prior

MOST_WHOLE = 600  # values, past which Vecchia's likelihood is the quicker to learn from
LEAST_FLEXIBLE = 200  # a third of fewer values cannot show that nonstationarity helps
_EVALUATIONS = (50, 25, 25, 1)  # in each stage
_TOLERANCE = 3e-5  # in the deviance for each value
_NEIGHBOURS = 20  # each block's likelihood is a true one, so more only add a little precision
_HANDS = 3  # one in so many values is withheld from the nonstationary fit
_SUPPORT = 1.5  # standard errors by which it must then beat the stationary one
_SLACK = 1.02  # its squared errors may be so many times as large, which is mere noise
_KNOT_POINTS = 256


class _Outcome(NamedTuple):
    """Where a stage ends, with each scored reading's error under every transform."""

    vector: Float[Array, " parameter"]
    kind: Int[Array, ""]
    size: Float[Array, ""]
    errors: Float[Array, "scored kind"]
    variance: Float[Array, " scored"]

    def scores(self) -> Float[Array, " scored"]:
        """The squared standardised errors."""
        return divide(self.errors[:, self.kind] ** 2, self.size * self.variance)


class _Problem(NamedTuple):
    """What all stages share."""

    data: FieldData
    survey: FieldSurvey
    candidates: Candidates
    prior: Prior


def learn_structure(
    data: FieldData,
    left_out: Bool[Array, "point variable"],
    request: FieldRequest,
    key: PRNGKeyArray | None,
    flexible: bool,
    exact: bool,
) -> tuple[FieldStructure, Withheld]:
    """Run the stages, which share one loop so that the likelihood is compiled once.

    0. A stationary field, under the transform that looks best.
    1. The same under the transform that withheld values choose.
    2. If `flexible`, a nonstationary field, without some of the values.
    3. That field's errors at those.
    """
    assert request.kinds is not None
    (y, _, layout), seen = data, ~jnp.isnan(data.y) & ~left_out
    design = TrendDesign(layout, seen, request.metric, True, request.degree)
    survey, candidates = design.survey(layout, seen, 0 * y), Candidates.of(y, seen, request.kinds)
    position, present = layout.positions(request.metric), jnp.any(seen, axis=1)
    prior = Prior.of(data, design, survey, flexible)

    def blocks(scaled: Float[Array, "point axis"]) -> VecchiaLikelihood:
        return VecchiaLikelihood.of(forest(scaled, survey.seen), scaled, _NEIGHBOURS, BLOCKS, key)

    likelihood = (
        ExactLikelihood(jnp.arange(y.size), survey.seen)
        if exact
        else blocks(position / prior.units)
    )
    withheld = jnp.zeros_like(likelihood.real)
    if flexible and exact:
        assert key is not None
        order = jnp.lexsort([*y.T, *position.T])
        withheld = jnp.repeat(deal(key, order, present, _HANDS) == 0, y.shape[1])
        sample = spread(order, present, _KNOT_POINTS)
        prior = prior.with_knots(position[sample], present[sample])
    elif flexible:
        withheld = jnp.arange(len(withheld)) % _HANDS == 1
        sample = survey.points.position[likelihood.scored[:_KNOT_POINTS]]
        prior = prior.with_knots(sample, likelihood.real[:_KNOT_POINTS])

    stage = functools.partial(_stage, _Problem(data, survey, candidates, prior), withheld, blocks)
    zeros = jnp.zeros((len(withheld), KINDS), y.dtype)
    start = _Outcome(prior.centre(), candidates.least_skewed(), zeros[0, 0], zeros, zeros[:, 0])
    stages = jnp.arange(len(_EVALUATIONS) if flexible else 2)
    (_, likelihood), outcomes = jax.lax.scan(stage, (start, likelihood), stages)
    best, tested = jax.tree.map(lambda x: x[1], outcomes), likelihood.real
    if flexible:
        other = jax.tree.map(lambda x: x[-1], outcomes)
        supported = _is_better(other, best, withheld & tested)
        best = jax.tree.map(lambda a, b: jnp.where(supported, a, b), other, best)
        tested &= withheld | ~supported

    transform, unit, z = candidates.pick(best.kind)
    covariance, ridge = prior.unpack(best.vector)[:2]
    size = best.size * jnp.outer(unit, unit)
    covariance = Nested(covariance.sills * size, covariance.stretches, covariance.warp)
    ridge = (ridge.reshape(-1, len(unit)) / (best.size * unit**2)).ravel()
    errors, truth = best.errors[:, best.kind], z.ravel()[likelihood.scored]
    own, unit = tested[:, None] & _own(likelihood, len(unit)), unit[likelihood.scored % len(unit)]
    triples = unit * (truth - errors), unit**2 * best.size * best.variance, unit * truth
    return FieldStructure(covariance, design, transform, ridge, True), Withheld(*triples, own)


def _stage(
    problem: _Problem,
    withheld: Bool[Array, " scored"],
    blocks: Callable[[Float[Array, "point axis"]], VecchiaLikelihood],
    state: tuple[_Outcome, AbstractLikelihood],
    index: Int[Array, ""],
) -> tuple[tuple[_Outcome, AbstractLikelihood], _Outcome]:
    (last, likelihood), (data, survey, candidates, prior) = state, problem
    variables = data.y.shape[1]
    own = likelihood.real[:, None] & _own(likelihood, variables)
    best = candidates.best(data.y, likelihood.scored // variables, own, last.errors, last.variance)
    kind = jnp.where(index == 1, best, last.kind)
    budget = jnp.asarray(_EVALUATIONS)[index]
    if isinstance(likelihood, VecchiaLikelihood) and prior.shape.axes > prior.shape.flat:
        # Which readings are near depends on the range in time or depth, now first known.
        scaled = prior.unpack(last.vector)[0]._geometry(survey.points)
        likelihood = jax.lax.cond(index == 1, lambda: blocks(scaled), lambda: state[1])
    else:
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
    """Maximise the restricted likelihood of the `used` readings, times the prior."""
    data, survey, candidates, prior = problem
    (transform, unit, _), seen = candidates.pick(kind), survey.seen.reshape(data.y.shape)
    noise = (transform.noise(data.y, data.errors, seen) / unit**2).ravel()
    values, means = candidates.values.reshape(KINDS, -1).T, data.y.shape[1]
    freedom = jnp.maximum(jnp.sum(used) - means, 1).astype(start.dtype)
    least = float(np.finfo(start.dtype).eps) ** 2  # for values that are all alike

    def loss(vector: Float[Array, " parameter"]) -> tuple[Float[Array, ""], tuple[Array, ...]]:
        covariance, ridge, size = prior.unpack(vector, flexible)
        sums = likelihood.sums(covariance, survey._replace(noise=noise / size), values, used)
        trend = TrendEstimate.of(sums, ridge)
        squares = jnp.maximum(trend.squares[kind] / freedom, least)
        size = squares if data.errors is None else size  # its best value, unless errors are known
        rest = trend.logdet - jnp.sum(jnp.log(ridge[means:])) + prior.penalty(vector)
        return jnp.log(size) + squares / size + rest / freedom, (size, *trend.withheld(sums))

    vector, found = minimise(loss, [start], max_evaluations=budget, tolerance=_TOLERANCE)
    return _Outcome(vector, kind, *found)


def _own(likelihood: AbstractLikelihood, variables: int) -> Bool[Array, "scored variable"]:
    return likelihood.scored[:, None] % variables == np.arange(variables)


def _is_better(new: _Outcome, old: _Outcome, test: Bool[Array, " scored"]) -> Bool[Array, ""]:
    """Whether the log score at the `test` readings has clearly gained, at no cost in error."""
    gain = (
        jnp.log(divide(old.size * old.variance, new.size * new.variance))
        + old.scores()
        - new.scores()
    )
    mean = masked_mean(gain, test)
    error = root(masked_mean((gain - mean) ** 2, test) / jnp.sum(test))
    squares = [masked_mean(x.errors[:, x.kind] ** 2, test) for x in (new, old)]
    return (mean > _SUPPORT * error) & (squares[0] < _SLACK * squares[1])
