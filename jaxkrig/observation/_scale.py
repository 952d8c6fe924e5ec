"""From the data's own scale to the one that is modelled, and back."""

from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core import Prediction
from ..core.linalg import divide, root
from ..core.runtime import Numbers, sum_blocks

TRANSFORMS = ("log", "sqrt")

Values = Float[Array, "*shape"]


class Scale(eqx.Module):
    """An optional transform, after which values have about mean 0 and variance 1."""

    centre: Float[Array, ""]
    unit: Float[Array, ""]
    transform: str | None = eqx.field(static=True)

    def __init__(self, y: Float[Array, "time site"], transform: str | None):
        self.transform = transform
        seen = ~jnp.isnan(y)
        count = jnp.sum(jnp.sum(seen, axis=1).astype(y.dtype))

        def mean(fn: Callable[[Array], Array]) -> Float[Array, ""]:
            def block(real: Array, y: Array, seen: Array) -> Float[Array, ""]:
                return jnp.sum(jnp.where(seen & real[:, None], fn(self._transformed(y, seen)), 0))

            return divide(sum_blocks(block, y, seen, entries_per_row=y.shape[1]), count)

        # Taking one value off first makes a constant exactly its own centre.
        row = y[jnp.argmax(jnp.any(seen, axis=1))]
        first = self._transformed(jnp.nanmax(row), jnp.any(seen))
        self.centre = first + mean(lambda x: x - first)
        # The mean absolute departure cannot overflow or underflow, as a variance can in float32.
        unit = mean(lambda x: jnp.abs(x - self.centre))
        self.unit = jnp.where(unit > 0, unit, 1)

    def inward(
        self, y: Float[Array, "time site"], seen: Bool[Array, "time site"]
    ) -> Float[Array, "time site"]:
        """Data on the model's scale, with 0 in the gaps."""
        return jnp.where(seen, (self._transformed(y, seen) - self.centre) / self.unit, 0)

    def unscaled(self, prediction: Prediction) -> Prediction:
        """From the model's scale to that of the transformed data."""
        mean, variance = prediction
        return Prediction(self.centre + self.unit * mean, self.unit**2 * variance)

    def outward(self, prediction: Prediction) -> Prediction:
        """The mean and variance of the data, from those of their transform, taken as Gaussian."""
        mean, variance = prediction
        if self.transform == "log":
            mean = jnp.exp(mean + variance / 2)
            return Prediction(mean, mean**2 * jnp.expm1(variance))
        if self.transform == "sqrt":
            square = jnp.maximum(mean, 0) ** 2
            return Prediction(square + variance, 4 * square * variance + 2 * variance**2)
        return prediction

    def backward(self, prediction: Prediction) -> Prediction:
        """The inverse of `outward`."""
        mean, variance = prediction
        if self.transform == "log":
            variance = jnp.log1p(divide(root(variance), mean) ** 2)
            return Prediction(jnp.log(mean) - variance / 2, variance)
        if self.transform == "sqrt":
            square = root(mean**2 - variance / 2)
            return Prediction(root(square), divide(variance / 2, mean + square))
        return prediction

    def _transformed(self, y: Values, seen: Bool[Array, "*shape"]) -> Values:
        y = jnp.where(seen, y, 1)
        return root(y) if self.transform == "sqrt" else transformed(jnp, y, self.transform)


def transformed(xp: ModuleType, y: Numbers, transform: str | None) -> Numbers:
    """The function of the data that is modelled."""
    return y if transform is None else getattr(xp, transform)(y)


def restored(xp: ModuleType, x: Numbers, transform: str | None) -> Numbers:
    """The inverse of `transformed`."""
    if transform is None:
        return x
    return xp.exp(x) if transform == "log" else xp.maximum(x, 0) ** 2


def in_domain(
    y: Float[Array | np.ndarray, "*shape"], transform: str | None
) -> Bool[Array | np.ndarray, "*shape"]:
    """Whether each value is missing, or finite and one that `transform` takes."""
    outside = {None: False, "log": y <= 0, "sqrt": y < 0}[transform]
    return ~((abs(y) == np.inf) | outside)
