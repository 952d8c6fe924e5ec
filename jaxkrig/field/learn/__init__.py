"""Fitting a covariance to data: priors, the search, and the choice among models."""

from ._given import FieldRequest, adopt, density
from ._learn import LEAST_FLEXIBLE, MOST_WHOLE, learn_structure
