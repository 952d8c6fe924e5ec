"""The effects of covariates: how the trend's mean changes as some of them are set."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.geometry import spread
from ...core.linalg import masked_mean
from ...core.runtime import compiled
from ...observation import Estimates, student_estimates
from .._points import Layout
from .._structure import FieldPosterior, FieldStructure
from ..solve import ExactSystem

_POINTS = 1024  # of the data, over which the other covariates are averaged


@compiled(effort="least")
def partial_effects(
    structure: FieldStructure,
    posterior: FieldPosterior,
    layout: Layout,
    settings: Float[Array, "setting covariate"],
    level: Float[Array, ""],
) -> Estimates:
    """The change c′β in the mean of the trend, where each row of `settings` replaces covariates."""
    design, system = structure.design, posterior.system
    present = jnp.any(system.survey.seen.reshape(len(layout.times), -1), axis=1)
    rows = spread(jnp.arange(len(present)), present, min(_POINTS, len(present)))
    some = jax.tree.map(lambda x: x[rows], layout)

    def mean_terms(setting: Float[Array, " covariate"]) -> Float[Array, "variable term"]:
        covariates = jnp.where(jnp.isnan(setting), some.covariates, setting)
        terms = design.targets(some._replace(covariates=covariates))[1]
        return masked_mean(
            terms.reshape(len(rows), design.variables, -1), present[rows, None, None], 0
        )

    means = jax.lax.map(mean_terms, jnp.pad(settings, ((1, 0), (0, 0)), constant_values=jnp.nan))
    contrasts, errors = means[1:] - means[0], system.coefficient_covariance
    errors = system.kriging.trend_covariance if isinstance(system, ExactSystem) else errors
    variance = jnp.sum(contrasts @ errors * contrasts, axis=-1)
    return student_estimates(contrasts @ system.coefficients, variance, level)
