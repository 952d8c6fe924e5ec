"""The spatial engine of `field` and `hybrid`: kriging systems, likelihoods and simulation."""

from ._kriging import (
    MOST_AROUND,
    Kriging,
    jitter,
    krige_first,
    precision_on,
    sites_around,
    with_diagonal,
)
from ._likelihood import (
    BLOCKS,
    MOST_EXACT,
    NEIGHBOURS,
    AbstractLikelihood,
    ExactLikelihood,
    TrendEstimate,
    VecchiaLikelihood,
    among,
    forest,
    log_density,
)
from ._simulate import INDEFINITE, draw, simulate
from ._systems import AbstractSystem, ExactSystem, Kriged, NeighbourSystem

__all__ = [
    "BLOCKS",
    "INDEFINITE",
    "MOST_AROUND",
    "MOST_EXACT",
    "NEIGHBOURS",
    "AbstractLikelihood",
    "AbstractSystem",
    "ExactLikelihood",
    "ExactSystem",
    "Kriged",
    "Kriging",
    "NeighbourSystem",
    "TrendEstimate",
    "VecchiaLikelihood",
    "among",
    "draw",
    "forest",
    "jitter",
    "krige_first",
    "log_density",
    "precision_on",
    "simulate",
    "sites_around",
    "with_diagonal",
]
