"""Empirical variograms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...core import as_float, check_count, check_scalar
from ...core.geometry import arcs, distances, embed, offsets, spread
from ...core.linalg import root
from ...core.runtime import compiled, known, sum_blocks
from .._inputs import check_data
from .._points import Layout, Points
from ._covariances import AbstractCovariance

_MOST_POINTS = 10_000  # whose 50 million pairs leave little noise to remove
_REACH = 1 / 3  # of the diagonal of the data's box, beyond which pairs are few and alike


class Variogram(NamedTuple):
    """Each bin's mean distance, half its mean squared difference, and its count of pairs.

    `fitted` is what a model expects of the same pairs, or None. A bin without pairs has NaN.
    """

    distance: Float[Array, "*direction bin"]
    semivariance: Float[Array, "*direction bin"]
    pairs: Int[Array, "*direction bin"]
    fitted: Float[Array, "*direction bin"] | None
    direction: Float[Array, "..."] | None


def variogram(
    values: ArrayLike | Any,
    points: ArrayLike | Any,
    *,
    bins: int | ArrayLike | Any = 15,
    max_distance: ArrayLike | None = None,
    direction: ArrayLike | Any = None,
    tolerance: ArrayLike = 22.5,
    metric: str = "euclidean",
) -> Variogram:
    """Matheron's variogram of one variable. Past 10,000 points it uses that many, evenly spread.

    Args:
        values: Shape (point,), with NaN for missing.
        points: Coordinates with shape (point, dim).
        bins: How many bins of equal width, or their edges. Each holds its lower edge.
        max_distance: Where the bins end; by default at a third of the points' diagonal.
        direction: In degrees anticlockwise from the first axis, or from east. Several give the
            results a first axis.
        tolerance: How many degrees a pair may lie to either side of its direction.
        metric: "euclidean", or "great_circle" for (longitude, latitude).

    Example:
        >>> line = jnp.arange(10.0)
        >>> variogram(3 * line, line, bins=[0.5, 1.5, 2.5]).semivariance.tolist()
        [4.5, 18.0]
    """
    y, _, layout = check_data(values, points, None, None, None, metric)
    if y.shape[1] > 1:
        raise ValueError("A variogram is of one variable. Pass one column of `values`.")
    return binned(y[:, 0], layout, metric, bins, max_distance, direction, tolerance)


def binned(
    y: Float[Array, " point"],
    layout: Layout,
    metric: str,
    bins: Any,
    reach: Any,
    direction: Any,
    tolerance: Any,
    model: tuple[AbstractCovariance, Points, Float[Array, " point"]] | None = None,
) -> Variogram:
    """`variogram` of checked data, beside that of a `model`'s covariance, readings and noise."""
    if np.ndim(bins):
        bins = as_float(bins, "bins", y)
        if bins.ndim > 1 or len(bins) < 2 or known(lambda x: not (np.diff(x) > 0).all(), bins):
            raise ValueError("`bins` must be a count, or at least two increasing edges.")
    else:
        bins = check_count(bins, "bins", 1)
    if direction is not None:
        direction = as_float(direction, "direction", y)
        if direction.ndim > 1 or layout.coordinates.shape[1] < 2:
            raise ValueError(
                "`direction` must be an angle or a list of them, among two coordinates."
            )
    reach = reach if reach is None else check_scalar(reach, "max_distance", y)
    tolerance = check_scalar(tolerance, "tolerance", y)
    return _binned(y, layout.coordinates, metric, bins, reach, direction, tolerance, model)


@compiled(effort="batches")
def _binned(
    y: Array,
    coordinates: Array,
    metric: str,
    bins: Array | int,
    reach: Array | None,
    direction: Array | None,
    tolerance: Array,
    model: tuple[AbstractCovariance, Points, Array] | None,
) -> Variogram:
    chosen = spread(jnp.lexsort(coordinates.T), ~jnp.isnan(y), _MOST_POINTS)
    seen, sites = ~jnp.isnan(y[chosen]), coordinates[chosen]
    y = jnp.where(seen, y[chosen], 0)
    if reach is None:
        box = jnp.where(seen[:, None], embed(sites, metric), jnp.nan)
        reach = arcs(_REACH * root(jnp.sum((jnp.nanmax(box, 0) - jnp.nanmin(box, 0)) ** 2)), metric)
    edges = jnp.linspace(0, reach, bins + 1) if isinstance(bins, int) else bins

    def block(real: Array, rows: Array) -> Array:
        apart = distances(sites[rows], sites, metric)
        terms = [jnp.ones_like(apart), apart, (y[rows, None] - y) ** 2 / 2]
        if model is not None:
            covariance, points, noise = model[0], model[1].subset(chosen), model[2][chosen]
            own = covariance._variance(points) + noise
            terms.append(
                (own[rows, None] + own) / 2 - covariance._between(points.subset(rows), points)
            )
        kept = ((real & seen[rows])[:, None] & seen & (rows[:, None] < jnp.arange(len(y))))[None]
        if direction is not None:
            step, turn = (
                offsets(sites[rows], sites, metric),
                jnp.radians(direction).reshape(-1, 1, 1),
            )
            along = jnp.abs(step[..., 0] * jnp.cos(turn) + step[..., 1] * jnp.sin(turn))
            kept &= along >= root(jnp.sum(step**2, axis=2)) * jnp.cos(jnp.radians(tolerance))
        slot = jnp.where(
            kept, jnp.searchsorted(edges, apart, "right", method="compare_all") - 1, -1
        )
        flat = jnp.stack(terms, axis=-1).reshape(apart.size, -1)
        return jax.vmap(lambda slot: jax.ops.segment_sum(flat, slot.ravel(), len(edges) - 1))(slot)

    sums = sum_blocks(block, jnp.arange(len(y)), entries_per_row=16 * len(y))
    pairs, *totals = jnp.moveaxis(
        sums if jnp.ndim(0 if direction is None else direction) else sums[0], -1, 0
    )
    means = [jnp.where(pairs > 0, total / jnp.maximum(pairs, 1), jnp.nan) for total in totals]
    fitted = None if model is None else means[2]
    return Variogram(means[0], means[1], pairs.astype(int), fitted, direction)
