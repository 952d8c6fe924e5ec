"""The summary of a fitted panel: its coefficients, and its covariances in space."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...core import as_float, check_level
from ...core.linalg import divide, epsilon, masked_mean
from ...core.runtime import compiled, factorising
from ...field.covariance import TERMS, Nested
from ...field.inference import (
    Curvature,
    MixtureParameters,
    Sample,
    described,
    kept_covariates,
    survey_at,
)
from ...field.learn import PriorShape
from ...field.solve import TrendEstimate
from ...observation import Estimates, Scale, reported, student_estimates
from .._data import Panel, real_times
from .._structure import AbstractStructure, Posterior
from ..space import TRIAL_SITES, replicates
from ._slopes import Cosines, network_slopes, serial_correlation, site_slopes

_MOST_SITES = 1500  # whose levels are regressed, which is all those of a dense model
_MOST_MAPS = 64  # of the anomalies, which is twice as many as their field counts them for
_REPORTED = ("total sill", "nugget share", "effective range", "half range")


class PanelSummary(NamedTuple):
    """The parameters of a panel's model with their uncertainty, on the transformed scale.

    With several variables, each array has a last axis over them.

    Attributes:
        intercept: The network's mean level where the covariates are 0, about any cycles.
        slopes: The change for a unit of each covariate. For one that varies in time it is the mean
            of the sites' slopes. One that cannot be estimated is 0, with an infinite error.
        spread: The standard deviation of those slopes among the sites, less what is due to their
            errors. It is 0 for a covariate that varies by site alone.
        in_time: Whether each covariate varies in time.
        covariance: The "total sill", "nugget share", "effective range" and "half range" of the
            stationary field "of levels" and "of anomalies", as in "total sill of levels".
        determined: For each of those, whether the data determine it.
        autocorrelation: The anomalies' correlation from one time to the next.
    """

    intercept: Estimates
    slopes: Estimates
    spread: Estimates
    in_time: Bool[Array, "..."]
    covariance: dict[str, Estimates]
    determined: dict[str, Bool[Array, "..."]]
    autocorrelation: Float[Array, "..."]


def summarise_panel(
    structure: AbstractStructure,
    posterior: Posterior,
    scale: Scale,
    y: Panel,
    level: ArrayLike,
    references: Sequence[int],
) -> PanelSummary:
    """The summary of a structure with its trusted values `y`, with some `references` at zero."""
    level = as_float(check_level(level), "level", scale.unit)
    kept = kept_covariates(references, len(structure.design.centre))
    with factorising(min(len(posterior.anomalies), _MOST_SITES)):
        return reported(_summary(structure, posterior, scale, y, kept, level))


@compiled(effort="least")
def _summary(
    structure: AbstractStructure,
    posterior: Posterior,
    scale: Scale,
    y: Panel,
    kept: Bool[Array, " covariate"],
    level: Float[Array, ""],
) -> PanelSummary:
    design, x, length = structure.design, posterior.anomalies.T, posterior.length
    seen, real, first = (
        ~jnp.isnan(y) & structure.sites.active,
        real_times(x, length),
        2 * len(design.waves),
    )
    y, cosines = scale.inward(y, seen), Cosines.of(x[:, 0], length)
    errors = y - structure.mean(posterior.steps, posterior.covariates)
    correlation = serial_correlation(errors, seen, length)
    in_time = design.dynamic & kept
    network = network_slopes(
        site_slopes(design, posterior, y, seen, in_time, correlation, cosines), cosines, level
    )

    # A site's level is its mean, less the network's slopes times its covariates' means. Replicates
    # of its error hold those of the slopes, and that of the network's mean over time, which the
    # differences among the levels cannot show.
    means = masked_mean(
        design.regressors(posterior.steps, posterior.covariates), real[..., None], 0
    )
    means, own = means[:, first:], structure.coefficients[1 + first :].T
    levels = structure.coefficients[0] + masked_mean(x, real, 0)
    levels += jnp.sum(means * (own - network.mean), axis=1)
    shared = masked_mean(x, structure.sites.present[None], 1)
    shocks = (shared - correlation * jnp.append(shared[0], shared[:-1])) / (1 - correlation)
    errors = cosines.values @ shocks / length.astype(x.dtype) - means @ network.replicates.T
    maps = jnp.column_stack([levels, jnp.broadcast_to(errors, (len(levels), errors.shape[1]))])

    sites = _some_sites(len(levels))
    of_levels = _BandFit.of(structure, sites, kept, 0, maps[sites], 1)
    of_anomalies = _anomalies(structure, posterior, sites, kept, correlation)
    covariance, determined = collections.OrderedDict(), collections.OrderedDict()
    for band, fit in ("levels", of_levels), ("anomalies", of_anomalies):
        found, clear = described(fit.parameters, fit.curvature.covariance, level)
        for name in _REPORTED:
            factor = scale.unit**2 if name == "total sill" else 1
            covariance[f"{name} of {band}"] = Estimates(*(factor * part for part in found[name]))
            determined[f"{name} of {band}"] = clear[name]

    rates = divide(scale.unit, design.scale)
    contrasts = jnp.diag(jnp.append(scale.unit, rates)).at[0, 1:].set(-design.centre * rates)
    over_time = jnp.pad(jnp.vstack([network.mean, network.replicates]), ((0, 0), (1, 0)))
    estimates = (of_levels.trend.coefficients.T + over_time) @ contrasts.T
    estimate, live = estimates[0].at[0].add(scale.centre), of_levels.sample.live
    variance = jnp.sum(contrasts @ of_levels.curvature.trend_covariance * contrasts, axis=1)
    variance += cosines.variance(estimates[1:])
    known = (live & of_levels.enough) | jnp.append(False, network.estimable | ~kept)
    variance = jnp.where(known, variance, jnp.inf)
    found = jax.tree.map(
        lambda a, b: jnp.where(live, a, b),
        of_levels.curvature.estimates(contrasts, estimate, variance, level),
        student_estimates(estimate, variance, level, cosines.count),
    )
    intercept, slopes = (Estimates(*(part[rows] for part in found)) for rows in (0, slice(1, None)))
    spread = Estimates(*(jnp.where(in_time, rates * part, 0) for part in network.spread))
    return PanelSummary(
        intercept, slopes, spread, design.dynamic, covariance, determined, correlation
    )


class _BandFit(NamedTuple):
    """Some maps under a band's stationary field, whose sill is scaled to them."""

    parameters: MixtureParameters
    sample: Sample
    trend: TrendEstimate
    curvature: Curvature
    enough: Bool[Array, ""]  # whether there are more sites than coefficients

    @staticmethod
    def of(
        structure: AbstractStructure,
        sites: Int[Array, " some"],
        kept: Bool[Array, " covariate"],
        band: int,
        maps: Float[Array, "some map"],
        scored: int,
        weight: Float[Array, ""] | float = 1.0,
        unseen: Float[Array, " some"] | float = 0.0,
    ) -> "_BandFit":
        """Regress all the `maps` on the covariates that vary by site alone.

        The first `scored` of them give the sill and the curvature, and count for `weight`
        independent ones. `unseen` is the mean variance that imputation took from each site.
        """
        network, places = structure.ensemble.network, structure.locations.subset(sites)
        field = jax.tree.map(lambda x: x[0], structure.ensemble.fields)
        sills = jnp.exp(field.mixture + field.band_mixture[band])
        sills = jnp.append(sills[:TERMS], sills[-1])[:, None, None]
        axes, present = places.position.shape[1], structure.sites.present[sites]
        rates = jnp.exp(-field.ranges)[:, None, None] / network.radius
        mixture = Nested(sills, rates * jnp.eye(axes, dtype=sills.dtype), None)
        terms = jnp.column_stack([jnp.ones_like(maps[:, 0]), places.drift])
        survey = survey_at(network.radius * places.position, present, terms)
        sample = Sample.of(survey, maps, jnp.append(True, kept))
        trend, sums = sample.regression(mixture, True)
        count = jnp.sum(present, dtype=maps.dtype)
        freedom = count - jnp.sum(sample.live, dtype=maps.dtype)
        squares = jnp.mean(trend.squares[:scored]) + jnp.sum(sums.precision * unseen)
        size = jnp.maximum(divide(squares, freedom), epsilon(maps) ** 2)
        shape, scaled = PriorShape(axes, axes, axes, 1, 0, False, 0), size * sills
        parameters = MixtureParameters(
            Nested(scaled, mixture.stretches, None), 0 * places.position[0], shape, isotropic=True
        )
        weight *= jnp.minimum(TRIAL_SITES / count, 1)  # the field was fitted to no more sites
        curvature = Curvature.of(parameters, sample._replace(values=maps[:, :scored]), True, weight)
        return _BandFit(parameters, sample, trend, curvature, freedom > 0)


def _anomalies(
    structure: AbstractStructure,
    posterior: Posterior,
    sites: Int[Array, " some"],
    kept: Bool[Array, " covariate"],
    correlation: Float[Array, ""],
) -> _BandFit:
    """The fit to evenly spaced maps of the anomalies, which count for no more than in the fit."""
    length = posterior.length
    rows = (2 * jnp.arange(_MOST_MAPS) + 1) * length // (2 * _MOST_MAPS)
    maps, unseen = (x[sites[:, None], rows] for x in (posterior.anomalies, posterior.gap_variance))
    independent = length.astype(maps.dtype) * (1 - correlation**2) / (1 + correlation**2)
    weight = jnp.clip(independent, 1, replicates(length, 0, 0)[-1].astype(maps.dtype))
    given = maps, _MOST_MAPS, weight, jnp.mean(unseen, axis=1)
    return _BandFit.of(structure, sites, kept, -1, *given)


def _some_sites(count: int) -> Int[Array, " some"]:
    """All the sites, or a fixed scatter of them. Every nth cell of a grid might be one column."""
    return jnp.asarray(np.sort(np.random.default_rng(0).permutation(count)[:_MOST_SITES]))
