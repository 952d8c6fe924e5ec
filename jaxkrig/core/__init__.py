"""Numerics that the families share. This package is internal: its names may change."""

from ._blocks import map_blocks
from ._checks import (
    as_float,
    check_choice,
    check_count,
    check_covariates,
    check_key,
    check_level,
    check_panel,
    check_scalar,
    check_sites,
)
from ._compile import (
    compiled,
    constant,
    in_any_replicate,
    keeps_float64,
    known,
    only_if,
    where_present,
)
from ._distance import METRICS, chords, distances, embed
from ._dynamics import delay, linear_predictor, recent_past
from ._eigen import AbstractOperator, Eigenspace, dense_start, leading_eigenspace, orthonormalise
from ._gaps import condition_on_seen, krige_gaps, pairwise_covariance
from ._linalg import (
    conjugate_gradients,
    diagonal,
    divide,
    epsilon,
    inverse_and_logdet,
    ridge_solve,
    root,
)
from ._matern import matern
from ._minimise import minimise
from ._partitions import canonical_order, deal, random_halves, shuffle, spread
from ._rank import ratio_rank, subspace_distance
from ._regression import masked_mean, regression_mean, site_regression
from ._results import FitWarning, Prediction, Status, report, worst_status
from ._smoother import SMOOTHERS, Smoother, best_bandwidth
from ._splines import spline_basis, spline_gram
from ._stages import Stage, repeat

__all__ = [
    "METRICS",
    "SMOOTHERS",
    "AbstractOperator",
    "Eigenspace",
    "FitWarning",
    "Prediction",
    "Smoother",
    "Stage",
    "Status",
    "as_float",
    "best_bandwidth",
    "canonical_order",
    "check_choice",
    "check_count",
    "check_covariates",
    "check_key",
    "check_level",
    "check_panel",
    "check_scalar",
    "check_sites",
    "chords",
    "compiled",
    "condition_on_seen",
    "conjugate_gradients",
    "constant",
    "deal",
    "delay",
    "dense_start",
    "diagonal",
    "distances",
    "divide",
    "embed",
    "epsilon",
    "in_any_replicate",
    "inverse_and_logdet",
    "keeps_float64",
    "known",
    "krige_gaps",
    "leading_eigenspace",
    "linear_predictor",
    "map_blocks",
    "masked_mean",
    "matern",
    "minimise",
    "only_if",
    "orthonormalise",
    "pairwise_covariance",
    "random_halves",
    "ratio_rank",
    "recent_past",
    "regression_mean",
    "repeat",
    "report",
    "ridge_solve",
    "root",
    "shuffle",
    "site_regression",
    "spline_basis",
    "spline_gram",
    "spread",
    "subspace_distance",
    "where_present",
    "worst_status",
]
