"""Cross-validation over sites (section 6.1), and the searches that minimise it."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core import GivenFolds, check_key
from ..core.geometry import canonical_order, deal
from ..core.linalg import divide, masked_mean
from ..core.runtime import compiled, constant
from ..core.stats import Smoother, argmin, at_places
from ._estimate import choose_rank, smallest_half
from ._factors import HalfLoadings
from ._loadings import Eigenproblem
from ._request import LatentRequest
from ._space import LeaveOneOut, krige_in_space

SEARCHES = ("gradient", "grid", "holdout")
FOLDS = 5  # as in section 6.1

Settings = tuple[Int[Array, ""], Float[Array, ""], Float[Array, ""]]  # rank, τ and bandwidth

# Starting values of log τ, where τ = 1 makes the penalty as large as the weakest factor kept.
_STARTS = (-6.0, -2.5, -1.0, 0.5, 2.0)
# Losses are compared to many digits, so their eigenvectors need a tighter tolerance than a fit's.
_TOLERANCE = 1e-11
_MAX_EVALUATIONS, _LEAST_GAIN = 40, 1e-6  # of the log loss; two parameters need far fewer


class Folds(eqx.Module):
    """The cross-validation folds: the eigenproblem and smoother with each fold withheld."""

    request: LatentRequest
    problems: Eigenproblem  # here and below, the first axis is the fold
    smoothers: Smoother
    withheld: Int[Array, "fold target"]
    scored: Bool[Array, "fold time target"]

    def __init__(self, request: LatentRequest, folds: int | GivenFolds, used: int | None = None):
        """Draw that number of `folds`, or take those given. Only the first `used` are scored."""
        y, sites, key = request.y, request.sites, request.key
        if key is not None or isinstance(folds, int):
            fold_key, key = jax.random.split(check_key(key, "to draw the folds"))
            if isinstance(folds, int):
                order = canonical_order(sites, y, request.metric)
                labels = deal(fold_key, order, ~jnp.all(jnp.isnan(y), axis=0), folds)
                folds = GivenFolds(labels == jnp.arange(folds)[:, None], -(-len(sites) // folds))
        withheld, largest = folds

        def withhold(out: Array, key: Array | None) -> tuple[Eigenproblem, Smoother, Array, Array]:
            rest = dataclasses.replace(request, y=jnp.where(out, jnp.nan, y), key=key)
            targets = jnp.argsort(~out)[:largest]
            return *rest.problem(), targets, out[targets] & ~jnp.isnan(y[:, targets])

        keys = None if key is None else jax.random.split(key, len(withheld))[:used]
        self.request = request
        self.problems, self.smoothers, self.withheld, self.scored = jax.vmap(withhold)(
            withheld[:used], keys
        )

    def loadings(
        self, rank: Int[Array, ""], tau: Float[Array, ""], tolerance: float = _TOLERANCE
    ) -> Float[Array, "fold ..."]:
        """Each fold's loadings."""
        request = self.request
        settings = rank, request.max_rank, tau, request.weights, request.penalised, tolerance
        return jax.vmap(lambda problem: problem.loadings(*settings)[0])(self.problems)

    def latent(self, loadings: Float[Array, "fold ..."]) -> Float[Array, "fold time site"]:
        """Each fold's latent process (3.11)."""
        return jax.vmap(lambda fold, x: HalfLoadings(fold.splits, x).project(fold.panel.residuals))(
            self.problems, loadings
        )

    def error(
        self, latent: Float[Array, "fold time site"], bandwidth: Float[Array, ""]
    ) -> Float[Array, ""]:
        """The mean squared error of kriging the withheld sites."""
        y, sites, z = self.request.y, self.request.sites, self.request.covariates

        def residual(
            smoother: Smoother, coefficients: Array, latent: Array, targets: Array
        ) -> Array:
            places = sites[targets], at_places(z, targets)
            estimate = krige_in_space(smoother, coefficients, latent, *places, bandwidth)
            return estimate - jnp.nan_to_num(y[:, targets])

        coefficients = self.problems.panel.coefficients
        residuals = jax.vmap(residual)(self.smoothers, coefficients, latent, self.withheld)
        return masked_mean(residuals**2, self.scored)

    def loss(
        self, rank: Int[Array, ""], tau: Float[Array, ""], bandwidth: Float[Array, ""]
    ) -> Float[Array, ""]:
        """The mean squared error at the withheld sites, for this rank, τ and bandwidth."""
        return self.error(self.latent(self.loadings(rank, tau)), bandwidth)


@compiled
def withheld_error(request: LatentRequest, folds: int | GivenFolds) -> Float[Array, ""]:
    """The loss of `cv_loss`, for a request whose τ and bandwidth are given."""
    assert request.tau is not None
    assert request.bandwidth is not None
    rank = request.rank if request.rank is not None else choose_rank(request, request.problem()[0])
    return Folds(request, folds).loss(rank, request.tau, request.bandwidth)


@compiled
def best_settings(
    request: LatentRequest,
    folds: int | GivenFolds,
    grid: Float[Array, " point"] | None,
    withheld_rank: bool,
) -> Settings:
    """The rank, τ and bandwidth that minimise the cross-validated error, unless given.

    The rank is chosen first, at τ = 0. Then τ and the bandwidth are optimised together or, with a
    `grid`, τ is its best point at the leave-one-out bandwidth, as in the paper. The rank and a
    grid's point are piecewise constant in the data; the other choices have derivatives.
    """
    prepared = Folds(request, folds)
    fixed = constant(prepared)
    problem, smoother = request.problem()
    panel, zero = problem.panel, jnp.zeros((), request.y.dtype)

    by_error = withheld_rank and request.rank is None
    if by_error:
        rank = jnp.clip(jnp.min(jax.vmap(smallest_half)(prepared.problems)), 1, request.max_rank)
    else:
        rank = choose_rank(request, problem)
    loadings, _ = problem.loadings(rank, request.max_rank, zero, request.weights, jnp.array(False))

    def leave_one_out(rank: Int[Array, ""]) -> Float[Array, ""]:
        if request.bandwidth is not None:
            return request.bandwidth
        latent = HalfLoadings(problem.splits, leading(loadings, rank)).project(panel.residuals)
        return LeaveOneOut(panel, smoother, request.y, request.covariates).bandwidth(latent)

    if by_error:
        # Eigenvectors are nested, so one solve at the largest rank serves every rank.
        largest = fixed.loadings(rank, zero if request.tau is None else constant(request.tau))
        ranks = jnp.minimum(jnp.arange(1, request.max_rank + 1), rank)
        errors = jax.lax.map(
            lambda r: fixed.error(fixed.latent(leading(largest, r)), leave_one_out(r)), ranks
        )
        rank = ranks[jnp.argmin(errors)]
    bandwidth = leave_one_out(rank)

    if grid is not None:
        errors = jax.lax.map(lambda tau: fixed.loss(rank, tau, constant(bandwidth)), constant(grid))
        return rank, grid[jnp.argmin(errors)], bandwidth

    # The minimum does not depend on these units, so they are constants under differentiation.
    units = constant((tau_scale(problem, request, loadings[..., rank - 1]), bandwidth))
    starts = [jnp.array([start / 2, 0], zero.dtype) for start in _STARTS]
    limits = {"max_evaluations": _MAX_EVALUATIONS, "tolerance": _LEAST_GAIN}
    best = argmin(_log_loss, starts, (prepared, rank, units), **limits)
    return rank, *_settings(best, request, units)


def _settings(
    logs: Float[Array, " 2"], request: LatentRequest, units: tuple[Array, Array]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """τ and the bandwidth at a point of the descent. Those that `request` gives stay fixed."""
    tau = units[0] * jnp.exp(2 * logs[0]) if request.tau is None else request.tau
    return tau, units[1] * jnp.exp(logs[1] / 4) if request.bandwidth is None else request.bandwidth


def _log_loss(logs: Float[Array, " 2"], given: tuple[Folds, Array, tuple]) -> Float[Array, ""]:
    folds, rank, units = given
    return jnp.log(folds.loss(rank, *_settings(logs, folds.request, units)))


def leading(
    loadings: Float[Array, "*rest factor"], rank: Int[Array, ""]
) -> Float[Array, "*rest factor"]:
    """`loadings` with the columns past `rank` set to zero."""
    return loadings * (jnp.arange(loadings.shape[-1]) < rank)


def tau_scale(
    problem: Eigenproblem, request: LatentRequest, weakest: Float[Array, "group partition member"]
) -> Float[Array, ""]:
    """The τ at which the diagonal of τL is as large as the eigenvalue of the `weakest` factor.

    τ has the units of the data to the fourth power over those of the weights; in this scale the
    search is the same in any units.
    """
    members, first = problem.splits.members[0], problem.splits.first[0, 0]
    present = problem.panel.present[members]
    x = problem.panel.residuals[:, members] / problem.unit
    eigenvalue = jnp.sum(((x @ (first * weakest[0, 0])) @ x * ~first / len(x)) ** 2)
    degrees = problem.graph(request.weights, members) @ present.astype(x.dtype)
    return divide(eigenvalue, masked_mean(degrees, present) / 2) * problem.unit**4
