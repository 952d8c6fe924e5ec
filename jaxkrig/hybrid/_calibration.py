"""Interval widths, taken from errors on withheld data."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float
from scipy.special import ndtri as fixed_ndtri

from ..core import divide, masked_mean, root

TASKS = ("predict", "fill", "forecast")

_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 0.997])
_GAUSSIAN = fixed_ndtri((1 + _LEVELS) / 2)
_MOST_ERRORS = 40_000


class Withheld(eqx.Module):
    """A summary of errors on withheld values, for one task.

    Attributes:
        error: Their root mean square.
        widths: The multiples of the standard error that held fixed shares of them.
    """

    error: Float[Array, ""]
    widths: Float[Array, " level"]

    def __init__(
        self,
        errors: Float[Array, "time site"],
        variances: Float[Array, "#time site"],
        scored: Bool[Array, "time site"],
    ):
        self.error = root(masked_mean(errors**2, scored))
        scored = scored & (variances > 0)
        rows = slice(None, None, (errors.size // _MOST_ERRORS) | 1)  # sorting is slow
        sizes = jnp.where(scored, divide(jnp.abs(errors), root(variances)), jnp.inf)[rows].ravel()
        count = jnp.sum(scored[rows])
        ranked = jnp.sort(sizes)
        found = ranked[jnp.minimum((_LEVELS * (count + 1)).astype(int), count - 1)]
        # Few errors say little about their tails, and are helped out by the normal curve.
        trust = count / (count + 50)
        self.widths = jnp.where(
            count > 0, trust * found + (1 - trust) * _GAUSSIAN, _GAUSSIAN
        ).astype(errors.dtype)

    def width(self, level: Float[Array, ""]) -> Float[Array, ""]:
        """The multiple of the standard error that holds a share `level` of the errors."""
        gaussian, known = ndtri((1 + level) / 2), jnp.asarray(_GAUSSIAN, level.dtype)
        inside = jnp.clip(gaussian, known[0], known[-1])
        return jnp.interp(inside, known, self.widths) * gaussian / inside
