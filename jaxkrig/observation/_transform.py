"""The transform from the data's scale to the one on which a model is Gaussian, and back."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core import Prediction, argument_name, check_choice, variable_name
from ..core.linalg import divide, root
from ..core.runtime import Numbers, known

TRANSFORMS = ("none", "sqrt", "log", "asinh")  # files hold these positions
NONE, SQRT, LOG, ASINH = range(4)

Values = Float[Numbers, "..."]
Flags = Bool[Numbers, "..."] | bool


class Transform(NamedTuple):
    """The map z = g(y + shift) − centre, where g is the entry `kind` of `TRANSFORMS`.

    Under "asinh" it is z = asinh(y / shift) − centre, which is linear near zero, logarithmic far
    from it, and takes negative values. That `shift` must be positive.

    The fields may have a last axis over variables. A `kind` that was learned is an array, and every
    g is then computed. One that is a Python integer is known while tracing, and only its g is.
    """

    kind: Int[Array, "..."] | int
    shift: Float[Array, "..."] | float = 0.0
    centre: Float[Array, "..."] | float = 0.0

    @staticmethod
    def named(name: str | None) -> "Transform":
        """The function with this name, with no shift or centre."""
        return Transform(TRANSFORMS.index(name or "none"))

    def refuses(self, y: Values) -> Bool[Numbers, "..."]:
        """Whether each value lies outside the domain of g. NaN does not."""
        return (self.kind == SQRT) & (y < -self.shift) | (self.kind == LOG) & (y <= -self.shift)

    def forward(self, y: Values, xp: ModuleType = jnp) -> Values:
        """The transformed values, computed by the array module `xp`."""
        shifted, sqrt = y + self.shift, root if xp is jnp else np.sqrt
        z = self._choose(
            lambda: shifted,
            lambda: sqrt(shifted),
            lambda: xp.log(self._under(LOG, shifted, 1)),
            lambda: xp.arcsinh(y / self._unit),
        )
        return z - self.centre

    def inverse(self, z: Values, xp: ModuleType = jnp) -> Values:
        """The values on the data's scale. Under a square root, a negative z gives the least one."""
        z = z + self.centre
        return self._choose(
            lambda: z - self.shift,
            lambda: xp.maximum(z, 0) ** 2 - self.shift,
            lambda: xp.exp(self._under(LOG, z)) - self.shift,
            lambda: self._unit * xp.sinh(self._under(ASINH, z)),
        )

    def inward(self, y: Values, seen: Flags) -> Values:
        """The transformed values where they are `seen`, and 0 elsewhere, with finite gradients."""
        return jnp.where(seen, self.forward(jnp.where(seen, y, 1)), 0)

    def slope(self, y: Values) -> Values:
        """The derivative dz/dy."""
        shifted = y + self.shift
        return self._choose(
            lambda: 1 + 0 * shifted,
            lambda: divide(0.5, root(shifted)),
            lambda: divide(1, shifted),
            lambda: 1 / jnp.hypot(y, self._unit),
        )

    def noise(self, y: Values, errors: Values | None, seen: Flags) -> Values:
        """The variance in z of measurement `errors` with these standard deviations in y."""
        if errors is None:
            return jnp.zeros_like(y)
        return (jnp.where(seen, errors, 0) * self.slope(jnp.where(seen, y, 1))) ** 2

    def moments(self, latent: Prediction) -> Prediction:
        """The mean and variance of y, if z is Gaussian with the `latent` mean and variance."""
        mean, variance = latent.mean + self.centre, latent.variance

        def squared() -> tuple[Array, Array]:
            square = jnp.maximum(mean, 0) ** 2
            return square + variance - self.shift, (4 * square + 2 * variance) * variance

        def lognormal() -> tuple[Array, Array]:
            level = jnp.exp(self._under(LOG, mean + variance / 2))
            return level - self.shift, level**2 * jnp.expm1(self._under(LOG, variance))

        def sinh_normal() -> tuple[Array, Array]:
            m, v = self._under(ASINH, mean), self._under(ASINH, variance)
            level, excess = self._unit * jnp.sinh(m) * jnp.exp(v / 2), jnp.expm1(v)
            return level, excess * (level**2 + self._unit**2 * (1 + excess / 2))

        return Prediction(
            *self._choose(lambda: (mean - self.shift, variance), squared, lognormal, sinh_normal)
        )

    def latent(self, moments: Prediction) -> Prediction:
        """The mean and variance of the Gaussian z that give y these `moments`."""
        mean, variance = moments.mean + self.shift, moments.variance

        def squared() -> tuple[Array, Array]:
            square = root(mean**2 - variance / 2)
            return root(square), divide(variance / 2, mean + square)

        def lognormal() -> tuple[Array, Array]:
            spread = jnp.log1p(divide(root(variance), mean) ** 2)
            return jnp.log(
                jnp.where(mean > 0, mean, jnp.finfo(mean.dtype).tiny)
            ) - spread / 2, spread

        def sinh_normal() -> tuple[Array, Array]:
            # With r = hypot(mean, unit), e^v − 1 is the positive root u of
            # u² unit² / 2 + u r² = variance.
            size = jnp.hypot(moments.mean, self._unit)
            relative = variance / size / size
            excess = 2 * relative / (1 + jnp.sqrt(1 + 2 * relative * (self._unit / size) ** 2))
            return jnp.arcsinh(moments.mean / self._unit / jnp.sqrt(1 + excess)), jnp.log1p(excess)

        level, spread = self._choose(lambda: (mean, variance), squared, lognormal, sinh_normal)
        return Prediction(level - self.centre, spread)

    def _choose(self, *by_kind: Callable[[], Any]) -> Any:
        if isinstance(self.kind, int):
            return by_kind[self.kind]()

        def select(chosen: Array, *others: Array) -> Array:
            for kind, other in enumerate(others, 1):
                chosen = jnp.where(self.kind == kind, other, chosen)
            return chosen

        return jax.tree.map(select, *(fn() for fn in by_kind))

    def _under(self, kind: int, x: Any, otherwise: int = 0) -> Any:
        """`x` under this `kind`. Under the others, its branch must stay finite for gradients."""
        return x if isinstance(self.kind, int) else jnp.where(self.kind == kind, x, otherwise)

    @property
    def _unit(self) -> Values | float:
        """The divisor of y under "asinh"."""
        return self._under(ASINH, self.shift, 1)


def check_transforms(transform: Any, variables: int) -> list[str | None]:
    """A user's `transform` as one of `TRANSFORMS`, or None, for each variable."""
    each = list(transform) if isinstance(transform, (list, tuple)) else [transform] * variables
    if len(each) != variables:
        raise ValueError(f"`transform` has {len(each)} entries. Pass one, or {variables}.")
    for name in each:
        check_choice("none" if name is None else name, "transform", TRANSFORMS[:ASINH])
    return each


def check_domain(y: Values, transform: Transform, left_out: Flags = False) -> None:
    """Refuse a value that its transform does not take, unless it is `left_out`."""

    def refused(y: Any, left_out: Any, *parts: Any) -> Any:
        return Transform(*parts).refuses(y) & np.logical_not(left_out)

    if known(lambda *given: refused(*given).any(), y, left_out, *transform):
        at = tuple(np.argwhere(refused(*jax.device_get((y, left_out, *transform))))[0])
        value, kind = np.asarray(y)[at], np.broadcast_to(transform.kind, y.shape)[at]
        name = variable_name(int(at[-1])) if np.ndim(transform.kind) else argument_name("y")
        remedy = 'Use transform="sqrt" for data with zeros' if value == 0 else "Correct the value"
        raise ValueError(
            f'{name} has the value {value:g}, which transform="{TRANSFORMS[kind]}" does not take. '
            f'{remedy}, or fit with transform="none".'
        )
