"""Beyond the paper: its estimates, refined by maximising a composite likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.geometry import KDTree, chords
from ..core.linalg import (
    cholesky,
    descending_eigh,
    divide,
    eigh,
    lu_divide,
    orthonormalise,
    root,
)
from ..core.runtime import constant
from ..core.stats import GroupSums, fit_effects, minimise
from ._process import Process, SiteLikelihood
from ._spatial import SMOOTHNESS, Mixture

# A block costs the cube of its size, and more blocks than these hardly improve the estimates.
_BLOCK, _COMPACT_BLOCKS, _SCATTERED_BLOCKS = 32, 48, 8
_MANY_SITES = 512  # with more sites, twice as many blocks of half the size do as well
_EM_ROUNDS = 30
# The optimiser stops once a step lowers the deviance per site by less than this tolerance.
_TOLERANCE, _EVALUATIONS = 2e-4, 300
# The Matérn terms' rates per Δ at the start: a long rough term, and smoother, shorter ones.
_RATES = 6 / np.array([[4.0], [1.0], [0.7], [0.7]])
_SHARED = (0.05, 0.9)  # limits on the fields' starting share of a variance; the nugget has the rest


class _ProcessParameters(NamedTuple):
    """Departures from the start, scaled so that 1 is a long step."""

    components: Float[Array, "basis component"]
    shear: Float[Array, "component component"]
    sizes: Float[Array, " component"]
    shares: Float[Array, "term component"]
    ranges: Float[Array, " component"]
    term_ranges: Float[Array, "term component"]
    nugget: Float[Array, "basis basis"]
    noise: Float[Array, ""]


# Standard deviations of weak normal priors on those parameters, which matter when sites are few.
_PRIOR_WIDTHS = (3, 1, 4, 1.5, 2, 1, 3, 5)


def independent_fit(
    sums: GroupSums, live: Bool[Array, " basis"]
) -> tuple[Float[Array, "basis basis"], Float[Array, ""]]:
    """A root of the covariance of a site's whole curve, and σ², by EM over independent sites."""
    variance = divide(jnp.sum(sums.squares), jnp.sum(sums.counts))
    variance = jnp.where(variance > 0, variance, 1)
    return fit_effects(
        sums, jnp.diag(live * (variance / jnp.sum(live)) ** 0.5), variance / 10, _EM_ROUNDS
    )


def _blocks(
    positions: Float[Array, "site axis"], present: Bool[Array, " site"]
) -> tuple[Int[Array, "block member"], Bool[Array, "block member"]]:
    """Compact blocks of sites, then a few scattered ones that inform the long ranges."""
    split = 1 + (len(present) > _MANY_SITES)
    tiles = KDTree(positions, present, _BLOCK // split)
    count = len(tiles.members)
    compact = np.unique(np.linspace(0, count - 1, split * _COMPACT_BLOCKS).round().astype(int))
    scattered = min(count // 4 + 1, split * _SCATTERED_BLOCKS) * (count > 1)
    return tuple(  # pyright: ignore[reportReturnType]
        jnp.concatenate([x[compact], x.reshape(-1, count).T[:scattered]])
        for x in (tiles.members, tiles.real)
    )


def block_deviance(
    likelihood: SiteLikelihood, covariance: Float[Array, "site site component"]
) -> Float[Array, ""]:
    """A block's deviance: the sum of its sites' terms, plus log det(I + DK) − h′K(I + DK)⁻¹h.

    With D = LL′ and CC′ = I + L′KL, the matrix W = C⁻¹L′ gives (I + DK)⁻¹ = I − W′WK. The gradient
    needs only that matrix's blocks for one field or one site, and is written out with them.
    """
    (precision, information, site_terms), count = likelihood, len(covariance)
    d, h, k = constant((precision, information, jnp.moveaxis(covariance, 2, 0)))
    # At a site with many exact readings D is a small difference of large terms, which rounding can
    # make indefinite. So it has no Cholesky factor to rely on.
    values, vectors = eigh((d + d.mT) / 2)
    roots = vectors * root(values)[:, None]
    loaded = k.transpose(1, 0, 2)[..., None] * roots.swapaxes(0, 1)
    system = (roots.mT @ loaded.reshape(count, len(k), -1)).reshape(h.size, h.size)
    factor, inverse = cholesky(system + jnp.eye(h.size, dtype=d.dtype))
    w = (roots @ inverse.T.reshape(count, len(k), -1)).swapaxes(0, 1)  # by field, then site
    moved = (k @ w).swapaxes(0, 1)

    weights = h - jnp.einsum("jsa,a->sj", w, jnp.einsum("sja,sj->a", moved, h))
    scores = jnp.einsum("jst,tj->sj", k, weights)
    value = 2 * jnp.sum(jnp.log(jnp.diag(factor))) - jnp.sum(h * scores)
    by_field = w @ w.mT - weights.T[:, :, None] * weights.T[:, None]
    by_site = jax.vmap(jnp.diag)(jnp.diagonal(k, 0, 1, 2).T) - moved @ moved.mT
    by_site += scores[:, :, None] * scores[:, None]
    slope = jnp.sum(jnp.moveaxis(by_field, 0, 2) * covariance) + jnp.sum(by_site * precision)
    slope -= 2 * jnp.sum(information * scores)
    return jnp.sum(site_terms) + jax.lax.stop_gradient(value - slope) + slope


def refine(
    sums: GroupSums,
    positions: Float[Array, "site axis"],
    near: Float[Array, "basis basis"],
    live: Bool[Array, " basis"],
    wanted: Bool[Array, " component"],
) -> tuple[Process, Bool[Array, ""]]:
    """The process that maximises the likelihood of blocks of sites, at `positions` in units of Δ.

    It starts from `near`, the paper's covariance between close sites. All parameters are relative
    to the covariance of a whole curve, which keeps the descent well scaled and the start valid.
    The flag is False if no start had a finite likelihood, so that nothing was refined.
    """
    members, real = _blocks(positions, sums.counts > 0)
    whole, noise = independent_fit(sums, live)
    white = lu_divide(whole + jnp.diag(~live), jnp.diag(live).astype(whole.dtype))[0]
    shares, turn = descending_eigh(white @ near @ white.T)
    shares = jnp.clip(shares, *_SHARED)
    shared = whole @ turn * shares**0.5
    sizes, start = descending_eigh(shared @ shared.T)
    sizes, start = sizes[: len(wanted)] * wanted, start[:, : len(wanted)] * wanted
    nugget = turn * (1 - shares) ** 0.5 @ turn.T
    stride = 0.3 * divide(1, root(sizes + 0.1 * sizes[0] * wanted))
    # A weak field's loadings may include part of stronger fields'. Otherwise covariance between
    # their scores could be fitted only as nugget, and kriging would remove it as noise.
    slant = 0.3 * jnp.triu(root(divide(sizes[:, None], sizes)), 1)

    def process(theta: _ProcessParameters) -> Process:
        moved = start + whole @ theta.components * stride
        components = orthonormalise(moved.T[None], mild=True)[0].T
        variances = sizes * jnp.exp(theta.sizes) * jax.nn.softmax(2 * theta.shares, axis=0)
        rates = jnp.exp(-theta.ranges - theta.term_ranges) * _RATES.astype(sizes.dtype)
        return Process(
            components + components @ (theta.shear * slant),
            Mixture(variances, rates),
            whole @ (nugget + 0.4 * theta.nugget),
            noise * (jnp.exp(0.3 * theta.noise) + 0.01),
        )

    few = members.size < len(positions)
    used = jax.tree.map(lambda x: x[members.ravel()], sums) if few else sums
    index = jnp.arange(members.size).reshape(members.shape) if few else members
    distances = jax.vmap(chords)(positions[members], positions[members]).astype(sizes.dtype)
    count = jnp.maximum(jnp.sum(real), 1)

    def loss(theta: _ProcessParameters) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        trial = process(theta)
        deviances = jax.vmap(block_deviance)(
            trial.likelihood(used).of(index, real), trial.spatial(distances)
        )
        penalty = sum(jnp.sum((k / w) ** 2) for k, w in zip(theta, _PRIOR_WIDTHS, strict=True))
        return (jnp.sum(deviances) + penalty) / count, jnp.array(True)

    (size, rank), terms = start.shape, len(SMOOTHNESS)
    shapes = (size, rank), (rank, rank), rank, (terms, rank), rank, (terms, rank), (size, size), ()
    zeros = _ProcessParameters(*(jnp.zeros(shape, sizes.dtype) for shape in shapes))
    starts = [zeros._replace(ranges=zeros.ranges + shift) for shift in (-1.5, 0, 1.5)]
    best, evaluated = minimise(loss, starts, max_evaluations=_EVALUATIONS, tolerance=_TOLERANCE)
    return process(best), evaluated
