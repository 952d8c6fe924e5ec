"""The covariance among the sites themselves: a blend of estimates, weighed on withheld times."""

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
Blend = Float[Array, " candidate"]

CANDIDATES = 10
# The weights are learned among at most this many sites, since each trial costs their cube.
_TRIAL_SITES = 200
_MIDDLE_RANGE = 0.6  # in network radii, between the near and the far taper
_POOLED = 0.1  # the share of a site's variance that is the network's, so that none is near 0


class Geometry(NamedTuple):
    """What the candidates are made from, beside the sample covariance."""

    basis: Float[Array, "site factor"]
    distances: Matrix
    spacing: Float[Array, ""]
    active: Bool[Array, " site"]


def _candidates(sample: Matrix, geometry: Geometry) -> Float[Array, "candidate site site"]:
    """Positive semi-definite estimates, from the sample covariance to a stationary field."""
    basis, distance, spacing, active = geometry
    loaded, identity = sample @ basis, jnp.eye(len(active), dtype=sample.dtype)
    common = loaded @ ridge_solve(basis.T @ loaded, loaded.T)
    rest, own = sample - common, diagonal(sample)
    size = root(own + _POOLED * (masked_mean(own, active) - own))
    size = jnp.outer(size, size)
    near, middle = matern(distance / (2 * spacing), 1.5), matern(distance / _MIDDLE_RANGE, 1.5)
    far = matern(distance / BROAD_RANGE, 0.5)
    tapered = sample, sample * far, sample * near
    factored = common, rest * near, jnp.maximum(rest, 0) * identity
    return jnp.stack([*tapered, *factored, size * far, size * middle, size * near, size * identity])


def shrunk_precision(x: Pair, length: Count, geometry: Geometry) -> Matrix:
    """The inverse covariance of the rows of `x` after the first, 0 at sites that are not active."""
    later = x[:, 1:].reshape(-1, x.shape[2])
    covariance = blended(later.T @ later / (length - 1), learn_blend(x, length, geometry), geometry)
    return precision_on(covariance, geometry.active)[0]


def blended(sample: Matrix, blend: Blend, geometry: Geometry) -> Matrix:
    """A `sample` covariance, blended with its steadier relatives."""
    # Data that the mean and the dynamics explain exactly leave nothing to invert.
    floor = epsilon(sample) ** 1.5 * jnp.eye(len(sample), dtype=sample.dtype)
    return floor + jnp.tensordot(blend, _candidates(sample, geometry), 1)


def learn_blend(x: Pair, length: Count | int, geometry: Geometry) -> Blend:
    """The candidates' weights that best suit withheld blocks of the rows of `x` after the first."""
    basis, distance, spacing, active = geometry
    if len(active) > _TRIAL_SITES:
        trial = spread(jnp.arange(len(active)), active, _TRIAL_SITES)
        geometry = Geometry(basis[trial], distance[trial[:, None], trial], spacing, active[trial])
        x, active = x[..., trial], geometry.active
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
