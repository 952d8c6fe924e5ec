"""Numerics that the families share. This package is internal: its names may change."""

from ._archive import FilePath, read_archive, write_archive
from ._bessel import bessel_j0
from ._blocks import map_blocks, sum_blocks
from ._checks import (
    as_float,
    check_choice,
    check_count,
    check_covariates,
    check_finite,
    check_key,
    check_level,
    check_panel,
    check_scalar,
    check_sites,
    check_variables,
)
from ._compile import (
    compiled,
    constant,
    each_replicate,
    in_any_replicate,
    is_split,
    keeps_float64,
    known,
    only_if,
    where_present,
)
from ._distance import (
    METRICS,
    arcs,
    centre_of,
    chart,
    chord_of,
    chords,
    distances,
    embed,
    reach_of,
    unchart_distance,
)
from ._dynamics import autoregression, delay, linear_predictor, recent_past
from ._effects import GroupSums, effect_posterior, fit_effects
from ._eigen import AbstractOperator, Eigenspace, dense_start, leading_eigenspace, orthonormalise
from ._eigh import descending_eigh
from ._error_map import ErrorMap, Probes
from ._factor_checks import (
    check_partitions,
    check_rank,
    check_share,
    check_site_regression,
    may_have_gaps,
)
from ._gaps import condition_on_seen, krige_gaps, pairwise_covariance
from ._lapack import cholesky, eigh, lu_divide, solve
from ._linalg import (
    conjugate_gradients,
    diagonal,
    divide,
    epsilon,
    inverse_and_logdet,
    ridge_solve,
    root,
)
from ._matern import matern, random_frequencies, waves
from ._memory import check_memory, memory_limit
from ._mesh import across_devices
from ._minimise import minimise
from ._partitions import canonical_order, deal, random_halves, shuffle, spread
from ._progress import counted, timed
from ._rank import ratio_rank, share_rank, subspace_distance
from ._regression import at_places, masked_mean, regression_mean, site_regression
from ._results import FitWarning, Prediction, Status, report, worst_status
from ._saving import CODECS, Saveable, load
from ._smoother import SMOOTHERS, Smoother, best_bandwidth
from ._splines import Splines
from ._stages import Stage, repeat
from ._threads import factorising
from ._tiles import Tiles

__all__ = [
    "CODECS",
    "METRICS",
    "SMOOTHERS",
    "AbstractOperator",
    "Eigenspace",
    "ErrorMap",
    "FilePath",
    "FitWarning",
    "GroupSums",
    "Prediction",
    "Probes",
    "Saveable",
    "Smoother",
    "Splines",
    "Stage",
    "Status",
    "Tiles",
    "across_devices",
    "arcs",
    "as_float",
    "at_places",
    "autoregression",
    "bessel_j0",
    "best_bandwidth",
    "canonical_order",
    "centre_of",
    "chart",
    "check_choice",
    "check_count",
    "check_covariates",
    "check_finite",
    "check_key",
    "check_level",
    "check_memory",
    "check_panel",
    "check_partitions",
    "check_rank",
    "check_scalar",
    "check_share",
    "check_site_regression",
    "check_sites",
    "check_variables",
    "cholesky",
    "chord_of",
    "chords",
    "compiled",
    "condition_on_seen",
    "conjugate_gradients",
    "constant",
    "counted",
    "deal",
    "delay",
    "dense_start",
    "descending_eigh",
    "diagonal",
    "distances",
    "divide",
    "each_replicate",
    "effect_posterior",
    "eigh",
    "embed",
    "epsilon",
    "factorising",
    "fit_effects",
    "in_any_replicate",
    "inverse_and_logdet",
    "is_split",
    "keeps_float64",
    "known",
    "krige_gaps",
    "leading_eigenspace",
    "linear_predictor",
    "load",
    "lu_divide",
    "map_blocks",
    "masked_mean",
    "matern",
    "may_have_gaps",
    "memory_limit",
    "minimise",
    "only_if",
    "orthonormalise",
    "pairwise_covariance",
    "random_frequencies",
    "random_halves",
    "ratio_rank",
    "reach_of",
    "read_archive",
    "recent_past",
    "regression_mean",
    "repeat",
    "report",
    "ridge_solve",
    "root",
    "share_rank",
    "shuffle",
    "site_regression",
    "solve",
    "spread",
    "subspace_distance",
    "sum_blocks",
    "timed",
    "unchart_distance",
    "waves",
    "where_present",
    "worst_status",
    "write_archive",
]
