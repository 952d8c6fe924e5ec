"""Leading eigenvectors of many symmetric operators at once, with a custom derivative rule."""

import abc
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ._eigh import turning_rates
from ._guards import divide, epsilon, root
from ._lapack import eigh
from ._rules import custom_jvp, push_forward
from ._solvers import conjugate_gradients

# Vectors are rows, so that all problems together make one tall matrix for the operator.
Block = Float[Array, "problem _vector size"]
Limits = tuple[float, bool]  # `tolerance` and `brief`

_MAX_STEPS = 500  # only nearly equal eigenvalues at the rank need more
_POLISHING = 30  # extra steps after convergence, which often lower the residuals further
_BRIEF_POLISHING = 3  # the same if `brief`; each step divides a residual severalfold
_USUAL_GAP = 0.15  # the relative eigenvalue gap above which the tolerance is relaxed
_LEAST_DAMPING = 0.02  # a share of the eigenvalue, which keeps the preconditioner finite


class AbstractOperator(eqx.Module):
    """A batch of symmetric matrices, known by their products with vectors.

    Each acts on the entries where its `mask` is 1 and keeps the others at zero, so that matrices
    of unequal sizes can share a batch.
    """

    mask: eqx.AbstractVar[Float[Array, "problem size"]]

    @abc.abstractmethod
    def __call__(self, vectors: Block) -> Block:
        """Multiply each problem's vectors by its matrix."""

    @abc.abstractmethod
    def penalty_diagonal(self) -> Float[Array, "problem size"]:
        """A diagonal D ≥ 0 such that the matrix is near −D away from its leading vectors."""


class Eigenspace(NamedTuple):
    """Eigenpairs in descending order. Those past the rank asked for are zero."""

    values: Float[Array, "problem vector"]
    vectors: Float[Array, "problem vector size"]
    converged: Bool[Array, ""]


def leading_eigenspace(
    operator: AbstractOperator,
    start: Float[Array, "problem vector size"],
    rank: Int[Array, ""] | int,
    tolerance: float = 3e-8,
    brief: bool = False,
) -> Eigenspace:
    """The `rank` largest eigenpairs of each matrix, by locally optimal block iteration.

    This is Knyazev's LOBPCG. Rows of `start` past `rank` only speed it up. It stops when every
    residual is below `tolerance` times its eigenvalue, or at the level of rounding. A vector's
    error is its residual over the gap to the unwanted eigenvalues, so a wide gap allows a larger
    residual. After convergence it takes some extra steps to gain digits, or very few if `brief`.
    """
    wanted = jnp.arange(start.shape[1]) < rank
    return _eigenspace((tolerance, brief), operator, jax.lax.stop_gradient(start), wanted)


def dense_start(operator: AbstractOperator, dimension: int, count: int) -> Block:
    """Starting vectors from a full decomposition, for matrices too small to be worth iterating.

    No matrix may act on more than `dimension` entries.
    """
    mask = operator.mask
    entries = jnp.argsort(-mask, axis=-1)[:, :dimension]
    basis = jax.nn.one_hot(entries, mask.shape[1], dtype=mask.dtype) * mask[:, None]
    return _ritz_pairs(basis, [operator(basis)], count)[1] @ basis


def _outside(vectors: Block, basis: Block) -> Block:
    """The part of `vectors` orthogonal to the orthonormal rows of `basis`."""
    return vectors - (vectors @ basis.mT) @ basis


def _length(vectors: Block) -> Float[Array, "problem _vector"]:
    return root(jnp.sum(vectors**2, axis=-1))


def orthonormalise(vectors: Block, basis: Block | None = None) -> Block:
    """Gram–Schmidt on the rows, after those of `basis`. A dependent row becomes zero."""
    if basis is not None:
        vectors = _outside(vectors, basis)

    def add_row(index: Array, done: Block) -> Block:
        row = jax.lax.dynamic_slice_in_dim(vectors, index, 1, axis=1)
        once = _outside(row, done)
        twice = _outside(once if basis is None else _outside(once, basis), done)
        # A row that the second pass shortens again was only rounding error (Kahan's test).
        length = _length(twice)
        row = twice * divide(length > 0.5 * _length(once), length)[..., None]
        return jax.lax.dynamic_update_slice_in_dim(done, row, index, axis=1)

    return jax.lax.fori_loop(0, vectors.shape[1], add_row, jnp.zeros_like(vectors))


def _ritz_pairs(
    basis: Block, images: list[Block], count: int
) -> tuple[Float[Array, "problem _row"], Float[Array, "problem _vector _row"]]:
    """All Ritz values, and the `count` leading combinations of `basis`, avoiding zero rows."""
    # XLA's CPU kernel for one square product of long rows is several times slower than this.
    projected = jnp.concatenate([basis @ image.mT for image in images], axis=-1)
    quotients = jnp.diagonal(projected, axis1=1, axis2=2)
    present = jnp.any(basis != 0, axis=-1)
    # Zero rows get a value below Gershgorin's bound on the Ritz values, so they are never chosen.
    others = jnp.sum(jnp.abs(projected), axis=-1) - jnp.abs(quotients)
    lowest = jnp.min(quotients - others, axis=-1, keepdims=True)
    below = 2 * lowest - epsilon(basis) * jnp.max(jnp.abs(quotients), axis=-1, keepdims=True)
    projected += jax.vmap(jnp.diag)(jnp.where(present, 0, below - epsilon(basis) ** 2))
    values, vectors = eigh(-projected)
    return -values, vectors.mT[:, :count] * present[:, None]


def _damping(operator: AbstractOperator, values: Float[Array, "problem vector"]) -> Block:
    """A positive approximation of the diagonal of λI − A, to precondition both solvers."""
    diagonal = operator.penalty_diagonal()[:, None]
    values = values[..., None]
    return jnp.abs(values + diagonal) + _LEAST_DAMPING * jnp.abs(values)


class _State(NamedTuple):
    basis: Block  # the current vectors, then the step that led to them
    image: Block
    values: Float[Array, "problem vector"]
    residual: Block
    converged: Bool[Array, ""]
    left: Int[Array, ""]  # the steps that remain


@functools.partial(custom_jvp, static=1, symbolic=True)
def _eigenspace(
    limits: Limits, operator: AbstractOperator, start: Block, wanted: Bool[Array, " vector"]
) -> Eigenspace:
    count, eps, (tolerance, brief) = start.shape[1], epsilon(start), limits
    penalty = jnp.max(operator.penalty_diagonal(), axis=-1, keepdims=True)

    def step(state: _State) -> _State:
        search = orthonormalise(state.residual, state.basis)
        basis = jnp.concatenate([state.basis, search], axis=1)
        image = jnp.concatenate([state.image, operator(search)], axis=1)
        ritz, best = _ritz_pairs(basis, jnp.split(image, 3, axis=1), count)
        stride = orthonormalise(best.at[:, :, :count].set(0), best)
        update = jnp.concatenate([best, stride], axis=1)
        basis, image = update @ basis, update @ image

        values = jnp.sum(basis[:, :count] * image[:, :count], axis=-1)
        residual = _outside(image[:, :count], basis[:, :count])
        size = jnp.abs(values) + penalty
        gap = jnp.minimum(values - ritz[:, jnp.sum(wanted), None], size)
        allowed = jnp.maximum(max(tolerance, 100 * eps) * size, tolerance * gap / _USUAL_GAP)
        excess = wanted * (_length(residual) - allowed)
        rounding = eps * size.max(axis=-1, keepdims=True)
        # The Ritz problem's rounding grows with its size, and reaches every residual.
        converged = state.converged | ~jnp.any(excess > rounding * (3 * count) ** 0.5)
        ending = converged if brief else ~jnp.any(excess > rounding)
        last = jnp.minimum(state.left, _BRIEF_POLISHING if brief else _POLISHING)
        left = jnp.where(ending, last, state.left) - 1
        left *= jnp.any(excess > rounding / 20)
        residual = divide(residual, _damping(operator, values))
        return _State(basis, image, values, residual, converged, left)

    empty = jnp.zeros_like(jnp.concatenate([start, start], axis=1))
    state = _State(empty, empty, start[..., 0], start, jnp.array(False), jnp.array(_MAX_STEPS))
    state = jax.lax.while_loop(lambda s: s.left > 0, step, state)
    vectors = state.basis[:, :count]
    sign = jnp.where(jnp.sum(vectors**3, axis=-1) < 0, -1, 1)
    return Eigenspace(state.values * wanted, vectors * (sign * wanted)[..., None], state.converged)


@_eigenspace.defjvp
def _eigenspace_jvp(
    limits: Limits, primals: tuple[AbstractOperator, Block, Array], tangents: tuple[object, ...]
) -> tuple[Eigenspace, Eigenspace]:
    """Differentiate A v = λ v at the solution, using only the eigenpairs that were found.

    Outside the leading space, dv solves (λI − A) dv = dA v. Inside it, the part of dv along another
    eigenvector u, whose eigenvalue is μ, is u' dA v / (λ − μ).
    """
    operator, _, wanted = primals
    result = _eigenspace(limits, *primals)
    values, vectors = result.values, result.vectors
    change = push_forward(lambda a: a(vectors), operator, tangents[0])

    eps = epsilon(vectors)
    ridge = eps * jnp.max(jnp.abs(values), axis=-1, keepdims=True)
    damping = _damping(operator, values + ridge)

    def confine(v: Block) -> Block:
        return _outside(v, vectors) * operator.mask[:, None] * wanted[:, None]

    def shifted(v: Block) -> Block:
        return confine((values + ridge)[..., None] * v - operator(v))

    def precondition(v: Block) -> Block:
        return confine(divide(v, damping))

    away = confine(conjugate_gradients(shifted, confine(change), precondition)[0])

    coupling = change @ vectors.mT
    turn = (turning_rates(values) * (coupling + coupling.mT) / 2) @ vectors
    d_values = jnp.diagonal(coupling, axis1=1, axis2=2)
    return result, Eigenspace(d_values, away + turn, np.zeros((), jax.dtypes.float0))  # pyright: ignore[reportArgumentType]
