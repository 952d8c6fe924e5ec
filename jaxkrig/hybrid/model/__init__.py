"""The fitted models, which turn a structure into answers on the scale of the data."""

from ._joint import JointModel
from ._model import HybridModel
from ._readings import (
    check_errors,
    excess_noise,
    observations,
    padded_sites,
    parted_in_time,
    rows_with_data,
    usual_noise,
)
