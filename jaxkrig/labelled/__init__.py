"""Pandas and xarray in and out. Its names are used from the top level, as `jaxkrig.fit`."""

from ._cross_validate import cross_validate
from ._fit import fit
from ._model import Model

__all__ = ["Model", "cross_validate", "fit"]
