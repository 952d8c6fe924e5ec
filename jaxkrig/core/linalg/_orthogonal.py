"""Orthonormal bases for batches of vectors, which are the rows of matrices."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..runtime import by_platform
from ._guards import divide, epsilon, root
from ._lapack import cholesky

Block = Float[Array, "problem _vector size"]

_MOST_GROWTH = 4  # by which the second pass may lengthen a row that was more than rounding error


def outside(vectors: Block, basis: Block) -> Block:
    """The part of `vectors` orthogonal to the orthonormal rows of `basis`."""
    return vectors - (vectors @ basis.mT) @ basis


def lengths(vectors: Block) -> Float[Array, "problem _vector"]:
    """The Euclidean norm of each row."""
    return root(jnp.sum(vectors**2, axis=-1))


def orthonormalise(vectors: Block, basis: Block | None = None, *, mild: bool = False) -> Block:
    """The result of `gram_schmidt`, in a few large steps on an accelerator.

    There a row counts as dependent once its new part is about the root of the rounding error.
    `mild` promises that the rows are far from dependent, or zero, which spares half of the steps.
    """
    in_blocks = functools.partial(cholesky_qr, mild=mild)
    return by_platform(vectors, basis, cpu=gram_schmidt, accelerator=in_blocks)


@jax.jit
def gram_schmidt(vectors: Block, basis: Block | None = None) -> Block:
    """Gram–Schmidt on the rows, after those of `basis`. A dependent row becomes zero."""
    if basis is not None:
        vectors = outside(vectors, basis)

    def add_row(index: Array, done: Block) -> Block:
        row = jax.lax.dynamic_slice_in_dim(vectors, index, 1, axis=1)
        once = outside(row, done)
        twice = outside(once if basis is None else outside(once, basis), done)
        # A row that the second pass shortens again was only rounding error (Kahan's test).
        length = lengths(twice)
        row = twice * divide(length > 0.5 * lengths(once), length)[..., None]
        return jax.lax.dynamic_update_slice_in_dim(done, row, index, axis=1)

    return jax.lax.fori_loop(0, vectors.shape[1], add_row, jnp.zeros_like(vectors))


@functools.partial(jax.jit, static_argnames="mild")
def cholesky_qr(vectors: Block, basis: Block | None, *, mild: bool) -> Block:
    """The same as L⁻¹V, for LL′ = VV′, in two passes. The second mends the first's rounding.

    A small shift δ toward the identity keeps L finite. It leaves a dependent row short after the
    first pass, and it errs by δ(I − L⁻¹L⁻ᵀ), which vanishes for the nearly orthonormal second.
    """
    _, count, size = vectors.shape
    shift, identity = 4 * epsilon(vectors) * (count * size) ** 0.5, jnp.eye(count, dtype=bool)

    def one_pass(vectors: Block, first: bool) -> Block:
        vectors = vectors if basis is None else outside(vectors, basis)
        length = lengths(vectors)
        vectors *= divide(length > (0 if first else 0.5), length)[..., None]
        inverse = cholesky((1 - shift) * (vectors @ vectors.mT) + shift * identity)[1]
        if not first:
            inverse *= jnp.sum(inverse**2, axis=-1, keepdims=True) < _MOST_GROWTH**2
        return inverse @ vectors

    once = one_pass(vectors, True)
    return once if mild else one_pass(once, False)
