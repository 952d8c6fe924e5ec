"""What the families share: checks and results here, and numerics in the packages below.

All of it is internal: its names may change.
"""

from ._checks import (
    arguments_of,
    as_float,
    check_choice,
    check_count,
    check_covariates,
    check_finite,
    check_key,
    check_level,
    check_panel,
    check_rows,
    check_scalar,
    check_sites,
    check_threshold,
    check_variables,
)
from ._factor_checks import (
    check_partitions,
    check_rank,
    check_share,
    check_site_regression,
    conditioned_status,
    is_valid_panel,
    is_within,
    may_have_gaps,
)
from ._folds import GivenFolds, check_folds
from ._names import argument_name, naming, naming_places, place_name, variable_name
from ._prediction import Prediction, made_by, origin_of, with_observed
from ._results import FitWarning, Status, report, warn, worst_status
