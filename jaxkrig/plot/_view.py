"""Uniform access to what is plotted: a model, labelled or not, or one variable of a result."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import xarray as xr

from ..labelled import Model
from ..labelled.parse import Clock

P = ParamSpec("P")
T = TypeVar("T")


class ModelView(NamedTuple):
    """An array-layer estimator with the labels to plot it in, which are defaults if it has none."""

    estimator: Any
    names: tuple[Hashable, ...] = ("first coordinate", "second coordinate")
    origin: np.ndarray | float = 0
    on_earth: bool = False
    unit: str | None = None
    clock: Clock | None = None
    sites: np.ndarray | None = None  # less the origin
    scope: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext
    variables: tuple[Hashable, ...] = ()

    def of(self, *families: type) -> "ModelView":
        """This view, after checking that its estimator is of one of the classes `families`."""
        if not isinstance(self.estimator, families):
            names = " or ".join(family.__module__.split(".")[1] for family in families)
            raise ValueError(f"This picture is of a {names} model. Fit with that method.")
        return self


def view_of(model: object) -> ModelView:
    """The view of a model from `jaxkrig.fit`, or of an estimator such as `latent.fit` returns."""
    if not isinstance(model, Model):
        return ModelView(model)
    roles, unit = model._data.roles, model._data.attrs[0].get("units")
    labels = roles.coords, model.origin, roles.on_earth, unit, model._clock
    return ModelView(
        model.estimator, *labels, model.sites - model.origin, model._scope, roles.values
    )


def one_variable(result: xr.Dataset, variable: Hashable) -> tuple[xr.Dataset, str, str | None]:
    """A result for one variable, with its name and unit."""
    if not isinstance(result, xr.Dataset) or "estimate" not in result:
        raise ValueError("Pass the Dataset that `predict`, `fill` or `forecast` returned.")
    if "variable" in result.dims:
        if variable not in result.indexes["variable"]:
            raise ValueError(f"Pass `variable=`, one of {result['variable'].values.tolist()}.")
        result = result.sel(variable=variable)
    if "variable" in result.coords:
        return result, str(result["variable"].values), str(result["units"].values)
    return result, result.attrs.get("value", "value"), result["estimate"].attrs.get("units")


def in_model_scope(picture: Callable[P, T]) -> Callable[P, T]:
    """Decorate a plot so that it runs in the precision in which its `model` was fitted."""

    @functools.wraps(picture)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        with view_of(args[0] if args else kwargs.get("model")).scope():
            return picture(*args, **kwargs)

    return scoped
