"""Splines, smoothers, rank rules, regressions, autoregressions and the tuning loop."""

from ._autoregression import autoregression, convolve, delay, linear_predictor, recent_past
from ._bessel import bessel_j0
from ._effects import GroupSums, effect_posterior, fit_effects
from ._error_map import ErrorMap, Probes
from ._gaps import condition_on_seen, floored_inverse, krige_gaps, pairwise_covariance
from ._intervals import NormalIntervals
from ._matern import matern, matern_curvature, random_frequencies, waves
from ._minimise import argmin, as_minimiser, minimise
from ._rank import in_data_units, ratio_rank, share_rank, subspace_distance
from ._regression import at_places, regression_mean, site_regression
from ._shifted_rank import tested_rank
from ._smoother import SMOOTHERS, Smoother, best_bandwidth
from ._splines import Splines
