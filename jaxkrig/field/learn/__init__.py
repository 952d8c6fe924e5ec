"""Fitting a covariance to data: priors, the search, and the choice among models."""

from ._given import adopt, density, likelihood_of, redundant
from ._latent import either, learn_latent
from ._learn import LEAST_FLEXIBLE, MOST_WHOLE, learn_structure
from ._prior import PriorShape
from ._request import FieldRequest
from ._selection import LEAST_CURVED, select_hinges
