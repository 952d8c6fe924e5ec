"""Converting any library's data frame to pandas, and dropping rows of titles, notes and totals."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool

from ...core import warn
from ..parse import MONTH_NAMES, Catalogue, bare, candidates, is_blank, lookup
from ._tables import without_blank_rows

_ROLES = ("time", "site", "longitude", "latitude", "x", "y")
_MARGIN = 30  # rows at either end, within which titles, units and notes are looked for
_NAMES = "|".join(
    name[:3] for name in (*MONTH_NAMES, "MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
)
_DATUM = re.compile(rf"\s*([-+−<>.,]?\d|({_NAMES})[A-Z]*\W*(\w+\W+)?\d)", re.I)  # a number or date
_DATE = re.compile(r"\b\d\d?[-/.]\d{4}\b|\b\d{4}[-/.]\d\d?\b")
_TOTAL = re.compile(
    r"\W*((grand|sub|annual|monthly|daily|overall)\W*)?(totals?|sum|summe|mean|average|avg|all|"
    r"gesamt|insgesamt|mittel(wert)?|moyenne|totale)(\W+(stations|sites|\d{4}))?\W*",
    re.I,
)


def as_pandas(data: Any) -> Any:
    """A polars, Arrow or other data frame as a pandas one. Anything else stays as it is."""
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(np.atleast_1d(data))
    plain = (pd.DataFrame, pd.Series, xr.Dataset, xr.DataArray)
    if isinstance(data, plain) or not any(hasattr(type(data), n) for n in ("columns", "schema")):
        return data
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    if not isinstance(frame, narwhals.DataFrame) and hasattr(data, "__arrow_c_stream__"):
        import pyarrow  # a record batch or a stream, which narwhals does not always take

        frame = narwhals.from_native(pyarrow.table(data))
    if not isinstance(frame, narwhals.DataFrame):
        return data
    try:
        table = frame.to_pandas()
    except ImportError:  # polars converts through pyarrow
        table = pd.DataFrame(frame.to_dict(as_series=False))
    dates = [name for name, x in table.items() if pd.api.types.infer_dtype(x) == "date"]
    return table.astype(dict.fromkeys(dates, "M8[s]"))


def tidy(table: pd.DataFrame, named: Iterable[Hashable] = ()) -> pd.DataFrame:
    """`table` without titles, notes, totals and blank rows. `named` helps to find the header."""
    table = without_blank_rows(_below_title(table, [name for name in named if name is not None]))
    for find, what in (
        (_totals, "a row of totals"),
        (_notes, "a row of units, a title, a note or a repeated header"),
    ):
        if (found := find(table)).any() and not found.all():
            cells = table.iloc[np.argmax(found)].dropna().map(str).tolist()[:5]
            warn(
                f"The row {cells} is {what}, so it was left out ({found.sum()} such in all). Drop "
                "it, or read the file with `skiprows=` or `skipfooter=`."
            )
            table = table.loc[~found].infer_objects()
    return table


def _below_title(table: pd.DataFrame, named: list[Hashable]) -> pd.DataFrame:
    """The table under its real header, if the file's reader took a title row for the header."""

    def roles_among(cells: Iterable[Hashable]) -> int:
        names: Catalogue = {cell: {} for cell in cells if isinstance(cell, str)}
        usual = sum(bool(candidates(names, role)) for role in _ROLES)
        return usual + sum(lookup(names, name) is not None for name in named)

    # Under a title with fewer cells than its rows, pandas makes an index of the first columns.
    spilled = table.index.nlevels > 1 and not any(table.index.names)
    unnamed = [re.fullmatch(r"Unnamed: \d+|\d{1,3}|(_duplicated_\d+)?", str(n)) for n in table]
    if not spilled and 2 * sum(map(bool, unnamed)) < len(unnamed):
        return table
    whole = table.reset_index(allow_duplicates=True) if spilled else table
    scores = [roles_among(row) for row in whole.iloc[:_MARGIN].to_numpy(object)]
    if max(scores, default=0) <= roles_among(table.columns):
        return table
    row = len(scores) - 1 - int(np.argmax(scores[::-1]))
    header = [f"Unnamed: {n}" if pd.isna(x) else x for n, x in enumerate(whole.iloc[row])]
    warn(
        f"The table has title rows above its header {header[:5]}, and they were left out. Read the "
        "file with `skiprows=` to start at the header."
    )
    return whole.iloc[row + 1 :].set_axis(header, axis=1).infer_objects()


def _text_columns(table: pd.DataFrame) -> list[pd.Series]:
    return [x for _, x in table.items() if x.dtype.kind in "OUS" and str(x.dtype) != "geometry"]


def _totals(table: pd.DataFrame) -> Bool[np.ndarray, " row"]:
    """Which rows are totals.

    They have a label such as "Total", either in a column of dates or beside a blank in a column
    that is mostly filled.
    """
    found = np.zeros(len(table), bool)
    for column in _text_columns(table):
        if pd.api.types.infer_dtype(column) == "mixed":
            column = column.map(str)  # it may hold lists, which have no hash
        labels = [x for x in column.unique() if isinstance(x, str) and _TOTAL.fullmatch(x)]
        if not labels or (rows := column.isin(labels).to_numpy()).mean() > 0.5:
            continue
        others = column.loc[~rows].dropna().iloc[:_MARGIN]
        dated = candidates(bare([column.name]), "time") or any(_DATE.search(str(x)) for x in others)
        blanks = (is_blank(x) for _, x in table.items())
        if dated or any(blank[rows].all() and blank[~rows].mean() < 0.5 for blank in blanks):
            found |= rows
    return found


def _notes(table: pd.DataFrame) -> Bool[np.ndarray, " row"]:
    """Which rows are notes: with no number or date, and near either end or a copy of the header."""
    text, rows = _text_columns(table), np.arange(len(table))
    suspect = (rows < _MARGIN) | (rows >= len(table) - _MARGIN)
    if text:
        suspect |= text[0].isin([str(text[0].name)]).to_numpy()
    typed = table.loc[suspect].drop(columns=[x.name for x in text])
    suspect[suspect] = typed.isna().all(axis=1)
    for row in np.flatnonzero(suspect):
        cells = [(str(x.iloc[row]), str(x.name)) for x in text]
        data = any(_DATUM.match(cell) and cell != name for cell, name in cells)
        suspect[row] = bool(text) and not data
    return suspect
