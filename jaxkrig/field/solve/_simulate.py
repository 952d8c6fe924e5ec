"""Random fields with a given covariance."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ...core import check_count, check_key
from ...core.linalg import cholesky, diagonal, root
from ...core.runtime import compiled, known
from .._inputs import check_layout, check_mean
from .._points import FieldSurvey, Layout, Points
from ..covariance import AbstractCovariance, check_given
from ._kriging import jitter, with_diagonal
from ._likelihood import MOST_EXACT, NEIGHBOURS, VecchiaLikelihood, among, forest


def simulate(
    key: PRNGKeyArray,
    covariance: AbstractCovariance,
    points: ArrayLike | Any,
    count: int | None = None,
    *,
    times: ArrayLike | None = None,
    mean: ArrayLike | Any = 0.0,
    metric: str = "euclidean",
) -> Float[Array, "..."]:
    """Draw a Gaussian random field at any points.

    It is exact up to 3,000 values. More are drawn one by one from coarse to fine, each given
    its 30 nearest predecessors, in time and memory that grow linearly.

    Args:
        key: Draws the field.
        covariance: Any of this package's, or your own.
        points: Coordinates with shape (point, dim).
        count: How many fields to draw, along a first axis.
        times: A time for each point, which the covariance sees as a last axis.
        mean: One number, or one for each variable.
        metric: "euclidean", or "great_circle" for (longitude, latitude).

    Returns:
        The values, with shape (point,) or (point, variable), after an axis of `count` if given.

    Example:
        >>> points = jax.random.uniform(jax.random.key(0), (50, 2))
        >>> from jaxkrig import field
        >>> field.simulate(jax.random.key(1), field.Exponential(range=0.3), points, 4).shape
        (4, 50)
    """
    layout = check_layout(points, times, None, metric, None)
    covariance = check_given(covariance, layout, metric, None)
    mean = check_mean(mean, layout.times, covariance._variables)
    count = count if count is None else check_count(count, "count", 1)
    fields = _simulate(check_key(key, "to draw a field"), covariance, layout, mean, count, metric)
    if known(lambda x: (x != x).any(), fields):
        raise ValueError(INDEFINITE)
    return fields


INDEFINITE = (
    "The covariance is not positive definite at these points, or the values overflow. Check its "
    "formula, add a `field.Nugget`, or use float64."
)


@compiled(effort="batches")
def _simulate(
    key: PRNGKeyArray,
    covariance: AbstractCovariance,
    layout: Layout,
    mean: Float[Array, " variable"],
    count: int | None,
    metric: str,
) -> Float[Array, "..."]:
    points = layout.points(metric, len(mean))
    total = len(points.row)
    normal = jax.random.normal(key, (total, count or 1), mean.dtype)
    real, noise = jnp.ones(total, bool), jnp.zeros(total, mean.dtype)
    fields = draw(covariance, points, real, noise, normal, total <= MOST_EXACT)
    fields = fields.T.reshape(count or 1, -1, len(mean)) + mean
    fields = fields if len(mean) > 1 else fields[..., 0]
    return fields if count else fields[0]


def draw(
    covariance: AbstractCovariance,
    points: Points,
    real: Bool[Array, " reading"],
    noise: Float[Array, " reading"],
    normal: Float[Array, "reading draw"],
    exact: bool,
) -> Float[Array, "reading draw"]:
    """Fields of mean 0 at the `real` readings, from independent standard `normal` numbers.

    `noise` holds variances of measurement error. An `exact` field is Lε, for the Cholesky factor L
    of the covariance. Otherwise Vecchia's approximation draws each reading in turn, as its simple
    kriging estimate from earlier neighbours plus an independent kriging error.
    """
    if exact:
        matrix = among(covariance, points, noise) * real * real[:, None]
        variances = diagonal(matrix)
        floor = jnp.where(variances > 0, jitter(jnp.sum(real), matrix) * variances, 1)
        return cholesky(with_diagonal(matrix, floor))[0] @ (normal * (variances > 0)[:, None])
    scaled = covariance._geometry(points)
    blocks = VecchiaLikelihood.of(forest(scaled, real), scaled, NEIGHBOURS)
    weights, variance = blocks.weights(covariance, FieldSurvey(points, real, normal[:, :0], noise))

    def add(fields: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
        index, near, weights, deviation = block
        value = weights @ fields[near] + deviation * normal[index]
        return fields.at[index].set(value, mode="drop"), None

    steps = jnp.where(blocks.real, blocks.scored, len(real)), blocks.near, weights, root(variance)
    return jax.lax.scan(add, jnp.zeros_like(normal), steps)[0]
