"""The default model for many sites, with no matrix over them all.

What is shared is learned from samples of the sites, and applied through each site's neighbours.
"""

from ._fit import fit_large
from ._structure import LargePeriod, LargeStructure

__all__ = ["LargePeriod", "LargeStructure", "fit_large"]
