"""The standardisation of a panel, after any transform."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core import Prediction
from ..core.linalg import divide
from ..core.runtime import sum_blocks
from ._transform import TRANSFORMS, Transform


class Scale(eqx.Module):
    """The map x = (g(y) − centre) / unit, which gives mean 0 and mean absolute value 1.

    Attributes:
        name: That of the transform g, or None for no transform.
    """

    centre: Float[Array, ""]
    unit: Float[Array, ""]
    name: str | None = eqx.field(static=True)

    def __init__(self, y: Float[Array, "time site"], transform: Transform):
        self.name, seen = TRANSFORMS[transform.kind] if transform.kind else None, ~jnp.isnan(y)
        count = jnp.sum(jnp.sum(seen, axis=1).astype(y.dtype))

        def mean(fn: Callable[[Array], Array]) -> Float[Array, ""]:
            def block(real: Array, y: Array, seen: Array) -> Float[Array, ""]:
                return jnp.sum(jnp.where(seen & real[:, None], fn(transform.inward(y, seen)), 0))

            return divide(sum_blocks(block, y, seen, entries_per_row=y.shape[1]), count)

        # Taking one value off first makes a constant exactly its own centre.
        row = y[jnp.argmax(jnp.any(seen, axis=1))]
        first = transform.inward(jnp.nanmax(row), jnp.any(seen))
        self.centre = first + mean(lambda x: x - first)
        # The mean absolute departure cannot overflow or underflow, as a variance can in float32.
        unit = mean(lambda x: jnp.abs(x - self.centre))
        self.unit = jnp.where(unit > 0, unit, 1)

    @property
    def transform(self) -> Transform:
        """The transform g alone."""
        return Transform.named(self.name)

    def inward(
        self, y: Float[Array, "time site"], seen: Bool[Array, "time site"]
    ) -> Float[Array, "time site"]:
        """The standardised values x, with 0 in the gaps."""
        return self.transform._replace(centre=self.centre).inward(y, seen) / self.unit

    def unscaled(self, prediction: Prediction) -> Prediction:
        """The mean and variance of g(y), from those of x."""
        mean, variance = prediction
        return Prediction(self.centre + self.unit * mean, self.unit**2 * variance)
