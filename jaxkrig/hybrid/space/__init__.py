"""From the sites to new places: fields, their ensemble, and the bands that they krige."""

from ._bands import BANDS, FACTORS, RUN_UP, SpatialFactors, replicates
from ._criterion import misfit
from ._ensemble import fit_ensemble
from ._exact import ExactKriging, ExactWeights
from ._field import Ensemble
from ._nearest import NearestWeights, krige_nearest, local_error_covariance
from ._weights import AbstractWeights

__all__ = [
    "BANDS",
    "FACTORS",
    "RUN_UP",
    "AbstractWeights",
    "Ensemble",
    "ExactKriging",
    "ExactWeights",
    "NearestWeights",
    "SpatialFactors",
    "fit_ensemble",
    "krige_nearest",
    "local_error_covariance",
    "misfit",
    "replicates",
]
