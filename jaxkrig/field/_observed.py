"""Checks of the arguments that say how readings depend on the field: counts and limits."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..core import place_name, variable_name
from ..core.runtime import Numbers, constant, known, on_host
from ..observation import SIZES, size_of
from ._inputs import FieldData, per_value


def check_observed(
    data: FieldData, family: str, exposure: Any, trials: Any, censored: Any
) -> FieldData:
    """The `data` with their checked exposures, trials or limits."""
    size, y = size_of(family, exposure=exposure, trials=trials), data.y
    if family == "gaussian":
        return data if censored is None else data._replace(censored=_check_sides(censored, y))
    refuse_for_counts(family, censored=censored, measurement_error=data.errors)
    sizes = per_value(1.0 if size is None else size, SIZES[family], y)
    problem = (
        "The count is {:g} at {row}. Counts are whole numbers from 0 up. For a rate, pass its "
        "count and `exposure=`; for a share, its successes and `trials=`."
    )
    _refuse(lambda y: (y < 0) | (y % 1 > 0), problem, y)
    check_sizes(sizes, family, y)
    if family == "binomial":
        problem = (
            "There are {:g} successes in {:g} trials at {row}. Correct them, or pass `trials=`."
        )
        _refuse(lambda y, n: y > n, problem, y, sizes)
    ends = {"0": 0} | ({"all of its trials": sizes} if family == "binomial" else {})
    for end, value in ends.items():
        _refuse_variable(lambda y, end: y == end, f"is {end}", y, value)
    return data._replace(sizes=on_host(lambda xp, n: xp.where(xp.isnan(n), 1, n), sizes))


def check_sizes(sizes: Float[Numbers, "..."], family: str, y: Numbers | None = None) -> None:
    """Refuse exposures that are not positive, or trials that are not whole, where `y` is seen."""
    wanted = "a positive number" if family == "poisson" else "a whole number from 1 up"

    def wrong(n: np.ndarray, y: np.ndarray) -> Any:
        whole = (n % 1 == 0) | (family == "poisson")
        return ~(np.isfinite(n) & (n > 0) & whole) & ~(np.isnan(y) & np.isnan(n))

    problem = f"`{SIZES[family]}` is {{:g}} at {{row}}. Pass {wanted}, or drop that row."
    with np.errstate(invalid="ignore"):
        _refuse(wrong, problem, sizes, np.zeros(sizes.shape) if y is None else y)


def refuse_for_counts(family: str, **options: Any) -> None:
    """Refuse any of these `options` that was given, unless the family is Gaussian."""
    if family != "gaussian" and (given := [k for k, x in options.items() if x is not None]):
        raise ValueError(f'`{given[0]}` does not apply to family="{family}". Leave it out.')


def _check_sides(censored: Any, y: Float[Array, "point variable"]) -> Array:
    """−1 for each value that lies below its limit, 1 for one above, and 0 for the rest."""
    marks = per_value(censored, "censored", y)
    problem = (
        "`censored` is {:g} at {row}. Pass True or 1 if the value is below that limit, −1 if it is "
        "above, and False or 0 if it was measured."
    )
    _refuse(lambda x, y: ~np.isin(x, (-1, 0, 1)) & ~np.isnan(y), problem, marks, y)
    for side in (1, -1):
        _refuse_variable(lambda _, x, side=side: x == side, "is censored", y, marks)
    return on_host(
        lambda xp, x, y: xp.where(xp.isnan(y), 0, -x).astype("int8"), constant(marks), constant(y)
    )


def _refuse(test: Any, problem: str, *arrays: Any) -> None:
    """Outside tracing, raise the `problem` with the first entries that meet the `test`."""
    arrays = constant(arrays)
    if known(lambda *x: np.any(test(*x)), *arrays):
        each = [np.atleast_1d(x) for x in arrays]
        at = tuple(np.argwhere(test(*each))[0])
        raise ValueError(problem.format(*(x[at] for x in each), row=place_name(int(at[0]), "row")))


def _refuse_variable(test: Any, problem: str, y: Array, other: Any) -> None:
    """Outside tracing, refuse a variable all of whose values meet the `test`."""

    def wholly(y: np.ndarray, other: Any) -> np.ndarray:
        return np.all(test(y, other) | np.isnan(y), axis=0) & ~np.isnan(y).all(axis=0)

    if known(lambda *x: wholly(*x).any(), y, other):
        column = int(np.argmax(wholly(np.asarray(y), np.asarray(other))))
        first = place_name(int(np.argmax(~np.isnan(y[:, column]))), "row")
        raise ValueError(
            f"{variable_name(column)} {problem} at {first} and in every other row, so its level "
            "has no finite estimate. Add other readings, or leave it out."
        )
