"""Columns of any dtype as float64."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..core import FitWarning

_BLANKS = ("", "na", "n/a", "nan", "null", "none", "-", "--")
_MISSING_CODES = (
    -99.0,
    -99.9,
    -99.99,
    -999.0,
    -999.9,
    -999.99,
    -9999.0,
    -99999.0,
    -32768.0,
    999.9,
    9999.0,
    9999.9,
    99999.0,
    1e20,
    9.96921e36,
)


def as_numbers(column: pd.Series | pd.Index, name: object) -> Float[np.ndarray, " row"]:
    """Numbers, with NaN for blanks. Text is read with a decimal point or a decimal comma."""
    column = pd.Series(column)
    if column.dtype.kind in "mMc":
        raise ValueError(f"{name!r} holds {column.dtype} values. Convert it to real numbers.")
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    codes, unique = pd.factorize(column)
    text: Any = pd.Series([str(item).strip().replace("−", "-") for item in unique], dtype=object)
    text = text.mask(text.str.casefold().isin(_BLANKS), "nan")
    commas: Any = text[text.str.contains(",")]
    if len(commas):
        if (
            commas.str.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?").all()
            or text.str.contains(".", regex=False).any()
        ):
            raise ValueError(
                f"In {name!r}, the comma of {commas.iloc[0]!r} could mark decimals or thousands. "
                "Read the file with `decimal=` and `thousands=` set."
            )
        text = text.str.replace(",", ".")
    numbers: Any = pd.to_numeric(text, errors="coerce")
    unread = numbers.isna() & (text != "nan")
    if unread.any():
        raise ValueError(
            f"{name!r} has the entry {unique[np.argmax(unread)]!r}, which is not a number. "
            "Correct it, or read the file with `na_values=` if it means missing."
        )
    return np.append(numbers.to_numpy(float), np.nan)[codes]


def looks_numeric(column: pd.Series) -> bool:
    """Whether most of a column's entries are numbers, be they stored as text."""
    if pd.api.types.is_numeric_dtype(column):
        return bool(column.notna().any())
    text = column.dropna().head(1000).astype(str).str.strip()
    text = text[~text.str.casefold().isin(_BLANKS)]
    return column.dtype.kind not in "mM" and bool(
        text.str.fullmatch(r"[-+−]?[\d.,]+([eE][-+]?\d+)?").mean() > 0.5
    )


def check_values(values: Float[np.ndarray, "..."], name: object) -> None:
    """Refuse infinite values, and warn of a missing-value code that was left in."""
    if np.isinf(values).any():
        raise ValueError(f"{name!r} has infinite values. Mark missing values with NaN.")
    if np.isnan(values).all():
        raise ValueError(f"{name!r} has no values at all. Check the name and how it was read.")
    for extreme in (np.nanmin(values), np.nanmax(values)):
        if not np.isclose(extreme, _MISSING_CODES, rtol=1e-6, atol=0).any():
            continue
        rest = values[(values != extreme) & ~np.isnan(values)]
        if rest.size and np.abs(rest - extreme).min() > 3 * rest.std():
            warnings.warn(
                f"{name!r} holds {extreme:g}, far from its other values. If that means missing, "
                "replace it with NaN.",
                FitWarning,
                stacklevel=2,
            )
