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

_MOST_POINTS = 10_000  # they make 50 million pairs, and more would hardly change the result
_REACH = 1 / 3  # of the diagonal of the data's box; farther pairs are few, and far from independent


class Variogram(NamedTuple):
    """An empirical variogram, by bins of distance. A bin without pairs has NaN.

    Attributes:
        distance: The mean distance between the pairs of points in each bin.
        semivariance: Half the mean squared difference of their values.
        pairs: The number of pairs.
        fitted: The semivariance that a model expects of the same pairs, or None.
        direction: The directions that were asked for, in degrees, or None.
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
    """Matheron's empirical variogram of one variable.

    For the N pairs of points in a bin of distance, it is γ = Σ (y_i − y_j)² / 2N. Of more than
    10,000 points it uses that many, evenly spread.

    Args:
        values: Shape (point,), with NaN for missing.
        points: Coordinates with shape (point, dim).
        bins: How many bins of equal width, or their edges. Each holds its lower edge.
        max_distance: Where the bins end; by default at a third of the points' diagonal.
        direction: In degrees anticlockwise from the first axis, or from east. Several give the
            results a first axis.
        tolerance: How many degrees a pair may lie to either side of its direction.
        metric: "euclidean", or "great_circle" for (longitude, latitude).

    Returns:
        A `Variogram`, whose arrays have an entry for each bin.

    Example:
        >>> line = jnp.arange(10.0)
        >>> variogram(3 * line, line, bins=[0.5, 1.5, 2.5]).semivariance.tolist()
        [4.5, 18.0]
    """
    y, _, layout, *_ = check_data(values, points, None, None, None, metric)
    if y.shape[1] > 1:
        raise ValueError("A variogram is of one variable. Pass one column of `values`.")
    return binned(y[:, 0], layout, metric, bins, max_distance, direction, tolerance)


def binned(
    y: Float[Array, " point"],
    layout: Layout,
    metric: str,
    bins: Any,
    max_distance: Any,
    direction: Any,
    tolerance: Any,
    model: tuple[AbstractCovariance, Points, Float[Array, " point"]] | None = None,
) -> Variogram:
    """The `variogram` of checked data.

    A `model` is a covariance, the data's readings and their variances of measurement error. With
    one, the result also has the semivariance that it expects.
    """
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
    if max_distance is not None:
        max_distance = check_scalar(max_distance, "max_distance", y)
    tolerance = check_scalar(tolerance, "tolerance", y)
    return _binned(y, layout.coordinates, metric, bins, max_distance, direction, tolerance, model)


@compiled(effort="batches")
def _binned(
    y: Array,
    coordinates: Array,
    metric: str,
    bins: Array | int,
    max_distance: Array | None,
    direction: Array | None,
    tolerance: Array,
    model: tuple[AbstractCovariance, Points, Array] | None,
) -> Variogram:
    chosen = spread(jnp.lexsort(coordinates.T), ~jnp.isnan(y), _MOST_POINTS)
    seen, sites = ~jnp.isnan(y[chosen]), coordinates[chosen]
    y = jnp.where(seen, y[chosen], 0)
    if max_distance is None:
        box = jnp.where(seen[:, None], embed(sites, metric), jnp.nan)
        sides = jnp.nanmax(box, 0) - jnp.nanmin(box, 0)
        max_distance = arcs(_REACH * root(jnp.sum(sides**2)), metric)
    edges = jnp.linspace(0, max_distance, bins + 1) if isinstance(bins, int) else bins

    def block(real: Array, rows: Array) -> Float[Array, "direction bin sum"]:
        """Each bin's count of pairs and its sums, over pairs of `rows` with later points."""
        apart = distances(sites[rows], sites, metric)
        terms = [jnp.ones_like(apart), apart, (y[rows, None] - y) ** 2 / 2]
        if model is not None:
            covariance, points, noise = model[0], model[1].subset(chosen), model[2][chosen]
            variance = covariance._variance(points) + noise
            terms.append(
                (variance[rows, None] + variance) / 2
                - covariance._between(points.subset(rows), points)
            )
        kept = ((real & seen[rows])[:, None] & seen & (rows[:, None] < jnp.arange(len(y))))[None]
        if direction is not None:
            offset = offsets(sites[rows], sites, metric)
            angle = jnp.radians(direction).reshape(-1, 1, 1)
            along = jnp.abs(offset[..., 0] * jnp.cos(angle) + offset[..., 1] * jnp.sin(angle))
            kept &= along >= root(jnp.sum(offset**2, axis=2)) * jnp.cos(jnp.radians(tolerance))
        bin_index = jnp.searchsorted(edges, apart, "right", method="compare_all") - 1
        flat = jnp.stack(terms, axis=-1).reshape(apart.size, -1)
        bin_sums = jax.vmap(lambda index: jax.ops.segment_sum(flat, index.ravel(), len(edges) - 1))
        return bin_sums(jnp.where(kept, bin_index, -1))

    sums = sum_blocks(block, jnp.arange(len(y)), entries_per_row=16 * len(y))
    several = direction is not None and direction.ndim == 1
    pairs, *totals = jnp.moveaxis(sums if several else sums[0], -1, 0)
    means = [jnp.where(pairs > 0, total / jnp.maximum(pairs, 1), jnp.nan) for total in totals]
    fitted = None if model is None else means[2]
    return Variogram(means[0], means[1], pairs.astype(int), fitted, direction)
