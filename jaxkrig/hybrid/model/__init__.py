"""The fitted models, which turn a structure into answers on the scale of the data."""

from ._joint import JointModel
from ._model import HybridModel
from ._padding import observations, padded_sites
