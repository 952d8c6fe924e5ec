"""The default model for up to some thousands of sites, with full matrices of sites × sites."""

from ._fit import fit_dense
from ._structure import TOLERANCE, DenseStructure
