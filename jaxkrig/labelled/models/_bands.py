"""Confidence bands for a model's components, from the block bootstrap."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Float, PyTree

from ...core import check_count, check_level
from ...parallel import align, bootstrap
from ..results import normal_bounds
from ._base import Model, Settings
from ._fitted import D, E

_ARRAYS = (np.ndarray, np.generic, jax.Array)


class BandRequest(NamedTuple):
    """The options of `Model.components` that ask for bands."""

    level: float
    replicates: int = 200
    block: int | None = None
    rotate: bool = False
    seed: int = 0
    batch_size: int | None = None
    mesh: Any = None
    checkpoint: Any = None

    @classmethod
    def checked(cls, level: float | None, options: Mapping[str, Any]) -> Self | None:
        """The request, or None if no `level` asks for bands."""
        if unknown := sorted(set(options) - set(cls._fields)):
            raise ValueError(
                f"There is no option {unknown[0]!r}. Those of bands are {cls._fields}."
            )
        if level is None:
            if options:
                raise ValueError(f"`{next(iter(options))}` is for bands. Pass `level=0.9` too.")
            return None
        check_level(level)
        request = cls(float(level), **options)
        check_count(request.replicates, "replicates", 2)
        return request

    def draws(self, statistic: Callable[[PyTree], PyTree], y: PyTree, **blocks: Any) -> PyTree:
        """The `statistic` of each resample of `y`."""
        names = "replicates", "block", "batch_size", "mesh", "checkpoint"
        options = {name: getattr(self, name) for name in names}
        key = jax.random.key(check_count(self.seed, "seed", 0))
        return bootstrap(statistic, y, key=key, **options, **blocks)

    def aligned_error(
        self, draws: Float[ArrayLike, "replicate *row factor"], estimate: ArrayLike
    ) -> Float[np.ndarray, "*row factor"]:
        """The standard error of loadings, from `draws` that are aligned to their `estimate`."""
        aligned = np.asarray(align(draws, estimate, rotate=self.rotate))
        # A site that has no data in a resample has zeros there, which are no estimate.
        absent = ~aligned.any(axis=-1) & np.any(estimate, axis=-1)
        return standard_error(np.where(absent[..., None], np.nan, aligned))


def standard_error(draws: Float[np.ndarray, " replicate *rest"]) -> Float[np.ndarray, "*rest"]:
    """The standard deviation of the `draws` that are finite, or infinity where under two are."""
    return np.ma.filled(np.ma.masked_invalid(draws).std(axis=0, ddof=1), np.inf).astype(draws.dtype)


def with_band(parts: xr.Dataset, name: str, error: np.ndarray, level: float) -> xr.Dataset:
    """`parts` with the standard `error` of the variable `name`, and its normal interval."""
    estimate = parts[name]
    error = np.where(estimate.isnull(), np.nan, error)
    found = error, *normal_bounds(estimate.values, error, level)
    names = (f"{name}_{part}" for part in ("std_error", "lower", "upper"))
    added = {key: estimate.copy(data=x) for key, x in zip(names, found, strict=True)}
    return parts.assign(added).assign_attrs(level=level)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Refittable(Model[E, D]):
    """A model that keeps the options of its fit, so that resamples can be fitted alike."""

    _options: Mapping[str, Any] | None = dataclasses.field(default=None, kw_only=True)

    def condition(self, new_data: Any, **options: Any) -> Self:  # pyright: ignore[reportIncompatibleMethodOverride]
        """See `Model.condition`. The new model lacks the data fitted, so it gives no bands."""
        return dataclasses.replace(super().condition(new_data, **options), _options=None)

    @classmethod
    def _fit(cls, data: D, settings: Settings) -> Model:
        options = {k: x for k, x in settings.options.items() if k not in ("time_range", "regions")}
        plain = _is_saveable(options)
        return dataclasses.replace(
            super()._fit(data, settings), _options=options if plain else None
        )

    def _refit_options(self) -> dict[str, Any]:
        if self._options is None:
            raise ValueError(
                "Bands refit the model, which needs the data and the options of its fit. It lacks "
                "them after `condition`, if an option was a function, or if an earlier release "
                "saved it. Fit it again, or use `jaxkrig.bootstrap`."
            )
        return dict(self._options)


def _is_saveable(x: object) -> bool:
    if type(x) in (tuple, list, dict):
        return all(map(_is_saveable, x.values() if isinstance(x, dict) else x))  # pyright: ignore[reportArgumentType]
    return x is None or type(x) in (bool, int, float, str) or isinstance(x, _ARRAYS)
