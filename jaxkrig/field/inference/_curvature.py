"""The curvature of the restricted likelihood, and the intervals of coefficients that follow."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.linalg import diagonal, divide, epsilon, inverse_and_logdet, root
from ...core.runtime import map_blocks
from ...observation import Estimates, student_estimates
from .._points import FieldSurvey, Points
from ..covariance import AbstractCovariance
from ..learn import likelihood_of, redundant
from ..solve import (
    BLOCKS,
    NEIGHBOURS,
    AbstractLikelihood,
    LikelihoodSums,
    TrendEstimate,
    among,
    with_diagonal,
)
from ._parameters import AbstractParameters, Vector

_ROUNDINGS = 64


class Sample(NamedTuple):
    """Maps over a survey's readings, to be regressed on the `live` terms of its trend."""

    survey: FieldSurvey
    values: Float[Array, "reading map"]
    live: Bool[Array, " term"]

    @staticmethod
    def of(
        survey: FieldSurvey, values: Float[Array, "reading map"], kept: Bool[Array, " term"]
    ) -> "Sample":
        """The sample with the terms that are `kept`, less any that earlier ones determine."""
        survey = survey._replace(trend=survey.trend * kept)
        live = kept & ~redundant(survey)
        return Sample(survey._replace(trend=survey.trend * live), values, live)

    def trend(self, sums: LikelihoodSums) -> TrendEstimate:
        """The regression with no prior on the live terms, and one that holds the others at zero.

        A spline's terms can be collinear to within rounding, so a ridge of that size is added.
        """
        sizes = jax.lax.stop_gradient(diagonal(sums.gram))[len(sums.gram) - len(self.live) :]
        return TrendEstimate.of(sums, jnp.where(self.live, _ROUNDINGS * epsilon(sizes) * sizes, 1))

    def regression(
        self, covariance: AbstractCovariance, exact: bool
    ) -> tuple[TrendEstimate, LikelihoodSums]:
        """Generalised least squares and its sums, `exact` or by Vecchia's approximation."""
        likelihood = likelihood_of(covariance, self.survey, None if exact else NEIGHBOURS, None)
        sums = likelihood.sums(covariance, self.survey, self.values, likelihood.real)
        return self.trend(sums), sums


def survey_at(
    position: Float[Array, "point axis"],
    seen: Bool[Array, " point"],
    trend: Float[Array, "point term"],
) -> FieldSurvey:
    """A survey of one variable at some Cartesian positions, without errors of measurement."""
    row = jnp.arange(len(seen))
    return FieldSurvey(Points(position, 0 * row, row), seen, trend, 0 * position[:, 0])


class Curvature(NamedTuple):
    """The uncertainty of a covariance's parameters θ, and its effect on the trend's coefficients.

    Attributes:
        covariance: The error covariance of θ: the inverse of the information plus the prior's.
        trend_covariance: The error covariance V of the coefficients.
        trend_slopes: The derivatives of V in θ.
        coefficient_slopes: Those of the first map's coefficients β.
    """

    covariance: Float[Array, "parameter parameter"]
    trend_covariance: Float[Array, "term term"]
    trend_slopes: Float[Array, "parameter term term"]
    coefficient_slopes: Float[Array, "parameter term"]

    @staticmethod
    def of(
        parameters: AbstractParameters,
        sample: Sample,
        exact: bool,
        replicates: Float[Array, ""] | float = 1.0,
    ) -> "Curvature":
        """The curvature at the fitted covariance K, if the maps count for so many `replicates`.

        It needs first derivatives only, and is never negative, as a Hessian can be where a search
        stopped early. The `exact` one is the average of the observed and the expected information,
        ½ (∂ᵢPz)′ K (∂ⱼPz), for the contrast P. Vecchia's is Σ ∂ᵢe ∂ⱼe / v + ½ ∂ᵢlog v ∂ⱼlog v,
        over as many of his errors e and variances v as a fit uses.
        """
        (survey, values, _), fitted = sample, parameters.covariance
        likelihood = likelihood_of(fitted, survey, None if exact else NEIGHBOURS, BLOCKS)
        maps, real = values.shape[1], likelihood.real
        near_fit = None if exact else _linearised(parameters, sample, likelihood)

        def parts(vector: Vector) -> tuple:
            if near_fit is None:
                sums = likelihood.sums(parameters.moved(vector), survey, values, real)
            else:
                sums = near_fit(vector)
            trend = sample.trend(sums)
            scaled = sums.scaled[:, :maps] - sums.scaled[:, maps:] @ trend.coefficients
            fit = trend.covariance * sample.live, trend.coefficients[:, 0]
            if exact:
                return fit, scaled
            return fit, scaled / sums.precision[:, None], jnp.log(sums.precision)

        zeros = parameters.zeros()
        at_fit, derivative = jax.linearize(parts, zeros)
        slopes = jax.lax.map(derivative, jnp.eye(len(zeros), dtype=zeros.dtype))
        if exact:
            whitened = among(fitted, survey.points, survey.noise) @ slopes[1]
            information = jnp.einsum("irm,jrm->ij", whitened, slopes[1]) / (2 * maps)
        else:
            weighted = (real * jnp.exp(at_fit[2]) / maps)[:, None] * slopes[1]
            information = jnp.einsum("irm,jrm->ij", weighted, slopes[1])
            information += (real * slopes[2]) @ slopes[2].T / 2
        # Rounding must not outweigh the prior in a direction that the data leave free.
        information *= replicates
        floor = 1 + len(zeros) * jnp.finfo(zeros.dtype).eps * jnp.diag(information)
        precision = with_diagonal((information + information.T) / 2, floor)
        return Curvature(inverse_and_logdet(precision)[0], at_fit[0][0], *slopes[0])

    def estimates(
        self,
        contrasts: Float[Array, "contrast term"],
        estimate: Float[Array, " contrast"],
        variance: Float[Array, " contrast"],
        level: Float[Array, ""],
    ) -> Estimates:
        """Some `contrasts` of the coefficients, with intervals that allow for the error of θ.

        The standard errors are the usual ones, which take θ as known. In the intervals a variance v
        gains 2 ∂β′ cov(θ) ∂β: once for the error that θ passes to β, and once since v is too small
        by as much. They are Student's, with Satterthwaite's 2v² / var(v) degrees of freedom.
        """
        plain = jnp.sum(contrasts @ self.trend_covariance * contrasts, axis=1)
        slopes = jnp.sum(contrasts @ self.trend_slopes * contrasts, axis=2)
        relative, passed = (
            jnp.maximum(jnp.sum(x * (self.covariance @ x), axis=0), 0)
            for x in (divide(slopes, plain), self.coefficient_slopes @ contrasts.T)
        )
        wider = variance * (1 + 2 * divide(passed, plain))
        found = student_estimates(estimate, wider, level, 2 / relative)
        return found._replace(std_error=root(variance))


def _linearised(
    parameters: AbstractParameters, sample: Sample, likelihood: AbstractLikelihood
) -> Callable[[Vector], LikelihoodSums]:
    """Vecchia's sums to the first order in the parameters, without their log determinant.

    A block gives a few numbers from up to a hundred parameters, so reverse mode is far quicker.
    """
    zeros = parameters.zeros()

    def block(vector: Vector, index: Array) -> tuple[Array, Array]:
        one = jax.tree.map(lambda x: x[index], likelihood)
        sums = one.sums(parameters.moved(vector), sample.survey, sample.values, one.real)
        return (jnp.append(sums.scaled / sums.precision, jnp.log(sums.precision)),) * 2  # pyright: ignore[reportReturnType]

    each = jax.vmap(lambda index: jax.jacrev(block, has_aux=True)(zeros, index))
    entries = 32 * NEIGHBOURS**2 * (2 + len(sample.live))
    slopes, at_fit = map_blocks(
        each, jnp.arange(len(likelihood.real))[:, None], entries_per_row=entries
    )

    def sums(vector: Vector) -> LikelihoodSums:
        moved = at_fit + slopes @ vector
        errors, precision = moved[:, :-1], jnp.exp(moved[:, -1])
        scaled = errors * precision[:, None]
        gram = (likelihood.real[:, None] * errors).T @ scaled
        return LikelihoodSums(gram, jnp.zeros((), vector.dtype), scaled, precision)

    return sums
