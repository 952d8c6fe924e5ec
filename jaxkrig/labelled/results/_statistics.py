"""The statistics that a call asks for, and their order along the first axis of a result."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from ...core import check_level
from ...core.runtime import check_memory

STATISTICS = ("estimate", "std_error", "lower", "upper")

Result = Float[np.ndarray, "statistic time place variable"]

_WORKING_ROOM = 1.2  # of a result's size, for the chunk that is being copied into it


class Statistics(NamedTuple):
    """The statistics asked for. A result holds `STATISTICS`, then quantiles, then exceedances."""

    level: float
    quantiles: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()

    @classmethod
    def checked(cls, level: Any, quantiles: Any = (), above: Any = ()) -> Self:
        """Validate the arguments `level`, `quantiles` and `above` of a call."""
        check_level(level)
        shares = _numbers(quantiles, "quantiles")
        if not all(0 < share < 1 for share in shares):
            raise ValueError(f"`quantiles` is {quantiles}. Pass shares between 0 and 1, like 0.95.")
        return cls(float(level), shares, _numbers(above, "above"))

    @property
    def size(self) -> int:
        """The number of statistics, which is the length of a result's first axis."""
        return len(STATISTICS) + len(self.quantiles) + len(self.thresholds)

    def blank(self, times: int, places: int, variables: int, dtype: str, lazy: bool) -> Result:
        """An uninitialised result, or an error if memory lacks room. Some calls can be `lazy`."""
        shape = self.size, times, places, variables
        size = _WORKING_ROOM * np.prod(shape, dtype=float) * np.dtype(dtype).itemsize
        remedy = "Ask for fewer at a time" + ", or pass `chunks=` for a lazy result" * lazy
        check_memory(size, f"A result for {times:,} times and {places:,} places", remedy, host=True)
        return np.empty(shape, dtype)

    def keep_observed(
        self, result: Result, values: Float[np.ndarray, "time place variable"]
    ) -> Result:
        """Overwrite `result` with the observed `values`, which have no error."""
        known = values[seen := ~np.isnan(values)]
        rows = known, 0, *[known] * (2 + len(self.quantiles)), *(known > x for x in self.thresholds)
        for statistic, row in zip(result, rows, strict=True):
            statistic[seen] = row
        return result


def _numbers(given: Any, name: str) -> tuple[float, ...]:
    """The distinct finite numbers in the argument called `name`."""
    try:
        numbers = np.atleast_1d(np.asarray(() if given is None else given, float))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim > 1 or not np.isfinite(numbers).all():
        raise ValueError(f"`{name}` is {given!r}. Pass a finite number, or a list of them.")
    return tuple(dict.fromkeys(numbers.tolist()))
