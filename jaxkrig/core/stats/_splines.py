"""Cubic B-splines on [0, 1] with any interior knots."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..linalg import divide

DEGREE = 3


class Splines(eqx.Module):
    """The cubic B-splines with `knots` interior knots, of which there are `knots` + 4.

    Zero functions pad them to `most` + 4, so that `knots` may be traced. The knots are equally
    spaced, unless they have `positions`, which are padded with ones.
    """

    knots: Int[Array, ""] | int
    most: int = eqx.field(static=True)
    positions: Float[Array, " knot"] | None = None

    def __call__(
        self, x: Float[Array, "*shape"], derivative: int = 0
    ) -> Float[Array, "*shape spline"]:
        """The splines' values or a derivative at `x` clipped to [0, 1], by Cox and de Boor."""
        x, edges = jnp.where(x < 0, 0, jnp.where(x > 1, 1, x))[..., None], self._edges(x)
        # The last cell holds its right end too.
        basis = (edges[:-1] <= x) & ((x < edges[1:]) | (edges[1:] == 1)) & (edges[:-1] < 1)
        basis = basis.astype(x.dtype)
        for order in range(1, DEGREE + 1):
            scaled = basis * divide(1, edges[order:] - edges[:-order])
            if order > DEGREE - derivative:
                basis = order * (scaled[..., :-1] - scaled[..., 1:])
            else:
                rising = scaled * (x - edges[:-order])
                basis = rising[..., :-1] + (basis - rising)[..., 1:]
        return basis

    @property
    def live(self) -> Bool[Array, " spline"]:
        """Which of the splines are not padding."""
        return jnp.arange(self.most + DEGREE + 1) < self.knots + DEGREE + 1

    def quadrature(
        self, upto: Float[Array, ""], points: int = DEGREE + 1
    ) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
        """Gauss–Legendre nodes and weights on [0, `upto`], with so many `points` in each cell.

        The default is exact for products of two splines.
        """
        nodes, weights = (a.astype(upto.dtype) for a in np.polynomial.legendre.leggauss(points))
        edges = jnp.minimum(self._edges(upto)[DEGREE:-DEGREE], upto)
        half = jnp.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()

    def gram(self, like: Array, derivative: int = 0) -> Float[Array, "spline spline"]:
        """The integrals of the products of two splines, or of their derivatives."""
        nodes, weights = self.quadrature(jnp.ones((), like.dtype))
        basis = self(nodes, derivative)
        return basis.T * weights @ basis

    def _edges(self, like: Array) -> Float[Array, " edge"]:
        """All the knots, with the repeated ones at the ends."""
        inner = self.positions
        if inner is None:
            count = np.arange(1, self.most + 1).astype(like.dtype)
            inner = jnp.where(count <= self.knots, count / (self.knots + 1), 1)
        return jnp.pad(inner.astype(like.dtype), DEGREE + 1, constant_values=(0, 1))
