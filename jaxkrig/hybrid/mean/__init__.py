"""The mean: levels, seasons and covariates, and the weight that a short record gives to others."""

from ._design import Covariates, Design, Waves, average_regressors, fit_mean, seasonal_waves
from ._records import Records, first_records, persistence, settled
