"""What a picture is of: a model, labelled or a family's own, or a result's variable."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import xarray as xr

from ..labelled import Model
from ..labelled.parse import Clock

P = ParamSpec("P")
T = TypeVar("T")


class ModelView(NamedTuple):
    """A family's module, with the labels that it has or stand-ins for them."""

    own: Any
    names: tuple[Hashable, ...] = ("first coordinate", "second coordinate")
    origin: np.ndarray | float = 0
    on_earth: bool = False
    unit: str | None = None
    clock: Clock | None = None
    sites: np.ndarray | None = None  # less the origin
    scope: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext
    variables: tuple[Hashable, ...] = ()

    def choose(self, by_family: Mapping[type, T]) -> T:
        """The entry for this family, of those that a picture can show."""
        for family in set(type(self.own).__mro__) & set(by_family):
            return by_family[family]
        families = " or ".join(family.__module__.split(".")[1] for family in by_family)
        raise ValueError(f"This picture is of a {families} model. Fit with that method.")

    def of(self, family: type) -> "ModelView":
        """The same, for a picture that shows one `family` alone."""
        return self.choose({family: self})


@functools.singledispatch
def view_of(model: object) -> ModelView:
    """What there is to know of a model."""
    return ModelView(model)


@view_of.register
def _labelled(model: Model) -> ModelView:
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
    """Draw a picture in the scope in which its `model` computes."""

    @functools.wraps(picture)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        with view_of(args[0] if args else kwargs.get("model")).scope():
            return picture(*args, **kwargs)

    return scoped
