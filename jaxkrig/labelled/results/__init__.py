"""Conversion of the estimators' plain arrays into labelled results, at once or lazily."""

from ._distributions import (
    normal_bounds,
    normal_crps,
    normal_exceedance,
    normal_quantile,
    quantile_crps,
)
from ._geotiff import write_geotiff
from ._label import label, label_statistics, place_columns, place_labels
from ._lazy import lazily
from ._outliers import outlier_table
from ._statistics import STATISTICS, Result, Statistics
from ._writing import writable
