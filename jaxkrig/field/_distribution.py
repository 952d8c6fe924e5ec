"""From kriging's Gaussian to the distribution of a new observation."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float

from ..core import Prediction
from ..core.linalg import divide, root
from ..core.runtime import Numbers, compiled, on_host
from ..core.stats import Predictive, natural_bounds, within_bounds
from ._hurdle import Hurdle
from ._transform import Transform

# The covariance was fitted to the withheld values too, and is itself uncertain. On real surveys of
# n values, errors elsewhere have about 1 + this / √n times their variance.
_OPTIMISM = 2.0


class Withheld(NamedTuple):
    """Transformed values that were each kriged from others, with their `own` variable."""

    mean: Float[Array, " scored"]
    variance: Float[Array, " scored"]
    truth: Float[Array, " scored"]
    own: Bool[Array, "scored variable"]


class Distribution(eqx.Module):
    """Each variable's bounds, and the spread, skew and tails of its withheld values.

    Those are on the transformed scale and know no bounds, since a survey has too few values to
    show a shape near one. What falls past a bound lies on it, and the `hurdle` sets how much.
    A given covariance has neither that nor `shapes`.
    """

    bounds: Float[Array, "2 variable"]
    stated: Bool[Array, " variable"]  # whether the user gave them
    shapes: tuple[Predictive, ...]
    # Far from the data a long range gives variances beyond any that they show. Transformed back,
    # those would inflate the mean without limit, so they are held to the data's own.
    ceiling: Float[Array, " variable"]
    hurdle: Hurdle | None = None

    @staticmethod
    def of(
        y: Float[Array, "point variable"],
        left_out: Bool[Array, "point variable"],
        bounds: Float[Array, "2 variable"],
        transform: Transform,
        withheld: Withheld | None,
    ) -> "Distribution":
        """`bounds` are NaN where they are to be found."""
        limits, stated = _limits(y, left_out, bounds, transform.kind, withheld is not None)
        if withheld is None:
            return Distribution(
                limits, stated, (), on_host(lambda _, x: 0 * x + np.inf, transform.shift)
            )
        shapes = tuple(_shape(withheld, variable) for variable in range(y.shape[1]))
        hurdle = Hurdle.of(y, on_host(lambda _, x: x[0], limits), withheld)
        return Distribution(limits, stated, shapes, _ceiling(withheld, transform.kind), hurdle)

    def moments(self, transform: Transform, kriged: Prediction) -> Prediction:
        """The mean and the variance on the data's scale."""
        mean, variance = transform.outward(self._calibrated(kriged))
        return Prediction(self._bounded(mean), variance)

    def quantiles(
        self, transform: Transform, moments: Prediction, scores: Float[Array, " score"]
    ) -> Float[Array, " score ..."]:
        """The values that a new observation stays under as often as a normal one `scores`."""
        own = transform.gaussian(moments)
        return jax.vmap(
            lambda score: self._values(transform, own, jnp.full(own.mean.shape[-1:], score))
        )(scores)

    def exceedance(
        self, transform: Transform, moments: Prediction, threshold: Float[Array, ""]
    ) -> Float[Array, "..."]:
        """The chance that a new observation is above `threshold`."""
        own, lifted = transform.gaussian(moments), threshold + transform.shift
        reached = (transform.kind == 0) | (lifted > 0) | (lifted == 0) & (transform.kind == 1)
        value = transform.inward(jnp.broadcast_to(threshold, lifted.shape), reached)
        if self.shapes:
            chance = self._each(Predictive.exceedance, own, value)
            if self.hurdle is not None:
                learned, plain = self._clearing(self.hurdle, own)
                cleared = learned * jnp.minimum(divide(chance, plain), 1)
                chance = jnp.where(self.hurdle.active, cleared, chance)
        else:
            chance = ndtr(divide(own.mean - value, root(own.variance)))
        chance = jnp.where(moments.variance > 0, chance, moments.mean > threshold)
        return within_bounds(jnp.where(reached, chance, 1), threshold, self.bounds)

    def draws(
        self, transform: Transform, kriged: Prediction, errors: Float[Array, "draw point variable"]
    ) -> Float[Array, "draw point variable"]:
        """New observations, from `errors` that have kriging's variances."""
        own, scores = self._calibrated(kriged), divide(errors, root(kriged.variance))
        return jax.vmap(lambda score: self._values(transform, own, score))(scores)

    def _calibrated(self, kriged: Prediction) -> Prediction:
        mean, variance = self._each(Predictive.moments, kriged) if self.shapes else kriged
        return Prediction(mean, jnp.minimum(variance, self.ceiling))

    def _values(self, transform: Transform, own: Prediction, scores: Array) -> Array:
        if not self.shapes:
            return self._bounded(transform.values(own.mean + root(own.variance) * scores))
        on_bound = False
        if (hurdle := self.hurdle) is not None:  # above the bound, the shape stays as it is
            (learned, plain), tail = self._clearing(hurdle, own), ndtr(-scores)
            on_bound, tiny = hurdle.active & (tail >= learned), jnp.finfo(tail.dtype).eps
            moved = -ndtri(jnp.clip(divide(tail, learned) * plain, tiny, 1 - tiny))
            scores = jnp.where(hurdle.active, moved, scores)
        values = self._bounded(transform.values(self._each(Predictive.quantile, own, scores)))
        return jnp.where(on_bound, self.bounds[0], values)

    def _clearing(self, hurdle: Hurdle, own: Prediction) -> tuple[Array, Array]:
        """The chance of a value above the bound: as it was learned, and as the `shapes` have it."""
        plain = self._each(Predictive.exceedance, own, jnp.asarray(hurdle.bound))
        return jnp.where(jnp.isfinite(self.bounds[0]), hurdle.chance(own), plain), plain

    def _each(self, method: Callable, *arrays: Prediction | Array) -> Any:
        shapes = jax.tree.map(lambda *x: jnp.stack(x, axis=-1), *self.shapes)
        return jax.vmap(method, -1, -1)(shapes, *arrays)

    def _bounded(self, values: Array) -> Array:
        return jnp.clip(values, self.bounds[0], self.bounds[1])


def _shape(withheld: Withheld, variable: int) -> Predictive:
    mean, variance, truth, scored, anywhere = _sorted(withheld, variable)
    shape = Predictive.fit((mean, variance), truth, scored, anywhere)

    def inflated(xp: ModuleType, factors: Numbers, scored: Numbers) -> Numbers:
        return factors * (1 + _OPTIMISM / xp.maximum(xp.sum(scored), 1) ** 0.5).astype(
            factors.dtype
        )

    return dataclasses.replace(shape, by_level=on_host(inflated, shape.by_level, scored))


@compiled(numpy=True)
def _sorted(xp: ModuleType, withheld: tuple, variable: int) -> tuple[Numbers, ...]:
    """What `Predictive.fit` takes, in an order that the points' own does not change."""
    mean, variance, truth, own = withheld
    order = xp.argsort(xp.where(own[:, variable], mean, np.inf))
    parts = (x[None, order] for x in (mean, variance, truth, own[:, variable]))
    return *parts, xp.asarray([-np.inf, np.inf], mean.dtype)


@compiled(numpy=True)
def _ceiling(xp: ModuleType, withheld: tuple, kind: Numbers) -> Numbers:
    *_, truth, own = withheld  # which is centred
    count = xp.maximum(xp.sum(own, axis=0), 1).astype(truth.dtype)
    return xp.where(kind > 0, xp.sum(own * truth[:, None] ** 2, axis=0) / count, np.inf)


@compiled(numpy=True)
def _limits(
    xp: ModuleType, y: Numbers, left_out: Numbers, bounds: Numbers, kind: Numbers, learned: bool
) -> tuple[Numbers, Numbers]:
    found = xp.stack([natural_bounds(xp, x) for x in xp.where(left_out, np.nan, y).T], axis=1)
    lower = xp.where(kind > 0, 0, xp.where(learned, found[0], -np.inf))
    stated = ~xp.isnan(bounds[0])
    return xp.where(stated, bounds, xp.stack([lower, found[1]])), stated
