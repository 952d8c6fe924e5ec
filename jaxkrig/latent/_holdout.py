"""Tuning for many sites, where a few hundred withheld ones measure the error well enough.

Five folds would each solve every eigenproblem and krige a fifth of the network, for every trial.
One small fold costs a fraction of one fit, and leaves the network as dense as it really is.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.runtime import compiled, constant
from ..core.stats import Probes, best_bandwidth
from ._estimate import choose_rank, smallest_half
from ._request import LatentRequest
from ._tuning import FOLDS, Folds, Settings, leading, tau_scale

_WITHHELD = 400  # sites: all candidates are scored on the same ones, so they compare precisely
# Tolerances for the eigenvectors: loose to compare candidates, tight for the bandwidth's
# derivatives.
_TOLERANCE, _LAST_TOLERANCE = 1e-4, 1e-7
_TAUS = (0, 0.03, 0.1, 0.3, 1, 3, 10, 30)  # 1 makes the penalty as large as the weakest factor
_RISE = 1.002  # the search in τ stops once the error exceeds the least so far by this factor


@compiled
def holdout_settings(request: LatentRequest, withheld_rank: bool) -> Settings:
    """The rank, τ and bandwidth, chosen one at a time on a single set of withheld sites.

    Those that `request` gives stay fixed. The rank and the index of the best τ are piecewise
    constant in the data, so derivatives pass only through the scale of τ's grid and the bandwidth.
    """
    fold = Folds(request, max(len(request.sites) // _WITHHELD, FOLDS), used=1)
    problem, smoother = jax.tree.map(lambda x: x[0], (fold.problems, fold.smoothers))
    probes, dtype, fixed = Probes(smoother, problem.panel.order), request.y.dtype, constant(fold)

    def best_width(loadings: Float[Array, "1 ..."]) -> Float[Array, ""]:
        if request.bandwidth is not None:
            return request.bandwidth
        latent = fold.latent(loadings)
        return best_bandwidth(lambda width: fold.error(latent, width), *probes.bandwidths(dtype))

    by_error = withheld_rank and request.rank is None
    most = jnp.clip(smallest_half(problem), 1, request.max_rank)
    rank = most if by_error else choose_rank(request, problem)
    tau = jnp.zeros((), dtype) if request.tau is None else request.tau
    loadings = fold.loadings(rank, tau, _LAST_TOLERANCE)
    bandwidth = constant(best_width(loadings))

    def error(loadings: Float[Array, "1 ..."]) -> Float[Array, ""]:
        return fixed.error(fixed.latent(constant(loadings)), bandwidth)

    if by_error:  # eigenvectors are nested, so one solve serves every rank
        ranks = jnp.minimum(jnp.arange(1, request.max_rank + 1), most)
        rank = ranks[jnp.argmin(jax.lax.map(lambda r: error(leading(loadings, r)), ranks))]
        loadings = leading(loadings, rank)
    if request.tau is not None:
        return rank, tau, best_width(loadings)
    taus = tau_scale(problem, request, loadings[0, ..., rank - 1]) * jnp.array(_TAUS, dtype)

    def try_next(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Score the next τ. Large ones converge slowly, so stop once the error rises."""
        index, best, least = state
        new = error(fixed.loadings(rank, constant(taus)[index], _TOLERANCE))
        following = jnp.where(new < _RISE * least, index + 1, len(taus))
        return following, jnp.where(new < least, index, best), jnp.fmin(new, least)

    start = jnp.array(1), jnp.array(0), error(loadings)
    tau = taus[jax.lax.while_loop(lambda state: state[0] < len(taus), try_next, start)[1]]
    return rank, tau, best_width(fold.loadings(rank, tau, _LAST_TOLERANCE))
