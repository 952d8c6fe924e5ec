"""The temporal half of the model of panels: a Gaussian process for the anomalies at the sites.

An anomaly is a value less its mean. `Dynamics` filters the anomalies into shocks, whose covariance
among the sites is a shrinkage estimate. Together they are a `TemporalProcess`, which fills gaps and
forecasts. `learn` fits it and the mean by the EM algorithm.
"""

from ._dynamics import Dynamics
from ._em import EMState, TrainingPanel, first_levels, first_state, learn, rough_covariance
from ._fit_dynamics import (
    MAX_RANK,
    Orders,
    fit_autoregression,
    fit_dynamics,
    is_early,
    spatial_scales,
)
from ._process import (
    ROUGH_TOLERANCE,
    TemporalProcess,
    gap_variance,
    gap_variances,
    impute,
    least_squares_fill,
)
from ._ridge import FOLDS, time_folds, withheld_ridge
from ._shrinkage import CANDIDATES, Blend, ShrinkageInputs, blended, learn_blend
from ._trend import trend_forecast
from ._withhold import withhold
