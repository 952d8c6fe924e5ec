"""The summary of a fitted field: its coefficients, its covariance and its likelihood."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...core import as_float, check_count, check_level
from ...core.linalg import divide, masked_mean
from ...core.runtime import compiled, factorising, known
from ...observation import Estimates, reported, student_estimates
from .._design import TrendDesign
from .._indirect import Indirect
from .._inputs import FieldData
from .._points import FieldSurvey
from .._structure import FieldPosterior, FieldStructure
from ..covariance import KNOTS, Nested, Revisited
from ..learn import MOST_WHOLE, PriorShape
from ..solve import MOST_EXACT
from ._curvature import Curvature, Sample
from ._parameters import (
    AbstractParameters,
    GivenParameters,
    MixtureParameters,
    RevisitedParameters,
    described,
)


class FieldSummary(NamedTuple):
    """The parameters of a field with their uncertainty, on the transformed scale.

    Coefficients have a last axis for the variable if the values had one.

    Attributes:
        intercept: The mean where the covariates are 0, at the centre of any polynomial.
        slopes: The change for a unit of each covariate. One that the others determine, or that
            never varies, is 0 with an infinite standard error.
        polynomial: The coefficients of the coordinates, counted from their mean, and then of their
            products x₁², x₁x₂, ..., x₂², and so on.
        covariance: The covariance's parameters by name. Those that several variables each have
            are arrays over them, and "correlation" is one over their pairs.
        determined: For each of those, whether the data determine it.
        log_likelihood: The unrestricted log likelihood of the values on their own scale, at the
            fitted covariance.
        aic: Akaike's criterion: 2 × `parameters` − 2 × `log_likelihood`.
        parameters: The count of coefficients and of covariance parameters that were estimated.
            Those of a learned mixture count for as much as the data outweigh their priors.
        count: The number of values that were used.
        estimated: Whether the covariance was estimated from those values. If not it counts as
            known, and its standard errors are 0.
        shift: What is added to each variable before its transform.
    """

    intercept: Estimates
    slopes: Estimates
    polynomial: Estimates
    covariance: dict[str, Estimates]
    determined: dict[str, Bool[Array, "..."]]
    log_likelihood: Float[Array, "*batch"]
    aic: Float[Array, "*batch"]
    parameters: Float[Array, "*batch"]
    count: Int[Array, "*batch"]  # pyright: ignore[reportIncompatibleMethodOverride]
    estimated: Bool[Array, "*batch"]
    shift: Float[Array, "..."]


class _Options(NamedTuple):
    """What a summary's program is compiled for."""

    single: bool  # whether the values have no axis for the variable
    timed: int
    exact: bool  # the regression and the likelihood
    exact_curvature: bool
    fixed: bool  # whether the covariance is known not to have been estimated
    stationary: bool  # whether it is known to have no warp


def summarise_field(
    structure: FieldStructure,
    posterior: FieldPosterior,
    data: FieldData,
    estimated: Bool[Array, ""] | None,
    single: bool,
    level: ArrayLike,
    references: Sequence[int],
) -> FieldSummary:
    """The summary of a structure with its data. `references` are covariates to hold at zero."""
    level, size = as_float(check_level(level), "level", data.y), data.y.size
    # A file of an earlier release does not say whether a given covariance was learned.
    estimated = jax.device_put(np.array(structure.learned)) if estimated is None else estimated
    warp = getattr(structure.covariance, "warp", None)
    stationary = warp is None or known(lambda x: not x.any(), warp.amplitudes)
    exact = size <= MOST_EXACT, size <= MOST_WHOLE
    options = _Options(
        single, data.layout.times.shape[1], *exact, known(np.logical_not, estimated), stationary
    )
    survey = posterior.system.survey
    if posterior.extremes is not None:  # a lone one says nothing of the field elsewhere
        survey = survey._replace(seen=survey.seen & ~posterior.extremes.lone_among(survey.seen))
    y = data.padded(len(survey.seen) // data.y.shape[1]).y
    given = structure, survey, posterior.z, posterior.indirect, y, estimated
    kept = kept_covariates(references, data.layout.covariates.shape[1])
    with factorising(size * exact[0]):
        return reported(_summary(*given, kept, level, options))  # pyright: ignore[reportArgumentType]


def kept_covariates(references: Sequence[int], count: int) -> Bool[Array, " covariate"]:
    """Which of `count` covariates are not among the `references`."""
    if len(references) and not count:
        raise ValueError("The model has no covariates. Leave `references` out.")
    held = [check_count(column, "references", 0, count - 1) for column in references]
    return jax.device_put(~np.isin(np.arange(count), held))


@compiled(effort="least")
def _summary(
    structure: FieldStructure,
    survey: FieldSurvey,
    z: Float[Array, " reading"],
    indirect: Indirect | None,
    y: Float[Array, "point variable"],
    estimated: Bool[Array, ""],
    kept: Bool[Array, " covariate"],
    level: Float[Array, ""],
    options: _Options,
) -> FieldSummary:
    design, transform, variables = structure.design, structure.transform, y.shape[1]
    first, terms = int(design.constant), survey.trend.shape[1] // variables
    wanted = jnp.ones(terms, bool).at[first : first + len(kept)].set(kept)
    sample = Sample.of(survey, z[:, None], jnp.repeat(wanted, variables))
    trend, sums = sample.regression(structure.covariance, options.exact)
    terms -= design.bent  # which are fitted, but have no meaning one by one
    contrasts = jnp.pad(_in_own_units(design, len(kept), terms), ((0, 0), (0, design.bent)))
    contrasts = jnp.kron(contrasts, jnp.eye(variables, dtype=z.dtype))

    parameters = _parameters(structure, survey, options)
    size = len(parameters.zeros())
    errors, intervals = jnp.zeros((size, size), z.dtype), student_estimates
    if size and not options.fixed:
        curvature = Curvature.of(parameters, sample, options.exact_curvature)
        errors = estimated * curvature.covariance
        intervals = functools.partial(curvature._replace(covariance=errors).estimates, contrasts)
    covariance, determined = described(parameters, errors, level)
    free = sum(x.estimate.size for x in covariance.values())
    if not isinstance(parameters, GivenParameters):
        free = size - jnp.trace(errors)

    # The first row is the intercept, whether or not the trend has a constant.
    live = jnp.append(jnp.ones((1 - first) * variables, bool), sample.live[: terms * variables])
    wanted = wanted[first:terms]
    variance = jnp.sum(contrasts @ (trend.covariance * sample.live) * contrasts, axis=1)
    variance = jnp.where(live | ~jnp.repeat(jnp.append(True, wanted), variables), variance, jnp.inf)
    estimate = (contrasts @ trend.coefficients[:, 0]).at[:variables].add(transform.centre)
    found = intervals(estimate, variance, level)
    shape = (-1,) if options.single else (-1, variables)
    rows = 0, slice(1, 1 + len(kept)), slice(1 + len(kept), None)
    coefficients = (Estimates(*(x.reshape(shape)[some] for x in found)) for some in rows)

    # A value at which the transform has no finite slope, as a zero under a root, adds no term.
    seen = survey.seen.reshape(y.shape)
    slope, count = transform.slope(jnp.where(seen, y, 1)), jnp.sum(seen)
    direct = seen if indirect is None else seen & ~indirect.readings.reshape(y.shape)
    jacobian = jnp.sum(jnp.log(jnp.where(direct & (slope > 0), slope, 1)))
    deviance = count.astype(z.dtype) * math.log(2 * math.pi) + sums.logdet + trend.squares[0]
    log_likelihood = jacobian - deviance / 2 + (0 if indirect is None else indirect.correction)
    used = jnp.sum(sample.live, dtype=z.dtype) + jnp.where(estimated, free, 0).astype(z.dtype)
    shift = jnp.broadcast_to(transform.shift, variables).reshape(shape[1:])
    fit = log_likelihood, 2 * (used - log_likelihood), used, count, estimated, shift
    return FieldSummary(*coefficients, covariance, determined, *fit)  # pyright: ignore[reportCallIssue]


def _parameters(
    structure: FieldStructure, survey: FieldSurvey, options: _Options
) -> AbstractParameters:
    covariance, position = structure.covariance, survey.points.position
    if not isinstance(covariance, Nested | Revisited):
        return GivenParameters(covariance)
    axes = position.shape[1]
    space = axes - options.timed
    flat = space if structure.design.metric == "great_circle" else min(space, 2)
    knots = KNOTS * (not options.stationary)
    shape = PriorShape(axes, space, flat, structure.design.variables, 0, False, knots)
    centre = masked_mean(position, survey.seen[:, None], 0)
    if isinstance(covariance, Nested):
        return MixtureParameters(covariance, centre, shape)
    lasting = MixtureParameters(covariance.lasting, centre[:-1], shape._replace(axes=space))
    return RevisitedParameters(
        covariance, lasting, MixtureParameters(covariance.changing, centre, shape)
    )


def _in_own_units(design: TrendDesign, covariates: int, terms: int) -> Float[Array, "_ term"]:
    """The matrix from the standardised terms' coefficients to the intercept and the slopes."""
    rates = divide(1, design.unit)
    axes = list(rates[covariates:])
    squares = [x * z for n, x in enumerate(axes) for z in axes[n:] if design.degree == 2]
    matrix = jnp.diag(jnp.hstack([jnp.ones(1, rates.dtype), rates, *squares]))
    matrix = matrix.at[0, 1 : 1 + covariates].set(-(design.centre * rates)[:covariates])
    return matrix[:, len(matrix) - terms :]
