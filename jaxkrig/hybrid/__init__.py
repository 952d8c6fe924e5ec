"""The default model: a mean, latent factors, a spatial field and dynamics."""

from ..observation import Outliers, Reason
from ._fit import fit
from .model import HybridModel, JointModel

__all__ = ["HybridModel", "JointModel", "Outliers", "Reason", "fit"]
