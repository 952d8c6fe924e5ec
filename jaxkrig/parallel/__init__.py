"""Monte Carlo studies and the bootstrap. Their names are used from the top level."""

from ._bootstrap import align, bootstrap
from ._study import monte_carlo

__all__ = ["align", "bootstrap", "monte_carlo"]
