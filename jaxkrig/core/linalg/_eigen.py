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
from ._guards import divide, epsilon
from ._lapack import eigh
from ._orthogonal import Block, lengths, orthonormalise, outside
from ._rules import custom_jvp, push_forward
from ._solvers import conjugate_gradients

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


class PackedOperator(AbstractOperator):
    """Another operator on its unmasked entries alone, so that a solver's vectors are shorter."""

    whole: AbstractOperator
    mask: Float[Array, "problem size"]
    _entries: Int[Array, "problem size"]
    _positions: Int[Array, "problem whole"]

    def __init__(self, whole: AbstractOperator, size: int):
        """No matrix may act on more than `size` entries."""
        inside, (problems, length) = whole.mask > 0, whole.mask.shape
        positions = jnp.where(inside, jnp.cumsum(inside, axis=1) - 1, size)
        listed = jnp.zeros((problems, size), int).at[jnp.arange(problems)[:, None], positions]
        self.whole, self._entries = whole, listed.set(jnp.arange(length), mode="drop")
        self.mask = (jnp.arange(size) < jnp.sum(inside, 1, keepdims=True)).astype(whole.mask.dtype)
        self._positions = jnp.minimum(positions, size - 1)

    def pack(self, vectors: Float[Array, "#problem vector whole"]) -> Block:
        """The unmasked entries of vectors of the whole length."""
        vectors = jnp.broadcast_to(vectors, (len(self.mask), *vectors.shape[1:]))
        return _take(vectors, self._entries) * self.mask[:, None]

    def unpack(self, vectors: Block) -> Float[Array, "problem _vector whole"]:
        """Packed vectors at the whole length, with zeros outside their masks."""
        return _take(vectors, self._positions) * self.whole.mask[:, None]

    def __call__(self, vectors: Block) -> Block:
        """Multiply each problem's packed vectors by its matrix."""
        return self.pack(self.whole(self.unpack(vectors)))

    def penalty_diagonal(self) -> Float[Array, "problem size"]:
        """That of the whole operator, packed."""
        return self.pack(self.whole.penalty_diagonal()[:, None])[:, 0]


def _take(vectors: Block, index: Int[Array, "problem taken"]) -> Float[Array, "problem _v taken"]:
    return jax.vmap(lambda v, i: v.at[:, i].get(mode="promise_in_bounds"))(vectors, index)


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


def dense_eigenspace(
    operator: AbstractOperator, count: int, rank: Int[Array, ""] | int
) -> Eigenspace:
    """The same `count` rows from a full decomposition, for matrices too small to iterate on."""
    problems, size = operator.mask.shape
    start = jnp.zeros((problems, count, size), operator.mask.dtype)
    return _eigenspace(None, operator, start, jnp.arange(count) < rank)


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
    limits: Limits | None, operator: AbstractOperator, start: Block, wanted: Bool[Array, " vector"]
) -> Eigenspace:
    """The wanted eigenpairs, each with a fixed sign: by iteration, or without `limits` directly."""
    values, vectors, converged = (
        _iterate(limits, operator, start, wanted) if limits else _decompose(operator, len(wanted))
    )
    sign = jnp.where(jnp.sum(vectors**3, axis=-1) < 0, -1, 1)
    return Eigenspace(values * wanted, vectors * (sign * wanted)[..., None], converged)


def _decompose(operator: AbstractOperator, count: int) -> Eigenspace:
    basis = jax.vmap(jnp.diag)(operator.mask)
    values, vectors = _ritz_pairs(basis, [operator(basis)], count)
    missing = count - vectors.shape[1]
    values = jnp.pad(values[:, :count] * jnp.any(vectors != 0, axis=-1), ((0, 0), (0, missing)))
    return Eigenspace(values, jnp.pad(vectors, ((0, 0), (0, missing), (0, 0))), jnp.array(True))


def _iterate(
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
        residual = outside(image[:, :count], basis[:, :count])
        size = jnp.abs(values) + penalty
        gap = jnp.minimum(values - ritz[:, jnp.sum(wanted), None], size)
        allowed = jnp.maximum(max(tolerance, 100 * eps) * size, tolerance * gap / _USUAL_GAP)
        excess = wanted * (lengths(residual) - allowed)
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
    return Eigenspace(state.values, state.basis[:, :count], state.converged)


@_eigenspace.defjvp
def _eigenspace_jvp(
    limits: Limits | None,
    primals: tuple[AbstractOperator, Block, Array],
    tangents: tuple[object, ...],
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
        return outside(v, vectors) * operator.mask[:, None] * wanted[:, None]

    def shifted(v: Block) -> Block:
        return confine((values + ridge)[..., None] * v - operator(v))

    def precondition(v: Block) -> Block:
        return confine(divide(v, damping))

    away = confine(conjugate_gradients(shifted, confine(change), precondition)[0])

    coupling = change @ vectors.mT
    turn = (turning_rates(values) * (coupling + coupling.mT) / 2) @ vectors
    d_values = jnp.diagonal(coupling, axis1=1, axis2=2)
    return result, Eigenspace(d_values, away + turn, np.zeros((), jax.dtypes.float0))  # pyright: ignore[reportArgumentType]
