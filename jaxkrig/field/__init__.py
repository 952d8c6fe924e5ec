"""One Gaussian field, observed anywhere: covariances, likelihood, kriging and simulation."""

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
    Spherical,
    Sum,
    Variogram,
    variogram,
)
from .solve import simulate

__all__ = [
    "AbstractCovariance",
    "Coregional",
    "Exponential",
    "FieldModel",
    "Gaussian",
    "Matern",
    "Nested",
    "Nugget",
    "Spherical",
    "Sum",
    "Variogram",
    "fit",
    "log_likelihood",
    "simulate",
    "variogram",
]
