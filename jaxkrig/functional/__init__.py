"""Curves at sites: spatial functional principal components, and kriging of whole curves.

Zhang and Li, "Unified principal component analysis for sparse and dense functional data under
spatial dependency", 2021. Equation and section numbers in this package are that paper's.
"""

from ._fit import fit
from ._model import FunctionalModel
from ._simulate import FunctionalSimulation, simulate

Simulation = FunctionalSimulation  # its name in earlier releases

__all__ = ["FunctionalModel", "FunctionalSimulation", "Simulation", "fit", "simulate"]
