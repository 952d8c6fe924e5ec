"""Splitting data into folds, and predicting each fold from a fit to the rest."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...core import check_count, warn
from ..models import PanelModel, compact, stack
from ..read import LabelledData, Panel, Readings, Survey, with_seen_classes
from ..results import Result, Statistics
from ._naive import Cube, overall_mean, persistence, spatial_mean

if TYPE_CHECKING:
    from ..models._field import Field
    from ..models._functional import Functional
    from ..models._kernel import AbstractKernel

ListModel: TypeAlias = "Field | Functional | AbstractKernel"

_ORIGINS_PER_FOLD = 12  # each costs a conditioning, and close ones have much the same errors


class FoldPlan(NamedTuple):
    """The arguments of `cross_validate` that say what to withhold and how to score it."""

    scheme: str
    folds: int
    level: float
    horizon: int
    seed: int


class FoldResult(NamedTuple):
    """One fold's withheld values, the model's and the naive predictions, and the model's CRPS.

    `time` and `place` are each value's indices in the data.
    """

    truth: Cube
    ours: Result
    naive: Result
    crps: Cube
    time: Int[np.ndarray, "#time #place"]
    place: Int[np.ndarray, "1 place"]


@functools.singledispatch
def cases(
    data: Readings, fit: Callable[[Readings], ListModel], plan: FoldPlan
) -> Iterator[FoldResult]:
    """The result of each fold. Withheld values become NaN, so that folds share one program."""
    if plan.scheme == "future" and data.roles.time is None:
        raise ValueError(
            'The data have no times, and so no future. Use scheme="sites" or "blocks".'
        )
    if isinstance(data, Survey):  # a copy would be scored against its own original
        data = data.where(~data.copies)
    if plan.scheme == "future":
        times, ahead = len(data.times), plan.horizon
        later = np.arange(times // 2 + ahead - 1, times)
        folds = check_count(plan.folds, "folds", 1, len(later), f" for {times} times")
        groups = np.array_split(later, folds)
        splits = ((np.isin(data.time, group), data.time <= group[0] - ahead) for group in groups)
    else:
        ahead, withheld = 0, (np.isin(data.place, group) for group in _place_folds(data, plan))
        splits = ((out, ~out) for out in withheld)
    for out, kept in splits:
        values = np.stack(data.values, axis=1)
        fold = with_seen_classes(data, kept & ~np.isnan(values).all(axis=1))
        model = fit(fold.where(kept))
        truth, sizes = values[None, out], None
        if isinstance(data, Survey):  # a limit is no value to score
            truth = truth if data.censored is None else np.where(data.censored[out], np.nan, truth)
            sizes = None if data.sizes is None else np.nan_to_num(data.sizes[out], nan=1)
        naive = overall_mean(values[kept], truth.shape, plan.level)
        result = model._at_readings(fold, out, plan.level, ahead).reshape(4, *truth.shape)
        model = model if sizes is None else cast("Field", model)._per(sizes)
        crps = model._crps(result, truth, "predict")
        yield FoldResult(truth, result, naive, crps, data.time[None, out], data.place[None, out])


@cases.register(Panel)
def _panel_cases(
    data: Panel, fit: Callable[[Panel], PanelModel], plan: FoldPlan
) -> Iterator[FoldResult]:
    """The result of each fold of a panel, whose withheld sites are filled in by the model."""
    panel, place = data.as_stations(), np.flatnonzero(data.has_data)[None]
    if plan.scheme == "future":
        yield from (case._replace(place=place) for case in _future_cases(panel, fit, plan))
        return
    for out in _place_folds(panel, plan):
        values = panel.values.copy()
        values[:, out] = np.nan
        fold = with_seen_classes(panel, np.asarray(~np.isnan(values).all(axis=2)))
        model, truth = fit(dataclasses.replace(fold, values=values)), panel.values[:, out]
        result = model._filled(Statistics(plan.level))[:, :, out]
        naive = spatial_mean(values, len(out), plan.level)
        crps, time = model._crps(result, truth, "predict"), np.arange(len(truth))[:, None]
        yield FoldResult(truth, result, naive, crps, time, place[:, out])


def _future_cases(
    whole: Panel, fit: Callable[[Panel], PanelModel], plan: FoldPlan
) -> Iterator[FoldResult]:
    """The results of forecasting each fold of a panel's second half, from rolling origins."""
    times, horizon = len(whole.times), plan.horizon
    length = times // 2  # of every window, so that all share one compiled program
    every = np.arange(length, times - horizon + 1)  # the first steps that forecasts have not seen
    folds = check_count(plan.folds, "folds", 1, len(every), f" for {times} times and this horizon")
    seen, step = ~np.isnan(whole.values).all(axis=2), np.arange(times)[:, None]
    for fold in np.array_split(every, folds):
        panel = with_seen_classes(whole, seen & (step >= fold[0] - length) & (step < fold[0]))
        fields = [np.broadcast_to(field, panel.values.shape[:2]) for field in compact(panel)]
        model, results = fit(panel.between(int(fold[0]) - length, int(fold[0]))), []
        origins = np.unique(np.linspace(fold[0], fold[-1], _ORIGINS_PER_FOLD).round().astype(int))
        for origin in origins.tolist():
            with model._scope():
                window = model._conditioned(panel.between(origin - length, origin))
            z = stack([field[origin : origin + horizon] for field in fields], panel.roles)
            results.append(window._forecast_here(horizon, z, Statistics(plan.level))[:, -1])
        naive = persistence(panel.values, origins, length, horizon, plan.level)
        time, place = origins + horizon - 1, np.arange(len(panel.places))
        truth, result = panel.values[time], np.stack(results, axis=1)
        crps = model._crps(result, truth, "forecast", horizon)
        yield FoldResult(truth, result, naive, crps, time[:, None], place[None])


def _groups(data: LabelledData, folds: int) -> Int[np.ndarray, " place"]:
    """For each place that has coordinates, the number of the group that is withheld together.

    Places at one position are a group. In a survey so are those with one id, such as a well's, and
    those that lie above one another; unless that leaves fewer groups than `folds`.
    """
    from scipy.sparse import coo_array, csgraph  # slow to import

    points, located = data.places.points[data.places.located], data.places.located
    position = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    if not isinstance(data, Survey) or data.places.is_grid:
        return position
    keys = [np.unique(points[:, :2], axis=0, return_inverse=True)[1].ravel()]
    keys += [pd.factorize(data.places.ids[located])[0]] if data.places.named else []
    group = position
    for key in keys:
        # A row without an id is linked to nothing.
        count, pairs = group.max() + 1, (group[key >= 0], group.max() + 1 + key[key >= 0])
        links = coo_array((np.ones(len(pairs[0])), pairs), (count + key.max() + 1,) * 2)
        joined = csgraph.connected_components(links, directed=False)[1][group]
        if joined.max() + 1 >= folds:
            group = joined
        elif joined.max() < group.max():
            warn(
                f"The readings belong to only {joined.max() + 1} sites or holes, so each is split "
                f"among the {folds} folds, and the error may be too small. Use fewer `folds`."
            )
    return group


def _place_folds(data: LabelledData, plan: FoldPlan) -> list[Int[np.ndarray, " place"]]:
    """The indices of the places in each fold, whatever their order. No group is split."""
    location = _groups(data, check_count(plan.folds, "folds", 2))
    first = np.unique(location, return_index=True)[1]
    folds = check_count(plan.folds, "folds", 2, len(first), ", the number of locations with data")
    points = pd.DataFrame(data.places.positions(data.roles.metric)[data.places.located])
    positions = np.asarray(points.groupby(location).mean(), float)

    def bisect(group: np.ndarray, count: int) -> list[np.ndarray]:
        """Split locations into `count` compact groups, by cuts across their longest axis."""
        if count == 1:
            return [group]
        centred = positions[group] - positions[group].mean(axis=0)
        longest = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        group = group[np.argsort(centred @ longest, kind="stable")]
        cut = len(group) * (count // 2) // count
        return bisect(group[:cut], count // 2) + bisect(group[cut:], count - count // 2)

    if plan.scheme == "sites":
        groups = np.array_split(np.random.default_rng(plan.seed).permutation(len(first)), folds)
    else:
        groups = bisect(np.arange(len(first)), folds)
    return [np.flatnonzero(data.places.located)[np.isin(location, group)] for group in groups]
