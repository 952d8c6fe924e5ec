"""The distribution of a survey's new observations, learned from withheld values."""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.runtime import Numbers, compiled, constant, known, on_host
from ..observation import (
    ASINH,
    Distribution,
    Hurdle,
    Predictive,
    SurveyDistribution,
    Transform,
    natural_bounds,
)

# The covariance was fitted to the withheld values too, and is itself uncertain. On real surveys of
# n values, errors elsewhere have about 1 + this / √n times their variance.
_OPTIMISM = 2.0
_MASS = (3, 0.02)  # the least count and share of values on the bounds that make a mass there


class Withheld(NamedTuple):
    """Transformed, centred values, with the mean and variance of kriging each from others."""

    mean: Float[Array, " scored"]
    variance: Float[Array, " scored"]
    truth: Float[Array, " scored"]
    variables: Bool[Array, "scored variable"]  # the variable of each, or none if it is padding
    spread: Float[Array, " variable"]  # the variance of the latent values
    scored: Int[Array, " variable"]  # how many of them the calibration rests on


class FieldCalibration(eqx.Module):
    """The parts of each variable's `Distribution`. A given covariance has no shapes.

    Attributes:
        hurdle: Only a model that an earlier release saved may have one.
        family: That of a `SurveyDistribution`, as are `sizes` and `given_latent`. It is None in a
            model that an earlier release saved, which keeps the distribution that it had.
    """

    bounds: Float[Array, "2 variable"]
    stated: Bool[Array, " variable"]  # whether the user gave them
    shapes: tuple[Predictive, ...]  # one for each variable
    # Far from the data a long range gives variances beyond any that they show. Transformed back,
    # those would inflate the mean without limit, so they are held to the data's own.
    ceiling: Float[Array, " variable"]
    hurdle: Hurdle | None = None
    family: str | None = eqx.field(static=True, default=None)
    sizes: Float[Array, "*point variable"] | None = None
    given_latent: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(
        bounds: Float[Array, "2 variable"],
        stated: Bool[Array, " variable"],
        transform: Transform,
        withheld: Withheld | None,
        family: str,
    ) -> "FieldCalibration":
        """Learn from the `withheld` values."""

        def limits(xp: ModuleType, bounds: Any, stated: Any, kind: Any, spread: Any) -> tuple:
            floored = ~stated & (kind > 0) & (kind != ASINH)
            bounds = xp.stack([xp.where(floored, 0, bounds[0]), bounds[1]])
            curved = ((kind > 0) | (family == "poisson")) & (withheld is not None)
            return bounds, xp.where(curved, spread, np.inf), xp.ones_like(spread)

        spread = transform.centre if withheld is None else withheld.spread
        bounds, ceiling, ones = on_host(limits, bounds, stated, transform.kind, constant(spread))
        shapes = tuple(_shape(withheld, k) for k in range(len(stated))) if withheld else ()
        sizes = None if family == "gaussian" else ones
        return FieldCalibration(bounds, stated, shapes, ceiling, None, family, sizes)

    def distributions(self, transform: Transform) -> list[Distribution]:
        """One for each variable."""
        whole = Distribution(transform, self.bounds, (), self.ceiling, self.hurdle, True)
        if self.family is not None:
            view = {"family": self.family, "sizes": self.sizes, "given_latent": self.given_latent}
            whole = SurveyDistribution(transform, self.bounds, (), self.ceiling, **view)

        def of(variable: int) -> Distribution:
            one = jax.tree.map(lambda x: on_host(lambda _, x: x[..., variable], x), whole)
            return dataclasses.replace(one, shapes=self.shapes[variable : variable + 1])

        return list(map(of, range(len(self.stated))))


def find_bounds(
    y: Float[Array, "point variable"],
    left_out: Bool[Array, "point variable"],
    stated: Float[Array, "2 variable"],
    learned: bool,
    family: str,
) -> tuple[Float[Array, "2 variable"], Bool[Array, " variable"], Array | None]:
    """The bounds, whether they were `stated`, and those at which values are censored, if any.

    Bounds that are NaN are inferred if the model is `learned`: 0 for amounts, and 1 too if every
    value is 0 or 1.
    """
    bounds, given, masses = _bounds(y, left_out, stated, learned, family)
    none = known(lambda x: np.isinf(x).all(), stated) or known(lambda x: np.isnan(x).all(), masses)
    censors = learned and family == "gaussian" and not none
    return bounds, given, masses if censors else None


def _shape(withheld: Withheld, variable: int) -> Predictive:
    """One variable's spread, skew and tails, with the variance raised for `_OPTIMISM`."""
    mean, variance, truth, scored, unbounded = _sorted(withheld, variable)
    shape = Predictive.fit((mean, variance), truth, scored, unbounded)

    def inflated(xp: ModuleType, factors: Numbers, counts: Numbers) -> Numbers:
        count = xp.maximum(counts[variable], 1)
        return factors * (1 + _OPTIMISM / count**0.5).astype(factors.dtype)

    return dataclasses.replace(shape, by_level=on_host(inflated, shape.by_level, withheld.scored))


@compiled(numpy=True)
def _sorted(xp: ModuleType, withheld: tuple, variable: int) -> tuple[Numbers, ...]:
    """What `Predictive.fit` takes, in an order that does not depend on that of the points."""
    mean, variance, truth, variables = withheld[:4]
    order = xp.argsort(xp.where(variables[:, variable], mean, np.inf))
    parts = (x[None, order] for x in (mean, variance, truth, variables[:, variable]))
    return *parts, xp.asarray([-np.inf, np.inf], mean.dtype)


@compiled(numpy=True)
def _bounds(
    xp: ModuleType, y: Numbers, left_out: Numbers, stated: Numbers, learned: bool, family: str
) -> tuple[Numbers, Numbers, Numbers]:
    y, given = xp.where(left_out, np.nan, y), ~xp.isnan(stated[0])
    count, ones = xp.sum(~xp.isnan(y), axis=0), xp.sum(y == 1, axis=0)
    found = xp.stack([natural_bounds(xp, x) for x in y.T], axis=1)
    binary = (ones > 0) & (ones < count) & (ones + xp.sum(y == 0, axis=0) == count)
    zero_to = xp.stack([xp.zeros_like(found[1]), xp.ones_like(found[1])])
    if family != "gaussian":
        found = zero_to if family == "binomial" else xp.stack([zero_to[0], found[1]])
    else:
        found = xp.where(binary, zero_to, found) if learned else xp.stack([-found[1], found[1]])
    bounds = xp.where(given, stated, found)
    on_each = xp.sum(y == bounds[:, None], axis=1)
    massed = xp.sum(on_each, axis=0) >= xp.maximum(_MASS[0], _MASS[1] * count)
    return bounds, given, xp.where(massed & xp.all(on_each < count, axis=0), bounds, np.nan)
