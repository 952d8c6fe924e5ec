"""Pandas and xarray in and out. Its names are used from the top level, as `jaxkrig.fit`."""

from . import _saving as _saving  # teaches `load` the labels
from ._cross_validate import cross_validate
from ._fit import fit
from ._model import STATISTICS, Model

__all__ = ["STATISTICS", "Model", "cross_validate", "fit"]
