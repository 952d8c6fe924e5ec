"""Where new stations would cut a map's error most: the greedy A-optimal design."""

import numpy as np
from jaxtyping import Float

from ._query import Rows

_SPENT = 1e-9  # a candidate with less than this share of its variance left adds nothing


def thinned(rows: Rows, most: int) -> Rows:
    """`rows`, or a seeded random sample of `most` of them if there are more."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def greedy(
    covariance: Float[np.ndarray, "variable band point point"],
    nugget: Float[np.ndarray, "variable band point"],
    weights: Float[np.ndarray, " point"],
    candidates: int,
    count: int,
) -> tuple[Rows, Float[np.ndarray, " count"]]:
    """Choose `count` of the first `candidates` points, one at a time, to cut the error most.

    With C the covariance of the map's errors, observing point i lowers the weighted error variance
    Σⱼ wⱼ Cⱼⱼ by Σⱼ wⱼ Cᵢⱼ² / (Cᵢᵢ + nuggetᵢ). C is then updated by that rank-one term. Bands are
    independent components of the field, so their reductions add.

    Returns the points chosen, and the share of the initial weighted variance that each removes.
    """
    variance = np.diagonal(covariance, 0, 2, 3) + nugget
    total, floor = np.sum(variance @ weights, axis=1, keepdims=True), _SPENT * variance
    weighted_squares = np.einsum("vbij,vbij,j->vbi", covariance, covariance, weights)
    # After some choices the covariance is C − U′U, where `updates` is U, with a row for each.
    updates, chosen, gains = np.zeros((*variance.shape[:2], count, variance.shape[2])), [], []

    def multiply(x: np.ndarray) -> np.ndarray:
        """The error covariance given the points chosen so far, multiplied by `x`."""
        return (covariance @ x[..., None] - updates.mT @ (updates @ x[..., None]))[..., 0]

    for step in range(count):
        inverse = 1 / np.where(variance > floor, variance, np.inf)
        shares = np.sum(weighted_squares * inverse, axis=1) / np.where(total > 0, total, np.inf)
        gain = shares.mean(axis=0)[:candidates]  # variables count equally, whatever their units
        gain[chosen] = -np.inf
        chosen.append(best := int(np.argmax(gain)))
        gains.append(max(gain[best], 0))
        column = multiply(np.eye(1, len(weights), best)) * np.sqrt(inverse[..., best, None])
        # Σⱼ wⱼ Cᵢⱼ² is updated for C − uu′, where u is `column`, without forming that matrix.
        size = (column**2 @ weights)[..., None]
        weighted_squares += column * (column * size - 2 * multiply(weights * column))
        variance, updates[:, :, step] = variance - column**2, column
    return np.array(chosen), np.array(gains)
