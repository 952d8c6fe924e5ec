"""The spectral method: many variables on a grid."""

# Each method names the options that it takes, where the base class accepts any.
# pyright: reportIncompatibleMethodOverride=false

import dataclasses
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import ArrayLike, Float, Int

from ... import spectral
from ...core import Prediction
from ..inference import span
from ..read import Form, Panel
from ..results import Statistics, label, writable
from ._base import Model, Settings, check_options

_MOST_CELLS_A_PLACE = 20  # with more, the places are stations with rounded coordinates
_OFF_CELL = 0.2  # the share of a cell by which Gaussian or rounded latitudes may miss theirs
# The share by which another grid's spacing may differ. Curvilinear cells change by region.
_REGULAR_CHANGE, _CURVILINEAR_CHANGE = 0.05, 0.3


class Spectral(Model[spectral.SpectralModel, Panel]):
    """A spectral factor model of labelled data, fitted to the standardised variables."""

    method = "spectral"
    _form = Form("all")
    _schemes = ()

    def components(self) -> xr.Dataset:
        """Split the data into the part that the factors explain and the rest.

        Returns:
            A Dataset with the `common` component, which includes the means, the `idiosyncratic`
            rest, and `interior`, which is true where the filter's window lies within the data.
        """
        panel, fitted = self._data, self.estimator
        with self._scope():
            both = np.stack([self._at_places(fitted.signal), self._at_places(fitted.idiosyncratic)])
        common, rest = label(both, "part", panel, panel.times, panel.places)
        rest.attrs = {key: x for key, x in rest.attrs.items() if not key.endswith("_name")}
        inside = np.asarray(fitted.interior)[:, *_lattice_index(panel)].reshape(common.shape[:-1])
        parts = {"common": common, "idiosyncratic": rest, "interior": (common.dims[:-1], inside)}
        return writable(xr.Dataset(parts))

    def fill(self, level: float = 0.9, *, quantiles: Any = (), above: Any = ()) -> xr.Dataset:
        """See `Model.fill`."""
        panel, asked = self._data, Statistics.checked(level, quantiles, above)
        result = self._statistics(
            lambda: Prediction._make(map(self._at_places, self.estimator.fill())), asked
        )
        result = asked.keep_observed(result, panel.values)
        return self._label(result, panel.times, panel.places, asked)

    @classmethod
    def _estimate(cls, data: Panel, settings: Settings) -> Self:
        check_options(settings.options, spectral.fit)
        if len(names := list(data.roles.values)) < 2:
            raise ValueError(
                f"The spectral method finds what several variables share, and {names[0]!r} is "
                'alone. For one variable, use method="hybrid" or method="latent".'
            )
        if data.roles.covariates:
            raise ValueError('The spectral method takes no covariates. Use method="hybrid".')
        options = {"standardise": True, **settings.options}
        estimator = spectral.fit(_on_lattice(data).astype(settings.dtype), **options)
        return cls(estimator, np.zeros(len(data.roles.coords)), settings.dtype, data, data.clock)

    def _conditioned(self, data: Panel) -> Self:
        check_spacing(data, self._data)
        estimator = self.estimator.condition(_on_lattice(data).astype(self._dtype))
        return dataclasses.replace(self, estimator=estimator, _data=data)

    def _summary(self) -> list[str]:
        panel, fitted, rank = self._data, self.estimator, int(self.estimator.rank)
        eigenvalues = np.asarray(fitted.eigenvalues).clip(0).reshape(-1, len(panel.roles.values))
        variances = eigenvalues.sum(0)  # over the frequencies
        sides = " × ".join(str(index.max() + 1) for index in _lattice_index(panel))
        return [
            f"{len(panel.times)} times {span(panel.times)} on a grid of {sides}, "
            f"{np.isnan(panel.values).mean():.1%} missing",
            f"{rank} factors hold {variances[:rank].sum() / (variances.sum() or 1):.0%} of the "
            f"variance; lags up to {fitted.max_lag}",
        ]

    def _at_places(self, field: ArrayLike) -> Float[np.ndarray, "time place variable"]:
        """A field on the lattice, taken at the data's places. Masked cells are NaN."""
        masked = ~self._data.has_data & self._data.places.is_grid
        return np.where(masked[:, None], np.nan, np.asarray(field)[:, *_lattice_index(self._data)])


def _lattice_index(panel: Panel) -> tuple[Int[np.ndarray, " place"], ...]:
    """Each place's index along each axis of the lattice.

    A curvilinear grid keeps its dimensions. Otherwise the axes are the coordinates in reverse
    order, such as (latitude, longitude), each ascending.
    """
    frame, names = panel.places.frame, panel.roles.coords
    if _is_curvilinear(panel):
        return np.unravel_index(np.arange(frame.size), frame.shape)
    around = [panel.roles.on_earth, *[False] * (len(names) - 1)]
    index = tuple(map(_axis_index, panel.places.points.T, names, around))[::-1]
    cells = np.prod([i.max() + 1.0 for i in index])
    distinct = np.unique(np.array(index), axis=1).shape[1]
    if cells > _MOST_CELLS_A_PLACE * len(panel.places) or distinct < len(panel.places):
        raise _off_grid("its places do not each have a cell of their own")
    return index


def _is_curvilinear(panel: Panel) -> bool:
    """Whether a coordinate varies along several of the grid's dimensions."""
    return any(panel.places.frame[name].ndim > 1 for name in panel.places.axes)


def _spacing(panel: Panel) -> Float[np.ndarray, "axis dim"]:
    """The median change of the coordinates over one cell along each axis; NaN for a single cell."""
    index, points = _lattice_index(panel), panel.places.points
    cells = np.full((*(i.max() + 1 for i in index), points.shape[1]), np.nan)
    cells[*index] = points
    moves = [np.diff(cells, axis=axis).reshape(-1, points.shape[1]) for axis in range(len(index))]
    if panel.roles.on_earth:
        moves = [(move + 180) % 360 - 180 for move in moves]
    return np.array([pd.DataFrame(move).median() for move in moves])


def check_spacing(new: Panel, old: Panel) -> None:
    """Refuse a grid on which the filter's lags would mean other distances or directions."""
    ours, theirs = _spacing(old), _spacing(new)
    change = _CURVILINEAR_CHANGE if _is_curvilinear(old) else _REGULAR_CHANGE
    allowed = change * np.linalg.norm(ours, axis=1)
    if ours.shape != theirs.shape or (np.linalg.norm(theirs - ours, axis=1) > allowed).any():
        raise ValueError(
            f"Along its axes, the model's grid moves {list(old.roles.coords)} by "
            f"{ours.round(6).tolist()} a cell, and the new one by {theirs.round(6).tolist()}. "
            "Regrid the new data to that spacing and direction, or fit again."
        )


def _axis_index(
    x: Float[np.ndarray, " place"], name: object, around: bool
) -> Int[np.ndarray, " place"]:
    """Each coordinate's index on an equally spaced axis, which for longitudes wraps `around`."""
    levels, level = np.unique(x % 360 if around else x, return_inverse=True)
    if around:  # the axis begins after the widest gap, wherever the date line lies
        gaps = np.round(np.diff(levels, append=levels[0] + 360), 3)
        first = -np.argmax(gaps[::-1]) % len(levels)
        levels = np.roll((levels - levels[first]) % 360, -first)
        level = (level - first) % len(levels)
    # In units of the usual step, each step must be whole: 2 where one row of cells is absent.
    steps = np.diff(levels)
    steps = steps / (np.median(steps[steps < 1.5 * steps.min()]) if len(steps) else 1)
    if (uneven := np.abs(steps - np.round(steps)) > _OFF_CELL).any():
        raise _off_grid(f"{name!r} is not equally spaced near {x[level == np.argmax(uneven)][0]:g}")
    return np.r_[0, np.cumsum(np.round(steps))].astype(int)[level]


def _off_grid(reason: str) -> ValueError:
    return ValueError(
        f"The spectral method needs a regular grid, but {reason}. For stations, use "
        'method="multivariate".'
    )


def _on_lattice(panel: Panel) -> Float[np.ndarray, "time *lattice variable"]:
    """The panel's values, with NaN at the cells that it lacks."""
    index, (times, _, variables) = _lattice_index(panel), panel.values.shape
    field = np.full((times, *(i.max() + 1 for i in index), variables), np.nan)
    field[:, *index] = panel.values
    return field
