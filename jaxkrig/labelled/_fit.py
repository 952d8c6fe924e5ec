"""The entry point for labelled data."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from ..core import METRICS, at_places, check_choice, check_count, timed
from ._covariates import compact, stack
from ._methods import METHODS
from ._model import Model
from ._names import Roles, as_names
from ._read import Panel, read_panel

Names = Hashable | Sequence[Hashable] | None


def fit(
    data: Any,
    value: Names = None,
    time: Hashable | None = None,
    site: Hashable | None = None,
    coords: Names = None,
    covariates: Names = (),
    method: str = "hybrid",
    seed: int = 0,
    *,
    metric: str | None = None,
    duplicates: str = "error",
    dtype: str = "float64",
    **options: Any,
) -> Model:
    """Fit a model to a long DataFrame, or to a DataArray or Dataset over time and places.

    Names that are left out are found by CF attributes, or by the usual names in any letter case.

    Args:
        data: A table with a row for each time and site, or an xarray object over time and
            sites or time and a grid. Gaps may be NaN or absent.
        value: The name of the variable to model.
        time: The name of the times, which must lie on a regular axis.
        site: The name of the sites' ids. Without ids, sites are told apart by coordinates.
        coords: The names of the coordinates.
        covariates: The names of explanatory variables.
        method: "hybrid", the default model, or "latent".
        seed: Seeds every random choice.
        metric: "great_circle" or "euclidean"; by default the first for longitude and latitude.
        duplicates: "error" or "mean", for rows that disagree about one time and site.
        dtype: "float64" or "float32", the precision of the computation.
        options: Passed to the family's own `fit`.
    """
    panel = read(data, value, time, site, coords, covariates, metric=metric, duplicates=duplicates)
    return fit_panel(panel, panel.has_data, method, seed, dtype=dtype, **options)


def read(
    data: Any,
    value: Names = None,
    time: Hashable | None = None,
    site: Hashable | None = None,
    coords: Names = None,
    covariates: Names = (),
    *,
    metric: str | None = None,
    duplicates: str = "error",
) -> Panel:
    """The first half of `fit`: from data to a panel."""
    check_choice(duplicates, "duplicates", ("error", "mean"))
    if metric is not None:
        check_choice(metric, "metric", METRICS)
    roles = Roles(
        as_names(value), time, site, as_names(coords), as_names(covariates), metric, duplicates
    )
    return read_panel(data, roles)


def fit_panel(
    panel: Panel,
    fitted: Bool[np.ndarray, " place"],
    method: str = "hybrid",
    seed: int = 0,
    *,
    dtype: Any = "float64",
    **options: Any,
) -> Model:
    """The second half of `fit`: from the `fitted` places of a panel to a model."""
    check_choice(method, "method", METHODS)
    dtype = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    check_choice(dtype, "dtype", ("float64", "float32"))
    METHODS[method].check_options(options)
    points, metric = panel.places.points[fitted], panel.roles.metric
    origin = points.mean(axis=0) * (metric == "euclidean")
    fields = compact(panel)
    with jax.enable_x64(dtype == "float64"), timed("compiling and fitting"):
        estimator = METHODS[method].fit(
            panel,
            panel.values[:, fitted].astype(dtype),
            (points - origin).astype(dtype),
            key=jax.random.key(check_count(seed, "seed", 0)),
            covariates=at_places(stack(fields), fitted),
            metric=metric,
            **options,
        )
    return Model(method, estimator, origin, panel, fields, fitted, panel.start, dtype)
