"""Running a problem on two devices, and the report of how they compare."""

import argparse
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..core import Status
from ..core.runtime import clear_caches, enable_x64
from ._problems import PROBLEMS, SampleProblem

# Of the estimates' spread. Rounding moves the point at which a descent stops, so results that are
# both right differ by far more than rounding.
_TOLERANCE = {"float32": 0.05, "float64": 0.01}
_REPEATS = 3
_ROW = "{:<13}{:<20}{:>11}{:>10}{:>10}{:>12}  {}"


class Comparison(NamedTuple):
    """How a problem ran on a device, beside the CPU.

    Attributes:
        compiling: The seconds that the device's program took to compile.
        seconds: The time of one fit and prediction on the device.
        cpu_seconds: The same on the CPU.
        difference: The root mean square difference of the estimates, over their spread.
        fault: What went wrong, or "" if nothing did.
    """

    compiling: float
    seconds: float
    cpu_seconds: float
    difference: float
    fault: str


class _Run(NamedTuple):
    estimates: Float[np.ndarray, "..."]
    status: int
    compiling: float
    seconds: float


def _run(problem: SampleProblem, device: Any, dtype: str) -> _Run:
    with enable_x64(dtype == "float64"), jax.default_device(device):
        data = jax.device_put(problem.arrays(dtype), device)
        start = time.perf_counter()
        program = jax.jit(problem.run).lower(*data).compile()
        marks, results = [time.perf_counter()], []
        for _ in range(_REPEATS):
            results = jax.device_get(program(*data))
            marks.append(time.perf_counter())
    return _Run(results[0], int(results[1]), marks[0] - start, float(np.diff(marks).min()))


def compare(problem: SampleProblem, device: Any, dtype: str) -> Comparison:
    """Run a problem on a device, and on the CPU in float64.

    Args:
        problem: One of `PROBLEMS`.
        device: One of `jax.devices()`.
        dtype: "float32" or "float64", for the device.

    Returns:
        The times, the difference and any fault. An error of the device or its compiler is a fault.
    """
    reference = _run(problem, jax.devices("cpu")[0], "float64")
    try:
        found = _run(problem, device, dtype)
    except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
        return Comparison(np.nan, np.nan, reference.seconds, np.nan, str(error).partition("\n")[0])
    errors = found.estimates - reference.estimates
    difference, fault = float(np.sqrt(np.mean(errors**2) / np.var(reference.estimates))), ""
    if found.status:
        fault = f"status {Status(found.status).name}"
    elif not difference < _TOLERANCE[dtype]:
        fault = "the results differ"
    return Comparison(found.compiling, found.seconds, reference.seconds, difference, fault)


def main(arguments: Sequence[str] | None = None) -> int:
    """Compare the families on JAX's default device with the CPU, and print a report.

    Args:
        arguments: The words of the command line; by default those of this process.

    Returns:
        The exit code: 0 if every family agrees, and 1 if not.
    """
    parser = argparse.ArgumentParser("python -m jaxkrig.check", description=main.__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(PROBLEMS)}; by default all")
    parser.add_argument("--dtype", choices=_TOLERANCE, default="float32", help="for the device")
    options, device = parser.parse_args(arguments), jax.devices()[0]
    if unknown := [name for name in options.families if name not in PROBLEMS]:
        parser.error(f"There is no family {unknown[0]!r}. Choose from {', '.join(PROBLEMS)}.")
    if device.platform == "tpu" and options.dtype == "float64":
        parser.error("A TPU cannot run jaxkrig in float64. Leave out --dtype.")

    print(f"JAX {jax.__version__}: {device.device_kind} in {options.dtype}, and CPU in float64.")
    if device.platform == "cpu":
        print("JAX found no accelerator. The README says how to install it for one.")
    print("\n" + _ROW.format("family", "size", "compiling", "device", "CPU", "difference", ""))
    failed = []
    for name in options.families or PROBLEMS:
        found = compare(PROBLEMS[name], device, options.dtype)
        times = f"{found.compiling:.0f} s", f"{found.seconds:.3g} s", f"{found.cpu_seconds:.3g} s"
        verdict = f"{found.difference:.0e}", found.fault or "agrees"
        print(_ROW.format(name, PROBLEMS[name].size, *times, *verdict), flush=True)
        failed += [name] * bool(found.fault)
        clear_caches()
    print(f"\nFailed: {', '.join(failed)}." if failed else "\nAll agree.")
    return int(bool(failed))
