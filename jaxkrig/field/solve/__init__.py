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
    Exact,
    Trend,
    Vecchia,
    among,
    forest,
    log_density,
)
from ._simulate import INDEFINITE, draw, simulate
from ._systems import AbstractSystem, Kriged, Nearby, Whole
from ._tree import Tree

__all__ = [
    "BLOCKS",
    "INDEFINITE",
    "MOST_AROUND",
    "MOST_EXACT",
    "NEIGHBOURS",
    "AbstractLikelihood",
    "AbstractSystem",
    "Exact",
    "Kriged",
    "Kriging",
    "Nearby",
    "Tree",
    "Trend",
    "Vecchia",
    "Whole",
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
