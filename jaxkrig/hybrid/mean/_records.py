"""How short each site's record is, and how far it leans on its neighbours for that."""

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
    """How far each site leans on kriging, deep in its gaps, and what that leaves unknown."""

    reliance: Float[Numbers, " site"]
    level_variance: Float[Numbers, " site"]
    persistence: Float[Numbers, ""]  # of kriging errors from one time to the next

    def weights(self, sites: Array, steps: Float[Array, "time some"]) -> Float[Array, "time some"]:
        """Kriging's weight so many `steps` from the nearest value of each of some `sites`."""
        return self.reliance[sites] * (1 - self.persistence ** (2 * steps))


@compiled(numpy=True)
def first_records(xp: ModuleType, y: Float[Numbers, "time site"]) -> Records:
    """Those of the data `y`, before kriging has had a say."""
    seen = ~xp.isnan(y)
    counts, most = xp.sum(seen, axis=0), xp.maximum(xp.sum(xp.any(seen, axis=1)), 1)
    reliance = ((counts > 0) * xp.maximum(1 - counts / (_WHOLE * most), 0) ** 2).astype(y.dtype)
    return Records(reliance, 0 * reliance, xp.zeros((), y.dtype))


def settled(step: Callable[[T], T], start: T) -> T:
    """Repeat a `step` of kriging from the others, since they may have short records too.

    Each goes half way: near twins that were each set from the other would swing ever wider.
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
