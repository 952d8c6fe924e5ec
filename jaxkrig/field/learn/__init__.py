"""Fitting a covariance to data: priors, the search, and the choice among models."""

from ._given import FieldRequest, adopt, density, likelihood_of, redundant
from ._learn import LEAST_FLEXIBLE, MOST_WHOLE, learn_structure
from ._prior import PriorShape
