"""What a call asks about, in the one form that every method answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ...core import Prediction
from ..parse import Clock
from ..read import Places

Rows = Int[np.ndarray, " row"]
Predictor = Callable[[Int[np.ndarray, " place"]], Prediction]
Inputs = Float[np.ndarray, "point column"]

CHUNK_VALUES = 2**19  # of one statistic at a time; larger chunks were slower, from page faults
_FEW_PLACES, _CHUNK_STEP = 64, 512  # kriging so many costs far less than compiling
_LONGEST_PERIOD = 366  # steps that a partial date may stand for
_TILE = 256  # rows, for which the weights still cost more than all their times do


class Query(NamedTuple):
    """Places at some times: each at all of them or, if they are `paired`, at its own."""

    places: Places
    times: pd.Index
    paired: bool
    wanted: Bool[np.ndarray, " place"]  # which have their coordinates and covariates
    predict: Predictor
    chunks: Any = None
    # The coordinates, time and covariates of some pairs of a time and a place.
    inputs: Callable[[Rows, Rows], Inputs] | None = None
    # `sample(places, count=, key=)` gives joint draws at some of the places, by draw and time.
    sample: Callable[..., Any] | None = None

    @property
    def rows(self) -> int:
        """The length of a result's time axis."""
        return 1 if self.paired else len(self.times)


def select_rows(
    times: Any, clock: Clock, labels: pd.Index, start: int, future: bool = False
) -> Rows:
    """The rows that `times` asks for, of regular `labels` whose first is at position `start`.

    With `future`, they may lie past the labels.
    """
    if times is None:
        return np.arange(len(labels))
    known = labels
    if future and isinstance(times, slice) and times.stop is not None:
        # A date such as "2021" ends a slice with the last step of that year, not the first.
        last = int(clock.steps(clock.select(times.stop, labels), "times")[0]) + _LONGEST_PERIOD
        later = np.arange(start + len(labels), last)
        known = labels.append(clock.labels(later)) if len(later) else labels
    wanted = clock.select(times, known)
    rows = clock.positions(wanted, "times") - start
    if (outside := (rows < 0) | (rows >= len(labels)) & (not future)).any():
        raise ValueError(
            f"The time {wanted[np.argmax(outside)]} is outside the data. Use `forecast` or "
            "`condition`."
        )
    return rows


def diagonal(predict: Predictor) -> Predictor:
    """Each place at its own time, from a predictor of some places at all of their times."""

    def predict_each(index: Rows) -> Prediction:
        size = min(len(index), _TILE)
        tiles, each = np.resize(index, (-(-len(index) // size), size)), np.arange(size)
        parts = [jax.tree.map(lambda x: np.asarray(x)[each, each], predict(tile)) for tile in tiles]
        return jax.tree.map(
            lambda *x: jax.device_put(np.concatenate(x)[None, : len(index)]), *parts
        )

    return predict_each


def chunk_size(places: int, values_each: int) -> int:
    """The places in a chunk: one of a few sizes, so that other calls can share its program."""
    most = max(CHUNK_VALUES >> (values_each - 1).bit_length(), 1)
    even = -(-places // max(-(-places // most), 1))
    step = min(_FEW_PLACES, most) if even <= _FEW_PLACES else min(_CHUNK_STEP, most // 4)
    return max(-(-even // step), 1) * step
