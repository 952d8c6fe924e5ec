"""The standardisation of a panel, after any transform."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core import Prediction
from ..core.linalg import divide
from ..core.runtime import sum_blocks
from ._transform import ASINH, TRANSFORMS, Transform


class Scale(eqx.Module):
    """The map x = (g(y) − centre) / unit, which gives mean 0 and mean absolute value 1.

    Attributes:
        name: That of the transform g that was asked for, or None.
        knee: The c of a learned g(y) = asinh(y / c), which is linear below c and logarithmic above.
            If it is None or infinite, none was learned.
        calibrated_after: Whether estimates are calibrated on the data's scale, and not on g's.
    """

    centre: Float[Array, ""]
    unit: Float[Array, ""]
    name: str | None = eqx.field(static=True)
    knee: Float[Array, ""] | None = None
    calibrated_after: bool = eqx.field(static=True, default=False)

    def __init__(
        self, y: Float[Array, "time site"], asked: Transform, knee: Float[Array, ""] | None = None
    ):
        self.name, self.knee = TRANSFORMS[asked.kind] if asked.kind else None, knee
        self.calibrated_after, transform, seen = True, _learned(asked, knee), ~jnp.isnan(y)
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
        return _learned(self.asked, self.knee)

    @property
    def asked(self) -> Transform:
        """The transform that the user asked for, if any."""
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


def _learned(asked: Transform, knee: Float[Array, ""] | None) -> Transform:
    if knee is None:
        return asked
    return Transform(ASINH * jnp.isfinite(knee), jnp.where(jnp.isfinite(knee), knee, 0))
