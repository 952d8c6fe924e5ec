"""Categorical covariates, such as a soil type: finding their classes, and numbering them."""

from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from ...core import warn
from ..parse import decoded, is_blank, looks_measured, lookup
from ._roles import Roles
from ._tables import Source, catalogue_of

S = TypeVar("S", bound=Source)
Column = Any  # of a table, or a variable of a Dataset

_MOST_CLASSES = 200  # each costs a column; more of them name rows


def with_classes(source: Source, roles: Roles) -> Roles:
    """`roles` with the classes of each covariate that is categorical, or text that is no number."""
    found = dict(roles.classes)
    for name in roles.covariates:
        if name not in found and name in source and names_classes(source[name]):
            found[name] = classes_in(source[name], name)
    return roles._replace(classes=tuple(found.items()))


def names_classes(given: Column) -> bool:
    """Whether a column is categorical, or text that is no number, or marked as CF's flags are."""
    if isinstance(given, xr.DataArray) and {"flag_values", "flag_meanings"} & set(given.attrs):
        return True
    text = given.dtype.kind in "OUS" and not looks_measured(_column(given))
    return text or isinstance(given.dtype, pd.CategoricalDtype)


def classes_in(given: Column, name: object) -> tuple[str, ...]:
    """The sorted labels of the classes that occur."""
    column = pd.Series(_column(given).unique())
    classes = tuple(sorted(set(map(_label, column.loc[~is_blank(column)]))))
    if len(classes) > _MOST_CLASSES:
        raise ValueError(
            f"The covariate {name!r} has {len(classes)} classes. Merge them into at most "
            f"{_MOST_CLASSES}, or convert it to numbers if it is an amount."
        )
    return classes


def with_codes(source: S, roles: Roles) -> S:
    """`source` with each class replaced by its index: NaN for a blank, −1 for an unknown class."""
    source = source.copy(deep=False)  # pyright: ignore[reportAssignmentType]
    for name, classes in roles.classes:
        if (spelled := lookup(catalogue_of(source), name)) is not None:
            given = source[spelled]
            codes = codes_of(given, classes, name).reshape(given.shape)
            source[spelled] = (given.dims, codes) if isinstance(given, xr.DataArray) else codes
    return source


def codes_of(given: Column, classes: tuple[str, ...], name: object) -> Float[np.ndarray, " row"]:
    """The number of each entry's class, as for `with_codes`."""
    rows, labels = pd.factorize(_column(given))
    blank = np.asarray(is_blank(pd.Series(labels)))
    codes = pd.Index(classes, dtype=object).get_indexer(list(map(_label, labels)))
    codes = np.where(blank, np.nan, codes)
    if (codes < 0).any():
        warn(
            f"The covariate {name!r} has the class {_label(labels[np.nanargmin(codes)])!r}, which "
            f"the model's data lack, so it is given no effect. They have {list(classes)[:20]}."
        )
    return np.append(codes, np.nan)[rows]


def _column(given: Column) -> pd.Series:
    if isinstance(given, xr.DataArray):
        return pd.Series(given.values.ravel() if isinstance(given.dtype, np.dtype) else given.data)
    return pd.Series(given)


def _label(entry: object) -> str:
    """One text for 2, 2.0 and "2", since a raster holds as floats what a table holds as codes."""
    whole = isinstance(entry, (float, np.floating)) and float(entry).is_integer()
    return str(int(entry) if whole else decoded(entry)).strip()  # pyright: ignore[reportArgumentType]
