"""Kriging in space and time, from covariance structure learned from the data."""

import importlib.util
from typing import TYPE_CHECKING, Any

from .core import FitWarning, Prediction, Status
from .core.runtime import clear_caches
from .core.storage import load
from .parallel import Study, align, bootstrap, monte_carlo, read_checkpoint

if TYPE_CHECKING:
    from . import field, functional, hybrid, kernel, latent, multivariate, plot, spectral
    from .labelled import Model, ModelSummary, cross_validate, fit, summarise, write_geotiff

__all__ = [
    "FitWarning",
    "Model",
    "ModelSummary",
    "Prediction",
    "Status",
    "Study",
    "align",
    "bootstrap",
    "clear_caches",
    "cross_validate",
    "field",
    "fit",
    "functional",
    "hybrid",
    "kernel",
    "latent",
    "load",
    "monte_carlo",
    "multivariate",
    "plot",
    "read_checkpoint",
    "spectral",
    "summarise",
    "write_geotiff",
]


def __getattr__(name: str) -> Any:
    # Parts load on first use, so that no one waits for pandas or a family that they never call.
    if name in ("Model", "ModelSummary", "cross_validate", "fit", "summarise", "write_geotiff"):
        return getattr(importlib.import_module(".labelled", __name__), name)
    if name in __all__:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    # `help` loads all that is listed, and the plots cannot load without matplotlib.
    return [name for name in __all__ if name != "plot" or importlib.util.find_spec("matplotlib")]
