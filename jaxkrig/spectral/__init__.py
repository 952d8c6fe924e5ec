"""Fields on a lattice: the general spatio-temporal factor model (GSTFM).

The model is that of Barigozzi, La Vecchia and Liu (arXiv:2312.02591), estimated by dynamic
principal components. The windows, bandwidths and penalty are this library's choices.
"""

from ._fit import fit
from ._model import SpectralModel
from ._rank import EigenvalueGrowth
from ._simulate import SpectralSimulation, simulate

Simulation = SpectralSimulation  # its name in earlier releases

__all__ = [
    "EigenvalueGrowth",
    "Simulation",
    "SpectralModel",
    "SpectralSimulation",
    "fit",
    "simulate",
]
