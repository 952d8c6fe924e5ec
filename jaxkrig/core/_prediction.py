"""A predicted mean and variance, which remember the method that made them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Float


@dataclasses.dataclass(frozen=True)
class Origin:
    """The method that made a prediction, and the shape that it gave it.

    All origins compare equal, so that `jax.tree.map` can combine any predictions. `jit` then cannot
    tell them apart either, so an argument of a traced function must forget its origin.
    """

    task: str | None = dataclasses.field(default="predict", compare=False)  # None if forgotten
    shape: tuple[int, ...] = dataclasses.field(default=(), compare=False)
    mean_id: int = dataclasses.field(default=0, compare=False)


class _MeanAndVariance(NamedTuple):
    mean: Float[Array, "..."]
    variance: Float[Array, "..."]


class Prediction(_MeanAndVariance):
    """A predicted mean, and the variance of a new observation about it.

    It is a named tuple, `(mean, variance)`. One that a default model's `fill` or `forecast` returns
    remembers that, so `interval`, `quantile` and `exceedance` use that method's distribution.

    Attributes:
        mean: The expected value of a new observation.
        variance: Its variance, with the same shape.
    """

    _origin = Origin()

    def _replace(self, **changes: Array) -> "Prediction":  # pyright: ignore[reportIncompatibleMethodOverride]
        return _with_origin(super()._replace(**changes), self._origin)


def with_observed(y: Float[Array, "..."], estimates: Prediction) -> Prediction:
    """The `estimates` in the gaps of `y`, and elsewhere its values, with variance 0."""
    gaps = jnp.isnan(y)
    return Prediction(jnp.where(gaps, estimates.mean, y), jnp.where(gaps, estimates.variance, 0))


def made_by(task: str, prediction: Prediction) -> Prediction:
    """A copy of `prediction` that remembers the method that made it."""
    return _with_origin(Prediction(*prediction), Origin(task, prediction.mean.shape))


def origin_of(prediction: tuple) -> Origin:
    """What a prediction remembers. A plain pair counts as a result of `predict`."""
    return getattr(prediction, "_origin", Origin())


def _with_origin(prediction: Prediction, origin: Origin) -> Prediction:
    prediction._origin = origin
    return prediction


def _flatten(prediction: Prediction) -> tuple[list, Origin]:
    origin, keys = prediction._origin, map(jax.tree_util.GetAttrKey, prediction._fields)
    # Equinox passes the arrays through a tree of booleans, which does not replace them.
    if origin.task != "predict" and not isinstance(prediction.mean, bool):
        origin = dataclasses.replace(origin, mean_id=id(prediction.mean))
    return list(zip(keys, prediction, strict=True)), origin


def _unflatten(origin: Origin, leaves: tuple) -> Prediction:
    prediction = Prediction(*leaves)
    forgets = isinstance(prediction.mean, Tracer) and origin.mean_id not in (0, id(prediction.mean))
    return _with_origin(prediction, Origin(None) if forgets else origin)


jax.tree_util.register_pytree_with_keys(Prediction, _flatten, _unflatten)  # pyright: ignore[reportArgumentType]
