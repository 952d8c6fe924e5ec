"""The entry point for labelled data."""

import importlib
from collections.abc import Hashable
from typing import Any, cast

import numpy as np

from ...core import check_choice
from ..parse import Names
from ..read import (
    LEAST_TIMES,
    Form,
    LabelledData,
    NoTimeError,
    Panel,
    Readings,
    Roles,
    Survey,
    read,
    resembles_panel,
    split_rasters,
)
from ._base import Model, Settings

# The module and the class of each method, which is imported only if it is used.
METHODS = {
    "hybrid": ("_hybrid", "Hybrid"),
    "field": ("_field", "Field"),
    "latent": ("_factors", "Latent"),
    "multivariate": ("_factors", "Multivariate"),
    "functional": ("_functional", "Functional"),
    "kernel": ("_kernel", "AbstractKernel"),
    "spectral": ("_spectral", "Spectral"),
}
_PANEL = Form("dataset")  # the hybrid method's form, repeated so that a survey need not import it
_NAMES = ("value", "time", "site", "coords", "covariates")
READING = (*_NAMES, "stations", "metric", "duplicates", "crs", "missing_values")
# The field method's options that are read with the data. Any of them selects that method.
OBSERVING = ("measurement_error", "family", "exposure", "trials", "censored")


def fit(
    data: Any,
    value: Names = None,
    time: Names = None,
    site: Hashable | None = None,
    coords: Names = None,
    covariates: Any = (),
    method: str | None = None,
    seed: int = 0,
    *,
    stations: Any = None,
    metric: str | None = None,
    duplicates: str = "error",
    dtype: str | None = None,
    crs: Any = None,
    missing_values: Any = None,
    **options: Any,
) -> Model:
    """Fit a model to a table, or to a DataArray or Dataset over places and any times.

    The default methods model a reading, after any transform g, as

        g(y(s, t)) = x(s, t)′β + w(s, t) + ε(s, t),

    where x holds the covariates, w is a Gaussian field whose covariance is learned from the data,
    and ε is independent noise (the nugget). Predictions are by kriging.

    Names that are left out are found by CF attributes, or by the usual names in any letter case.

    Args:
        data: A pandas, polars or Arrow table with a row for each reading, or an xarray object
            over sites or a grid, with or without times. Gaps may be NaN or absent.
        value: The name of the variable to model, or a list of several. In a table with a column
            such as `element`, these may be that column's entries.
        time: The name of the times, equally spaced unless the method is field or functional. A
            list names a date's parts, such as its year, month and day. False ignores any times.
        site: The name of the sites' ids. Without ids, sites are told apart by coordinates.
        coords: The names of the coordinates.
        covariates: The names of explanatory variables, which may be classes. A DataArray among
            them, or a dict or Dataset of those, is a raster. The model keeps it, and samples it
            wherever it is needed.
        method: By default "hybrid" for a panel of at least 8 regular times, and "field" for
            anything else. The others are "latent", "multivariate", "functional", "kernel" and
            "spectral".
        seed: Seeds every random choice.
        stations: A table of ids and coordinates. With it, `data` may be a long table without
            coordinates, or a wide one with a column for each station. So may those of `condition`.
        metric: "great_circle" or "euclidean"; by default the first for longitude and latitude.
        duplicates: "error" or "mean", for rows that disagree about one time and site.
        dtype: "float64" or "float32", the precision of the computation. By default it is
            float64, except on a device that lacks it, such as a TPU.
        crs: The reference system of coordinates that state none, as anything that `pyproj.CRS`
            takes. Results carry it, and places in another are reprojected.
        missing_values: A number or text that means missing in the values and covariates, a list
            of them, or a dict of those by variable.
        options: Passed to the family's own `fit`. `measurement_error`, for the field and hybrid
            methods, is a column's name or a number, or one for each variable.
            With `family="poisson"` or `"binomial"`, so are `exposure` and `trials`. `censored`
            names a column that marks values below a detection limit, as "<0.5" does.

    Returns:
        The fitted `Model`.

    Example:
        >>> import numpy as np, pandas as pd, jaxkrig
        >>> x, y = np.random.default_rng(0).uniform(0, 10, (2, 60))
        >>> model = jaxkrig.fit(pd.DataFrame({"x": x, "y": y, "zinc": np.sin(x / 3) + y / 5}))
        >>> round(model.predict({"x": 5.0, "y": 5.0}).estimate.item(), 1)
        2.0
    """
    names = dict(zip(_NAMES, (value, time, site, coords, covariates), strict=True))
    how = {"metric": metric, "duplicates": duplicates, "crs": crs, "missing_values": missing_values}
    cls, arranged = choose(data, method, options, stations=stations, **names, **how)
    return cls._fit(arranged, Settings.checked(seed, dtype, options))


def choose(
    data: Any, method: str | None, options: dict[str, Any], **given: Any
) -> tuple[type[Model], LabelledData]:
    """The model class for the data, and the data read into the form that it takes.

    Without a `method`, a regular panel gets the hybrid method and anything else the field method.
    Those in `OBSERVING` are removed from `options`.
    """
    if method is None and (given.get("time") is False or {"covariance", *OBSERVING} & set(options)):
        method = "field"
    taken = {"field": OBSERVING, "hybrid": ("measurement_error",)}.get(method or "", ())
    given |= {name: options.pop(name) for name in taken if name in options}
    if method is not None:
        return model_class(method), read_for(data, method, **given)
    try:
        panel = Panel.of(_read(data, _PANEL, **given))
    except NoTimeError:
        return model_class("field"), read_for(data, "field", **given)
    except ValueError as fault:
        try:
            survey = read_for(data, "field", **given)
        except ValueError:
            raise fault from None
        if resembles_panel(cast(Survey, survey)):
            raise
        return model_class("field"), survey
    if np.sum(~np.isnan(panel.values).all(axis=(1, 2))) < LEAST_TIMES:
        return model_class("field"), read_for(data, "field", **given)
    return model_class("hybrid"), panel


def read_for(data: Any, method: str = "hybrid", stations: Any = None, **given: Any) -> LabelledData:
    """The user's data in the form that `method` takes. `given` holds arguments in `READING`."""
    cls = model_class(method)
    return cls._arrange(_read(data, cls._form, stations, **given))


def _read(data: Any, form: Form, stations: Any = None, **given: Any) -> Readings:
    """Read the data in a `form`, given those arguments of `fit` that say how."""
    if given.get("time") is False:
        if not form.survey:
            raise ValueError(
                'This method needs times. Name them with `time=`, or use method="field".'
            )
        form, given["time"] = form._replace(timed=False), None
    given["covariates"], rasters = split_rasters(given.get("covariates"))
    return read(data, Roles.asked(**given), form, stations, rasters)


def model_class(method: str) -> type[Model]:
    """The class that fits a `method`."""
    check_choice(method, "method", METHODS)
    module, name = METHODS[method]
    return getattr(importlib.import_module(f".{module}", __package__), name)
