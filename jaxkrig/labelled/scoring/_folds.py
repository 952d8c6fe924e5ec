"""Splitting data into folds, and predicting each fold from a fit to the rest."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from ...core import check_count
from ..models import PanelModel, compact, stack
from ..read import LabelledData, Panel, Readings, with_seen_classes
from ..results import Result, Statistics
from ._scores import Cube, overall_mean, persistence, spatial_mean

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
    """One fold's withheld values, the model's and the naive predictions, and the model's CRPS."""

    truth: Cube
    ours: Result
    naive: Result
    crps: Cube | None = None


@functools.singledispatch
def cases(
    data: Readings, fit: Callable[[Readings], ListModel], plan: FoldPlan
) -> Iterator[FoldResult]:
    """The result of each fold. Withheld values become NaN, so that folds share one program."""
    if plan.scheme == "future" and data.roles.time is None:
        raise ValueError(
            'The data have no times, and so no future. Use scheme="sites" or "blocks".'
        )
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
        truth = values[None, out]
        naive = overall_mean(values[kept], truth.shape, plan.level)
        result = model._at_readings(fold, out, plan.level, ahead).reshape(4, *truth.shape)
        yield FoldResult(truth, result, naive, model._crps(result, truth, "predict"))


@cases.register(Panel)
def _panel_cases(
    data: Panel, fit: Callable[[Panel], PanelModel], plan: FoldPlan
) -> Iterator[FoldResult]:
    """The result of each fold of a panel, whose withheld sites are filled in by the model."""
    panel = data.as_stations()
    if plan.scheme == "future":
        yield from _future_cases(panel, fit, plan)
        return
    for out in _place_folds(panel, plan):
        values = panel.values.copy()
        values[:, out] = np.nan
        fold = with_seen_classes(panel, np.asarray(~np.isnan(values).all(axis=2)))
        model, truth = fit(dataclasses.replace(fold, values=values)), panel.values[:, out]
        result = model._filled(Statistics(plan.level))[:, :, out]
        naive = spatial_mean(values, len(out), plan.level)
        yield FoldResult(truth, result, naive, model._crps(result, truth, "predict"))


def _future_cases(
    panel: Panel, fit: Callable[[Panel], PanelModel], plan: FoldPlan
) -> Iterator[FoldResult]:
    """The results of forecasting each fold of a panel's second half, from rolling origins."""
    times, horizon = len(panel.times), plan.horizon
    length = times // 2  # of every window, so that all share one compiled program
    every = np.arange(length, times - horizon + 1)  # the first steps that forecasts have not seen
    folds = check_count(plan.folds, "folds", 1, len(every), f" for {times} times and this horizon")
    fields = [np.broadcast_to(field, panel.values.shape[:2]) for field in compact(panel)]
    for fold in np.array_split(every, folds):
        model, results = fit(panel.between(int(fold[0]) - length, int(fold[0]))), []
        origins = np.unique(np.linspace(fold[0], fold[-1], _ORIGINS_PER_FOLD).round().astype(int))
        for origin in origins.tolist():
            with model._scope():
                window = model._conditioned(panel.between(origin - length, origin))
            z = stack([field[origin : origin + horizon] for field in fields], panel.roles)
            results.append(window._forecast_here(horizon, z, Statistics(plan.level))[:, -1])
        naive = persistence(panel.values, origins, length, horizon, plan.level)
        truth, result = panel.values[origins + horizon - 1], np.stack(results, axis=1)
        yield FoldResult(truth, result, naive, model._crps(result, truth, "forecast", horizon))


def _place_folds(data: LabelledData, plan: FoldPlan) -> list[Int[np.ndarray, " place"]]:
    """The indices of the places in each fold. Places that share a position share a fold."""
    points = data.places.points[data.places.located]
    _, first, location = np.unique(points, axis=0, return_index=True, return_inverse=True)
    folds = check_count(plan.folds, "folds", 2, len(first), ", the number of locations with data")
    positions = data.places.positions(data.roles.metric)[data.places.located][first]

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
