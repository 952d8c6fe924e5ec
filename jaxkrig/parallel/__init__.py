"""Monte Carlo studies and the bootstrap. Their names are used from the top level."""

from ._bootstrap import align, bootstrap
from ._checkpoint import read_checkpoint
from ._designs import Study
from ._study import failures, monte_carlo

__all__ = ["Study", "align", "bootstrap", "failures", "monte_carlo", "read_checkpoint"]
