"""Scores of withheld predictions, with standard errors that allow for their correlation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..inference import reading_table
from ..read import LabelledData
from ..results import STATISTICS, normal_crps
from ._folds import FoldResult

Values = Float[np.ndarray, " value"]
Groups = Int[np.ndarray, " value"]

_ERRORS = ("rmse", "mae", "crps")


class ScoredValues(NamedTuple):
    """One method's predictions of all the withheld values of `data`."""

    data: LabelledData
    index: Int[np.ndarray, "4 value"]  # each one's time, place, variable and fold  # pyright: ignore[reportIncompatibleMethodOverride]
    numbers: Float[np.ndarray, "6 value"]  # the value, the four statistics and the CRPS

    @staticmethod
    def of(data: LabelledData, folds: Sequence[FoldResult], naive: bool) -> "ScoredValues":
        """The model's predictions in all the `folds`, or the `naive` ones."""
        index, numbers = [], []
        for number, fold in enumerate(folds):
            truth, known = fold.truth, ~np.isnan(fold.truth)
            result = fold.naive if naive else fold.ours
            crps = normal_crps(result[0] - truth, result[1]) if naive else fold.crps
            labels = fold.time[..., None], fold.place[..., None], np.arange(truth.shape[2]), number
            index.append([np.broadcast_to(x, truth.shape)[known] for x in labels])
            numbers.append([x[known] for x in (truth, *result, crps)])
        return ScoredValues(data, np.concatenate(index, axis=1), np.concatenate(numbers, axis=1))

    def subset(self, rows: Bool[np.ndarray, " value"] | Groups) -> "ScoredValues":
        """Some of the values."""
        return ScoredValues(self.data, self.index[:, rows], self.numbers[:, rows])

    def table(self) -> pd.DataFrame:
        """A row for each value, with its labels."""
        time, place, variable, fold = self.index
        numbers = dict(zip(("observed", *STATISTICS, "crps"), self.numbers, strict=True))
        return reading_table(self.data, time, place, variable, {"fold": fold} | numbers)


def scores(scored: ScoredValues, by_fold: bool) -> dict[str, float]:
    """The scores of one variable's values and their count, and then the scores' standard errors."""
    if not (count := scored.index.shape[1]):
        raise ValueError("The withheld part of the data has no values. Try another `scheme`.")
    found, groups = _linearised(scored), _clusters(scored, by_fold)
    errors = {f"{name}_se": _std_error(terms, groups) for name, (_, terms) in found.items()}
    return {name: score for name, (score, _) in found.items()} | {"count": count} | errors


def differences(scored: ScoredValues, base: ScoredValues, by_fold: bool) -> dict[str, float]:
    """Each error less that of `base` on the values that both predicted, with standard errors."""
    if scored.data is not base.data:
        timed = scored.data.roles.time is not None and base.data.roles.time is not None
        match = _keys(base, timed).get_indexer(_keys(scored, timed))
        if (match < 0).all():
            raise ValueError("The methods to compare withheld different values. Score them apart.")
        scored, base = scored.subset(match >= 0), base.subset(match[match >= 0])
    ours, theirs, groups, found = (
        _linearised(scored),
        _linearised(base),
        _clusters(base, by_fold),
        {},
    )
    for name in _ERRORS:
        found[f"{name}_diff"] = ours[name][0] - theirs[name][0]
        found[f"{name}_diff_se"] = _std_error(ours[name][1] - theirs[name][1], groups)
    return found


def _linearised(scored: ScoredValues) -> dict[str, tuple[float, Values]]:
    """Each score, and terms that add up to its sampling error to the first order."""
    truth, estimate, _, lower, upper, crps = scored.numbers
    error, inside = estimate - truth, (lower <= truth) & (truth <= upper)
    losses = {"rmse": error**2, "mae": np.abs(error), "crps": crps, "cover": inside}
    found = {name: (x.mean(), (x - x.mean()) / len(x)) for name, x in losses.items()}
    rmse = np.sqrt(found["rmse"][0])
    return found | {"rmse": (rmse, found["rmse"][1] / (2 * rmse or 1))}


def _clusters(scored: ScoredValues, by_fold: bool) -> list[Groups]:
    """Each value's group in space, its group in time, and their intersection.

    A group in space is a site with all its depths, or a fold. T times make √T unbroken runs.
    """
    time, place, _, fold = scored.index
    places, place = np.unique(place, return_inverse=True)
    sites = np.unique(scored.data.places.points[places, :2], axis=0, return_inverse=True)[1]
    times, time = np.unique(time, return_inverse=True)
    runs = math.isqrt(len(times) - 1) + 1
    in_space, in_time = fold if by_fold else sites.ravel()[place], time * runs // len(times)
    return [in_space, in_time, in_space * runs + in_time]


def _std_error(terms: Values, clusters: Sequence[Groups]) -> float:
    """The standard error of a sum of centred `terms`, which covary within either kind of group.

    The variance is V(space) + V(time) − V(both), or the greater of the first two if that is more.
    """

    def variance(groups: Groups) -> float:
        sums, count = np.bincount(groups, terms), np.count_nonzero(np.bincount(groups))
        return float(sums @ sums) * count / max(count - 1, 1)

    in_space, in_time, in_both = map(variance, clusters)
    return math.sqrt(max(in_space + in_time - in_both, in_space, in_time))


def _keys(scored: ScoredValues, timed: bool) -> pd.MultiIndex:
    """What tells each value from the rest, however a method arranges the data."""
    (time, place, *_), data = scored.index, scored.data
    columns = [*data.places.points[place, :2].T, scored.numbers[0], *[data.times[time]] * timed]
    keys = pd.DataFrame(dict(enumerate(columns)))
    return pd.MultiIndex.from_frame(keys.assign(repeat=keys.groupby(list(keys)).cumcount()))
