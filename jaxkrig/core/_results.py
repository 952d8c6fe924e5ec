"""The status of a fit, and how it is reported."""

import enum
import sys
import traceback
import warnings

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .runtime import known


class Status(enum.IntEnum):
    """The outcome of a fit, whose `message` gives the cause and the remedy.

    A model's `status` is an integer array that holds one of these.
    """

    OK = 0
    NOT_CONVERGED = 1
    CONSTANT = 2
    TOO_FEW_VALUES = 3
    INVALID_INPUT = 4

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The fit succeeded.",
    Status.NOT_CONVERGED: (
        "An iteration did not converge or an estimate is implausible, so the fit is approximate. "
        "Try float64; in a factor model another rank or a smaller tau; for curves, fewer knots."
    ),
    Status.CONSTANT: (
        "The data are constant in time at every site, so there is no covariance to learn and "
        "the model holds the site levels only. Check that the right variable was passed."
    ),
    Status.TOO_FEW_VALUES: (
        "Too few sites at distinct places have enough observed values for this model. Supply "
        "more data, or ask for a lower rank or fewer covariates."
    ),
    Status.INVALID_INPUT: (
        "The values are infinite or too extreme for their dtype, or a coordinate, covariate or "
        "option is out of range. Mark missing values with NaN, rescale extreme ones or use "
        "float64, and call without jit to see which input it is."
    ),
}


class FitWarning(UserWarning):
    """A warning that a result can be used, but that the data or the fit deserve a look."""


def warn(message: str) -> None:
    """Issue a `FitWarning` at the line that called the library, however deep its cause."""
    package, frames = __name__.partition(".")[0], enumerate(traceback.walk_stack(sys._getframe()))
    ours = (i for i, (f, _) in frames if f.f_globals.get("__name__", "").split(".")[0] == package)
    warnings.warn(message, FitWarning, stacklevel=max(ours) + 2)


def worst_status(failures: dict[Status, Bool[Array, ""]]) -> Int[Array, ""]:
    """The gravest of the statuses whose flag is set."""
    return jnp.max(jnp.stack([int(status) * flag for status, flag in failures.items()]))


def report(status: Int[Array, ""], too_few: str | None = None) -> None:
    """Outside tracing, raise for a fit that cannot be used and warn of a doubtful one.

    `too_few` replaces the usual message of `Status.TOO_FEW_VALUES`.
    """
    if not known(bool, status):
        return
    outcome = Status(int(status))
    if outcome >= Status.TOO_FEW_VALUES:
        raise ValueError((outcome == Status.TOO_FEW_VALUES and too_few) or outcome.message)
    warn(outcome.message)
