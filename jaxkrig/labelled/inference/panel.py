"""The summary of a hybrid model: its tables, and the paragraph on its methods."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from ...hybrid import HybridModel, PanelSummary
from ...observation import Estimates
from ..read import Panel
from ._report import TASK_NAMES, ModelSummary
from ._tables import (
    RANGES,
    column_names,
    counted_noun,
    covariance_rows,
    distrusted,
    length_unit,
    listed,
    scale_of,
    span,
    table,
    term_rows,
    variable_names,
    with_units,
)


def panel_summary(
    title: str,
    members: Sequence[HybridModel],
    data: Panel,
    held: Int[np.ndarray, " site"],
    outliers: pd.DataFrame,
    level: float,
    references: Sequence[int],
) -> ModelSummary:
    """The summary of each variable's model of `data`, whose sites are the places `held`."""
    each: list[PanelSummary] = jax.device_get(
        [m.summary(level, references=references) for m in members]
    )
    variables, names = variable_names(data.roles), column_names(data.roles)
    coefficients, spread, covariance, parameters, scores = {}, {}, {}, {}, {}
    for variable, model, found in zip(variables, members, each, strict=True):
        terms = Estimates(*map(np.append, found.intercept, found.slopes))  # pyright: ignore[reportArgumentType]
        coefficients |= term_rows(variable, ["intercept", *names], terms)
        rows = enumerate(term_rows(variable, names, found.spread).items())
        spread |= {key: x for k, (key, x) in rows if found.in_time[k] and k not in references}
        covariance |= covariance_rows([variable], found.covariance, found.determined)
        prefix = f"{variable}: " * (len(variables) > 1)
        parameters |= {prefix + name: x for name, x in _parameters(model, found).items()}
        asked = f", on the {model.transform} scale" * (model.transform in ("sqrt", "log"))
        scores |= {
            prefix + TASK_NAMES[k] + asked: float(model.withheld_error[k]) for k in TASK_NAMES
        }
    scale = tuple(map(_scale, variables, members))
    sentences = [
        _data(data, held, scale),
        *_model(members, data, each[0], names, references),
        *distrusted(outliers),
        *_inference(each[0], level),
    ]
    return ModelSummary(
        title=title,
        methods=" ".join(sentences),
        level=level,
        scale=scale,
        coefficients=table(coefficients, variables),
        spread=table(spread, variables),
        covariance=table(covariance, variables),
        parameters=pd.Series(parameters),
        scores=pd.Series(scores),
        notes=_notes(data),
    )


def _scale(name: str, model: HybridModel) -> str:
    return scale_of(name, model.transform, float(model.knee) if model.transform == "asinh" else 0)


def _parameters(model: HybridModel, found: PanelSummary) -> dict[str, float]:
    shares = model.variance_shares
    return {
        "autocorrelation of the anomalies at one step": float(found.autocorrelation),
        "share of the variance in time from cycles and covariates": float(shares["mean"]),
        "share from the recent past": float(shares["dynamics"]),
    }


def _data(data: Panel, held: Int[np.ndarray, " site"], scale: Sequence[str]) -> str:
    transformed = list(scale) != variable_names(data.roles)
    return (
        f"We modelled {with_units(data)} at {counted_noun(len(held), 'site')} and "
        f"{counted_noun(len(data.times), 'time')} {span(data.times)}, with "
        f"{np.isnan(data.values[:, held]).mean():.1%} of the values missing, "
        f"{f'on the scale of {listed(scale)}, ' * transformed}with the Python package jaxkrig."
    )


def _model(
    members: Sequence[HybridModel],
    data: Panel,
    found: PanelSummary,
    names: Sequence[str],
    references: Sequence[int],
) -> list[str]:
    """The sentences on the mean, the process in time and the fields in space."""
    covariates, cycles = list(map(str, data.roles.covariates)), members[0].periods
    terms = ["a level at each site"]
    if cycles:
        terms.append(f"harmonics of a cycle of {listed([f'{x:.4g}' for x in cycles])} steps")
    terms += [f"effects of {listed(covariates)}"] * bool(covariates)
    mean = f"The mean had {listed(terms)}"
    mean += f", with {listed([names[k] for k in references])} as the reference" * bool(references)
    shrunk = " For prediction, slopes and harmonics were shrunk by the share of noise in them."
    process = (
        "followed autoregressions within overlapping patches of sites"
        if members[0].large
        else "followed autoregressions in time with latent factors"
    )
    sources = "each place's nearest sites" if members[0].large else "all the sites"
    return [
        *["Each variable had a model of its own."] * (len(members) > 1),
        *["The asinh transform was chosen from the data."]
        * any(m.transform == "asinh" for m in members),
        f"{mean}.{shrunk * bool(cycles or found.in_time.any())}",
        f"The anomalies {process}, which filled any gaps.",
        "The levels, the slopes, the leading factors, and a slow and a fast remainder were each "
        f"kriged from {sources}, under a mixture of Matérn covariances with a nugget, averaged "
        "over one stationary and four nonstationary fields.",
        *["Readings with unusually large measurement errors counted for less in predictions."]
        * bool(data.roles.errors),
        "Prediction intervals were calibrated on withheld sites, values and times.",
    ]


def _inference(found: PanelSummary, level: float) -> list[str]:
    """The sentences on the coefficients and their intervals."""
    sentences = []
    if found.in_time.any():
        sentences.append(
            "Slopes in time were estimated at each site without shrinkage, by generalised least "
            "squares with AR(1) errors, and averaged with random-effects weights. Their standard "
            "errors came from a cosine-series sandwich estimator, which allows for any correlation "
            "among the sites and for autocorrelation."
        )
    which = (
        "The intercept"
        if found.in_time.all()
        else "The intercept and the effects that differ by site alone"
    )
    return [
        *sentences,
        f"{which} came from generalised least squares on the sites' levels. The coefficients' "
        f"{100 * level:g}% intervals used Student's t, and those of the covariance's parameters "
        "the curvature of the stationary field's penalised likelihood.",
    ]


def _notes(data: Panel) -> tuple[str, ...]:
    return (
        "This model has no likelihood. Compare fits by `jaxkrig.cross_validate`.",
        "The covariance is that of the ensemble's stationary field, about each map's mean. Ranges "
        f"are in {length_unit(data.roles)}. {RANGES}",
    )
