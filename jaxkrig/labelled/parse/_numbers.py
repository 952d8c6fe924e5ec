"""Parsing of columns of any dtype as float64, including numbers written as text."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...core import warn
from ._codes import Values, is_usual_code

_BLANKS = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--")
_NUMBER = r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?"
_MEASUREMENT = rf"[<>≤≥~=$€£\s]*{_NUMBER}([\s'’]\d{{3}}[\d.,]*)*\s*([^\d\s:/-]\D*\d?)?"
_FEWEST_PLAIN = 3  # distinct whole numbers needed to judge a thousands mark by their size
_MEASURED_SHARE = 0.1  # low, since most of a pollutant's entries may be "ND"


def as_numbers(column: pd.Series | pd.Index, name: object) -> Float[np.ndarray, " row"]:
    """Numbers, with NaN for blanks. Text is read with a decimal point or a decimal comma."""
    column = pd.Series(column)
    if column.dtype.kind in "mMc":
        raise ValueError(f"{name!r} holds {column.dtype} values. Convert it to real numbers.")
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    codes, unique = pd.factorize(column)
    text = pd.Series([str(item).strip().replace("−", "-") for item in unique], dtype=object)
    text = text.mask(text.str.casefold().isin(_BLANKS), "nan")
    text = text.str.replace(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", regex=True)
    numbers = pd.Series(pd.to_numeric(_with_points(text, name), errors="coerce"))
    unread = numbers.isna() & (text != "nan")
    if unread.any():
        entry = unique[np.argmax(unread)]
        raise ValueError(
            f"{name!r} has the entry {entry!r}, which is not a number. {_remedy(entry)}."
        )
    return np.append(numbers.to_numpy(float), np.nan)[codes]


def _remedy(entry: object) -> str:
    """Advice for an entry that is not a number.

    A detection limit is not treated as missing, since that would bias the other values upward.
    """
    if re.match(r"\s*([<>≤≥]|(nd|bdl|lod|loq|t|tr|trace)\s*$)", text := str(entry), re.I):
        return (
            "It is a limit or a trace, and no gap. Among the values to model, write it as in "
            '"<0.5" and use method="field"; elsewhere, replace it with an amount'
        )
    if re.search(r"\d", text):
        return "Keep its number alone, in the column's one unit; if its row holds units, drop that"
    return f"Correct it or, if it is a value that is missing, pass missing_values={text!r}"


def _with_points(text: pd.Series, name: object) -> pd.Series:
    """`text` with decimal points and no thousands marks, by the one convention that fits it all."""
    numbers = text.loc[text.str.fullmatch(_NUMBER)]
    for mark in ".,":
        grouped = numbers.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+")
        plain = numbers.loc[~grouped]
        if grouped.any() and plain.str.fullmatch(r"[-+]?\d+").all():
            parts = numbers.loc[grouped].str.split(mark)
            marked = parts.str[:2].str.join(".").to_numpy(float)
            if (parts.str.len() > 2).any() or _are_thousands(marked, plain.to_numpy(float)):
                return text.str.replace(mark, "")
    commas = numbers.loc[numbers.str.contains(",")]
    if commas.empty:
        return text
    fitting = [
        (group, point)
        for group, point in (",.", ".,")
        if numbers.str.fullmatch(
            rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group}]\d{{3}})+)([{point}]\d*)?([eE].*)?"
        ).all()
    ]
    # Beside 1.5, the entry 2,125 may be a slip. Only one like 2,125.5 shows what each mark is for.
    shown = numbers.str.contains(r"[.,].*[.,]").any() or not numbers.str.contains(r"\.").any()
    if len(fitting) != 1 or not shown:
        raise ValueError(
            f"In {name!r}, the comma of {commas.iloc[0]!r} could mark decimals or thousands. "
            "Read the file with `decimal=` and `thousands=` set."
        )
    ((group, point),) = fitting
    return text.str.replace(group, "").str.replace(point, ".")


def is_empty(column: pd.Series) -> bool:
    """Whether there is nothing in a column, or nothing but words for a blank."""
    if column.dtype.kind not in "OU" or column.isna().all():
        return bool(column.isna().all())
    return all(str(entry).strip().casefold() in _BLANKS for entry in column.dropna())


def looks_measured(column: pd.Series) -> bool:
    """Whether a column holds measurements: numbers, or enough text like "<0.5" or "3 mm"."""
    if pd.api.types.is_numeric_dtype(column):
        return bool(column.notna().any())
    text = column.dropna().head(1000).astype(str).astype(object).str.strip()
    text = text[~text.str.casefold().isin(_BLANKS)]
    return column.dtype.kind not in "mM" and bool(
        text.str.fullmatch(_MEASUREMENT).mean() > _MEASURED_SHARE
    )


def _are_thousands(marked: Values, plain: Values) -> bool:
    """Whether `marked` numbers such as 1.057 mean 1057, judging by `plain` ones such as 992."""
    plain = np.unique(np.abs(plain[(plain != 0) & ~is_usual_code(plain)]))
    if len(plain) < _FEWEST_PLAIN or not len(marked) or plain[-1] >= 1000:
        return False
    return bool(1 <= np.abs(marked).min() < plain[-1] / np.sqrt(1000))


def warn_of_lost_thousands(numbers: Values, name: object) -> None:
    """Warn of a column in which a file's reader took the point of 1.057 for a decimal one."""
    numbers = numbers[np.isfinite(numbers)]
    if not 100 <= numbers.max(initial=0) < 1000:
        return
    whole = numbers == numbers.round()
    marked = numbers[~whole]
    # Real measurements with three decimals would have some in the hundreds too.
    if len(marked) and np.abs(marked).max() < 100 and decimal_places(marked, 3) == 3:
        plain = numbers[whole]
        if _are_thousands(marked, plain[plain >= 100]):
            warn(
                f"{name!r} has whole numbers up to {plain.max():g}, and then ones like "
                f'{marked[0]:g}. If that point marks thousands, read the file with thousands=".", '
                'and decimal=",".'
            )


def decimal_places(values: np.ndarray, most: int) -> int | None:
    """The fewest decimals that write all `values` exactly, or None if that is over `most`."""
    if not (np.abs(values) < 1e15).all():
        return None
    fits = (n for n in range(most + 1) if np.allclose(values.round(n), values, 1e-15, 0))
    return next(fits, None)
