"""Fitting a field to some of the sites, first as a stationary one and then as a flexible one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.linalg import divide
from ...core.stats import minimise
from ...field.covariance import TERMS, Locations
from ...field.solve import Kriging
from ._criterion import misfit
from ._field import BandField

# For each attribute of `BandField`: its prior standard deviation, and the change that one unit of
# the optimiser's parameter makes.
_PRIOR = (1.5, 3.0, 0.5, 0.3, 0.1, 0.3, 0.5)
_STEP = (0.6, 0.6, 0.6, 0.2, 0.1, 0.24, 1.0)
_EVALUATIONS = (18, 30)  # for the stationary and the flexible field; they take most of a fit's time
_LEVEL_SPREAD = 2.8  # widens the prior of the levels' mixture while the other bands share one
_DRIFT_SPREAD = 4  # widens the prior of a drift's sill by band: height may affect the levels alone


def _prior_mean(sites: Locations, bands: int, spacing: Float[Array, ""]) -> BandField:
    """A stationary field whose three ranges run from the sites' spacing to the network's size."""
    (count, axes), knots, drifts = sites.position.shape, sites.radial.shape[1], sites.drift.shape[1]
    dtype = spacing.dtype
    shapes = (bands, TERMS + drifts + 1), (axes, axes), (knots, axes), (knots, TERMS + 1), (count,)
    return BandField(
        jnp.log(jnp.array([(2 * spacing) ** 0.7, 0.7 * spacing**0.5, 1], dtype)),
        jnp.array([-1, 0, 0, *[-2] * drifts, -2], dtype),
        *(jnp.zeros(shape, dtype) for shape in shapes),
    )


def fit_fields(
    sites: Locations,
    kept: Bool[Array, " site"],
    scatters: Float[Array, "band site site"],
    replicates: Float[Array, " band"],
    spacing: Float[Array, ""],
) -> BandField:
    """Fit a stationary and then a flexible field to the `kept` sites, and stack the two.

    Each band has a `scatters` matrix, the mean over time of x x′, and counts for some `replicates`
    independent maps. A field minimises the bands' `misfit`, weighted by those counts, plus a
    Gaussian penalty on its departure from the prior's mean.

    The stationary field is isotropic, has one set of sills for the levels and one for the sum of
    the other bands, and maximises the restricted likelihood. The flexible one starts from it, frees
    all parameters, and gives half of its weight to leave-one-out errors.
    """
    dtype, bands = scatters.dtype, len(scatters)
    centre, contrasts = _prior_mean(sites, bands, spacing), jnp.sum(kept, dtype=dtype) - 1
    is_level = (jnp.arange(bands) == 0)[:, None]
    others = jnp.sum(scatters[1:], axis=0)
    pooled = jnp.zeros_like(scatters).at[0].set(scatters[0]).at[-1].set(others)
    widening = jnp.array([*[1] * TERMS, *[_DRIFT_SPREAD] * sites.drift.shape[1], 1], dtype)

    def invert(covariance: Float[Array, "site site"]) -> tuple[Array, Array]:
        kriging = Kriging.ordinary(covariance, kept)
        return kriging.contrast, kriging.logdet

    def descend(start: BandField, flexible: Bool[Array, ""]) -> tuple[BandField, BandField]:
        products = jnp.where(flexible, scatters, pooled)
        counts = replicates * (jnp.trace(products, axis1=1, axis2=2) > 0)
        free = (1, 1, (flexible | is_level) * widening, *[flexible.astype(dtype)] * 4)
        by_band = jnp.where(flexible, 1, _LEVEL_SPREAD).astype(dtype) * _PRIOR[2]
        prior = (*_PRIOR[:2], by_band, *_PRIOR[3:])

        def field(theta: BandField) -> BandField:
            parts = zip(centre, _STEP, free, theta, strict=True)
            return BandField(*(mean + step * is_free * x for mean, step, is_free, x in parts))

        def loss(theta: BandField) -> tuple[Float[Array, ""], None]:
            blend = 0.5 * flexible.astype(dtype)
            covariances = field(theta).among(sites)
            losses, _ = misfit(covariances, invert, products, contrasts, blend, one_size=False)
            parts = zip(theta, _STEP, prior, strict=True)
            penalty = sum(jnp.sum((x * step / prior_sd) ** 2) for x, step, prior_sd in parts)
            return divide(counts @ losses + penalty / contrasts, 2 * jnp.sum(counts)), None

        budget = jnp.where(flexible, *_EVALUATIONS[::-1])
        theta, _ = minimise(loss, [start], max_evaluations=budget, tolerance=1e-5)
        return theta, field(theta)

    return jax.lax.scan(descend, jax.tree.map(jnp.zeros_like, centre), jnp.array([False, True]))[1]
