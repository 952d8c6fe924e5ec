"""The ranks and loadings of a panel, which may have gaps, and their errors at withheld sites."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core import GivenFolds, check_key
from ..core.geometry import canonical_order, deal, random_halves
from ..core.linalg import divide
from ..core.runtime import constant, only_if
from ..core.stats import ratio_rank, share_rank, tested_rank
from ._gaps import GapModel, normal_matrix, unbiased_start
from ._panel import Cube, Mask
from ._request import MultivariateRequest
from ._spaces import Halves, Loadings, Ranks, Spaces, half_spaces, reestimate

FOLDS = 5

_EM_ROUNDS = 8  # each repeats the whole eigenanalysis, and the later ones change little
# Ranks whose error is within this share of the least count as tied; the smallest are chosen.
_TIE = 2e-3


def site_order(request: MultivariateRequest) -> Int[Array, " site"]:
    """An ordering of the sites that does not depend on how they were listed."""
    return canonical_order(request.sites, request.y[..., 0], request.metric)


def split(request: MultivariateRequest, present: Bool[Array, " site"]) -> Halves:
    """The partitions that were given, or random ones of the `present` sites."""
    first = request.partitions
    if isinstance(first, int):
        first = random_halves(check_key(request.key, ""), site_order(request), present, first)
    return Halves.of(first, request.half_size)


def learn(
    request: MultivariateRequest, x: Cube, seen: Mask, ranks: tuple[Array | None, Array | None]
) -> tuple[Ranks, Spaces, Loadings]:
    """The ranks and loadings of sections 3.1 to 3.4. With gaps, they alternate with imputation."""
    present = jnp.any(seen, axis=(1, 2))
    halves, gaps = split(request, present), jnp.any(~seen & present[:, None, None])

    def analyse(filled: Cube, early: Bool[Array, ""]) -> tuple[Ranks, Spaces, Loadings]:
        spaces = half_spaces(filled, halves, request.max_ranks)
        if request.rank_rule == "test" and any(rank is None for rank in ranks):
            chosen = only_if(~early, lambda: _by_test(request, filled, seen, halves.first[0]))
        else:
            chosen = _by_eigenvalues(request, constant(spaces), jnp.sum(present))
        # A pattern of gaps can hide a factor, so the early imputations use the largest ranks.
        d, r = (
            jnp.where(early, most, by_rule) if given is None else given
            for by_rule, given, most in zip(chosen, ranks, request.max_ranks, strict=True)
        )
        return (d, r), spaces, reestimate(filled, spaces, (d, r))

    if not request.gaps:
        return analyse(x, jnp.array(False))

    def improve(step: Array, state: tuple[Cube, tuple]) -> tuple[Cube, tuple]:
        filled, (_, _, loadings) = state

        def impute() -> Cube:
            return GapModel(x, seen, loadings, loadings.factors(filled)).impute(x, seen).x

        def advance() -> tuple[Cube, tuple]:
            again = only_if(step > 0, impute, filled)
            return again, analyse(again, gaps & (step < _EM_ROUNDS // 2))

        return only_if(gaps | (step == 0), advance, state)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(analyse, x, jnp.array(False)))
    return jax.lax.fori_loop(0, _EM_ROUNDS + 1, improve, (unbiased_start(x, seen), blank))[1]


def _by_eigenvalues(request: MultivariateRequest, spaces: Spaces, sites: Int[Array, ""]) -> Ranks:
    """The ratio rule (24), or the fewest eigenvalues that reach a share of their sum."""

    def rule(values: Float[Array, " value"], most: Int[Array, ""] | int) -> Int[Array, ""]:
        if request.rank_rule == "ratio":
            return ratio_rank(values, most)
        return share_rank(values, request.share, most)

    most = jnp.clip(sites // 2 - 1, 1, request.max_ranks[0])
    d = jnp.maximum(*(rule(values, most) for values in spaces.site_values))
    return d, rule(spaces.variable_values, request.max_ranks[1])


def _by_test(
    request: MultivariateRequest, x: Cube, seen: Mask, first: Bool[Array, " site"]
) -> Ranks:
    """The ranks that the test by shifts finds. If either is 0, both are."""
    given = x, seen, first, site_order(request), request.half_size
    d = tested_rank(*given, request.max_ranks[0])
    r = tested_rank(*given, request.max_ranks[1], of_variables=True)
    return d * (r > 0), r * (d > 0)


def withheld_errors(
    request: MultivariateRequest, x: Cube, seen: Mask, folds: int | GivenFolds
) -> Float[Array, "d r"]:
    """The mean squared error of (28) at withheld sites, for every pair of ranks (d, r)."""
    present = jnp.any(seen, axis=(1, 2))
    if isinstance(folds, int):
        key = jax.random.fold_in(check_key(request.key, "to draw the folds"), 1)
        withheld = deal(key, site_order(request), present, folds) == jnp.arange(folds)[:, None]
    else:
        withheld = folds.withheld
    ranks = [
        jnp.asarray(most) if rank is None else rank
        for rank, most in zip(request.ranks, request.max_ranks, strict=True)
    ]

    def gain(fold: Bool[Array, " site"]) -> Float[Array, "d r"]:
        out = fold[:, None, None]
        training, training_seen, kept = ~out * x, ~out & seen, present & ~fold
        _, _, loadings = learn(request, training, training_seen, (ranks[0], ranks[1]))
        if request.gaps:
            rough = loadings.factors(unbiased_start(training, training_seen))
            gap_model = GapModel(training, training_seen, loadings, rough)
            training = gap_model.impute(training, training_seen).x
        z = loadings.factors(training)
        surface = request.surface(present, kept)
        spline = surface.fit(request.sites, kept, loadings.sites, request.penalty)
        sites = out[..., 0] * (surface.basis(request.sites).astype(x.dtype) @ spline.coefficients)

        # The error is quadratic in the entries of Z_t, so partial sums give every truncation.
        linear = jnp.sum(z * loadings._replace(weights=sites).factors(x), axis=0)
        weights = jnp.moveaxis(seen, 2, 0).astype(x.dtype)
        gram = jax.vmap(normal_matrix, (0, None, None))(weights, sites, loadings.variables)
        square = jnp.sum(z[..., None, None] * gram * z[:, None, None], axis=0)
        square = jnp.einsum("abab->ab", square.cumsum(0).cumsum(1).cumsum(2).cumsum(3))
        return 2 * linear.cumsum(0).cumsum(1) - square

    gains = jnp.sum(jax.lax.map(gain, withheld), axis=0)
    turns = jnp.sum(withheld, axis=0, dtype=x.dtype)  # how often each site is withheld
    count = turns @ jnp.sum(jnp.broadcast_to(seen, x.shape), axis=(1, 2), dtype=x.dtype)
    return divide(turns @ jnp.sum(x**2, axis=(1, 2)) - gains, count)


def by_withheld_sites(request: MultivariateRequest, x: Cube, seen: Mask) -> Ranks:
    """The smallest ranks that predict withheld sites about as well as any. Given ones stay."""
    errors = withheld_errors(*constant((request, x, seen)), FOLDS)
    grid = jnp.indices(errors.shape) + 1
    for axis, rank in zip(grid, request.ranks, strict=True):
        errors = errors if rank is None else jnp.where(axis == rank, errors, jnp.inf)
    tied = errors <= jnp.min(errors) + _TIE * jnp.abs(jnp.min(errors))
    best = jnp.argmin(jnp.where(tied, grid[0] * grid[1], errors.size + 1))
    return grid[0].ravel()[best], grid[1].ravel()[best]
