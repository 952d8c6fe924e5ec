"""The default model: a mean, latent factors, a spatial field and dynamics."""

from ._fit import fit
from ._joint import JointModel
from ._model import HybridModel

__all__ = ["HybridModel", "JointModel", "fit"]
