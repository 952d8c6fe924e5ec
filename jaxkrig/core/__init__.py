"""Numerics that the families share. This package is internal: its names may change."""

from ._blocks import map_blocks
from ._checks import (
    as_float,
    check_choice,
    check_count,
    check_covariates,
    check_key,
    check_panel,
    check_scalar,
    check_sites,
)
from ._compile import compiled, in_any_replicate, known, only_if
from ._distance import METRICS, distances, embed
from ._dynamics import delay, linear_predictor, recent_past
from ._eigen import AbstractOperator, Eigenspace, dense_start, leading_eigenspace, orthonormalise
from ._gaps import krige_gaps, pairwise_covariance
from ._linalg import divide
from ._minimise import minimise
from ._partitions import canonical_order, deal, random_halves, shuffle, spread
from ._rank import ratio_rank, subspace_distance
from ._regression import masked_mean, regression_mean, site_regression
from ._results import FitWarning, Prediction, Status, report, worst_status
from ._smoother import SMOOTHERS, Smoother, best_bandwidth

__all__ = [
    "METRICS",
    "SMOOTHERS",
    "AbstractOperator",
    "Eigenspace",
    "FitWarning",
    "Prediction",
    "Smoother",
    "Status",
    "as_float",
    "best_bandwidth",
    "canonical_order",
    "check_choice",
    "check_count",
    "check_covariates",
    "check_key",
    "check_panel",
    "check_scalar",
    "check_sites",
    "compiled",
    "deal",
    "delay",
    "dense_start",
    "distances",
    "divide",
    "embed",
    "in_any_replicate",
    "known",
    "krige_gaps",
    "leading_eigenspace",
    "linear_predictor",
    "map_blocks",
    "masked_mean",
    "minimise",
    "only_if",
    "orthonormalise",
    "pairwise_covariance",
    "random_halves",
    "ratio_rank",
    "recent_past",
    "regression_mean",
    "report",
    "shuffle",
    "site_regression",
    "spread",
    "subspace_distance",
    "worst_status",
]
