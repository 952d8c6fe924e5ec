"""Applying a structure to data: the choice of solver, the outliers and the status."""

import dataclasses
import functools
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core import Status, report, warn
from ..core.runtime import check_memory, compiled, constant, factorising, known, on_host
from ..observation import beyond_bounds, check_domain, check_share_beyond
from ._calibration import FieldCalibration
from ._inputs import FieldData
from ._structure import FieldPosterior, FieldStructure
from .solve import INDEFINITE, MOST_EXACT

Mask = Bool[Array, "point variable"]

_NEAR, _FAR = 48, 24  # the cost grows with the square of their sum, and more gain little
_FEW = 1000  # values, up to which compiling takes longer than solving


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
    structure: FieldStructure, padded: FieldData, left_out: Mask, solver: Any
) -> FieldPosterior:
    """Solve the kriging equations. A small system is not worth optimising."""
    small = solver is None and padded.y.size <= _FEW
    return (_solve_few if small else _solve)(structure, padded, left_out, solver)


def conditioned(
    structure: FieldStructure,
    data: FieldData,
    plan: SolverPlan,
    left_out: Mask,
    posterior: FieldPosterior | None,
) -> tuple[Int[Array, ""], FieldPosterior, Mask]:
    """Solve for the data without those `left_out`, and again without any outliers found.

    A `posterior` that is given spares the first solution. It returns the status, the posterior,
    and all the values that were left out.
    """
    padded, solver = data.padded(), plan.solver(data.y.size)
    check_size(data, solver)
    with factorising(padded.y.size * (solver is None)):
        posterior = solve(structure, padded, left_out, solver) if posterior is None else posterior
        if plan.robust and not known(np.logical_not, posterior.suspect):
            more = outliers_of(*constant((structure, posterior)))
            if not known(lambda found: not found.any(), more):
                left_out = on_host(lambda _, a, b: a | b, left_out, more)
                posterior = solve(structure, padded, left_out, solver)
        judge = functools.partial(_status, least=int(structure.design.constant))
        status = on_host(judge, constant(data.y), posterior.finite)
    return status, posterior, left_out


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

    A lower bound of zero that was only inferred from the old values is dropped if these break it.
    """

    def widened(xp: ModuleType, y: Any, bounds: Any, stated: Any, kind: Any) -> Any:
        ended = xp.any(y < bounds[0], axis=0) & ~stated & (kind == 0)
        return xp.stack([xp.where(ended, -np.inf, bounds[0]), bounds[1]])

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
    report(
        status,
        "A variable has too few values. Learning a covariance needs 3 of each, and kriging 1. "
        "Supply more, leave that variable out, or give a `covariance=`.",
    )


def _status(xp: ModuleType, y: Any, finite: Any, least: int) -> Any:
    few = xp.any(xp.sum(~xp.isnan(y), axis=0) < least)
    return xp.where(few, int(Status.TOO_FEW_VALUES), int(Status.INVALID_INPUT) * ~finite)


_solve_few = compiled(FieldStructure.condition, effort="least")
_solve = compiled(FieldStructure.condition, effort="batches")
outliers_of = compiled(FieldStructure.outliers, effort="batches")
