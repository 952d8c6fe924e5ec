"""The spatial half of the model of panels: kriging from the sites to new places.

The data are split into five bands (`_bands`), which add up to them. Each band is kriged under its
own sills of one Matérn mixture. Several such fields are fitted (`_fit_field`, `_ensemble`), and
their results are averaged, with weights on all sites (`_exact`) or on the nearest (`_nearest`).
"""

from ._bands import BANDS, FACTORS, RUN_UP, SpatialFactors, replicates
from ._criterion import misfit
from ._ensemble import TRIAL_SITES, fit_ensemble
from ._exact import ExactKriging, ExactWeights
from ._field import Ensemble
from ._nearest import NearestWeights, krige_nearest, local_error_covariance
from ._weights import AbstractWeights
