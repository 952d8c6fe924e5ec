"""Intervals, quantiles, exceedance probabilities and scores of predictive distributions."""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, "*shape"]

_NODES = 48  # quantiles, which give a normal distribution's mean CRPS to a part in a thousand


def normal_bounds(mean: Values, sd: Values, level: float) -> tuple[Values, Values]:
    """The central interval of a normal distribution that has probability `level`."""
    half = NormalDist().inv_cdf((1 + float(level)) / 2) * sd
    return mean - half, mean + half


def normal_quantile(mean: Values, sd: Values, share: float) -> Values:
    """The quantile of a normal distribution at the probability `share`."""
    return mean + NormalDist().inv_cdf(share) * sd


def normal_exceedance(mean: Values, sd: Values, threshold: float) -> Values:
    """The chance that a normal variable is above `threshold`."""
    from scipy.special import ndtr  # slow to import, and few calls need it

    return np.where(sd == 0, mean > threshold, ndtr((mean - threshold) / np.where(sd == 0, 1, sd)))


def normal_crps(error: Values, sd: Values) -> Values:
    """The continuous ranked probability score (CRPS) of a normal prediction.

    With z = error / sd, it is sd × (z (2Φ(z) − 1) + 2φ(z) − 1/√π), and |error| if `sd` is 0.
    """
    from scipy.special import ndtr

    z = error / np.where(sd > 0, sd, 1)
    score = sd * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - np.pi**-0.5)
    return np.where(sd > 0, score, np.abs(error))


def quantile_crps(quantile: Callable[[float], Values], truth: Values) -> Values:
    """The CRPS of any distribution: twice the pinball loss, averaged over its quantiles."""
    total = np.zeros(truth.shape)
    for share in (np.arange(_NODES) + 0.5) / _NODES:
        excess = quantile(float(share)) - truth
        total += ((excess > 0) - share) * excess
    return 2 * total / _NODES
