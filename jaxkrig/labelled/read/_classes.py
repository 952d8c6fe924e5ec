"""Categorical covariates, such as a soil type: finding their classes, and numbering them.

A class is known by a label of text. One that comes from CF's flags has both its meaning and its
number in the label, as in "forest [flag 10]", so that other data may name it by either.
"""

import dataclasses
import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from ...core import warn
from ..parse import Code, decoded, is_blank, is_empty, looks_measured, lookup, tidy_id
from ._missing import entries_of, fill_values, flag_meanings, flags_are_classes
from ._roles import Roles
from ._tables import Source, catalogue_of

S = TypeVar("S", bound=Source)
D = TypeVar("D", bound=Any)  # a Panel or Readings
Column = Any  # of a table, or a variable of a Dataset

_MOST_CLASSES = 200  # each costs a column of the design; more labels than this identify rows
# Labels that look like numbers are classes only if they are few, and each is at several places.
_MOST_NUMBERED, _LEAST_REPEATS = 12, 3
_LONGEST_CODE = 2  # letters, up to which case may matter, as in the genotypes AA, Aa and aa
_FLAG = re.compile(r"(.+) \[flag (\S+)\]")


def with_classes(source: Source, roles: Roles) -> Roles:
    """`roles` with the classes of each covariate in `source` that is categorical."""
    found = dict(roles.classes)
    # If even the coordinates are text, the whole file was read so, and digits suggest no class.
    typed = all(source[name].dtype.kind in "fiu" for name in roles.coords)
    for name in (name for name in roles.covariates if name not in found and name in source):
        given = distinct = source[name]
        if isinstance(source, pd.DataFrame) and given.dtype.kind in "OUS":
            distinct = source.loc[~source.duplicated([*roles.coords, name]), name]
        if names_classes(distinct, name, roles.codes_of(name), typed):
            found[name] = classes_in(given, name, roles.codes_of(name))
    return roles._replace(classes=tuple(found.items()))


def names_classes(given: Column, name: Hashable, codes: Sequence[Code], typed: bool = True) -> bool:
    """Whether a covariate holds classes: by its dtype, by CF's flags, or by how its text reads.

    `codes` mean missing. `typed` says whether its source holds other numbers as numbers.
    """
    if isinstance(given.dtype, pd.CategoricalDtype):
        return True
    if given.dtype.kind not in "OUS":
        flagged = isinstance(given, xr.DataArray) and any("flag_" in str(k) for k in given.attrs)
        return flagged and flags_are_classes(given, _column(given, codes).to_numpy())
    counts = _column(given, codes).value_counts()
    labels = pd.Series([str(decoded(x)).strip() for x in counts.index], dtype=object)
    if len(labels) > _MOST_CLASSES or not any(isinstance(x, (str, bytes)) for x in counts.index):
        return not looks_measured(labels)
    filled = np.array([not is_empty(pd.Series([x], dtype=object)) for x in labels])
    labels, counts = labels.loc[filled], counts.to_numpy()[filled]
    if 2 * sum(looks_measured(pd.Series([x], dtype=object)) for x in labels) <= len(labels):
        return True
    few = bool(len(labels) <= _MOST_NUMBERED and np.median(counts) >= _LEAST_REPEATS)
    digits, plain = (labels.str.fullmatch(x) for x in (r"\d+", r"[-+−]?[\d.,\s'’]+([eE][-+]?\d+)?"))
    if not plain.all():  # bands such as "<1 km" and "1-5 km", or amounts beside a detection limit
        return few and bool((plain & ~digits).sum() < _LEAST_REPEATS)
    hinted = typed or labels.str.match(r"0\d").any()
    if not (digits.all() and hinted) or set(labels) <= {"0", "1"} or np.median(counts) < 2:
        return False
    warn(
        f"The covariate {name!r} has digits written as text, such as {labels.iloc[0]!r}, and they "
        f"were taken for {'classes' if few else 'amounts'}. Convert it with `.astype(float)` for "
        'amounts, or with `.astype("category")` for classes.'
    )
    return few


def classes_in(given: Column, name: object, codes: Sequence[Code] = ()) -> tuple[str, ...]:
    """The sorted labels of the classes that occur, with one spelling for each."""
    spellings: dict[str, list[str]] = {}
    for label in sorted(set(filter(None, _labelled(given, codes)[1]))):
        spellings.setdefault(_key(label), []).append(label)
    classes = []
    for key, group in spellings.items():
        distinct = len(key) <= _LONGEST_CODE and key.isalpha() and len(group) > 1
        classes += group if distinct else group[:1]
        if distinct:
            warn(
                f"The covariate {name!r} has the classes {group}, which are kept apart. If they "
                "are one class, spell it one way."
            )
    if len(classes) > _MOST_CLASSES:
        raise ValueError(
            f"The covariate {name!r} has {len(classes)} classes. Merge them into at most "
            f"{_MOST_CLASSES}, or convert it to numbers if it is an amount."
        )
    return tuple(sorted(classes))


def with_codes(source: S, roles: Roles) -> S:
    """`source` with each class replaced by its index: NaN for a blank, −1 for an unknown class."""
    source = source.copy(deep=False)  # pyright: ignore[reportAssignmentType]
    for name, classes in roles.classes:
        if (spelled := lookup(catalogue_of(source), name)) is not None:
            given = source[spelled]
            index = class_indices(given, classes, name, roles.codes_of(name)).reshape(given.shape)
            source[spelled] = (given.dims, index) if isinstance(given, xr.DataArray) else index
    return source


def class_indices(
    given: Column, classes: tuple[str, ...], name: object, codes: Sequence[Code] = ()
) -> Float[np.ndarray, " row"]:
    """Each entry's index among `classes`: NaN for a blank, and −1 with a warning if unknown."""
    rows, labels = _labelled(given, codes)
    known = [_parts(label) for label in classes]
    index = [_match(label, classes, known) if label else np.nan for label in labels]
    if -1 in index:
        warn(
            f"The covariate {name!r} has the class {labels[index.index(-1)]!r}, which the model's "
            f"data lack. It gets the mean effect of {list(classes)[:20]}, and its intervals do not "
            "allow for how it may differ."
        )
    return np.append(index, np.nan)[rows]


def with_seen_classes(data: D, seen: Bool[np.ndarray, "*reading"]) -> D:
    """`data` with only the classes that occur where values are `seen`. The others become −1.

    A class without a value has no effect to learn, and so counts as unknown.
    """
    classes, covariates = dict(data.roles.classes), data.covariates
    for name, labels in data.roles.classes:
        column = data.roles.covariates.index(name)
        index = data.covariates[..., column]
        met = np.unique(index[seen & (index >= 0)]).astype(int)
        if 0 < len(met) < len(labels):
            covariates = covariates.copy()
            renumbered = np.where(np.isin(index, met), np.searchsorted(met, index), -1)
            covariates[..., column] = np.where(np.isnan(index), np.nan, renumbered)
            classes[name] = tuple(labels[k] for k in met)
    roles = data.roles._replace(classes=tuple(classes.items()))
    return dataclasses.replace(data, roles=roles, covariates=covariates)


def _column(given: Column, codes: Sequence[Code]) -> pd.Series:
    if isinstance(given, xr.DataArray):
        return entries_of(given, [*codes, *fill_values(given)])
    return pd.Series(given)


def _labelled(given: Column, codes: Sequence[Code]) -> tuple[np.ndarray, list[str]]:
    """Each entry's index among the distinct entries, and their labels, which are "" if blank."""
    rows, entries = pd.factorize(_column(given, codes))
    meanings, labels = flag_meanings(given) if isinstance(given, xr.DataArray) else {}, []
    for entry, blank in zip(entries, is_blank(pd.Series(entries)), strict=True):
        # A raster holds as floats what a table holds as integers or as text.
        whole = isinstance(entry, (float, np.floating)) and float(entry).is_integer()
        text = "" if blank else str(int(entry) if whole else tidy_id(decoded(entry)))
        meaning = meanings.get(entry)  # pyright: ignore[reportArgumentType]
        labels.append(f"{meaning} [flag {text}]" if meaning else text)
    return rows, labels


def _key(label: str) -> str:
    """What spellings of a class share, whatever their case, accents, separators or leading zeros.

    Signs are kept, since "<1 km" is not ">1 km".
    """
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label).casefold())
    text = re.sub(r"(?<=[^\W\d])[\s_-]+(?=\w)|(?<=\d)[\s_]+(?!\d)|(?<!\w)\s+|\s+(?!\w)", "", text)
    return re.sub(r"^0*(\d+?)(\.0+)?$", r"\1", text)


def _parts(label: str) -> tuple[str, ...]:
    """The keys by which a class can be named: its one label, or a flag's meaning and number."""
    return tuple(map(_key, flag.groups() if (flag := _FLAG.fullmatch(label)) else [label]))


def _match(label: str, classes: tuple[str, ...], known: list[tuple[str, ...]]) -> int:
    """The index of the one class that `label` names, or −1. `known` has the classes' `_parts`."""
    if label in classes:
        return classes.index(label)
    keys = _parts(label)
    # Two products may give one number different meanings, so between flags only those count.
    found = [
        index
        for index, other in enumerate(known)
        if (keys[0] == other[0] if len(keys) == len(other) else set(keys) & set(other))
    ]
    return found[0] if len(found) == 1 else -1
