"""The distribution of a survey's new observations, learned from withheld values."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.runtime import Numbers, compiled, on_host
from ..observation import Distribution, Hurdle, Predictive, Transform, natural_bounds

# The covariance was fitted to the withheld values too, and is itself uncertain. On real surveys of
# n values, errors elsewhere have about 1 + this / √n times their variance.
_OPTIMISM = 2.0


class Withheld(NamedTuple):
    """Transformed, centred values, with the mean and variance of kriging each from others."""

    mean: Float[Array, " scored"]
    variance: Float[Array, " scored"]
    truth: Float[Array, " scored"]
    variables: Bool[Array, "scored variable"]  # the variable of each, or none if it is padding


class FieldCalibration(eqx.Module):
    """The parts of each variable's `Distribution`. A given covariance has no shapes or hurdle."""

    bounds: Float[Array, "2 variable"]
    stated: Bool[Array, " variable"]  # whether the user gave them
    shapes: tuple[Predictive, ...]  # one for each variable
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
    ) -> "FieldCalibration":
        """Learn from the `withheld` values. `bounds` are NaN where they are to be found."""
        limits, stated, ceiling = _limits(y, left_out, bounds, transform, withheld)
        if withheld is None:
            return FieldCalibration(limits, stated, (), ceiling)
        shapes = tuple(_shape(withheld, variable) for variable in range(y.shape[1]))
        hurdle = Hurdle.of(y, on_host(lambda _, x: x[0], limits), withheld)
        return FieldCalibration(limits, stated, shapes, ceiling, hurdle)

    def distributions(self, transform: Transform) -> list[Distribution]:
        """One for each variable."""

        def of(variable: int) -> Distribution:
            whole = Distribution(transform, self.bounds, (), self.ceiling, self.hurdle, True)
            one = jax.tree.map(lambda x: on_host(lambda _, x: x[..., variable], x), whole)
            return dataclasses.replace(one, shapes=self.shapes[variable : variable + 1])

        return list(map(of, range(len(self.stated))))


def _shape(withheld: Withheld, variable: int) -> Predictive:
    """One variable's spread, skew and tails, with the variance raised for `_OPTIMISM`."""
    mean, variance, truth, scored, unbounded = _sorted(withheld, variable)
    shape = Predictive.fit((mean, variance), truth, scored, unbounded)

    def inflated(xp: ModuleType, factors: Numbers, scored: Numbers) -> Numbers:
        count = xp.maximum(xp.sum(scored), 1)
        return factors * (1 + _OPTIMISM / count**0.5).astype(factors.dtype)

    return dataclasses.replace(shape, by_level=on_host(inflated, shape.by_level, scored))


@compiled(numpy=True)
def _sorted(xp: ModuleType, withheld: tuple, variable: int) -> tuple[Numbers, ...]:
    """What `Predictive.fit` takes, in an order that does not depend on that of the points."""
    mean, variance, truth, variables = withheld
    order = xp.argsort(xp.where(variables[:, variable], mean, np.inf))
    parts = (x[None, order] for x in (mean, variance, truth, variables[:, variable]))
    return *parts, xp.asarray([-np.inf, np.inf], mean.dtype)


@compiled(numpy=True)
def _limits(
    xp: ModuleType,
    y: Numbers,
    left_out: Numbers,
    bounds: Numbers,
    transform: Transform,
    withheld: Withheld | None,
) -> tuple[Numbers, Numbers, Numbers]:
    """Each variable's bounds, whether they were stated, and its ceiling on the variance."""
    found = xp.stack([natural_bounds(xp, x) for x in xp.where(left_out, np.nan, y).T], axis=1)
    kind, lower, ceiling = transform.kind, -found[1], found[1]  # the last two are infinite
    if withheld is not None:
        count = xp.maximum(xp.sum(withheld.variables, axis=0), 1).astype(y.dtype)
        variance = xp.sum(withheld.variables * withheld.truth[:, None] ** 2, axis=0) / count
        lower, ceiling = found[0], xp.where(kind > 0, variance, np.inf)
    stated, found = ~xp.isnan(bounds[0]), xp.stack([xp.where(kind > 0, 0, lower), found[1]])
    return xp.where(stated, bounds, found), stated, ceiling
