"""Kriging in space and time with latent factors.

Huang, Yao and Zhang, "Krigings over space and time based on latent low-dimensional structures",
arXiv:1609.06789. Equation and section numbers in this package are that paper's.
"""

from ..core.stats import subspace_distance
from ._fit import cv_loss, fit, tune
from ._model import LatentModel
from ._simulate import LatentSimulation, simulate

Simulation = LatentSimulation  # its name in earlier releases

__all__ = [
    "LatentModel",
    "LatentSimulation",
    "Simulation",
    "cv_loss",
    "fit",
    "simulate",
    "subspace_distance",
    "tune",
]
