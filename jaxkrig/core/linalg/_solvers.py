"""Linear algebra that stays finite, with finite gradients, on singular input."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from ..runtime import full_precision
from ._guards import divide, epsilon, root
from ._lapack import cholesky, solve

Vectors = Float[Array, "*batch size"]

_POLAR_STEPS = 30  # enough for singular values down to 1e-4 of the largest


def ridge_solve(
    gram: Float[Array, "size size"], rhs: Float[Array, "size column"]
) -> Float[Array, "size column"]:
    """Solve normal equations that may be singular.

    The ridge is a few rounding errors of each diagonal entry, so the answer is that of a plain
    solve wherever one exists, in any units. An all-zero regressor gets the coefficient 0.
    """
    size = len(gram)
    unit = divide(1, root(jnp.diag(gram)))[:, None]
    scaled = unit * gram * unit.T + 4 * size * epsilon(gram) * jnp.eye(size, dtype=gram.dtype)
    return unit * solve(scaled, unit * rhs)


def conjugate_gradients(
    apply: Callable[[Vectors], Vectors],
    rhs: Vectors,
    precondition: Callable[[Vectors], Vectors],
    tolerance: Float[Array, ""] | float = 1e-10,
    max_steps: int = 2000,
) -> tuple[Vectors, Bool[Array, ""]]:
    """Solve many positive semi-definite systems at once, one along each last axis of `rhs`.

    A system stops when its residual has fallen by the factor `tolerance`, or when the search
    direction has no positive curvature, so a singular one gives a finite answer. Derivatives come
    from one more solve.

    Returns:
        The solutions, and whether all stopped before `max_steps`.
    """
    tolerance = jnp.maximum(tolerance, 100 * epsilon(rhs))

    def dot(a: Vectors, b: Vectors) -> Float[Array, "*batch 1"]:
        return jnp.sum(a * b, axis=-1, keepdims=True)

    def iterate(apply: Callable[[Vectors], Vectors], rhs: Vectors) -> tuple[Vectors, Array]:
        first = precondition(rhs)
        goal = tolerance**2 * dot(rhs, first)

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, residual, direction, energy, count = state
            image = apply(direction)
            curvature = dot(direction, image)
            live = (energy > goal) & (curvature > 0)
            length = jnp.where(live, divide(energy, curvature), 0)
            residual = residual - length * image
            descent = precondition(residual)
            new_energy = jnp.where(live, dot(residual, descent), 0)
            onward = descent + divide(new_energy, energy) * direction
            return x + length * direction, residual, onward, new_energy, count + 1

        state = (jnp.zeros_like(rhs), rhs, first, dot(rhs, first), jnp.array(0))
        x, *_, steps = jax.lax.while_loop(
            lambda state: jnp.any(state[3] > goal) & (state[4] < max_steps), step, state
        )
        return x, steps.astype(x.dtype)

    x, steps = jax.lax.custom_linear_solve(
        full_precision(apply), rhs, full_precision(iterate), symmetric=True, has_aux=True
    )
    return x, steps < max_steps


def inverse_and_logdet(
    matrix: Float[Array, "size size"],
) -> tuple[Float[Array, "size size"], Float[Array, ""]]:
    """The inverse and log-determinant of a positive definite matrix, from one factorisation."""
    factor, half = cholesky(matrix)
    return half.T @ half, 2 * jnp.sum(jnp.log(diagonal(factor)))


def congruence(
    outer: Float[Array, "size new"], matrices: Float[Array, "batch size size"]
) -> Float[Array, "batch new new"]:
    """A′MA for one matrix A and each of many M."""
    # XLA's GPU compiler can fail to tile these products as two long ones, so each M gets a copy.
    copies = jnp.broadcast_to(outer, (len(matrices), *outer.shape))
    return copies.mT @ matrices @ copies


def diagonal(matrix: Float[Array, "*batch size size"]) -> Float[Array, "*batch size"]:
    """The diagonal, as a strided slice: `jnp.diagonal` reads the whole matrix."""
    return matrix.reshape(*matrix.shape[:-2], -1)[..., :: matrix.shape[-1] + 1]


def polar(matrix: Inexact[Array, "*batch row column"]) -> Inexact[Array, "*batch row column"]:
    """UV* for the singular value decomposition USV*: the nearest matrix with orthonormal columns.

    Newton and Schulz's iteration takes only products, so zero rows and columns stay zero, and
    derivatives are finite at equal singular values.
    """
    size = root(jnp.sum((matrix * matrix.conj()).real, axis=(-2, -1), keepdims=True))
    start = matrix * divide(1, size)
    return jax.lax.fori_loop(0, _POLAR_STEPS, lambda _, x: 1.5 * x - x @ x.conj().mT @ x / 2, start)
