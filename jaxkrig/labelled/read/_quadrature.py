"""Weighted points that stand for a polygon, so that a sum over them is an integral over it.

The polygon's bounding box is halved again and again, and each cell is clipped to the polygon. So a
piece's area is exact, however thin the shape, and consecutive pieces are mostly neighbours.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from ._places import Points

Masses = Float[np.ndarray, " point"]

_ENOUGH = 0.75  # of the count asked for, since each halving may double the pieces
_SURPLUS = 3  # with so many times more pieces than were asked for, they are sampled
_MOST_PIECES, _MOST_HALVINGS = 2**23, 90


def points_in(
    polygon: Any, count: int, jitter: bool, amounts: Float[np.ndarray, "first second"] | None = None
) -> tuple[Points, Masses]:
    """About `count` points in a polygon, and the area that each stands for.

    With `jitter`, points lie at random in their cells, so that they cannot fall in step with a
    raster. With `amounts`, the polygon is in that grid's indices, where cell (i, j) is the unit
    square from (i, j), and each point stands for the amount in its piece.
    """
    import shapely

    corners, size, pieces, masses = _pieces(polygon, count, amounts)
    rng = np.random.default_rng(0)
    if len(masses) > _SURPLUS * count:  # systematic sampling, in proportion to mass
        marks = (np.arange(count) + rng.uniform(size=count)) / count * masses.sum()
        kept, times = np.unique(np.searchsorted(masses.cumsum()[:-1], marks), return_counts=True)
        corners, pieces, masses = corners[kept], pieces[kept], times / count * masses.sum()
    offsets = rng.uniform(-0.5, 0.5, corners.shape) * jitter
    offsets[1::2] = -offsets[:-1:2]  # so that a slope's errors cancel in pairs
    points, cut = corners + (0.5 + offsets) * size, ~shapely.is_missing(pieces)
    centres = shapely.centroid(pieces[cut])
    astray = ~shapely.intersects(pieces[cut], centres)
    centres[astray] = shapely.point_on_surface(pieces[cut][astray])
    points[cut] = shapely.get_coordinates(centres)
    return points, masses


def _pieces(
    polygon: Any, count: int, amounts: Float[np.ndarray, "first second"] | None
) -> tuple[Points, Float[np.ndarray, " 2"], np.ndarray, Masses]:
    """The corners of the cells, their size, their pieces of the polygon, and those pieces' masses.

    A piece is None if it fills its cell. Halving stops when the effective number of pieces,
    (Σ mass)² / Σ mass², is near `count`, so that many small islands cannot stand in for a mainland.
    """
    import shapely

    low, high = np.reshape(polygon.bounds, (2, 2))
    size = high - low
    if amounts is not None:  # halves of a power of 2 come to lie within the grid's cells
        low = np.floor(low)
        size = 2 ** np.ceil(np.log2(high - low).clip(0))
    corners, pieces, masses = low[None], np.array([polygon], object), np.zeros(1)
    for _ in range(_MOST_HALVINGS):
        step = size / 2 * (np.arange(2) == np.argmax(size))
        size, pieces = size - step, np.repeat(pieces, 2)
        corners = (corners[:, None] + np.outer([0, 1], step)).reshape(-1, 2)
        cut, masses = ~shapely.is_missing(pieces), np.full(len(pieces), size.prod())
        cells = shapely.box(*corners[cut].T, *(corners[cut] + size).T)
        pieces[cut] = shapely.intersection(pieces[cut], cells)
        masses[cut] = shapely.area(pieces[cut])
        pieces = np.where(masses > (1 - 1e-9) * size.prod(), np.array(None), pieces)
        if (aligned := amounts is None or size.max() <= 1) and amounts is not None:
            masses *= amounts[*np.minimum(corners.astype(int), np.array(amounts.shape) - 1).T]
        corners, pieces, masses = (x[masses > 0] for x in (corners, pieces, masses))
        if not len(masses) or (aligned and masses.sum() ** 2 >= _ENOUGH * count * masses @ masses):
            break
        if len(masses) > _MOST_PIECES:
            raise ValueError(
                f"A region spans over {_MOST_PIECES:,} cells of `weights`. Add them up in larger "
                "ones, with `.coarsen(...).sum()`."
            )
    return corners, size, pieces, masses
