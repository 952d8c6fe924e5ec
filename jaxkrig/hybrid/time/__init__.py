"""The anomalies in time: their dynamics, the covariance of their shocks, and their gaps."""

from ._dynamics import Dynamics
from ._em import State, TrainingPanel, first_levels, first_state, learn, rough_covariance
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
    chain_inverse,
    gap_variance,
    gap_variances,
    impute,
    least_squares_fill,
)
from ._ridge import FOLDS, time_folds, withheld_ridge
from ._shrinkage import CANDIDATES, Blend, Geometry, blended, learn_blend
from ._trend import DampedTrend
from ._withhold import withhold

__all__ = [
    "CANDIDATES",
    "FOLDS",
    "MAX_RANK",
    "ROUGH_TOLERANCE",
    "Blend",
    "DampedTrend",
    "Dynamics",
    "Geometry",
    "Orders",
    "State",
    "TemporalProcess",
    "TrainingPanel",
    "blended",
    "chain_inverse",
    "first_levels",
    "first_state",
    "fit_autoregression",
    "fit_dynamics",
    "gap_variance",
    "gap_variances",
    "impute",
    "is_early",
    "learn",
    "learn_blend",
    "least_squares_fill",
    "rough_covariance",
    "spatial_scales",
    "time_folds",
    "withheld_ridge",
    "withhold",
]
