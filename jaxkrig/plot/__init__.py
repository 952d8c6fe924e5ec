"""Plots of results and fitted models. Each draws on matplotlib axes, and returns them."""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ImportError('Pictures need matplotlib. Install it, or the extra: pip install ".[plot]"')

from ._bands import band
from ._diagnostics import diagnostics
from ._effects import effects
from ._maps import exceedance, map, regions, suggestions
from ._outliers import outliers
from ._results import calibration, series
from ._spectral import dynamic_eigenvalues, eigenvalue_growth, impulse_response, spectral_density
from ._structure import (
    components,
    correlations,
    covariance,
    loadings,
    ratios,
    scree,
    tuning,
)
from ._variogram import variogram

__all__ = [
    "band",
    "calibration",
    "components",
    "correlations",
    "covariance",
    "diagnostics",
    "dynamic_eigenvalues",
    "effects",
    "eigenvalue_growth",
    "exceedance",
    "impulse_response",
    "loadings",
    "map",
    "outliers",
    "ratios",
    "regions",
    "scree",
    "series",
    "spectral_density",
    "suggestions",
    "tuning",
    "variogram",
]
