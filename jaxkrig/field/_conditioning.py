"""Applying a structure to data: the choice of solver, the extremes and the status."""

import dataclasses
import functools
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core import Status, place_name, report, warn
from ..core.runtime import check_memory, compiled, constant, factorising, known, on_host
from ..observation import ASINH, beyond_bounds, check_domain, check_share_beyond
from ._calibration import FieldCalibration
from ._extremes import Extremes
from ._inputs import FieldData
from ._structure import FieldPosterior, FieldStructure
from .solve import INDEFINITE, MOST_EXACT

Mask = Bool[Array, "point variable"]

_NEAR, _FAR = 48, 24  # the cost grows with the square of their sum, and more gain little
_FEW = 1000  # values, up to which compiling takes longer than solving
_NAMED = 5  # values in a warning


class SolverPlan(NamedTuple):
    """The options that a model keeps for other data."""

    neighbours: int | None
    robust: bool
    single: bool  # whether the values have no axis for the variable

    def solver(self, size: int) -> tuple[int, int] | None:
        """The near and the far neighbours for so many values, or None for all of them."""
        if self.neighbours is None:
            return None if size <= MOST_EXACT else (_NEAR, _FAR)
        return None if size <= self.neighbours else (self.neighbours, 0)


def solve(
    structure: FieldStructure,
    padded: FieldData,
    left_out: Mask,
    solver: Any,
    extremes: Extremes | None = None,
) -> FieldPosterior:
    """Solve the kriging equations. A small system is not worth optimising."""
    small = solver is None and padded.y.size <= _FEW
    with factorising(padded.y.size * (solver is None)):
        return (_solve_few if small else _solve)(structure, padded, left_out, solver, extremes)


def find_extremes(
    structure: FieldStructure, posterior: FieldPosterior, plan: SolverPlan, found: Mask
) -> tuple[Mask, Extremes | None]:
    """The extreme values, with those `found` before, and their measures if there may be any."""
    given = constant((structure, posterior))
    with factorising(0):
        if plan.robust and not known(np.logical_not, posterior.suspect):
            found = on_host(lambda _, a, b: a | b, found, _outliers(*given))
        if not plan.robust or known(lambda found: not found.any(), found):
            return found, None
        return found, _extremes(*given, found)


def status_of(
    structure: FieldStructure, data: FieldData, posterior: FieldPosterior
) -> Int[Array, ""]:
    """The status of a solution: too few values, or equations that gave no finite answer."""
    settled = True if posterior.indirect is None else posterior.indirect.settled
    judge = functools.partial(_status, least=int(structure.design.constant))
    return on_host(judge, constant(data.y), posterior.finite, settled)


def warn_of_values(y: Float[Array, "point variable"], beyond: Mask, extreme: Mask) -> None:
    """Outside tracing, name the values that were left out or are extreme."""
    if known(np.any, beyond):
        warn(f"Out of bounds, and so left out: {_listed(y, beyond)}. See `outliers()`.")
    if known(np.any, extreme):
        warn(
            f"Far from what the values around them predict: {_listed(y, extreme)}. Such a value "
            "may be real, so it was kept, and the intervals beside it are wider. Check those that "
            "`outliers()` lists, and drop any that is wrong."
        )


def _listed(y: Float[Array, "point variable"], marked: Mask) -> str:
    values, where = np.asarray(constant(y)), np.argwhere(marked)
    named = [
        f"{values[row, column]:g} at {place_name(int(row), 'row')}"
        for row, column in where[:_NAMED]
    ]
    return ", ".join(named) + f" and {len(where) - _NAMED:,} more" * (len(where) > _NAMED)


def check_size(data: FieldData, solver: tuple[int, int] | None) -> None:
    """Refuse exact kriging that memory cannot hold."""
    entries = data.y.size * (8 * data.y.size if solver is None else 64)
    what = f"Kriging from {data.y.size:,} values"
    check_memory(entries * data.y.itemsize, what, "Pass fewer `neighbours`, or fewer values")


def out_of_bounds(y: Float[Array, "point variable"], bounds: Float[Array, "2 variable"]) -> Mask:
    """The values beyond their bounds. More than a few are an error."""
    beyond = on_host(lambda _, *given: beyond_bounds(*given), constant(y), bounds)
    check_share_beyond(beyond, y, "values")
    return beyond


def admit(
    structure: FieldStructure, calibration: FieldCalibration, y: Float[Array, "point variable"]
) -> tuple[FieldCalibration, Mask]:
    """The calibration for other values, and those of them that are out of its bounds.

    A bound that was only inferred from the old values is dropped if these break it.
    """
    if structure.family != "gaussian":
        return calibration, on_host(lambda xp, y: xp.zeros(y.shape, bool), constant(y))

    def widened(xp: ModuleType, y: Any, bounds: Any, stated: Any, kind: Any) -> Any:
        ended = xp.any(y < bounds[0], axis=0) & ~stated & ((kind == 0) | (kind == ASINH))
        passed = xp.any(y > bounds[1], axis=0) & ~stated
        return xp.stack([xp.where(ended, -np.inf, bounds[0]), xp.where(passed, np.inf, bounds[1])])

    known_so_far = calibration.bounds, calibration.stated, structure.transform.kind
    bounds = on_host(widened, constant(y), *known_so_far)
    beyond = out_of_bounds(y, bounds)
    check_domain(y, structure.transform, beyond)
    return dataclasses.replace(calibration, bounds=bounds), beyond


def report_field(status: Int[Array, ""]) -> None:
    """Outside tracing, raise or warn as a status requires, in the words of a survey."""
    if known(lambda code: code == Status.INVALID_INPUT, status):
        raise ValueError(INDEFINITE)
    if known(lambda code: code == Status.CONSTANT, status):
        warn(
            "A variable has one value everywhere, so it has no covariance to learn. Check that the "
            "right one was passed."
        )
        return
    if known(lambda code: code == Status.NOT_CONVERGED, status):
        warn(
            "The posterior of the counts or censored values did not settle, so the fit is rough. "
            "Use float64, give the covariance a nugget, or drop a covariate that separates them."
        )
        return
    report(
        status,
        "A variable has too few values. Learning a covariance needs 3 of each, and kriging 1. "
        "Supply more, leave that variable out, or give a `covariance=`.",
    )


def _status(xp: ModuleType, y: Any, finite: Any, settled: Any, least: int) -> Any:
    few = xp.any(xp.sum(~xp.isnan(y), axis=0) < least)
    failure = xp.where(finite, int(Status.NOT_CONVERGED) * ~settled, int(Status.INVALID_INPUT))
    return xp.where(few, int(Status.TOO_FEW_VALUES), failure)


_solve_few = compiled(FieldStructure.condition, effort="least")
_solve = compiled(FieldStructure.condition, effort="batches")
_outliers = compiled(FieldStructure.outliers, effort="batches")
_extremes = compiled(FieldStructure.extremes, effort="batches")
