"""Tables of estimates, and the words for their rows, in the user's names."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...observation import Estimates
from ..parse import metres_in
from ..read import LabelledData, Roles
from ..results import STATISTICS

SHARED = "all"  # the variable of a parameter that belongs to them all

RANGES = (
    "Without the nugget, the correlation has fallen to 0.05 at the effective range, and to 0.5 at "
    "the half range."
)

Rows = dict[tuple[str, str], Sequence[Any]]  # by variable and name


def variable_names(roles: Roles) -> list[str]:
    """The modelled variables' names, as text."""
    return list(map(str, roles.values))


def column_names(roles: Roles) -> list[str]:
    """The name of each column of the design: a covariate's own, or with a class in brackets."""
    classes = dict(roles.classes)
    return [
        f"{name}{suffix}"
        for name in roles.covariates
        for suffix in ([f"[{label}]" for label in classes[name]] if name in classes else [""])
    ]


def reference_columns(roles: Roles, covariates: Iterable[Float[np.ndarray, "..."]]) -> list[int]:
    """For each covariate with classes, the design's column for the first one that the data have."""
    classes, start, columns = dict(roles.classes), 0, []
    for name, codes in zip(roles.covariates, covariates, strict=True):
        if name in classes:
            columns.append(
                start + int(np.min(codes, where=codes >= 0, initial=len(classes[name]) - 1))
            )
        start += len(classes[name]) if name in classes else 1
    return columns


def term_rows(variable: str, names: Sequence[str], found: Estimates) -> Rows:
    """The rows of one variable's terms."""
    return {(variable, k): x for k, x in zip(names, np.reshape(found, (4, -1)).T, strict=True)}  # pyright: ignore[reportReturnType]


def covariance_rows(
    variables: Sequence[str], found: Mapping[str, Estimates], determined: Mapping[str, Any]
) -> Rows:
    """A row for each entry of each parameter, whose arrays are over variables, pairs or axes."""
    rows, several = {}, len(variables) > 1
    for name, estimates in found.items():
        entries = np.reshape([*estimates, determined[name]], (5, -1)).T
        keys = [(SHARED if several else variables[0], name)]
        if several and name.startswith("correlation"):
            keys = [(SHARED, f"{name}[{a}, {b}]") for a, b in itertools.combinations(variables, 2)]
        elif several and len(entries) == len(variables) and not name.startswith("range"):
            keys = [(variable, name) for variable in variables]
        elif len(entries) > 1:
            keys = [(keys[0][0], f"{name}[{k}]") for k in range(len(entries))]
        rows |= dict(zip(keys, entries, strict=True))
    return rows


def table(rows: Rows, variables: Sequence[str]) -> pd.DataFrame:
    """The `rows`, variable by variable. Those with a fifth entry say if they are determined."""
    order = {name: k for k, name in enumerate([*variables, SHARED])}
    keys = sorted(rows, key=lambda key: order[key[0]])
    index = pd.MultiIndex.from_arrays(
        [[k[0] for k in keys], [k[1] for k in keys]], names=["variable", "name"]
    )
    columns = [*STATISTICS, "determined"][: max(map(len, rows.values()), default=4)]
    frame = pd.DataFrame([rows[key] for key in keys], index, pd.Index(columns), float)
    frame = frame.astype({"determined": bool}) if "determined" in frame else frame
    return frame if len(variables) > 1 else frame.droplevel("variable")


def scale_of(name: str, transform: str | None, shift: float) -> str:
    """The function of a variable that is modelled, as a formula."""
    if transform in (None, "none"):
        return name
    inner = f"{name} {'/' if transform == 'asinh' else '+'} {shift:.4g}" if shift else name
    return f"{transform}({inner})"


def with_units(data: LabelledData) -> str:
    """The variables' names, each with any unit."""
    pairs = zip(variable_names(data.roles), data.attrs, strict=True)
    return listed([name + f" ({attrs.get('units')})" * ("units" in attrs) for name, attrs in pairs])


def length_unit(roles: Roles) -> str:
    """The unit of distances, in words."""
    if roles.on_earth:
        return "kilometres"
    return "metres" if metres_in(roles.crs) == 1 else "the coordinates' unit"


def listed(words: Sequence[str]) -> str:
    """Words joined by commas and a last "and"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted_noun(count: int, noun: str) -> str:
    """A count with its noun, in the plural unless it is 1."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def span(times: pd.Index) -> str:
    """The first and the last of some times, in words."""
    first, last = (str(t).removesuffix(" 00:00:00") for t in (times.min(), times.max()))
    return f"from {first} to {last}"


def distrusted(outliers: pd.DataFrame) -> list[str]:
    """A sentence on what `Model.outliers` lists and how it was treated, if it lists anything."""
    reasons = (str(reason).partition(":")[0] for reason in outliers["reason"])
    parts = []
    for (site, reason), count in Counter(
        zip(outliers["value"].isna(), reasons, strict=True)
    ).items():
        what, why = (
            counted_noun(count, "site" if site else "value"),
            reason.removesuffix(", and kept"),
        )
        if site and reason != "in other units":
            parts.append(f"rescaled {what} to the network ({why})")
        elif why != reason or reason == "a local extreme":
            parts.append(f"kept {what} as a local departure ({why})")
        else:
            parts.append(
                f"{'converted' if reason == 'in other units' else 'left out'} {what} ({why})"
            )
    return [f"The screen for outliers {listed(parts)}."] * bool(parts)
