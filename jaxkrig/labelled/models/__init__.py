"""The fitted models of labelled data: one small class for each method, over one base."""

from . import _saving  # registers how pandas' and xarray's labels are saved
from ._base import SCHEMES, Model, Settings
from ._covariates import compact, stack
from ._fit import OBSERVING, READING, choose, fit, model_class, read_for
from ._panel import PanelModel
