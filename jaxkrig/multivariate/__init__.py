"""Many variables at once, by a matrix factor model.

Chen, Yun, Chen and Yao, "Modeling multivariate spatial-temporal data with latent low-dimensional
dynamics", arXiv:2002.01305. Equation and section numbers in this package are that paper's.
"""

from ..core.stats import subspace_distance
from ._arima import ArimaEstimates
from ._fit import cv_loss, fit
from ._model import MultivariateModel
from ._simulate import MultivariateSimulation, simulate
from ._spaces import FirstStage

Simulation = MultivariateSimulation  # its name in earlier releases

__all__ = [
    "ArimaEstimates",
    "FirstStage",
    "MultivariateModel",
    "MultivariateSimulation",
    "Simulation",
    "cv_loss",
    "fit",
    "simulate",
    "subspace_distance",
]
