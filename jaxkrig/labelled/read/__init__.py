"""Readers that turn a user's table or xarray object into values, times, places and covariates."""

from ._axes_grid import AxesGrid
from ._classes import with_seen_classes
from ._covariates import Covariate
from ._kinds import LEAST_TIMES, resembles_panel
from ._panel import Panel, constant_axes, regular_steps, warn_of_stray_times
from ._places import Places, Points, located, nearest, position_tolerance, search_tree
from ._polygons import polygons_of
from ._rasters import Steps, sample, split_rasters
from ._readings import LabelledData, Readings
from ._regions import MOST_POLYGON_POINTS, Regions, cell_areas, layers_of, read_regions
from ._resolve import NoTimeError
from ._roles import Form, Raster, Roles
from ._sources import read, reread
from ._survey import NO_TIMES, Survey
from ._targets import Targets, names_column, read_targets, read_targets_at, read_timed_targets
