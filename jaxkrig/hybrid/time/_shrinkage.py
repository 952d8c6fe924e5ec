"""A shrinkage estimate of the covariance among the sites: a weighted sum of ten candidates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.geometry import spread
from ...core.linalg import diagonal, epsilon, masked_mean, ridge_solve, root
from ...core.stats import matern, minimise
from ...field.solve import precision_on
from .._data import Count
from ..space import misfit
from ._fit_dynamics import BROAD_RANGE, Pair
from ._ridge import time_folds

Matrix = Float[Array, "site site"]
Blend = Float[Array, " candidate"]  # the candidates' positive weights

CANDIDATES = 10
# The weights are learned among at most this many sites, since each evaluation costs their cube.
_TRIAL_SITES = 200
_MIDDLE_RANGE = 0.6  # in network radii, between the near and the far taper
_POOLED = 0.1  # each site's variance is shrunk this far to their mean, so that none is near 0


class ShrinkageInputs(NamedTuple):
    """What the candidates need beside the sample covariance. Distances are in network radii."""

    basis: Float[Array, "site factor"]  # of the latent factors
    distances: Matrix
    spacing: Float[Array, ""]  # the typical distance to the nearest site
    active: Bool[Array, " site"]


def _candidates(sample: Matrix, geometry: ShrinkageInputs) -> Float[Array, "candidate site site"]:
    """Ten positive semi-definite estimates of the covariance, from the least to the most rigid.

    Three are the sample covariance: plain, and tapered at two ranges. Three are the factors' part
    of it, and the remainder tapered or diagonal. Four are the sites' variances under a Matérn
    correlation of three ranges, or under none.
    """
    basis, distance, spacing, active = geometry
    loaded, identity = sample @ basis, jnp.eye(len(active), dtype=sample.dtype)
    common = loaded @ ridge_solve(basis.T @ loaded, loaded.T)
    rest, variances = sample - common, diagonal(sample)
    size = root(variances + _POOLED * (masked_mean(variances, active) - variances))
    size = jnp.outer(size, size)
    near, middle = matern(distance / (2 * spacing), 1.5), matern(distance / _MIDDLE_RANGE, 1.5)
    far = matern(distance / BROAD_RANGE, 0.5)
    tapered = sample, sample * far, sample * near
    factored = common, rest * near, jnp.maximum(rest, 0) * identity
    return jnp.stack([*tapered, *factored, size * far, size * middle, size * near, size * identity])


def shrunk_precision(x: Pair, length: Count, geometry: ShrinkageInputs) -> Matrix:
    """The inverse of the blended covariance of the rows of `x`, with 0 at inactive sites.

    The first time is left out, since it has no shock.
    """
    later = x[:, 1:].reshape(-1, x.shape[2])
    covariance = blended(later.T @ later / (length - 1), learn_blend(x, length, geometry), geometry)
    return precision_on(covariance, geometry.active)[0]


def blended(sample: Matrix, blend: Blend, geometry: ShrinkageInputs) -> Matrix:
    """The sum of the candidates made from a `sample` covariance, with the weights `blend`."""
    # Data that the mean and the dynamics explain exactly leave nothing to invert.
    floor = epsilon(sample) ** 1.5 * jnp.eye(len(sample), dtype=sample.dtype)
    return floor + jnp.tensordot(blend, _candidates(sample, geometry), 1)


def learn_blend(x: Pair, length: Count | int, geometry: ShrinkageInputs) -> Blend:
    """The weights with the least `misfit` to withheld blocks of the times of `x`.

    Each block is scored under candidates made from the other blocks. The weights include the
    multiplier that suits the blend best, so their sum is near 1 but not exactly so.
    """
    basis, distance, spacing, active = geometry
    if len(active) > _TRIAL_SITES:
        few = spread(jnp.arange(len(active)), active, _TRIAL_SITES)
        geometry = ShrinkageInputs(basis[few], distance[few[:, None], few], spacing, active[few])
        x, active = x[..., few], geometry.active
    folds = time_folds(jnp.arange(x.shape[1]) < length).astype(x.dtype)
    counts, freedom = jnp.sum(folds, axis=1)[:, None, None], jnp.sum(active, dtype=x.dtype)
    sums = jax.lax.map(lambda rows: jnp.einsum("dti,dtj->ij", x * rows[:, None], x), folds)
    others = (jnp.sum(sums, axis=0) - sums) / (jnp.sum(counts) - counts)
    parts = jax.lax.map(lambda sample: _candidates(sample, geometry), others).swapaxes(0, 1)
    # The last candidate is the diagonal, a trace of which keeps every blend invertible.
    trace = epsilon(x) ** 0.5 * (jnp.arange(CANDIDATES) == CANDIDATES - 1).astype(x.dtype)

    def score(theta: Blend) -> tuple[Array, Blend]:
        weights = jax.nn.softmax(2 * theta) + trace
        blends, invert = jnp.tensordot(weights, parts, 1), lambda k: precision_on(k, active)
        losses, sizes = misfit(blends, invert, sums / counts, freedom, 0.5, one_size=True)
        return jnp.mean(losses), sizes[0] * weights

    return minimise(score, [jnp.zeros(CANDIDATES, x.dtype)], max_evaluations=12, tolerance=3e-4)[1]
