"""Bandwidths, the weights of Remark 4.4 and the calibration, from withheld blocks of time."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.linalg import divide, masked_mean
from ..core.runtime import map_few
from ..core.stats import minimise
from ._covariances import Estimator, PairSample
from ._kernels import KernelSums
from ._linear import KernelCalibration, Predictor
from ._pairs import Pairs
from ._structure import PairStructure
from ._survey import FOLDS, SlotData, spread_of

# Tuning sees no more than this, so that its cost does not grow with the data.
_OBSERVATIONS, SLOTS, SCORED_STEPS = 16_000, 64, 32
_EVALUATIONS, _TOLERANCE = 16, 5e-4  # the loss is flat near its minimum
_PENALTY = 1e-3  # a weak ridge, for the parameters on which the loss hardly depends
_PRIOR_ERRORS = 5  # the weight, in errors, that shrinks the variance factor toward 1


class _TuningParameters(NamedTuple):
    bandwidth: Float[Array, " free"]
    weights: Float[Array, "..."]
    noise: Float[Array, ""]
    cutoff: Float[Array, ""]


def tuning_sample(data: SlotData) -> SlotData:
    """The subsample of the data on which tuning runs."""
    return data.thinned(tuning_steps(data), SLOTS)


def tuning_steps(data: SlotData) -> int:
    """The largest number of steps in that subsample."""
    return _OBSERVATIONS // min(data.y.shape[1], SLOTS)


def overall_variance(data: SlotData) -> Float[Array, ""]:
    """The mean square of residuals, or 1 if they are all zero."""
    variance = masked_mean(data.y**2, data.seen > 0)
    return jnp.where(variance > 0, variance, 1)


def variance_factor(ratios: Float[Array, ""], count: Float[Array, ""]) -> Float[Array, ""]:
    """The mean of `count` ratios of squared error to variance, from their sum, shrunk to 1."""
    return (ratios + _PRIOR_ERRORS) / (count + _PRIOR_ERRORS)


def step_errors(predictor: Predictor, data: SlotData, turn: Array | int = 0) -> Float[Array, " 3"]:
    """Sums of squared errors, of their ratios to the predicted variance, and of their count.

    At a sample of the steps, every fourth observation from `turn` on is predicted from the rest.
    """

    def step(observed: SlotData) -> Float[Array, " 3"]:
        observed = jax.tree.map(lambda x: jnp.roll(x, -turn, axis=0), observed)
        given = observed._replace(seen=observed.seen.at[::4].set(0))
        given = jax.tree.map(lambda x: x[None], given)
        mean, expected = predictor(given, (0,), observed.places[::4])
        squares = (mean - observed.y[::4]) ** 2
        return jnp.stack([squares, squares / expected, jnp.ones_like(mean)]) @ observed.seen[::4]

    return jnp.sum(jax.vmap(step)(data.thinned(SCORED_STEPS, SLOTS)), axis=0)


def withheld_errors(
    estimator: Estimator,
    data: SlotData,
    calibration: KernelCalibration,
    folds: int | Bool[Array, "fold step"] = FOLDS,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean squared error, and its mean ratio to the predicted variance.

    Each fold's steps are predicted with covariances from the others. A count of `folds` makes
    blocks of time, whose sums are taken once and shared.
    """
    variance = overall_variance(data)

    def both(data: SlotData) -> list[Pairs]:
        return [Pairs.with_themselves(data), Pairs.of(data, 0, estimator.pairs)]

    grids = [estimator.grid(pairs) for pairs in both(data)]

    def collect(steps: SlotData) -> list[KernelSums | PairSample]:
        return list(map(estimator.collect, both(steps), grids))

    def score(sums: list[KernelSums | PairSample], withheld: SlotData) -> Float[Array, " 3"]:
        covariances = estimator.covariances(sums, grids, variance, calibration.cutoff)
        return step_errors(Predictor.of(covariances, data, variance, calibration), withheld)

    if isinstance(folds, int):
        blocks = data.in_folds(folds)
        sums, others = map_few(collect, blocks), 1 - jnp.eye(folds, dtype=variance.dtype)
        scores = map_few(
            lambda fold: score([_pooled(part, fold[0]) for part in sums], fold[1]), (others, blocks)
        )
    else:
        scores = jax.lax.map(lambda out: score(collect(data.only(~out)), data.only(out)), folds)
    squares, ratios, count = jnp.sum(scores, axis=0)
    return divide(squares, count), variance_factor(ratios, count)


def _pooled(
    blocks: KernelSums | PairSample, weights: Float[Array, " block"]
) -> KernelSums | PairSample:
    """The sums or the pairs of those blocks whose weight is 1."""
    if isinstance(blocks, PairSample):
        blocks = blocks._replace(counts=blocks.counts * weights[:, None])
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), blocks)
    return jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), blocks)


def first_weights(structure: PairStructure, data: SlotData) -> Float[Array, "..."]:
    """Weights that give each axis, or each term of an index, the same spread."""
    if structure.name == "anisotropic":
        return jnp.diag(_balanced(data.spread()))
    pairs = Pairs.of(data.thinned(16, 16), 0, "all")
    terms, _, counts = pairs.sample(dataclasses.replace(structure, weights=None), 4096)
    return _balanced(spread_of(terms, counts > 0))


def _balanced(spread: Float[Array, " axis"]) -> Float[Array, " axis"]:
    return jnp.exp(jnp.mean(jnp.log(spread))) / spread


def tune(
    estimator: Estimator, data: SlotData, *, bandwidth: bool, weights: bool
) -> tuple[Estimator, KernelCalibration]:
    """`estimator` with its `bandwidth` and `weights` learned as asked, and the calibration."""
    trial, structure, dtype = tuning_sample(data), estimator.structure, data.y.dtype
    points, _, counts = Pairs.of(data.thinned(32, 32), 0, "all").sample(structure, 2**15)
    spread, copies = spread_of(points, counts > 0), 1 + (structure.name == "nonstationary")
    spread = estimator.kernel.spread * spread[: len(spread) // copies]

    def settings(theta: _TuningParameters) -> tuple[Estimator, KernelCalibration]:
        tuned = estimator
        if bandwidth:
            widths = jnp.tile(spread * jnp.exp(0.6 * theta.bandwidth), copies)
            tuned = dataclasses.replace(tuned, bandwidth=widths)
        if weights:
            k, start = theta.weights, jnp.asarray(structure.weights)
            # The bandwidth sets the overall scale, so the weights' product is held at 1.
            if k.ndim == 2:
                identity = jnp.eye(len(k), dtype=dtype)
                turn = 0.3 * ((k + k.T) / 2 - jnp.trace(k) / len(k) * identity)
                new = jnp.linalg.matrix_power(identity + turn / 1024, 1024) @ start  # exp(turn)
            else:
                new = jnp.exp(0.6 * (k - jnp.mean(k))) * start
            weighted = dataclasses.replace(structure, weights=new)
            tuned = dataclasses.replace(tuned, structure=weighted)
        noise, cutoff = jnp.exp(theta.noise), jnp.exp(theta.cutoff)
        return tuned, KernelCalibration(noise, cutoff, jnp.ones((), dtype))

    def loss(theta: _TuningParameters) -> tuple[Float[Array, ""], Float[Array, ""]]:
        tuned, calibration = settings(theta)
        error, ratio = withheld_errors(tuned, trial, calibration)
        penalty = theta.noise**2 + theta.cutoff**2 + len(spread) * jnp.var(theta.bandwidth)
        return jnp.log(error + 1e-30) + _PENALTY * penalty, ratio

    zero = jnp.zeros((), dtype)
    none = jnp.zeros_like(jnp.asarray(structure.weights if weights else []), dtype)
    starts = [
        _TuningParameters(jnp.full_like(spread, k), none, zero, zero)
        for k in ((-3.5, -2, -0.5) if bandwidth else (0,))
    ]
    theta, ratio = minimise(
        loss, starts, max_evaluations=_EVALUATIONS + 8 * weights, tolerance=_TOLERANCE
    )
    tuned, calibration = settings(theta)
    if bandwidth:  # the fit has more data than the sample, so its best bandwidth is smaller
        share = divide(jnp.sum(trial.seen), jnp.sum(data.seen))
        factor = jnp.where(share > 0, share, 1) ** (1 / (4 + len(tuned.bandwidth)))
        tuned = dataclasses.replace(tuned, bandwidth=tuned.bandwidth * factor)
    return tuned, calibration._replace(variance=ratio)
