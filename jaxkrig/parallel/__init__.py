"""Monte Carlo studies. Its names are used from the top level, as `jaxkrig.monte_carlo`."""

from ._study import monte_carlo

__all__ = ["monte_carlo"]
