"""One Gaussian field, observed anywhere: covariances, likelihood, kriging and simulation."""

from ..observation import Estimates, Residuals
from ._fit import fit, log_likelihood
from ._model import FieldModel
from .covariance import (
    AbstractCovariance,
    Coregional,
    Exponential,
    Gaussian,
    Matern,
    Nested,
    Nugget,
    Revisited,
    Spherical,
    Sum,
    Variogram,
    variogram,
)
from .inference import FieldSummary
from .solve import simulate

__all__ = [
    "AbstractCovariance",
    "Coregional",
    "Estimates",
    "Exponential",
    "FieldModel",
    "FieldSummary",
    "Gaussian",
    "Matern",
    "Nested",
    "Nugget",
    "Residuals",
    "Revisited",
    "Spherical",
    "Sum",
    "Variogram",
    "fit",
    "log_likelihood",
    "simulate",
    "variogram",
]
