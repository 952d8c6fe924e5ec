"""Intervals, quantiles and chances of exceedance, for predictions of any shape."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core import Prediction
from ..core.runtime import compiled, known, on_host, pad, round_up
from ..observation import Transform, stacked
from ._calibration import FieldCalibration


def evaluate(
    method: str,
    arguments: list[Array],
    moments: Prediction,
    calibration: FieldCalibration,
    transform: Transform,
    single: bool,
) -> tuple[Float[Array, "..."], ...]:
    """A method of `SurveyDistribution`, applied to each variable of a prediction.

    The entries are flattened and padded, so that few programs serve every shape.
    """
    shape, variables = moments.mean.shape, len(calibration.stated)
    full = (*shape, 1) if single else shape
    count = math.prod(full[:-1])
    if full[-1:] != (variables,):
        raise ValueError(
            f"`prediction` has shape {shape}. Its last axis needs {variables} entries."
        )

    def flat(x: Array) -> Array:
        x = on_host(lambda xp, x: xp.broadcast_to(x, full).reshape(count, variables), x)
        return pad(x, [round_up(count, least=1024, step=1, per_doubling=1)]) if count else x

    moments = Prediction(*(flat(on_host(lambda _, x: x.reshape(full), x)) for x in moments))
    if (sizes := calibration.sizes) is not None:
        if sizes.shape[:-1] not in ((), full[-2:-1]):
            raise ValueError(f"`per` was given {len(sizes)} sizes. Pass a prediction of as many.")
        calibration = dataclasses.replace(calibration, sizes=(sizes := flat(sizes)))
        binomial = calibration.family == "binomial" and not calibration.given_latent
        if binomial and known(_of_more_trials, *moments, sizes):
            raise ValueError(
                "The prediction is of more trials than the model's new counts have. Call this "
                "method on `model.per(trials)`, with the trials of the prediction."
            )
    found = _evaluate(method, arguments, moments, calibration, transform)
    return tuple(on_host(lambda _, x: x[:count].reshape(shape), x) for x in found)


def _of_more_trials(mean: np.ndarray, variance: np.ndarray, trials: np.ndarray) -> bool:
    """Whether some variance is more than a count between 0 and its `trials` can have."""
    return bool(np.any(variance > mean * (trials - mean) + 1e-4 * (variance + trials * 1e-2)))


@compiled(effort="least")
def _evaluate(
    method: str,
    arguments: list[Array],
    moments: Prediction,
    calibration: FieldCalibration,
    transform: Transform,
) -> list[Array]:
    each = jax.vmap(lambda one, moments: getattr(one, method)(moments, *arguments), -1, -1)
    return jax.tree.leaves(each(stacked(calibration.distributions(transform)), moments))
