"""The fitted models, which turn a structure into answers on the scale of the data."""

from ._joint import JointModel, variables_of
from ._model import HybridModel, check_values
from ._padding import observations, padded_sites

__all__ = [
    "HybridModel",
    "JointModel",
    "check_values",
    "observations",
    "padded_sites",
    "variables_of",
]
