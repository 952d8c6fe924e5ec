"""The table of outliers that a model reports, in the labels of the data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..read import LabelledData
from ._label import place_columns

Rows = Int[np.ndarray, " row"]


def outlier_table(
    data: LabelledData,
    time: Rows | None,
    place: Rows,
    variable: Rows,
    value: Float[np.ndarray, " row"] | float,
    reason: Sequence[str] | str,
) -> pd.DataFrame:
    """A row for each outlier, from its indices in the data. `time` is None for whole sites."""
    labels = place_columns(data.places, place)
    times = pd.Series(data.times).reindex(np.full(len(place), -1) if time is None else time)
    names = np.array([*map(str, data.roles.values)], object)[variable]
    rest = {"variable": names, "value": value, "reason": np.array(reason, object)}
    return pd.DataFrame({"time": times.reset_index(drop=True), **labels, **rest})
