"""Models of many variables on a grid: the spectral method."""

# Each method names the options that it takes, where the base class accepts any.
# pyright: reportIncompatibleMethodOverride=false

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from .. import spectral
from ._align import reread
from ._label import label
from ._model import Model, as_result, centre, keep_observed, span
from ._read import Panel, read_panel


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LatticeModel(Model):
    """A spectral model, whose series are the variables."""

    _data: Panel

    @classmethod
    def of(
        cls, method: str, panel: Panel, seed: int, dtype: str, options: dict[str, Any]
    ) -> "LatticeModel":
        """Fit the standardised variables."""
        if len(panel.roles.values) < 2:
            raise ValueError(
                "The spectral method finds what several variables share, and "
                f"{next(iter(panel.roles.values))!r} "
                'is alone. For one variable, use method="hybrid" or method="latent".'
            )
        if panel.roles.covariates:
            raise ValueError('The spectral method takes no covariates. Use method="hybrid".')
        options = {"standardise": True, **options}
        estimator = spectral.fit(_on_lattice(panel).astype(dtype), **options)
        return cls(method, estimator, 0 * centre(panel, panel.places.points), dtype, panel)

    def components(self) -> xr.Dataset:
        """The `common` component with the means, the `idiosyncratic` rest, and the `interior`."""
        panel = self._data
        common = self._at_places(self.estimator.signal)
        parts = label(
            np.stack([common, self._at_places(self.estimator.idiosyncratic)]),
            "part",
            panel,
            panel.times,
            panel.places,
        )
        inside = self.estimator.interior[:, *lattice_index(panel)].reshape(parts.shape[1:-1])
        return xr.Dataset(
            {"common": parts[0], "idiosyncratic": parts[1], "interior": (parts.dims[1:-1], inside)}
        )

    def fill(self, level: float = 0.9) -> xr.Dataset:
        """See `Model.fill`."""
        panel = self._data
        result = as_result(
            [self._at_places(x) for x in self._statistics(self.estimator.fill(), level)]
        )
        return self._label(keep_observed(result, panel.values), panel.times, panel.places, level)

    def condition(self, new_data: Any) -> "LatticeModel":
        """The same filter on other times or another region, with the same steps and spacing."""
        old = self._data
        if isinstance(new_data, (xr.DataArray, xr.Dataset)):
            new_data = new_data.transpose(..., *old.places.source_dims, missing_dims="ignore")
        panel = reread(read_panel, new_data, old, old.clock)
        check_spacing(panel, old)
        with self._precision():
            estimator = self.estimator.condition(_on_lattice(panel).astype(self._dtype))
        return dataclasses.replace(self, estimator=estimator, _data=panel)

    def _summary(self) -> list[str]:
        panel, own = self._data, self.estimator
        values = (
            np.maximum(np.asarray(own.eigenvalues), 0).reshape(-1, len(panel.roles.values)).sum(0)
        )
        sides = " × ".join(str(index.max() + 1) for index in lattice_index(panel))
        return [
            f"{len(panel.times)} times {span(panel.times)} on a grid of {sides}, "
            f"{np.isnan(panel.values).mean():.1%} missing",
            f"{int(own.rank)} factors hold "
            f"{values[: int(own.rank)].sum() / max(values.sum(), 1e-300):.0%} of the variance; "
            f"lags up to {own.max_lag}",
        ]

    def _at_places(self, field: Any) -> Float[np.ndarray, "time place variable"]:
        """A field at the data's places, and NaN at the cells that are a mask."""
        masked = ~self._data.has_data & self._data.places.is_grid
        return np.where(masked[:, None], np.nan, np.asarray(field)[:, *lattice_index(self._data)])


def lattice_index(panel: Panel) -> tuple[Int[np.ndarray, " place"], ...]:
    """Each place's index along each axis: in a curvilinear grid, or by its coordinates.

    Coordinates give ascending axes in reverse order, such as (latitude, longitude).
    """
    frame, names = panel.places.frame, panel.roles.coords
    if _is_curvilinear(panel):
        return np.unravel_index(np.arange(frame.size), frame.shape)
    around = [panel.roles.metric == "great_circle", *[False] * (len(names) - 1)]
    index = tuple(map(_axis_index, panel.places.points.T, names, around))[::-1]
    cells = np.prod([i.max() + 1.0 for i in index])
    if cells > 20 * len(panel.places) or len(np.unique(np.array(index), axis=1).T) < len(
        panel.places
    ):
        raise _off_grid("its places do not each have a cell of their own")
    return index


def _is_curvilinear(panel: Panel) -> bool:
    return any(panel.places.frame[name].ndim > 1 for name in panel.roles.coords)


def _spacing(panel: Panel) -> Float[np.ndarray, "axis dim"]:
    """The typical change of the coordinates over one cell along each axis; NaN without any."""
    index, points = lattice_index(panel), panel.places.points
    cells = np.full((*(i.max() + 1 for i in index), points.shape[1]), np.nan)
    cells[*index] = points
    moves = [np.diff(cells, axis=axis).reshape(-1, points.shape[1]) for axis in range(len(index))]
    if panel.roles.metric == "great_circle":
        moves = [(move + 180) % 360 - 180 for move in moves]
    return np.array([pd.DataFrame(move).median() for move in moves])


def check_spacing(new: Panel, old: Panel) -> None:
    """Refuse a grid on which the filter's lags would mean other distances or directions."""
    ours, theirs = _spacing(old), _spacing(new)
    # The cells of a curvilinear grid change from region to region.
    allowed = (0.3 if _is_curvilinear(old) else 0.05) * np.linalg.norm(ours, axis=1)
    if ours.shape != theirs.shape or (np.linalg.norm(theirs - ours, axis=1) > allowed).any():
        raise ValueError(
            f"Along its axes, the model's grid moves {list(old.roles.coords)} by "
            f"{ours.round(6).tolist()} a cell, and the new one by {theirs.round(6).tolist()}. "
            "Regrid the new data to that spacing and direction, or fit again."
        )


def _axis_index(
    x: Float[np.ndarray, " place"], name: Any, around: bool
) -> Int[np.ndarray, " place"]:
    levels, level = np.unique(x % 360 if around else x, return_inverse=True)
    if around:  # the axis begins after the widest gap, wherever the date line lies
        first = (np.argmax(np.round(np.diff(levels, append=levels[0] + 360), 3)[::-1]) * -1) % len(
            levels
        )
        levels, level = (
            np.roll((levels - levels[first]) % 360, -first),
            (level - first) % len(levels),
        )
    steps = np.diff(levels)
    steps = steps / (np.median(steps[steps < 1.5 * steps.min()]) if len(steps) else 1)
    if (uneven := np.abs(steps - np.round(steps)) > 0.2).any():
        raise _off_grid(f"{name!r} is not equally spaced near {x[level == np.argmax(uneven)][0]:g}")
    return np.r_[0, np.cumsum(np.round(steps))].astype(int)[level]


def _off_grid(reason: str) -> ValueError:
    return ValueError(
        f"The spectral method needs a regular grid, but {reason}. For stations, use "
        'method="multivariate".'
    )


def _on_lattice(panel: Panel) -> Float[np.ndarray, "time *lattice variable"]:
    index, (times, _, variables) = lattice_index(panel), panel.values.shape
    field = np.full((times, *(i.max() + 1 for i in index), variables), np.nan)
    field[:, *index] = panel.values
    return field
