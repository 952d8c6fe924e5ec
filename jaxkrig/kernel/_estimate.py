"""Estimation of a kernel model from checked arguments, and its cross-validated errors."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core import GivenFolds, Status, worst_status
from ..core.linalg import divide, masked_mean
from ..core.runtime import compiled, constant
from ._covariances import Estimator, Landmarks
from ._levels import Levels, needs_levels, step_means
from ._linear import KernelCalibration, Predictor
from ._mean import Mean, mean_bandwidth
from ._model import KernelModel
from ._pairs import Pairs
from ._refine import refine, refined_calibration
from ._request import KernelRequest
from ._structure import LEARNED
from ._survey import SlotData, SurveyScales, evenly
from ._tuning import (
    SCORED_STEPS,
    SLOTS,
    first_weights,
    overall_variance,
    tune,
    tuning_sample,
    tuning_steps,
    withheld_errors,
)


def _residuals(
    request: KernelRequest, data: SlotData
) -> tuple[SlotData, Mean | None, Levels | None]:
    """The data less their mean over places and, if asked or needed, less each step's level."""
    chosen = None
    if request.step_levels is None:
        chosen = needs_levels(*constant((data, request.kernel)), request.center)

    def level(data: SlotData) -> Float[Array, "time 1"]:
        return step_means(data) * (bool(request.step_levels) if chosen is None else chosen)

    def levelled(data: SlotData) -> SlotData:
        return data._replace(y=data.seen * (data.y - level(data)))

    mean = levels = None
    if request.center:
        bandwidth = request.mean_bandwidth
        if bandwidth is None:
            bandwidth = mean_bandwidth(*constant((levelled(data), request.kernel)))
        mean = Mean.of(levelled(data), request.kernel, bandwidth, request.binned)
        data = data._replace(y=data.y - mean(data.places))
    if request.step_levels is not False:
        levels = Levels(level(data)[:, 0], jnp.max(data.seen, axis=1), chosen)
    return levelled(data), mean, levels


def _estimator(request: KernelRequest, data: SlotData) -> Estimator:
    """The estimator as given, with starting values for what is still to be learned."""
    structure, bandwidth = request.structure, request.bandwidth
    if structure.name in LEARNED and structure.weights is None:
        structure = dataclasses.replace(structure, weights=first_weights(structure, data))
    if bandwidth is None:
        bandwidth = jnp.ones(structure.axes(data.places), data.y.dtype)
    landmarks = Landmarks(data, request.landmarks) if structure.name == "nonstationary" else None
    return Estimator(
        structure, request.kernel, bandwidth, landmarks, request.pairs, request.lag_bandwidths
    )


@compiled
def cross_validated(request: KernelRequest, folds: int | GivenFolds) -> Float[Array, ""]:
    """The error of the unrefined predictor on blocks of time withheld from its covariance."""
    scales = SurveyScales.of(request.y, request.locations, request.center, request.metric)
    data = _residuals(request, scales.survey(request.y, request.locations))[0]
    calibration = KernelCalibration.none(data.y)
    steps = data.even_steps(tuning_steps(data))
    withheld = folds if isinstance(folds, int) else folds.withheld[:, steps]
    sample = tuning_sample(data)
    error = withheld_errors(_estimator(request, data), sample, calibration, withheld)[0]
    return jnp.where(request.is_valid(), error * scales.unit**2, jnp.nan)


@compiled
def estimate(request: KernelRequest) -> KernelModel:
    """The kernel mean and covariance of section 4.1, tuned and refined as `request` asks."""
    scales = SurveyScales.of(request.y, request.locations, request.center, request.metric)
    raw = scales.survey(request.y, request.locations)
    data, mean, levels = _residuals(request, raw)
    estimator, calibration = _estimator(request, data), KernelCalibration.none(data.y)
    free = {
        "bandwidth": request.bandwidth is None,
        "weights": request.structure.weights is None and estimator.structure.weights is not None,
    }
    if any(free.values()):
        tuned, calibration = tune(*constant((estimator, data)), **free)
        bandwidth = tuned.bandwidth if free["bandwidth"] else estimator.bandwidth
        structure = tuned.structure if free["weights"] else estimator.structure
        estimator = dataclasses.replace(estimator, bandwidth=bandwidth, structure=structure)

    variance = overall_variance(data)
    both = [Pairs.with_themselves(data), Pairs.of(data, 0, request.pairs)]
    grids = [estimator.grid(pairs) for pairs in both]
    kept = list(map(estimator.collect, both, grids))
    covariances = estimator.covariances(kept, grids, variance, calibration.cutoff)
    predictor, scores = Predictor.of(covariances, data, variance, calibration), None
    if request.refine and estimator.landmarks:
        calibration = refined_calibration(predictor, estimator, data)
        predictor, scores = refine(predictor, estimator.among_landmarks(kept[1]), data)
        predictor = predictor._replace(calibration=calibration)
    status = worst_status(
        {
            Status.CONSTANT: jnp.all(raw.y == 0),
            Status.TOO_FEW_VALUES: jnp.sum(jnp.sum(data.seen, axis=1) > 1) <= any(free.values()),
            Status.INVALID_INPUT: ~(
                request.is_valid() & jnp.isfinite(predictor.noise * calibration.variance)
            ),
        }
    )
    explained = masked_mean(
        (raw.y - data.y - (levels.values[:, None] if levels else 0)) ** 2, data.seen > 0
    )
    return KernelModel(
        status, scales, mean, levels, data, estimator, predictor, scores, explained, request.binned
    )


@compiled
def refitted(request: KernelRequest, folds: int | GivenFolds, lag: int) -> Float[Array, ""]:
    """The error of `predict` at a `lag` on blocks of time, each withheld from a whole fit."""
    seen, steps = ~jnp.isnan(request.y), jnp.arange(len(request.y))
    used, weights = jnp.any(seen, axis=1), seen.astype(request.y.dtype)
    if isinstance(folds, int):
        labels = (jnp.cumsum(used) - 1) * folds // jnp.maximum(jnp.sum(used), 1)
        folds = GivenFolds(labels == jnp.arange(folds)[:, None], -(-len(steps) // folds))
    withheld, largest = folds

    def sample(step: Int[Array, ""]) -> tuple[Float[Array, " slot"], Float[Array, "slot dim"]]:
        slots = evenly(weights[step], SLOTS)
        places = jnp.where(seen[step, slots, None], request.locations[step, slots], 0)
        return request.y[step, slots], places

    def errors(fold: Bool[Array, " step"]) -> Float[Array, " 2"]:
        y = jnp.where(fold[:, None], jnp.nan, request.y)
        model = estimate(dataclasses.replace(request, y=y))

        def step_errors(step: Int[Array, ""]) -> Float[Array, " 2"]:
            (truth, targets), (values, places) = sample(step), sample(step - lag)
            given = values if lag else values.at[::4].set(jnp.nan)
            known = ~jnp.isnan(truth[::4])
            mean = model.predict(given, places, targets[::4], lag).mean
            return jnp.stack([jnp.sum(jnp.where(known, mean - truth[::4], 0) ** 2), jnp.sum(known)])

        scored = (used & fold & (steps >= lag)).astype(y.dtype)
        chosen = evenly(scored, min(SCORED_STEPS, largest))
        return scored[chosen] @ jax.vmap(step_errors)(chosen)

    squares, count = jnp.sum(jax.lax.map(errors, withheld), axis=0)
    return jnp.where(request.is_valid(), divide(squares, count), jnp.nan)
