"""The default model: a mean, latent factors, a spatial field and dynamics."""

from ..observation import Outliers, Reason
from ._fit import fit
from .inference import PanelSummary
from .model import HybridModel, JointModel

__all__ = ["HybridModel", "JointModel", "Outliers", "PanelSummary", "Reason", "fit"]
