"""Product kernels (Definition 3.1), and the regularised ratio of kernel sums (3.8, 3.9)."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..core import check_choice, check_scalar, is_within
from ..core.linalg import divide
from ..core.runtime import sum_blocks

# The polynomials in u² that raise each kernel's order.
_POLYNOMIALS = {
    "gaussian": {2: (1,), 4: (3 / 2, -1 / 2), 6: (15 / 8, -5 / 4, 1 / 8)},
    "epanechnikov": {2: (1,), 4: (15 / 8, -35 / 8), 6: (175 / 64, -525 / 32, 1155 / 64)},
}


class KernelSums(NamedTuple):
    """The sums Σ x K and Σ K of a kernel regression at some points, and the number of terms."""

    numerator: Float[Array, "..."]
    denominator: Float[Array, "..."]
    counts: Float[Array, "..."]


class Kernel(eqx.Module):
    """A kernel, with the h of (3.8) as `ridge` and that of (3.9) as `threshold`."""

    ridge: Float[Array, ""]
    threshold: Float[Array, ""]
    name: str = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @staticmethod
    def checked(
        name: str, order: int, ridge: ArrayLike, threshold: ArrayLike, like: Array
    ) -> "Kernel":
        """A kernel from a user's options."""
        check_choice(name, "kernel", _POLYNOMIALS)
        if order not in _POLYNOMIALS[name]:
            raise ValueError(f"`order` is {order!r}. Choose 2, 4 or 6.")
        ridge = check_scalar(ridge, "ridge", like, zero=True)
        threshold = check_scalar(threshold, "threshold", like, zero=True)
        return Kernel(ridge, threshold, name, int(order))

    def is_valid(self) -> Bool[Array, ""]:
        """The checks that `checked` cannot make while tracing."""
        return is_within(self.ridge, 0) & is_within(self.threshold, 0)

    @property
    def spread(self) -> float:
        """The bandwidth at which this kernel smooths about as much as a standard Gaussian one."""
        return (1 if self.name == "gaussian" else 2.2) * (self.order / 2) ** 0.6

    def weights(
        self, a: Float[Array, "a axis"], b: Float[Array, "b axis"], bandwidth: Float[Array, " axis"]
    ) -> Float[Array, "a b"]:
        """K((a − b) / bandwidth), scaled to be 1 at the centre."""
        squares = [((x[:, None] - z) / h) ** 2 for x, z, h in zip(a.T, b.T, bandwidth, strict=True)]
        if self.name == "gaussian":
            weights = jnp.exp(-sum(squares) / 2)
        else:
            weights = math.prod(jnp.maximum(1 - square, 0) for square in squares)
        first, *rest = _POLYNOMIALS[self.name][self.order]
        for square in squares * bool(rest):
            near = jnp.minimum(square, 1e4)  # lest its powers overflow where the weight is 0
            weights *= 1 + sum(c / first * near ** (k + 1) for k, c in enumerate(rest))
        return jnp.asarray(weights)

    def sums(
        self,
        points: Float[Array, "term axis"],
        values: Float[Array, " term"],
        counts: Float[Array, " term"],
        queries: Float[Array, "query axis"],
        bandwidth: Float[Array, " axis"],
    ) -> KernelSums:
        """The sums of (3.4) at `queries`, term by term. A term with count 0 is absent."""

        def block(real: Array, points: Array, values: Array, counts: Array) -> KernelSums:
            counts = real * counts
            numerator, denominator = jnp.stack([counts * values, counts]) @ self.weights(
                points, queries, bandwidth
            )
            return KernelSums(numerator, denominator, jnp.sum(counts))

        return sum_blocks(block, points, values, counts, entries_per_row=4 * len(queries))

    def regularisers(
        self,
        bandwidth: Float[Array, " axis"],
        terms: Float[Array, "..."],
        used: Float[Array, "*query axis"] | int = 1,
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """`ridge` and `threshold` on the scale of a sum of `weights`, over the axes `used`."""
        peak = _POLYNOMIALS[self.name][self.order][0]
        peak *= (2 * math.pi) ** -0.5 if self.name == "gaussian" else 0.75
        # The kernel sum at a density of 1, in logarithms since a bandwidth can have any units.
        volume = jnp.sum(used * jnp.log(bandwidth / peak), -1) + jnp.log(jnp.maximum(terms, 1))
        ridge, least = (
            jnp.where(h > 0, h * jnp.exp(jnp.where(h > 0, volume, 0)), 0)
            for h in (self.ridge, self.threshold)
        )
        return ridge, least

    def ratio(
        self, sums: KernelSums, bandwidth: Float[Array, " axis"], prior: float = 0.0
    ) -> Float[Array, "..."]:
        """The regularised ratio ĝ / f̂ of (3.8) and (3.9), with `prior` added to f̂'s sum."""
        ridge, least = self.regularisers(bandwidth, sums.counts)
        enough = sums.denominator > jnp.maximum(least, jnp.finfo(least.dtype).tiny ** 0.4)
        return divide(sums.numerator, enough * (sums.denominator + ridge + prior))
