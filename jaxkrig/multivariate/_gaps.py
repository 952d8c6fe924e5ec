"""Imputation of gaps by their conditional mean given the factors. The paper has no gaps."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.linalg import divide, epsilon, inverse_and_logdet, masked_mean, root, solve
from ..core.runtime import only_if
from ._panel import Cube, Mask
from ._spaces import Factors, Loadings

_MAX_PHI = 0.98  # an AR(1) needs a stationary variance
_RIDGE = 0.05  # covariances estimated from different sites need not form a valid matrix
_PRIOR_VALUES = 3  # the weight, in values, that shrinks a series' noise to its variable's mean


def unbiased_start(x: Cube, seen: Mask) -> Cube:
    """Zero-filled `x`, divided by each series' observed share to make covariances unbiased."""
    share = jnp.mean(seen, axis=2, keepdims=True, dtype=x.dtype)
    # A short series is divided by its variable's average share, which inflates it less.
    typical = masked_mean(share, jnp.any(seen, axis=(1, 2), keepdims=True), 0)
    start, known = divide(x, jnp.maximum(share, typical)), jnp.any(seen, axis=2)
    absent = ~known & jnp.any(known, axis=1, keepdims=True)
    return only_if(absent, lambda: _with_absent_series(start, known), start)


def _with_absent_series(x: Cube, known: Bool[Array, "site variable"]) -> Cube:
    """`x` with each wholly missing series regressed on the other variables at its site.

    If it were left at zero, the pattern of missing series would look like a factor.
    """
    has = known.astype(x.dtype)
    covariance = divide(jnp.tensordot(x, x, ((0, 2), (0, 2))), has.T @ has)
    ridge = jnp.where(known & (jnp.diag(covariance) > 0), _RIDGE * jnp.diag(covariance), 1)
    among = has[:, :, None] * covariance * has[:, None] + jax.vmap(jnp.diag)(ridge)
    slopes = solve(among, has[:, :, None] * covariance)
    return jnp.where(known[..., None], x, slopes.mT @ x)


def _pairs(loadings: Float[Array, "row factor"]) -> Float[Array, "row factor factor"]:
    return loadings[:, :, None] * loadings[:, None]


def normal_matrix(
    weights: Float[Array, "site variable"],
    sites: Float[Array, "site d"],
    variables: Float[Array, "variable r"],
) -> Float[Array, "d r d r"]:
    """The Gram matrix of one time's weighted regression on the entries of Z_t."""
    return jnp.einsum("sv,sab,vcd->acbd", weights, _pairs(sites), _pairs(variables))


class Imputed(NamedTuple):
    """Data with their gaps imputed, with the error variances of the data and of Z_t's entries."""

    x: Cube
    variance: Cube
    factor_variance: Factors


class GapModel(eqx.Module):
    """A state-space model for gaps: each entry of Z_t is an AR(1), and each series adds noise.

    The AR(1)s have the standard deviations `sd` and coefficients `phi`. `noise` is a variance.
    """

    loadings: Loadings
    sd: Float[Array, " entry"]
    phi: Float[Array, " entry"]
    noise: Float[Array, "site variable"]

    def __init__(self, x: Cube, seen: Mask, loadings: Loadings, factors: Factors):
        self.loadings = loadings
        z, live = factors.reshape(len(factors), -1), jnp.any(seen, axis=(0, 1))[:, None]
        live = jnp.broadcast_to(live, (len(z), 1))
        self.sd = root(masked_mean(z**2, live, 0))
        lagged = masked_mean(z[1:] * z[:-1], live[1:] & live[:-1], 0)
        self.phi = jnp.clip(divide(lagged, self.sd**2), -_MAX_PHI, _MAX_PHI)

        count = x.shape[2] * jnp.mean(seen, axis=2, dtype=x.dtype)
        squares = count * masked_mean((x - loadings.load(factors, loadings.sites)) ** 2, seen, 2)
        typical = divide(jnp.sum(squares, axis=0), jnp.sum(count, axis=0))
        self.noise = (squares + _PRIOR_VALUES * typical) / (count + _PRIOR_VALUES)

    def impute(self, x: Cube, seen: Mask) -> Imputed:
        """`x` with its gaps at their conditional mean, and their variances.

        The factors' precision over all times is block tridiagonal. One sweep eliminates each
        time from the next, and a sweep back gives their means and covariances.
        """
        sites, variables = self.loadings.sites, self.loadings.variables
        shape, times = (sites.shape[1], variables.shape[1]), x.shape[2]
        floor = epsilon(x) ** 0.4 * jnp.sum(self.sd**2) / self.noise.size
        weights = divide(seen, jnp.maximum(self.noise, floor)[..., None])
        scores = self.loadings._replace(weights=sites).factors(weights * x).reshape(times, -1)
        scales, link = jnp.outer(self.sd, self.sd), self.phi / (1 - self.phi**2)

        def eliminate(before: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[tuple, tuple]:
            weight, score, neighbours = now
            precision = scales * normal_matrix(weight, sites, variables).reshape(scales.shape)
            precision += jnp.diag(1 + neighbours * self.phi * link)
            covariance = inverse_and_logdet(precision - link[:, None] * before[1] * link)[0]
            state = covariance @ (self.sd * score + link * before[0]), covariance
            return state, state

        def substitute(after: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, tuple]:
            gain = now[1] * link
            mean, covariance = now[0] + gain @ after[0], now[1] + gain @ after[1] @ gain.T
            blocks = (scales * covariance).reshape(*shape, *shape)
            variance = jnp.einsum("acbd,sab,vcd->sv", blocks, _pairs(sites), _pairs(variables))
            return (mean, covariance), (self.sd * mean, variance, jnp.diag(scales * covariance))

        none, step = (jnp.zeros_like(link), jnp.zeros_like(scales)), jnp.arange(times)
        neighbours = (step > 0).astype(x.dtype) + (step < times - 1)
        _, swept = jax.lax.scan(eliminate, none, (jnp.moveaxis(weights, 2, 0), scores, neighbours))
        _, (factors, variance, entries) = jax.lax.scan(substitute, none, swept, reverse=True)
        signal = self.loadings.load(factors.reshape(times, *shape), sites)
        variance = jnp.maximum(jnp.moveaxis(variance, 0, 2), 0) + self.noise[..., None]
        entries = entries.reshape(times, *shape)
        return Imputed(jnp.where(seen, x, signal), jnp.where(seen, 0, variance), entries)


def impute_factors(
    gap_model: GapModel, x: Cube, seen: Mask, otherwise: Factors
) -> tuple[Factors, Factors]:
    """Z_t of the data with any gaps imputed, and the variance that the gaps add to each entry."""
    used = jnp.any(gap_model.loadings.sites != 0, axis=1)[:, None, None]

    def imputed() -> tuple[Factors, Factors]:
        filled, _, variance = gap_model.impute(x, seen)
        missing = jnp.mean(masked_mean((~seen).astype(x.dtype), used, 0), axis=0)
        return gap_model.loadings.factors(filled), missing[:, None, None] * variance

    return only_if(~seen & used, imputed, (otherwise, jnp.zeros_like(otherwise)))
