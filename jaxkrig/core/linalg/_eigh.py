"""Full eigendecompositions, and functions of a matrix, with derivatives at repeated eigenvalues."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..runtime import full_precision
from ._guards import divide, epsilon
from ._lapack import eigh
from ._rules import custom_jvp

Matrix = Inexact[Array, "*batch size size"]
Gain = Callable[[Float[Array, "size 1"]], Float[Array, "size _column"]]


class Eigensystem(NamedTuple):
    """A Hermitian matrix as V(Λ + N)V′, with the eigenvalues Λ largest first.

    Where eigenvalues are equal, their vectors have no derivative. So V's derivative tracks only the
    space that they span, and the matrix's change within that space is assigned to the `coupling` N.
    N is always zero, but its derivative is not. The methods expand f(Λ + N) to second order in N.
    """

    values: Float[Array, "*batch size"]
    vectors: Matrix
    coupling: Matrix

    @staticmethod
    def of(matrix: Matrix) -> "Eigensystem":
        """The decomposition of a Hermitian matrix."""
        return _decompose(matrix)

    def apply(self, f: Gain, x: Float[Array, "size column"]) -> Float[Array, "size column"]:
        """f(Λ + N)x, for columns x in the eigenvectors' basis. f may differ between columns."""
        value, slope, curvature = _taylor(f, self.values[:, None])
        moved = _vanishing_product(self.coupling, x)
        rest = _vanishing_product(self.coupling, slope * x + curvature * moved)
        return value * x + (slope * moved + rest) / 2

    def quadratic(self, f: Gain, x: Float[Array, "row size"]) -> Float[Array, "row _column"]:
        """x f(Λ + N)x′, for each row x in the eigenvectors' basis and each column of f."""
        value, slope, curvature = _taylor(f, self.values[:, None])
        moved = _vanishing_product(x, self.coupling)
        rest = _vanishing_product(x * moved, slope) + _vanishing_product(moved**2, curvature / 2)
        return x**2 @ value + rest

    def matrix(self, f: Gain) -> Float[Array, "size size"]:
        """The matrix with the same eigenvectors and the eigenvalues f(λ)."""
        return self.vectors @ self.apply(f, self.vectors.T)


def descending_eigh(matrix: Matrix) -> tuple[Float[Array, "*batch size"], Matrix]:
    """The eigenvalues of a Hermitian matrix, largest first, and its eigenvectors as columns.

    At equal eigenvalues, derivatives hold for any function of their vectors' joint space.
    """
    return _decompose(matrix)[:2]


@custom_jvp
def _decompose(matrix: Matrix) -> Eigensystem:
    values, vectors = eigh(-matrix)
    # Under `vmap` a result must have every batch axis that its derivative has, as this zero does.
    return Eigensystem(-values, vectors, 0 * vectors)


@_decompose.defjvp
def _decompose_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Eigensystem, ...]:
    """With B = Λ + N and dV = VX, the rotation X between eigenspaces solves XB − BX = V′ dA V."""
    system = values, vectors, coupling = _decompose(*primals)
    change = vectors.conj().mT @ tangents[0] @ vectors
    change = (change + change.conj().mT) / 2
    rates = turning_rates(jax.lax.stop_gradient(values)).mT
    distinct, gaps = rates != 0, values[..., None, :] - values[..., None]

    @full_precision
    def commutator(turn: Array) -> Array:  # only higher derivatives evaluate it
        return distinct * (gaps * turn + turn @ coupling - coupling @ turn)

    def solve(_: object, rhs: Array) -> Array:
        return rates * rhs

    turn = jax.lax.custom_linear_solve(commutator, change, solve, solve)
    d_values = jnp.diagonal(change, axis1=-2, axis2=-1).real
    d_coupling = (~distinct & ~jnp.eye(values.shape[-1], dtype=bool)) * change
    return system, Eigensystem(d_values, vectors @ turn, d_coupling)


def turning_rates(values: Float[Array, "*batch size"]) -> Float[Array, "*batch size size"]:
    """1 / (λ_i − λ_j), the rate at which a perturbation mixes two eigenvectors, or 0 for a tie."""
    eps, sizes = epsilon(values), jnp.abs(values)
    gap = values[..., :, None] - values[..., None, :]
    tied = eps**0.5 * (sizes[..., :, None] + sizes[..., None, :])
    tied += 10 * eps * jnp.max(sizes, axis=-1)[..., None, None]
    return jnp.sign(gap) * divide(jnp.abs(gap) > tied, jnp.abs(gap))


def _taylor(f: Gain, x: Float[Array, "size 1"]) -> tuple[Array, Array, Array]:
    """The value and the first two derivatives of an elementwise function."""

    def slope(x: Array) -> Array:
        return jax.jvp(f, (x,), (jnp.ones_like(x),))[1]

    first, second = jax.jvp(slope, (x,), (jnp.ones_like(x),))
    return f(x), first, jax.lax.stop_gradient(second)


@custom_jvp
def _vanishing_product(a: Float[Array, "a b"], b: Float[Array, "b c"]) -> Float[Array, "a c"]:
    """a @ b where one factor is known to be zero, so that only a derivative needs computing."""
    return 0 * a[:, :1] * b[:1]  # with the batch axes of both


@_vanishing_product.defjvp
def _vanishing_product_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _vanishing_product(*primals), tangents[0] @ primals[1] + primals[0] @ tangents[1]
