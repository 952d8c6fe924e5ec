"""Detection limits: values written as "<0.5", or marked in another column."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..parse import is_blank
from ._roles import Roles

_SIGNS = {"<": 1, "≤": 1, ">": -1, "≥": -1}
_MARKS = _SIGNS | {"true": 1, "yes": 1, "false": 0, "no": 0, "=": 0}


def with_limits(table: pd.DataFrame, roles: Roles) -> tuple[pd.DataFrame, list[Hashable]]:
    """The table with bare numbers as its values, and the names of new columns that mark them.

    Each variable's mark is 1 below a limit, −1 above one, 0 if it was measured, and NaN in a gap.
    """
    table, names = table.copy(deep=False), [f"{name} is censored" for name in roles.values]
    flags = roles.limits * (len(names) // max(len(roles.limits), 1)) or [None] * len(names)
    for value, flag, name in zip(roles.values, flags, names, strict=True):
        column = table.loc[:, value]
        marks = np.zeros(len(table)) if flag is None else marks_of(table.loc[:, flag], flag)
        if not pd.api.types.is_numeric_dtype(column):
            text = column.astype(str).astype(object).str.strip()
            signs = text.str[0].map(_SIGNS).to_numpy(float)
            bare = text.str.lstrip("".join(_SIGNS) + "= ")
            limited = ~np.isnan(signs) & bare.str.match(r"[-+−.,]*\d", na=False).to_numpy(bool)
            table[value] = column.astype(object).mask(limited, bare)
            marks = np.where(limited, signs, marks)
        table[name] = np.where(is_blank(column), np.nan, marks)
    return table, list(names)


def marks_of(column: pd.Series, name: Hashable) -> Float[np.ndarray, " row"]:
    """A column of flags as 1 for below a limit, −1 for above one, and 0 for measured or blank."""
    codes, entries = pd.factorize(column.mask(is_blank(column)))
    text = pd.Series([str(entry).strip().casefold() for entry in entries], dtype=object)
    marks = text.map(_MARKS).fillna(pd.Series(pd.to_numeric(text, errors="coerce"))).to_numpy(float)
    if len(unknown := entries[~np.isin(marks, (-1, 0, 1))]):
        raise ValueError(
            f"{name!r} has the entry {unknown.tolist()[0]!r}, which does not say whether a value "
            'is censored. Use True, 1 or "<" below a limit, −1 or ">" above one, and False, 0 or '
            "a blank for a measured value."
        )
    return np.append(marks, 0)[codes]
