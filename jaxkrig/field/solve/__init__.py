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
    LikelihoodSums,
    TrendEstimate,
    VecchiaLikelihood,
    among,
    forest,
    log_density,
)
from ._propagation import Propagation
from ._simulate import INDEFINITE, draw, simulate
from ._systems import AbstractSystem, ExactSystem, Kriged, NeighbourSystem
from ._tiles import TileLikelihood
from ._visits import Visits
