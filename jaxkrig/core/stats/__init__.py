"""Splines, smoothers, rank rules, regressions, autoregressions and the tuning loop."""

from ._autoregression import autoregression, convolve, delay, linear_predictor, recent_past
from ._bessel import bessel_j0
from ._effects import GroupSums, effect_posterior, fit_effects
from ._error_map import ErrorMap, Probes
from ._gaps import condition_on_seen, krige_gaps, pairwise_covariance
from ._matern import matern, matern_curvature, random_frequencies, waves
from ._minimise import argmin, as_minimiser, minimise
from ._rank import in_data_units, ratio_rank, share_rank, subspace_distance
from ._regression import at_places, regression_mean, site_regression
from ._smoother import SMOOTHERS, Smoother, best_bandwidth
from ._splines import Splines

__all__ = [
    "SMOOTHERS",
    "ErrorMap",
    "GroupSums",
    "Probes",
    "Smoother",
    "Splines",
    "argmin",
    "as_minimiser",
    "at_places",
    "autoregression",
    "bessel_j0",
    "best_bandwidth",
    "condition_on_seen",
    "convolve",
    "delay",
    "effect_posterior",
    "fit_effects",
    "in_data_units",
    "krige_gaps",
    "linear_predictor",
    "matern",
    "matern_curvature",
    "minimise",
    "pairwise_covariance",
    "random_frequencies",
    "ratio_rank",
    "recent_past",
    "regression_mean",
    "share_rank",
    "site_regression",
    "subspace_distance",
    "waves",
]
