"""Estimation of a functional model from checked arguments."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core import Status, worst_status
from ..core.geometry import KDTree, chord_of
from ..core.linalg import cholesky, descending_eigh, masked_mean, root
from ..core.runtime import compiled, constant
from ..core.stats import GroupSums, Splines, share_rank
from ._distances import SitePairs
from ._model import FunctionalModel, SplineEstimates, leading
from ._pairs import IMPOSSIBLE_VARIANCE, MAX_KNOTS, TensorSpline, fit_tensor
from ._process import Process
from ._readings import (
    Curve,
    CurveScales,
    ScaledReadings,
    fit_curve,
    levelled_mean_equations,
    mean_equations,
    same_site_equations,
)
from ._refine import refine
from ._regions import RegionMeans
from ._request import MIN_SITES, FunctionalRequest, is_sound
from ._spatial import RepairedSpectrum

_TILE = 64  # sites, enough for efficient matrix products
_MAX_MEAN_KNOTS = 24  # a mean needs far fewer data for a knot than a covariance does
_SPARSITY_KNOTS = 5  # so that only long stretches without readings count
# When the estimates only start `refine`, a little smoothing is worth its bias.
_START_SMOOTHING = 1e-3
_START_KNOTS = 1  # the most in distance, since `refine` starts from an average over distances
_LEAST_NOISE = 1e-3  # as a share of the variance; (16) can be negative
_WEIGHT_POINTS = 32  # in each of the splines' cells, for a W(u) or a Matérn function in (10)


def _centred(
    request: FunctionalRequest,
) -> tuple[ScaledReadings, CurveScales, Curve, RegionMeans | None]:
    """The readings less their mean (22), with the scales, the mean and any regions' means."""
    seen, dtype = ~jnp.isnan(request.values), request.values.dtype
    span = request.time_range
    if span is None:
        ends = jnp.where(seen, jnp.stack([-request.times, request.times]), -jnp.inf)
        span = jnp.where(jnp.any(seen), jnp.max(ends, axis=1) * jnp.array([-1, 1]), 0)
    first = jax.lax.stop_gradient(request.values[jnp.argmax(seen)]) * request.center
    level = jnp.where(jnp.any(seen), first, 0) + request.center * masked_mean(
        request.values - first, seen
    )
    y = jnp.where(seen, request.values - level, 0)
    unit = masked_mean(jnp.abs(y), seen)
    unit = constant(unit) if request.refine else unit
    scales = CurveScales(span, level, jnp.where(unit > 0, unit, 1))
    data = ScaledReadings.of(
        request.values, request.site_index, request.times, len(request.sites), scales
    )
    if not request.center:
        return data, scales, Curve(Splines(jnp.array(0), 0), jnp.zeros(4, dtype)), None
    equations = levelled_mean_equations if request.refine else mean_equations
    knots, smoothing = request.mean_knots, request.refine * _START_SMOOTHING**2
    most = _MAX_MEAN_KNOTS if knots is None else knots
    mean = fit_curve(functools.partial(equations, data), knots, most, smoothing)
    data = data.less(mean)
    if request.regions is None:
        return data, scales, mean, None
    regions = RegionMeans.of(
        data, request.sites, request.regions, mean.splines, equations, smoothing
    )
    return regions.removed(data), scales, mean, regions


def _orthonormal(
    splines: Splines, like: Array
) -> tuple[Float[Array, "spline basis"], Float[Array, "spline basis"]]:
    """W such that B(t)′W is orthonormal, and J W, which takes coefficients to that basis.

    With them the generalised eigenproblem (11) is a plain one.
    """
    factor, inverse = cholesky(splines.gram(like) + jnp.diag(~splines.live))
    return inverse.T * splines.live, factor * splines.live


def _as_published(
    request: FunctionalRequest,
    data: ScaledReadings,
    tensor: TensorSpline,
    reach: Float[Array, ""],
    components: Float[Array, "basis component"],
    sparsity: Curve,
) -> tuple[Process, SplineEstimates]:
    """The paper's spatial covariances, nugget and noise (sections 3.3 to 3.5 and 5.1)."""
    onto, into = _orthonormal(tensor.time, reach)
    loaded = into @ components
    spatial = jnp.einsum("uab,aj,bj->uj", tensor.coefficients, loaded, loaded)  # (12)
    taper = jnp.ones(2, reach.dtype) if request.taper is None else request.taper / reach

    most = max(tensor.time.most, request.nugget_knots or 0)
    same_site = fit_curve(functools.partial(same_site_equations, data), request.nugget_knots, most)
    # With too few pairs of readings at one site, the nugget cannot be told from the noise.
    enough = data.counts @ (data.counts - 1) > 2 * jnp.sum(same_site.splines.live) ** 2
    padded = jnp.pad(tensor.coefficients[0], (0, most - tensor.time.most))
    plain = Curve(Splines(tensor.time.knots, most), padded)
    same_site = jax.tree.map(functools.partial(jnp.where, enough), same_site, plain)
    knots, squares = request.variance_knots, data._replace(y=data.y**2)
    squared = fit_curve(
        functools.partial(mean_equations, squares), knots, MAX_KNOTS[1] if knots is None else knots
    )

    def average(curve: Curve) -> Float[Array, ""]:
        nodes, weights = curve.splines.quadrature(jnp.ones_like(reach))
        weights *= jnp.maximum(1 - 4 * sparsity(nodes), 1e-3)
        return weights @ curve(*[nodes] * curve.coefficients.ndim) / jnp.sum(weights)

    variance = masked_mean(data.y**2, data.seen)
    variance = jnp.where(variance > 0, variance, 1)
    noise = average(squared) - average(same_site)  # (16)
    noise = jnp.clip(noise, _LEAST_NOISE * variance, variance)

    finest = Splines(jnp.maximum(tensor.time.knots, same_site.splines.knots), most)
    nodes, weights = finest.quadrature(jnp.ones_like(reach))
    across = (tensor.time(nodes) @ onto).T * weights @ same_site.splines(nodes)
    nugget = across @ same_site.coefficients @ across.T - into.T @ tensor.coefficients[0] @ into
    sizes, shapes = descending_eigh(nugget)  # of (14)
    process = Process(
        components, RepairedSpectrum.of(tensor.space, spatial, taper), shapes * root(sizes), noise
    )
    return process, SplineEstimates(tensor, spatial, same_site)


def _weighted_distances(
    request: FunctionalRequest, space: Splines, reach: Float[Array, ""]
) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
    """The nodes and weights of the integral (10), with distances in units of Δ."""
    upto = reach if request.weight_distance is None else request.weight_distance
    nodes, weights = space.quadrature(upto / reach, _WEIGHT_POINTS)
    if request.weight_function is not None:
        weights *= jnp.asarray(request.weight_function(nodes * reach), weights.dtype)
    return nodes, weights


def _is_impossible(process: Process, sums: GroupSums) -> Bool[Array, ""]:
    """Whether the scores alone would give the readings far more variance than they have."""
    loaded = jnp.sum(jnp.sum(sums.gram, axis=0) @ process.loadings * process.loadings, axis=0)
    implied = loaded @ process.spatial(jnp.zeros_like(process.noise))
    return implied > IMPOSSIBLE_VARIANCE * jnp.sum(sums.squares)


@compiled(effort="batches")
def estimate(request: FunctionalRequest) -> FunctionalModel:
    """The model of sections 3 and 5, refined by composite likelihood if that was asked for."""
    data, scales, mean, regions = _centred(request)
    # The refinement is not differentiated, so with it gradients pass through the predictor only.
    learned = constant(data) if request.refine else data
    sparsity = data.sparsity(Splines(jnp.array(_SPARSITY_KNOTS, int), _SPARSITY_KNOTS))
    sample = SitePairs.of(request.sites, data.counts > 0, request.metric)
    reach = request.max_distance
    if reach is None:
        reach = sample.pilot_range(constant(data))
    tensor, pairs = fit_tensor(
        learned,
        KDTree(sample.positions, sample.present, _TILE),
        reach,
        request.metric,
        request.knots,
        Splines if request.knot_spacing == "equal" else sample.quantile_spacing(reach),
        request.refine * _START_SMOOTHING,
        (_START_KNOTS, MAX_KNOTS[1]) if request.refine else MAX_KNOTS,
    )

    onto, into = _orthonormal(tensor.time, reach)
    basis, columns = Curve(tensor.time, onto), jnp.arange(request.max_components)
    nodes, weights = _weighted_distances(request, tensor.space, reach)
    most = jnp.minimum(jnp.sum(tensor.time.live), request.max_components)
    if request.refine:
        third = jnp.ones_like(reach) / 3
        near = into.T @ tensor.integral(*tensor.space.quadrature(third)) @ into / third
        positions, live = sample.positions / reach, tensor.time.live
        process, sound = refine(learned.sums_on(basis), positions, near, live, columns < most)
        chords = chord_of(nodes * reach, request.metric) / reach
        eigenvalues, components, ranked = _principal(process, chords, weights)
        estimates = omega = None
    else:
        omega = into.T @ tensor.integral(nodes, weights) @ into  # (10)
        eigenvalues, components = descending_eigh(omega)
        sound = jnp.array(True)
        components, ranked = components[:, : len(columns)], eigenvalues
        process, estimates = _as_published(request, data, tensor, reach, components, sparsity)
    rank = request.components
    if rank is None:
        rank = share_rank(ranked, request.share, most)
    components *= columns < rank
    if estimates is None:
        process = _projected(process, components)
    else:
        process, estimates = leading(
            process, estimates, jnp.diag(columns < rank).astype(reach.dtype)
        )

    sums = data.sums_on(basis)
    finite = jnp.isfinite(sum(jnp.sum(x) for x in jax.tree.leaves((process, sums, scales.unit**2))))
    readings = request.values, request.site_index, request.times, request.sites
    valid = request.is_valid() & is_sound(*readings, scales.span, request.metric)
    valid &= jnp.all(weights >= 0) & jnp.any(weights > 0) & jnp.all(jnp.isfinite(weights))
    status = worst_status(
        {
            Status.NOT_CONVERGED: ~sound if request.refine else _is_impossible(process, sums),
            Status.CONSTANT: jnp.all(data.y == 0),
            Status.TOO_FEW_VALUES: (jnp.sum(sample.present) < MIN_SITES) | (pairs == 0),
            Status.INVALID_INPUT: ~(valid & finite),
        }
    )
    return FunctionalModel(
        rank=rank,
        knots=(jnp.asarray(tensor.space.knots), jnp.asarray(tensor.time.knots)),
        max_distance=reach,
        eigenvalues=eigenvalues * reach * scales.unit**2,
        sites=request.sites,
        status=status,
        _scales=scales,
        _mean=mean,
        _sparsity=sparsity,
        _basis=basis,
        _components=_signed(components, basis),
        _process=process,
        _estimates=estimates,
        _sums=sums,
        _metric=request.metric,
        _regions=regions,
        _omega=None if omega is None else omega * reach * scales.unit**2,
    )


def _principal(
    process: Process, nodes: Float[Array, " node"], weights: Float[Array, " node"]
) -> tuple[Float[Array, " basis"], Float[Array, "basis component"], Float[Array, " component"]]:
    """The solutions of (10, 11) for a refined covariance, and the variances of their scores."""
    loadings = process.loadings
    values, vectors = descending_eigh(loadings * (weights @ process.spatial(nodes)) @ loadings.T)
    components = vectors[:, : loadings.shape[1]]
    variances = (components.T @ loadings) ** 2 @ process.spatial(jnp.zeros_like(process.noise))
    return values, components, variances


def _projected(process: Process, components: Float[Array, "basis component"]) -> Process:
    """The refined process projected on `components`. The variance left over joins the nugget."""
    loadings, spatial, nugget, noise = process
    kept = components @ (components.T @ loadings)
    dropped = (loadings - kept) * root(spatial(jnp.zeros_like(noise)))
    sizes, shapes = descending_eigh(nugget @ nugget.T + dropped @ dropped.T)
    return Process(kept, spatial, shapes * root(sizes), noise)


def _signed(
    components: Float[Array, "basis component"], basis: Curve
) -> Float[Array, "basis component"]:
    """The components, with signs chosen so that each has a positive third moment."""
    nodes, weights = basis.splines.quadrature(jnp.ones((), components.dtype))
    return components * jnp.where(weights @ (basis(nodes) @ components) ** 3 < 0, -1, 1)
