"""The distribution of a new observation, from which every stated uncertainty follows.

A model gives a Gaussian mean and variance on the transformed scale. Withheld errors correct both,
and give the distribution its shape. The inverse transform and the bounds then give the observation:

    y = clip(g⁻¹(Q(s)), bounds),        s ~ N(0, 1),

where Q is the corrected quantile function. `values` is that map, which gives quantiles and draws,
and `exceedance` is its inverse.
"""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Real

from ..core import Prediction
from ..core.linalg import divide, root
from ..core.runtime import Numbers
from ._bounds import within_bounds
from ._hurdle import Hurdle
from ._predictive import Predictive
from ._transform import Transform

T = TypeVar("T")
Values = Float[Array, "..."]
Score = Float[Array, ""]

DEPTHS = (1, 4, 16, 64)  # steps into a gap or the future, at which errors are calibrated


class Distribution(eqx.Module):
    """The distribution of one variable about any prediction of it.

    Attributes:
        transform: From the data's scale to the Gaussian one.
        bounds: The least and the greatest value.
        shapes: What withheld errors showed. Forecasts have one for each of `DEPTHS`. With none,
            the distribution is Gaussian on the transformed scale.
        ceiling: The largest variance on the transformed scale, if there is one.
        hurdle: The chance of a value on the lower bound, if it was learned apart from the shapes.
        censored: Whether the shapes ignore the bounds, and what falls past one is put on it. A
            survey has too few values to show a shape near a bound, where a panel has enough.
    """

    transform: Transform
    bounds: Float[Array, " 2 *variable"]
    shapes: tuple[Predictive, ...]
    ceiling: Float[Array, "*variable"] | None = None
    hurdle: Hurdle | None = None
    censored: bool = eqx.field(static=True, default=False)

    def at_horizons(self, fn: Callable[..., T], horizon: Real[Array, "*step"], rows: tuple) -> T:
        """`fn(distribution, rows)`, with the shape for one `horizon` or for that of each row."""
        if len(self.shapes) <= 1:
            return fn(self, rows)

        def at(steps: Array, row: tuple) -> T:
            mix = functools.partial(_mixed, depth_weights(jnp, steps.astype(self.bounds.dtype)))
            return fn(dataclasses.replace(self, shapes=(jax.tree.map(mix, *self.shapes),)), row)

        return (jax.vmap(at) if horizon.ndim else at)(horizon, rows)

    def calibrated(self, kriged: Prediction) -> Prediction:
        """A model's own mean and variance, corrected. Both are on the transformed scale."""
        mean, variance = self.shapes[0].moments(kriged) if self.shapes else kriged
        return Prediction(mean, jnp.clip(variance, max=self.ceiling))

    def moments(self, calibrated: Prediction) -> Prediction:
        """The mean and variance on the data's scale, from `calibrated` ones."""
        mean, variance = self.transform.moments(calibrated)
        return Prediction(jnp.clip(mean, *self.bounds), variance)

    def values(self, calibrated: Prediction, scores: Values) -> Values:
        """The observations that are exceeded as often as a standard normal exceeds `scores`."""
        if not self.shapes:
            return self._observed(calibrated.mean + root(calibrated.variance) * scores)
        on_bound = False
        if self.hurdle is not None:  # above the bound, the shape stays as it is
            (learned, shaped), tail = self._above_bound(self.hurdle, calibrated), ndtr(-scores)
            on_bound, tiny = self.hurdle.active & (tail >= learned), jnp.finfo(tail.dtype).eps
            moved = -ndtri(jnp.clip(divide(tail, learned) * shaped, tiny, 1 - tiny))
            scores = jnp.where(self.hurdle.active, moved, scores)
        values = self._observed(self.shapes[0].quantile(calibrated, scores))
        return jnp.where(on_bound, self.bounds[0], values)

    def quantile(self, moments: Prediction, score: Score) -> Values:
        """The quantile with this normal `score`, about `moments` on the data's scale."""
        found = self.values(self.transform.latent(moments), score)
        return jnp.where(moments.variance > 0, found, moments.mean)

    def interval(self, moments: Prediction, central: Score, one_sided: Score) -> list[Values]:
        """The two ends, given the normal scores of a central and of a one-sided interval."""
        if self.censored:
            lower, upper = jax.vmap(self.quantile, (None, 0))(
                moments, jnp.stack([-central, central])
            )
            # With a hurdle both ends may lie on the bound, below the mean.
            return [lower, upper if self.hurdle is None else jnp.maximum(upper, moments.mean)]
        ends = self.shapes[0].interval(self.transform.latent(moments), central, one_sided)
        return [jnp.where(moments.variance > 0, self._observed(end), moments.mean) for end in ends]

    def exceedance(self, moments: Prediction, threshold: Score) -> Values:
        """The chance of a value above `threshold`, about `moments` on the data's scale."""
        latent, reached = self.transform.latent(moments), ~self.transform.refuses(threshold)
        value = self.transform.inward(threshold, reached)
        if self.shapes:
            chance = self.shapes[0].exceedance(latent, value)
        else:
            chance = ndtr(divide(latent.mean - value, root(latent.variance)))
        if self.hurdle is not None:
            learned, shaped = self._above_bound(self.hurdle, latent)
            scaled = learned * jnp.minimum(divide(chance, shaped), 1)
            chance = jnp.where(self.hurdle.active, scaled, chance)
        chance = within_bounds(jnp.where(reached, chance, 1), threshold, self.bounds)
        return jnp.where(moments.variance > 0, chance, moments.mean > threshold)

    def exceedances(self, moments: Prediction, thresholds: Values) -> Values:
        """`exceedance` with a threshold for each prediction, and any further axes before those."""
        each = jnp.vectorize(lambda *x: self.exceedance(Prediction(*x[:2]), x[2]))
        return each(*moments, thresholds)

    def _above_bound(self, hurdle: Hurdle, latent: Prediction) -> tuple[Values, Values]:
        """The chance of a value above the lower bound: by the hurdle, and by the shape."""
        shaped = self.shapes[0].exceedance(latent, hurdle.bound)
        return jnp.where(jnp.isfinite(self.bounds[0]), hurdle.chance(latent), shaped), shaped

    def _observed(self, z: Values) -> Values:
        return jnp.clip(self.transform.inverse(z), *self.bounds)


def depth_weights(xp: ModuleType, steps: Numbers) -> list[Numbers]:
    """The weight of each of `DEPTHS` in an interpolation on the logarithm of `steps`."""
    place = xp.log(xp.clip(steps, DEPTHS[0], DEPTHS[-1])) / float(np.log(DEPTHS[1]))
    return [xp.maximum(1 - xp.abs(place - k), 0) for k in range(len(DEPTHS))]


def _mixed(weights: list[Numbers], first: Array, *rest: Array) -> Array:
    """The weighted mean, which is exact where all are equal, as bounds are, infinite or not."""
    steps = (jnp.where(x == first, 0, x - first) for x in rest)
    return first + sum(w * step for w, step in zip(weights[1:], steps, strict=True))
