"""Locations that move: kernel estimates of the covariance, and nonparametric prediction.

Johannes and Subba Rao, "Nonparametric prediction of nonstationary spatio-temporal processes",
2006. Equation and section numbers in this package are that paper's.
"""

from ._bands import CovarianceBand
from ._fit import cv_loss, fit
from ._model import KernelModel
from ._optimal import OptimalModel, fit_optimal
from ._simulate import KernelSimulation, simulate

Simulation = KernelSimulation  # its name in earlier releases

__all__ = [
    "CovarianceBand",
    "KernelModel",
    "KernelSimulation",
    "OptimalModel",
    "Simulation",
    "cv_loss",
    "fit",
    "fit_optimal",
    "simulate",
]
