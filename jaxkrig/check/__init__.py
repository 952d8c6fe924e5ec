"""Fit every family on an accelerator and on the CPU, and compare: `python -m jaxkrig.check`."""

from ._problems import PROBLEMS, SampleProblem
from ._report import Comparison, compare, main

__all__ = ["PROBLEMS", "Comparison", "SampleProblem", "compare", "main"]
