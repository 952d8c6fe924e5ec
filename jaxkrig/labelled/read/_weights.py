"""Weights for polygons, such as people, given as the amount in each cell of a grid."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from ...core import warn
from ..parse import converted, wraps_round
from ._covariates import read_raster
from ._places import Points
from ._polygons import polygons_of
from ._quadrature import Masses, points_in
from ._roles import Roles

_SEGMENTS = 200  # across a polygon, so that its edges bend as they should in another system


class WeightGrid(NamedTuple):
    """The amount of a weight in each cell of a rectilinear grid, whose axes are east and north."""

    amounts: Float[np.ndarray, "east north"]
    edges: tuple[Float[np.ndarray, " _edge"], ...]  # of the cells, along each axis
    crs: str | None

    @classmethod
    def of(cls, weights: xr.DataArray, roles: Roles) -> "WeightGrid":
        """Read the argument `weights`, for a model with these `roles`."""
        raster = read_raster(weights.rename("weights"), roles._replace(covariates=()), None)
        if raster.classes or len(raster.values) > 1 or raster.axes[0].ndim > 1:
            raise ValueError(
                "`weights` must hold amounts at one time, on a grid with an axis for each "
                "coordinate. Select a time or regrid it, or pass a mask on the same cells."
            )
        step = 1 if raster.crs else roles.east_step
        padded = (np.pad(line, 1, "reflect", reflect_type="odd") for line in raster.axes[::step])
        edges = tuple((line[1:] + line[:-1]) / 2 for line in padded)
        amounts = checked_amounts(raster.values[0]).transpose((0, 1)[::step])
        return cls(amounts, edges, raster.crs or roles.reference)

    def indexed(self, label: object, polygon: Any, crs: str | None) -> Any:
        """The part of a polygon in `crs` that lies on the grid, in fractional indices of cells."""
        import shapely
        from shapely.affinity import translate

        def indices(points: Points) -> Points:
            pairs = zip(points.T, self.edges, strict=True)
            return np.column_stack([np.interp(x, line, np.arange(len(line))) for x, line in pairs])

        (x, y), width = self.edges, np.ptp(np.reshape(polygon.bounds, (2, 2)), axis=0).max()
        polygon = shapely.segmentize(polygon, width / _SEGMENTS)
        polygon = shapely.transform(polygon, lambda points: converted(points, crs, self.crs))
        polygon = polygons_of(polygon, self.crs)[0].iloc[0]  # it may now cross the date line
        extent = shapely.box(x[0], y[0], x[-1], y[-1])
        turns = range(-2, 3) if wraps_round(self.crs) else [0]
        inside = shapely.union_all([translate(polygon, 360 * turn) & extent for turn in turns])
        if inside.area < 0.99 * polygon.area:
            warn(
                f"`weights` does not reach {1 - inside.area / polygon.area:.0%} of the region "
                f"{label!r}, so that part counts for nothing."
            )
        return shapely.transform(inside, indices).buffer(0)

    def points_in(self, polygon: Any, count: int, jitter: bool) -> tuple[Points, Masses]:
        """About `count` points in an `indexed` polygon, and the amount that each stands for."""
        if polygon.is_empty:
            return np.zeros((0, 2)), np.zeros(0)
        points, masses = points_in(polygon, count, jitter, self.amounts)
        pairs = zip(points.T, self.edges, strict=True)
        return np.column_stack([np.interp(k, np.arange(len(x)), x) for k, x in pairs]), masses


def checked_amounts(values: np.ndarray) -> np.ndarray:
    """The values of `weights`, with 0 for NaN."""
    if (values < 0).any() or np.isinf(values).any():
        raise ValueError("`weights` has negative or infinite values. Set any no-data code to NaN.")
    return np.nan_to_num(values)
