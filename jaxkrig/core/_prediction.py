"""A predicted mean and variance, which remember the method that made them."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Float


@dataclasses.dataclass(frozen=True)
class Origin:
    """The method that made a prediction, the shape that it gave it, and its rows' horizons.

    A horizon is the steps past the last data, or 0 for a row within them. If `horizon` is empty, a
    forecast's are 1, 2 and so on, and others' are 0.

    All origins compare equal, so that `jax.tree.map` can combine any predictions. `jit` then cannot
    tell them apart either, so an argument of a traced function must forget its origin.
    """

    task: str | None = dataclasses.field(default="predict", compare=False)  # None if forgotten
    shape: tuple[int, ...] = dataclasses.field(default=(), compare=False)
    horizon: tuple[int, ...] = dataclasses.field(default=(), compare=False)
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


def made_by(task: str, prediction: Prediction, horizon: Iterable[int] = ()) -> Prediction:
    """A copy of `prediction` that remembers the method that made it, and its rows' `horizon`."""
    origin = Origin(task, prediction.mean.shape, tuple(horizon))
    return _with_origin(Prediction(*prediction), origin)


def origin_of(prediction: tuple) -> Origin:
    """What a prediction remembers. A plain pair counts as a result of `predict`."""
    return getattr(prediction, "_origin", Origin())


def _with_origin(prediction: Prediction, origin: Origin) -> Prediction:
    prediction._origin = origin
    return prediction


def _flatten(prediction: Prediction) -> tuple[list, Origin]:
    origin, keys = prediction._origin, map(jax.tree_util.GetAttrKey, prediction._fields)
    # Equinox passes the arrays through a tree of booleans, which does not replace them.
    if (origin.task != "predict" or origin.horizon) and not isinstance(prediction.mean, bool):
        origin = dataclasses.replace(origin, mean_id=id(prediction.mean))
    return list(zip(keys, prediction, strict=True)), origin


def _unflatten(origin: Origin, leaves: tuple) -> Prediction:
    prediction = Prediction(*leaves)
    forgets = isinstance(prediction.mean, Tracer) and origin.mean_id not in (0, id(prediction.mean))
    return _with_origin(prediction, Origin(None) if forgets else origin)


jax.tree_util.register_pytree_with_keys(Prediction, _flatten, _unflatten)  # pyright: ignore[reportArgumentType]
