"""B-splines on [0, 1] with equally spaced interior knots."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def spline_basis(
    x: Float[Array, "*shape"], knots: int, degree: int = 3, derivative: int = 0
) -> Float[Array, "*shape spline"]:
    """The `knots + degree + 1` splines, or a derivative. Outside [0, 1] they are as at its ends."""
    return _cox_de_boor(jnp, jnp.where(x < 0, 0, jnp.where(x > 1, 1, x)), knots, degree, derivative)


@functools.cache
def spline_gram(
    knots: int, degree: int = 3, derivative: int = 0
) -> Float[np.ndarray, "spline spline"]:
    """The integrals of the products of two splines, or of their derivatives.

    Gauss–Legendre quadrature between the knots is exact for these polynomials.
    """
    nodes, weights = np.polynomial.legendre.leggauss(degree + 1)
    cells = knots + 1
    x = (np.arange(cells)[:, None] + (nodes + 1) / 2).ravel() / cells
    basis = _cox_de_boor(np, x, knots, degree, derivative)
    return basis.T * np.tile(weights / (2 * cells), cells) @ basis


def _cox_de_boor(xp: Any, x: Any, knots: int, degree: int, derivative: int) -> Any:
    edges = np.r_[np.zeros(degree), np.linspace(0, 1, knots + 2), np.ones(degree)]
    cell = xp.minimum(xp.floor(x * (knots + 1)), knots)[..., None]
    basis = (cell == np.arange(-degree, knots + degree + 1).astype(x.dtype)).astype(x.dtype)
    for order in range(1, degree + 1):
        width = edges[order:] - edges[:-order]
        scaled = basis * np.divide(1, width, out=0 * width, where=width > 0).astype(x.dtype)
        if order > degree - derivative:
            basis = order * (scaled[..., :-1] - scaled[..., 1:])
        else:
            rising = scaled * (x[..., None] - edges[:-order].astype(x.dtype))
            basis = rising[..., :-1] + (basis - rising)[..., 1:]
    return basis
