"""The chance that a new observation lies on its lower bound, as rain does on zero.

Kriging's Gaussian gives a dry region an even chance of rain. So that chance is learned apart, by a
logistic regression of the withheld values on their estimates' distance from the bound.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core import Prediction
from ..core.linalg import divide, root
from ..core.runtime import Numbers, compiled, known

_LEAST_ON_BOUND = 3  # fewer are more likely a rounding than a mass
_PRIOR, _WIDTHS = (0.0, 2.5), (2.0, 2.0)  # of the intercept and the slope: about a Gaussian's
_STEPS = 12


class Hurdle(NamedTuple):
    """The chance of a value above the bound: logit⁻¹(intercept + slope × asinh(d)).

    Here d is the estimate's distance above the `bound`, on the transformed scale, in standard
    errors. A variable is `active` if it has a mass on its bound.
    """

    active: Bool[Numbers, "*variable"]
    bound: Float[Numbers, "*variable"]
    intercept: Float[Numbers, "*variable"]
    slope: Float[Numbers, "*variable"]

    @staticmethod
    def of(y: Float[Array, "point variable"], lower: Numbers, withheld: tuple) -> "Hurdle | None":
        """Fit to `withheld` values. It is None if no variable has a mass on its `lower` bound."""
        if known(lambda y, lower: ((y == lower).sum(axis=0) < _LEAST_ON_BOUND).all(), y, lower):
            return None
        return _fit(y, lower, withheld)

    def chance(self, latent: Prediction) -> Float[Array, "..."]:
        """The chance of a value above the bound, given its `latent` mean and variance."""
        distance = jnp.arcsinh(divide(latent.mean - self.bound, root(latent.variance)))
        return jax.nn.sigmoid(self.intercept + self.slope * distance)


@compiled(numpy=True)
def _fit(xp: ModuleType, y: Numbers, lower: Numbers, withheld: tuple) -> Hurdle:
    """The logistic regression for each variable, under Gaussian priors."""
    *triple, scored = withheld
    mean, variance, truth = (xp.where(scored, x[:, None], 0) for x in triple)
    bound = xp.min(xp.where(scored, truth, xp.max(truth)), axis=0)
    distance = xp.arcsinh((mean - bound) / xp.where(variance > 0, variance, 1) ** 0.5)
    above = truth > bound
    active = (xp.sum(y == lower, axis=0) >= _LEAST_ON_BOUND) & (xp.sum(scored & ~above, axis=0) > 1)
    a, b = (xp.full(len(bound), x, truth.dtype) for x in _PRIOR)
    ridge_a, ridge_b = np.power(_WIDTHS, -2).tolist()
    for _ in range(_STEPS):  # Newton's method, with no step longer than 1
        p = (1 + xp.tanh((a + b * distance) / 2)) / 2
        misses, weights = scored * (above - p), scored * p * (1 - p)
        along_a = xp.sum(misses, axis=0) - ridge_a * (a - _PRIOR[0])
        along_b = xp.sum(misses * distance, axis=0) - ridge_b * (b - _PRIOR[1])
        aa, ab, bb = (xp.sum(weights * distance**k, axis=0) for k in range(3))
        aa, bb = aa + ridge_a, bb + ridge_b
        determinant = aa * bb - ab**2
        step = xp.stack([bb * along_a - ab * along_b, aa * along_b - ab * along_a]) / determinant
        step = step / xp.maximum(xp.max(xp.abs(step), axis=0), 1)
        a, b = a + step[0], b + step[1]
    return Hurdle(active, bound, a, b)
