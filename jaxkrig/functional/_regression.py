"""Least squares on tensor products of splines, from sums that form no pair of observations."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.linalg import divide, epsilon, solve
from ..core.stats import Splines

_BANDS = 4
# A coefficient is shrunk toward its neighbours if its spline's sum of squares is below a threshold:
# the average sum, times this share for each axis of the tensor product, clipped to these limits.
_SHARE, _LIMITS = 0.05, (0.01, 3.0)


def products(basis: Float[Array, "*row spline"]) -> Float[Array, "*row product"]:
    """The entries of BB′ that can differ from zero, each once."""
    size = basis.shape[-1]
    return jnp.concatenate([basis[..., : size - k] * basis[..., k:] for k in range(_BANDS)], -1)


def live_products(live: Bool[np.ndarray, "option spline"]) -> Bool[np.ndarray, "option product"]:
    """Which `products` are not padding."""
    return np.concatenate([live[:, k:] for k in range(_BANDS)], axis=1)


def unpack(packed: Float[Array, "..."], axis: int = -1) -> Float[Array, "..."]:
    """Turn an axis of `products` into the two axes of BB′."""
    size = (packed.shape[axis] + 6) // _BANDS
    row, column = np.indices((size, size))
    band = np.abs(row - column)
    index = band * size - band * (band - 1) // 2 + np.minimum(row, column)
    index = np.where(band < _BANDS, index, packed.shape[axis])
    return jnp.take(packed, index, axis, mode="fill", fill_value=0)


class Equations(NamedTuple):
    """Normal equations for splines in one time, in two, or in the distance and two times.

    `moment` has an axis for each. With one, `gram` is a matrix, and otherwise it has an axis of
    `products` for each. The equations are symmetric in two times, and so is their solution.
    """

    gram: Float[Array, "..."]
    moment: Float[Array, "..."]
    squares: Float[Array, "*option"]
    counts: Float[Array, "*option"]

    def solve(
        self, axes: Sequence[Splines], smoothing: float = 0.0
    ) -> tuple[Array, Float[Array, ""]]:
        """The least squares coefficients, and their BIC (21).

        Differences between neighbouring coefficients are penalised with the relative weight
        `smoothing`. If that is 0, a weight near rounding error is used, which fixes the
        coefficients that the data leave undetermined and barely moves the others.
        """
        shape, eps = self.moment.shape, epsilon(self.gram)
        place, unknown = _unknowns(shape)
        copies = np.bincount(unknown.ravel()).astype(self.gram.dtype)
        gram = self.gram if len(shape) == 1 else _folded(self.gram)
        # The squares come first among the products.
        support = jnp.diag(gram) if len(shape) == 1 else self.gram[*place]
        live = jnp.stack([s.live[i] for s, i in zip(axes, place, strict=True)]).all(axis=0)
        size, moment = live @ copies, self.moment[*place] * copies

        enough = jnp.clip(_SHARE ** len(shape) * (support @ copies) / size, *_LIMITS)
        lacking = jnp.maximum(enough - support, 0)
        weight = lacking + max(smoothing, eps**0.8) * support
        adjacent = sum(jnp.abs(jnp.asarray(i)[:, None] - i) for i in place) == 1
        links = (adjacent & live[:, None] & live) * jnp.maximum(weight[:, None], weight)
        links *= jnp.maximum(copies[:, None], copies)
        ridge = copies * (~live + 10 * eps * support + eps**0.5 * lacking)
        beta = solve(gram - links + jnp.diag(jnp.sum(links, axis=1) + ridge), moment[:, None])[:, 0]

        # log1p of the explained share stays accurate when the count is in the millions.
        explained = divide(beta @ (2 * moment - gram @ beta), self.squares)
        fit = self.counts * jnp.log1p(-jnp.minimum(explained, 1 - 100 * eps))
        return beta[unknown], fit + size * jnp.log(jnp.maximum(self.counts, 2))


def _unknowns(shape: tuple[int, ...]) -> tuple[Int[np.ndarray, "axis unknown"], np.ndarray]:
    """The indices of the distinct coefficients, given symmetry in time, and the map to them."""
    place = np.indices(shape).reshape(len(shape), -1)
    place[-2:] = np.sort(place[-2:], axis=0)
    place, unknown = np.unique(place, axis=1, return_inverse=True)
    return place, unknown.reshape(shape)


def _folded(packed: Float[Array, "..."]) -> Float[Array, "unknown unknown"]:
    """The Gram matrix of the distinct coefficients, which costs a sixth as much to solve."""
    full = unpack(unpack(packed), packed.ndim - 2)
    a, b = np.triu_indices(full.shape[-1])
    scale = np.where(a == b, 0.5**0.5, 2**0.5).astype(packed.dtype)
    blocks = full[..., a[:, None], a, b[:, None], b] + full[..., a[:, None], b, b[:, None], a]
    blocks *= scale[:, None] * scale
    if packed.ndim == 2:
        return blocks
    rows = unpack(blocks, 0).swapaxes(1, 2)
    return rows.reshape(len(rows) * len(a), -1)


def least(bic: Float[Array, " option"]) -> Int[Array, ""]:
    """The index of the least BIC, ignoring NaN."""
    return jnp.argmin(jnp.where(jnp.isnan(bic), jnp.inf, bic))
