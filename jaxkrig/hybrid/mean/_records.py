"""How short each site's record is, and the weight that it therefore gives to kriging."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.linalg import divide, masked_mean
from ...core.runtime import Numbers, compiled

T = TypeVar("T")

_SWEEPS = 4
_WHOLE = 0.75  # with this share of the record, a site stands alone


class Records(NamedTuple):
    """What the lengths of the sites' records imply.

    Attributes:
        shrinkage: Each site's weight on kriging from the others, far from its own values.
        level_variance: The error variance of each site's level, where its record is short.
        persistence: The correlation ρ of kriging errors from one time to the next.
        trend_weight: 1 if forecasts carry each record's level and trend, and 0 if not.
        recent_weight: 1 if they may carry its recent slope too, and None if not.
    """

    shrinkage: Float[Numbers, " site"]
    level_variance: Float[Numbers, " site"]
    persistence: Float[Numbers, ""]
    trend_weight: Float[Numbers, ""]
    recent_weight: Float[Numbers, ""] | None = None

    def weights(self, sites: Array, steps: Float[Array, "time some"]) -> Float[Array, "time some"]:
        """Kriging's weight k `steps` from the nearest value of `sites`: shrinkage (1 − ρ²ᵏ)."""
        return self.shrinkage[sites] * (1 - self.persistence ** (2 * steps))


@compiled(numpy=True)
def first_records(xp: ModuleType, y: Float[Numbers, "time site"]) -> Records:
    """The shrinkage weights, (1 − n / (0.75 N))² for a site that has n of the N times, or 0.

    The variances and the persistence need a fit, and start at 0.
    """
    seen = ~xp.isnan(y)
    counts, most = xp.sum(seen, axis=0), xp.maximum(xp.sum(xp.any(seen, axis=1)), 1)
    shrinkage = ((counts > 0) * xp.maximum(1 - counts / (_WHOLE * most), 0) ** 2).astype(y.dtype)
    one = xp.ones((), y.dtype)
    return Records(shrinkage, 0 * shrinkage, 0 * one, one, one)


def settled(step: Callable[[T], T], start: T) -> T:
    """Iterate a `step` of kriging from the other sites, which may have short records too.

    Each iteration goes half way, since near twins set from each other would swing ever wider.
    """

    def halfway(_: Array, old: T) -> T:
        return jax.tree.map(lambda a, b: a + (b - a) / 2, old, step(old))

    return jax.lax.fori_loop(0, _SWEEPS, halfway, start)


def persistence(
    errors: Float[Array, "time site"], seen: Bool[Array, "time site"]
) -> Float[Array, ""]:
    """The autocorrelation at lag 1 of the `seen` errors, from 0 to just under 1."""
    pairs = seen[1:] & seen[:-1]
    change = divide(masked_mean(jnp.diff(errors, axis=0) ** 2, pairs), masked_mean(errors**2, seen))
    return jnp.any(pairs) * jnp.clip(1 - change / 2, 0, 0.999)
