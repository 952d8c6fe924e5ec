"""Pandas and xarray in and out. Its names are used from the top level, as `jaxkrig.fit`."""

from .inference import ModelSummary
from .models import Model, fit
from .results import STATISTICS, write_geotiff
from .scoring import cross_validate, summarise

__all__ = [
    "STATISTICS",
    "Model",
    "ModelSummary",
    "cross_validate",
    "fit",
    "summarise",
    "write_geotiff",
]
