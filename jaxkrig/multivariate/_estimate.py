"""Estimation of a matrix factor model from checked arguments."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core import GivenFolds, Status, worst_status
from ..core.linalg import masked_mean
from ..core.runtime import compiled, only_if
from ..core.stats import ErrorMap, Probes, Smoother, at_places, best_bandwidth
from ._arima import Arima
from ._dynamics import Autoregression
from ._gaps import GapModel, impute_factors, unbiased_start
from ._model import Interpolant, MultivariateModel
from ._panel import Cube, Mask, Regression, expected, regress
from ._request import MIN_SITES, MultivariateRequest
from ._spaces import Factors
from ._structure import by_withheld_sites, learn, site_order, withheld_errors
from ._surface import KernelSurface


def _residuals(request: MultivariateRequest) -> tuple[Regression, Cube, Mask]:
    regression = regress(
        request.y, request.covariates, gaps=request.gaps, standardise=request.standardise
    )
    return regression, *regression.detrend(request.y, request.covariates, request.gaps)


@compiled
def cross_validated(request: MultivariateRequest, folds: int | GivenFolds) -> Float[Array, ""]:
    """The mean squared error at withheld sites, for the ranks that `request` gives."""
    regression, x, seen = _residuals(request)
    unit = 1 if request.standardise else regression.unit[0]
    return withheld_errors(request, x, seen, folds)[-1, -1] * unit * unit


@compiled
def estimate(request: MultivariateRequest) -> MultivariateModel:
    """The model of sections 3 and 4, without `y`, which a compiled call would copy."""
    regression, x, seen = _residuals(request)
    ranks = request.ranks
    if request.rank_rule == "sites" and any(rank is None for rank in ranks):
        ranks = by_withheld_sites(request, x, seen)
    ranks, spaces, loadings = learn(request, x, seen, ranks)

    factors = loadings.factors(unbiased_start(x, seen) if request.gaps else x)
    variances = jnp.zeros_like(factors)
    observed = jnp.broadcast_to(jnp.any(seen, (0, 1)), len(factors))
    if request.gaps:

        def again(_: Array, state: tuple[Factors, Factors]) -> tuple[Factors, Factors]:
            return impute_factors(GapModel(x, seen, loadings, state[0]), x, seen, state[0])

        # The start overstates the factors if whole times are missing; a second round corrects it.
        factors, variances = jax.lax.fori_loop(0, 2, again, (factors, variances))
    gap_model = GapModel(x, seen, loadings, factors)
    regression, functions = _extend(request, regression, x, seen, gap_model, factors)
    if request.dynamics == "arima":
        dynamics = Arima(factors, variances, observed, request.period, request.arima_order)
    else:
        dynamics = Autoregression(factors, variances, observed, request.lags, request.dynamics)

    present, halves = regression.present, jnp.sum(spaces.site_vectors, axis=2).swapaxes(0, 1)
    sums = (factors, functions.errors.errors, dynamics.shocks, regression.unit**2)
    status = worst_status(
        {
            Status.NOT_CONVERGED: ~dynamics.converged,
            Status.CONSTANT: only_if(jnp.all(factors == 0), lambda: jnp.all(x == 0)),
            Status.TOO_FEW_VALUES: (jnp.sum(present) < jnp.maximum(MIN_SITES, 2 * ranks[0]))
            | ~jnp.all(jnp.any(regression.known, axis=0)),
            Status.INVALID_INPUT: jnp.any(present)
            & ~(request.is_valid() & jnp.isfinite(sum(map(jnp.sum, sums)))),
        }
    )
    return MultivariateModel(
        ranks=ranks,
        penalty=functions.penalty,
        sites=request.sites,
        status=status,
        _regression=regression,
        _spectra=(spaces.site_values, spaces.variable_values),
        _gap_model=gap_model,
        _functions=functions,
        _dynamics=dynamics,
        _history=factors,
        _observed=observed,
        _standardised=request.standardise,
        _y=request.y[:0],
        _covariates=request.covariates,
        _factors=factors,
        _factor_variance=variances,
        _partitions=spaces.partitions,
        _half_loadings=halves * (jnp.arange(halves.shape[2]) < ranks[0]),
    )


def _extend(
    request: MultivariateRequest,
    regression: Regression,
    x: Cube,
    seen: Mask,
    gaps: GapModel,
    factors: Factors,
) -> tuple[Regression, Interpolant]:
    """Smooth fits of the loadings and regression coefficients over space, with their errors.

    A series without data takes its regression coefficients from splines.
    """
    sites, present, known = request.sites, regression.present, regression.known
    loadings, noise = gaps.loadings, gaps.noise
    surface = request.surface(present, present)
    at_sites, size = regression.coefficients.swapaxes(0, 1), loadings.sites.shape[1]
    columns = jnp.concatenate([loadings.sites, at_sites.reshape(len(sites), -1)], axis=1)
    joint = surface.fit(sites, present, columns, request.penalty)
    splines, left_out = (a[:, size:].reshape(-1, *at_sites.shape[1:]) for a in joint[:2])

    def each_variable() -> tuple[Array, Array]:
        fitted = jax.lax.map(
            lambda one: surface.fit(sites, one[0], one[1], request.penalty),
            (known.T, at_sites.transpose(2, 0, 1)),
        )
        return fitted.coefficients.transpose(1, 2, 0), fitted.left_out.transpose(1, 2, 0)

    if request.gaps:
        splines, left_out = only_if(~known & present[:, None], each_variable, (splines, left_out))
        smooth = jnp.tensordot(surface.basis(sites).astype(x.dtype), splines, 1)
        coefficients = jnp.where(known[:, None], at_sites, smooth).swapaxes(0, 1)
        regression = dataclasses.replace(regression, coefficients=coefficients)

    probes = Probes(Smoother(sites, present, request.metric, "constant"), site_order(request))
    index, z = probes.index, at_places(request.covariates, probes.index)

    def squared_errors(sites: Array, coefficients: Array) -> tuple[Array, Array]:
        """The errors at the probes and the regression's part, from leave-one-out estimates."""
        of_mean = expected((coefficients - at_sites[index]).swapaxes(0, 1), z) / regression.unit
        of_mean, residuals = jnp.mean(of_mean**2, axis=0), loadings.load(factors, sites) - x[index]
        return of_mean + masked_mean(residuals**2, seen[index], 2), of_mean

    if request.smoother == "spline":
        errors, mean_error = squared_errors(joint.left_out[index, :size], left_out[index])
        functions = surface, joint.coefficients[:, :size], splines, joint.penalty[:size]
    else:
        smoother = Smoother(sites, present, request.metric, request.smoother)
        weigher, filled = (
            smoother.weigher(sites[index], index),
            regression.coefficients.swapaxes(0, 1),
        )

        def by_kernel(bandwidth: Float[Array, ""]) -> tuple[Array, Array]:
            weights = weigher(bandwidth)
            return squared_errors(weights @ loadings.sites, jnp.tensordot(weights, filled, 1))

        bandwidth = request.bandwidth
        if bandwidth is None:
            limits = probes.bandwidths(x.dtype)
            bandwidth = best_bandwidth(
                lambda h: masked_mean(by_kernel(h)[0], known[index]), *limits
            )
        errors, mean_error = by_kernel(bandwidth)
        functions = (
            KernelSurface(smoother, bandwidth),
            loadings.sites,
            filled,
            jnp.zeros(size, x.dtype),
        )
    levels = regression.coefficients[0] / regression.unit
    explained = jnp.sum(jnp.mean((factors @ loadings.variables.T) ** 2, 0), 0) / jnp.sum(present)
    spread = masked_mean((levels - masked_mean(levels, known, 0)) ** 2 + noise, known, 0)
    error_map = ErrorMap(probes, errors.T, known[index].T, spread + explained)
    mean_error = masked_mean(mean_error, known[index], 0)
    return regression, Interpolant(*functions, error_map, mean_error)
