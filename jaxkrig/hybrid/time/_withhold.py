"""Choosing values to hide, so that the errors of filling them calibrate those in real gaps."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.linalg import divide
from .._data import Mask, Panel

_FEWEST = 5  # values that a site must have before any are hidden
_COPIED_SHARE = 0.08  # of the values: enough long gaps to measure, too few to hurt the fit


def withhold(
    seen: Mask, live: Bool[Array, "#time site"], draws: Panel, share: Float[Array, ""] | float
) -> tuple[Mask, Mask]:
    """Two masks of values to hide: a scattered `share`, and copies of other sites' gaps.

    The copies have the real gaps' lengths. A site takes the gaps of two or more steps from the site
    half way round the list, unless it would lose over half of its values. Only `live` values, which
    are neither padding nor constant, are hidden. The `draws` are uniform on [0, 1].
    """
    active, seen = jnp.any(live, axis=0), seen & live
    counts, gaps = jnp.sum(seen, axis=0, dtype=draws.dtype), ~seen & live
    gaps &= jnp.pad(gaps[1:], ((0, 1), (0, 0))) | jnp.pad(gaps[:-1], ((1, 0), (0, 0)))
    number, sites = jnp.cumsum(active) - 1, jnp.sum(active)
    donors = jnp.argmax(active & (number == ((number + sites // 2) % sites)[:, None]), axis=1)
    copies = seen & gaps[:, donors]
    losses = jnp.sum(copies, axis=0, dtype=draws.dtype)
    eligible = (2 * losses <= counts) & (counts >= _FEWEST)
    chance = divide(_COPIED_SHARE * jnp.sum(counts), jnp.sum(eligible * losses))
    return seen & (draws < share) & (counts >= _FEWEST), copies & eligible & (draws[1] < chance)
