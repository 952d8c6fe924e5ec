"""Every factorisation in the library, in a form that cannot deadlock on a CPU.

On a CPU, JAX 0.10 hands a large batch of matrices to its thread pool, and waits for it on a thread
of that same pool. If there are as many such calls at once as cores, all wait for ever, and under
`vmap` any two factorisations may be such calls. So batches are cut into runs too short for the
pool.
"""

import functools
import math
import os
import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular
from jaxtyping import Array, Float, Inexact, PyTree

from ..runtime import full_precision
from ._rules import custom_jvp

Matrix = Float[Array, "*batch size size"]

_HANDED_OUT = 200_000  # the operations in a batch from which JAX uses its thread pool
_WORTH_A_THREAD = 10**8  # the operations in a batch from which parallel loops pay
_THREADS = min(os.cpu_count() or 1, 4)


def waits_for_threads(program: str) -> bool:
    """Whether a compiled CPU program hands a batch to the pool, so that copies could deadlock."""
    for kind, name in re.findall(r"= \(?(\w+\[[\d,]+)\].* custom-call\(.*\"lapack_.(\w+)", program):
        *batch, rows, columns = [1, *map(int, kind.partition("[")[2].split(","))]
        cubes = (1 if name.startswith(("potrf", "getrf", "trsm")) else 25) * (
            3 if "c" in kind else 1
        )
        if math.prod(batch) > 1 and cubes * math.prod(batch) * rows**2 * columns >= _HANDED_OUT:
            return True
    return False


def _in_short_runs(cubes: int) -> Callable[[Callable[..., PyTree]], Callable[..., PyTree]]:
    """A decorator for a function of matrices with equal batch axes, which costs `cubes` × size³."""

    def decorate(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
        @jax.custom_batching.custom_vmap
        def batched(*matrices: Array) -> PyTree:
            *batch, size, _ = matrices[0].shape
            per_product = 3 if jnp.iscomplexobj(matrices[0]) else 1
            cost = per_product * cubes * size**2 * max(size, matrices[-1].shape[-1])
            count, run = math.prod(batch), max((_HANDED_OUT - 1) // max(cost, 1), 1)
            if count <= run:
                return fn(*matrices)
            loops = min(_THREADS, count) if count * cost > _WORTH_A_THREAD else 1
            return jax.lax.platform_dependent(
                *matrices, cpu=functools.partial(_looped, fn, run, loops), default=fn
            )

        @batched.def_vmap
        def _(size: int, mapped: list[bool], *matrices: Array) -> tuple[PyTree, PyTree]:
            whole = (
                x if is_mapped else jnp.broadcast_to(x, (size, *x.shape))
                for x, is_mapped in zip(matrices, mapped, strict=True)
            )
            result = batched(*whole)
            return result, jax.tree.map(lambda _: True, result)

        return functools.wraps(fn)(jax.jit(batched))

    return decorate


def _looped(fn: Callable[..., PyTree], run: int, loops: int, *matrices: Array) -> PyTree:
    """`fn` on a `run` of matrices at a time, in independent `loops` that XLA runs side by side."""
    batch = matrices[0].shape[:-2]
    count = math.prod(batch)
    steps = -(-count // (run * loops))

    def cut(x: Array) -> Array:
        flat = x.reshape(count, *x.shape[-2:])
        flat = jnp.pad(flat, ((0, loops * steps * run - count), (0, 0), (0, 0)), "edge")
        return flat.reshape(loops, steps, run, *x.shape[-2:])

    def join(*parts: Array) -> Array:
        shape = parts[0].shape[2:]
        return jnp.concatenate(parts).reshape(-1, *shape)[:count].reshape(*batch, *shape)

    pieces = zip(*map(cut, matrices), strict=True)
    return jax.tree.map(join, *(jax.lax.map(lambda part: fn(*part), piece) for piece in pieces))


@_in_short_runs(25)
def eigh(matrix: Inexact[Array, "*batch size size"]) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors. It has no derivative: see `descending_eigh`."""
    return tuple(jnp.linalg.eigh(matrix))  # pyright: ignore[reportReturnType]


@_in_short_runs(1)
def _cholesky(matrix: Matrix) -> tuple[Matrix, Matrix]:
    factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return factor, solve_triangular(factor, _identity(matrix), lower=True)


@custom_jvp
def cholesky(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """The lower triangular L with LL′ = `matrix`, and its inverse."""
    return _cholesky(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    factor, inverse = cholesky(*primals)
    change = inverse @ (tangents[0] + tangents[0].mT) @ inverse.mT / 2
    lower = jnp.tril(change) - change * _identity(change) / 2
    return (factor, inverse), (factor @ lower, -lower @ inverse)


@_in_short_runs(1)
def lu_divide(
    matrix: Matrix, rhs: Float[Array, "*batch size column"]
) -> tuple[Float[Array, "*batch size column"], Float[Array, "*batch"]]:
    """`matrix`⁻¹ `rhs` and log |det `matrix`|. It has no derivative: see `solve`."""
    factors = lu_factor(matrix)
    return lu_solve(factors, rhs), jnp.sum(
        jnp.log(jnp.abs(jnp.diagonal(factors[0], axis1=-2, axis2=-1))), axis=-1
    )


def solve(
    matrix: Matrix, rhs: Float[Array, "*batch size column"]
) -> Float[Array, "*batch size column"]:
    """`matrix`⁻¹ `rhs`. Derivatives come from one more solve."""
    fixed = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        full_precision(lambda x: matrix @ x),
        rhs,
        lambda _, b: lu_divide(fixed, b)[0],
        lambda _, b: lu_divide(fixed.mT, b)[0],
    )


def _identity(like: Matrix) -> Matrix:
    return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)
