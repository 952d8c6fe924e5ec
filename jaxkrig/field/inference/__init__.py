"""What a fitted field says of its parameters: coefficients, covariance and their uncertainty."""

from ._curvature import Curvature, Sample, survey_at
from ._effects import partial_effects
from ._linear import kriging_weights, over_times, slopes_in_time
from ._parameters import MixtureParameters, described
from ._summary import FieldSummary, kept_covariates, summarise_field
