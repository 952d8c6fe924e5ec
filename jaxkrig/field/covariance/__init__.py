"""Covariance functions: the classical ones, the learned Matérn mixture, and variograms."""

from ._covariances import (
    AbstractCovariance,
    Coregional,
    Exponential,
    Gaussian,
    Matern,
    Nugget,
    Spherical,
    Sum,
    check_given,
)
from ._mixture import SMOOTHNESS, TERMS, MaternMixture
from ._nested import Nested, Warp
from ._network import COINCIDENT, KNOTS, Locations, Network, RadialBasis
from ._revisited import Revisited, Season
from ._variogram import Variogram, binned, variogram
