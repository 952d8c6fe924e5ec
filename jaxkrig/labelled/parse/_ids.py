"""Cleaning and matching of the ids that name sites."""

import contextlib
import re
import unicodedata
from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

_PADDING = re.compile(r"^[\s\0\u200b\ufeff]+|[\s\0\u200b\ufeff]+$")


def is_blank(column: pd.Series) -> Bool[np.ndarray, " row"]:
    """Which entries are missing, or text of nothing but spaces."""
    blank = column.isna().to_numpy()
    if pd.api.types.is_string_dtype(column.loc[~blank]):
        empty = [text for text in column.loc[~blank].unique() if not text.strip()]
        return blank | column.isin(empty).to_numpy()
    return blank


def tidy_id(label: Hashable) -> Hashable:
    """An id without invisible differences: padding is removed, and accents are stored one way."""
    if isinstance(label, str):
        return unicodedata.normalize("NFC", _PADDING.sub("", label))
    return label


def decoded(label: Hashable) -> Hashable:
    """Bytes as tidy text, read as UTF-8 or else as Windows' code page. Other labels are kept."""
    if not isinstance(label, bytes):
        return label
    try:
        return tidy_id(label.decode())
    except UnicodeDecodeError:
        return tidy_id(label.decode("cp1252", "replace"))


def fold_id(label: Hashable) -> str:
    """A key that is equal for spellings of an id that differ in case, accents or leading zeros."""
    text = str(decoded(label))
    for page in ("cp1252", "latin-1"):  # UTF-8 that was read as one of these
        with contextlib.suppress(UnicodeError):
            text = text.encode(page).decode()
    text = re.sub(r"(?<=\d)\.0$", "", text.strip()).casefold()  # 7.0 is 7, read as a float
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))  # drops accents
    text = re.sub(r"(?<=[aou])e", "", text)  # so that ü, ue and u agree
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    # Numbers stay apart, since well 1-12 is not well 11-2.
    return "".join(f"{part.lstrip('0')} " if part.isdigit() else part for part in parts) or text


def factorize_ids(column: pd.Series, name: object) -> tuple[Int[np.ndarray, " row"], pd.Index]:
    """Each row's index into the distinct ids, and those ids, tidied, in order of appearance."""
    codes, ids = pd.factorize(column)
    if (tidy := list(map(tidy_id, ids))) != list(ids):
        merged, ids = pd.factorize(pd.Series(tidy))
        codes = np.append(merged, -1)[codes]  # a missing id keeps the code −1
    if (codes < 0).any() or any(isinstance(label, str) and not label for label in ids):
        raise ValueError(
            f"The site {name!r} has empty entries. Drop those rows if they are totals or notes. If "
            "a site is named only in its first row, fill the rest with `.ffill()`; if its id is "
            '"NA", read the file with `keep_default_na=False`.'
        )
    return codes, pd.Index(ids)
