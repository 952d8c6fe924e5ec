"""Choosing the terms by which effects bend and interact, as Friedman's MARS does.

Each value is predicted from earlier neighbours, as in Vecchia's approximation, which takes the
field out of it. Terms are then added one by one while they clearly predict those errors.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.geometry import smallest
from ...core.linalg import divide, epsilon, masked_mean, root
from .._bends import HINGES, LEVELS, Hinges, products
from .._inputs import FieldData
from .._structure import FieldPosterior, FieldStructure
from ..solve import VecchiaLikelihood, forest

Pairs = Int[Array, "_bend 2"]

LEAST_CURVED = 50  # with fewer values no term could pass the test
_MOST_TERMS, _MOST_CHOSEN = 64, 40
_BLOCKS, _NEIGHBOURS = 32_768, 15
_SHORTLIST = 8  # products that are tested in each step
_MARGIN = (
    3  # over 2 log(candidates) in the squared score, so that chance adds a term in few surveys
)


def select_hinges(structure: FieldStructure, posterior: FieldPosterior, data: FieldData) -> Hinges:
    """The terms that a fit with straight lines lacks, for a survey of one variable.

    For whitened errors r and a whitened term g, both free of the terms so far, the squared score is
    (Σ gr)² / Σ (gr)². It assumes no common variance, and a few odd values cannot make it large.
    """
    covariance, survey, x = structure.covariance, posterior.system.survey, data.layout.covariates
    seen, count = survey.seen, HINGES * x.shape[1]
    ordered = jnp.sort(jnp.where(seen[:, None], x, jnp.inf), axis=0)
    places = jnp.round(LEVELS.astype("float32") * (jnp.sum(seen) - 1)).astype(int)
    singles = np.c_[np.arange(count), np.full(count, -1)]
    hinges = Hinges(ordered[places], jnp.asarray(singles))
    ranks, scaled = hinges.ranks(x), covariance._geometry(survey.points)
    blocks = VecchiaLikelihood.of(forest(scaled, seen), scaled, _NEIGHBOURS, _BLOCKS)
    weights, variance = blocks.weights(covariance, survey)
    precision = blocks.real * jax.lax.rsqrt(variance)

    def whitened(columns: Callable[[Array], Array]) -> Float[Array, "scored column"]:
        def less(total: Array, near: tuple[Array, Array]) -> tuple[Array, None]:
            return total - near[1][:, None] * columns(near[0]), None

        errors = jax.lax.scan(less, columns(blocks.scored), (blocks.near.T, weights.T))[0]
        return precision[:, None] * errors

    given = jnp.column_stack([posterior.z, survey.trend])
    plain = whitened(lambda rows: jnp.hstack([given[rows], products(ranks[rows], hinges.pairs)]))
    z, trend, mains = jnp.split(plain, [1, given.shape[1]], axis=1)
    basis = jnp.pad(_orthonormal(trend), ((0, 0), (0, _MOST_CHOSEN)))
    factors = blocks.real[:, None] * products(ranks[blocks.scored], hinges.pairs)
    sizes = (factors**2).T @ factors**2
    threshold = 2 * math.log(count + count * (count - HINGES) / 2) + _MARGIN

    def step(state: tuple) -> tuple:
        basis, pairs, turn, _ = state
        errors = _free_of(basis, z)
        pull = precision * errors[:, 0]
        pull -= masked_mean(pull, blocks.real)
        some = _shortlist(divide(((factors.T * pull) @ factors) ** 2, sizes))
        terms = jnp.hstack([mains, whitened(lambda rows: products(ranks[rows], some))])
        terms = _normalised(_free_of(basis, terms), terms)
        gains = (errors[:, 0] @ terms) ** 2
        clear = gains > threshold * (errors[:, 0] ** 2 @ terms**2)
        best = jnp.argmax(clear * gains)
        chosen = jnp.where(clear[best], jnp.vstack([hinges.pairs, some])[best], -1)
        basis = basis.at[:, trend.shape[1] + turn].set(terms[:, best])
        return basis, pairs.at[turn].set(chosen), turn + 1, clear[best]

    first = basis, jnp.full((_MOST_CHOSEN, 2), -1), 0, jnp.array(True)
    pairs = jax.lax.while_loop(lambda s: s[3] & (s[2] < _MOST_CHOSEN), step, first)[1]
    return hinges._replace(pairs=_with_whole_splines(pairs, hinges.pairs))


def _shortlist(scores: Float[Array, "hinge hinge"]) -> Pairs:
    """The best product of each of the pairs of covariates whose best ones score most."""
    count = len(scores) // HINGES
    each = scores.reshape(count, HINGES, count, HINGES).swapaxes(1, 2).reshape(count**2, -1)
    first, second = np.triu_indices(count, 1)
    each = each[first * count + second]
    if not len(each):
        return jnp.zeros((0, 2), int)
    best = smallest(1 / (1 + jnp.max(each, axis=1)), min(_SHORTLIST, len(each)))
    covariates = jnp.asarray(np.c_[first, second])[best]
    return HINGES * covariates + jnp.stack(jnp.divmod(jnp.argmax(each[best], axis=1), HINGES), 1)


def _with_whole_splines(chosen: Pairs, singles: Pairs) -> Pairs:
    """The `chosen` terms and, as room allows, the other hinges of each covariate that bends.

    Those are shrunk like any slope, so that a curve is a penalised spline, whose band does not take
    the chosen knots for certain.
    """
    same = (singles[:, :1] // HINGES == chosen[:, 0] // HINGES) & (chosen[:, 1] < 0)
    taken = same & (singles[:, :1] == chosen[:, 0])
    wanted = jnp.any(same, axis=1) & ~jnp.any(taken, axis=1)
    pairs = jnp.vstack([chosen, jnp.where(wanted[:, None], singles, -1)])
    return pairs[jnp.argsort(pairs[:, 0] < 0, stable=True)[: min(_MOST_TERMS, 2 * len(singles))]]


def _free_of(basis: Array, columns: Array) -> Array:
    return columns - basis @ (basis.T @ columns)


def _normalised(rest: Array, columns: Array) -> Array:
    """The `rest` of some `columns` with unit length, or 0 where it is no more than rounding."""
    squares = jnp.sum(rest**2, axis=0)
    clear = squares > epsilon(rest) ** 0.5 * jnp.sum(columns**2, axis=0)
    return divide(rest, root(clear * squares))


def _orthonormal(columns: Float[Array, "scored term"]) -> Float[Array, "scored term"]:
    """A basis of the columns by Gram and Schmidt's method, with zeros for dependent ones."""

    def add(k: Array, basis: Array) -> Array:
        column = columns[:, k, None]
        return basis.at[:, k].set(_normalised(_free_of(basis, column), column)[:, 0])

    return jax.lax.fori_loop(0, columns.shape[1], add, jnp.zeros_like(columns))
