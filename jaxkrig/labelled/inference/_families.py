"""The summaries of the five published estimators: ranks, tuning values and shares of variance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..read import LabelledData, Panel, Readings
from ._report import TASK_NAMES, ModelSummary
from ._tables import counted_noun, length_unit, listed, span, variable_names, with_units

Described = tuple[dict[str, Any], str]  # the parameters by name, and the sentences on the model

_NO_LIKELIHOOD = "This method has no likelihood, and gives no standard errors for its parameters."
_SCORES = "What was learned saw the withheld values, so their errors may be a little too small."
_REFITS = " `jaxkrig.cross_validate` refits without them."


def family_summary(
    title: str,
    method: str,
    model: Any,
    data: LabelledData,
    held: Any,
    errors: Mapping[str, Any],
    level: float,
) -> ModelSummary:
    """The summary of the estimator `model` of a `method`, whose sites are the places `held`.

    `errors` has each variable's root mean squared error at withheld values, by task.
    """
    if isinstance(data, Panel):
        values = data.values[:, held]
        what = f"{counted_noun(len(values), 'time')} at {counted_noun(values.shape[1], 'place')}"
        what += f", with {np.isnan(values).mean():.1%} missing"
    else:
        assert isinstance(data, Readings)
        values, what = data.values[0], counted_noun(len(data.time), "reading")
    parameters, sentences = _METHODS[method](model, data, values)
    names = variable_names(data.roles)
    scores = {
        f"{name}: " * (len(names) > 1) + TASK_NAMES[task]: float(error)
        for task, each in errors.items()
        for name, error in zip(names, np.ravel(each), strict=True)
    }
    return ModelSummary(
        title=title,
        methods=f"We modelled {with_units(data)} {span(data.times)} ({what}) with the Python "
        f"package jaxkrig. {sentences}",
        level=level,
        scale=tuple(names),
        parameters=pd.Series({name: float(x) for name, x in parameters.items()}),
        scores=pd.Series(scores, dtype=float),
        notes=(_NO_LIKELIHOOD, _SCORES + _REFITS * (method != "spectral")),
    )


def _latent(model: Any, data: Panel, values: np.ndarray) -> Described:
    rank, share = int(model.rank), _explained(values, np.asarray(model.signal)[..., None])[0]
    powers = np.var(np.asarray(model.factors, float)[:, :rank], axis=0)
    parameters = {"rank": rank, "tau": model.tau, "bandwidth": model.bandwidth}
    parameters["share of variance explained"] = share
    parameters |= _numbered("factor {}'s share of the latent variance", _shares(powers))
    return parameters, (
        f"The latent factor model of Huang, Yao and Zhang had {counted_noun(rank, 'factor')}"
        f"{_regression(data)}. Its loadings were estimated from the covariances between two halves "
        f"of the sites, with the weight {float(model.tau):.3g} on a graph Laplacian penalty, and "
        f"carried to new places by a kernel of bandwidth {float(model.bandwidth):.3g} in "
        f"{length_unit(data.roles)}. The fit explained {share:.0%} of the variance in time."
    )


def _multivariate(model: Any, data: Panel, values: np.ndarray) -> Described:
    (sites, variables), shares = map(int, model.ranks), _explained(values, np.asarray(model.signal))
    parameters: dict[str, Any] = {"site factors": sites, "variable factors": variables}
    parameters |= _numbered("penalty of loading {}", np.ravel(model.penalty)[:sites])
    for name, share in zip(variable_names(data.roles), shares, strict=True):
        parameters[f"share of {name}'s variance explained"] = share
    dynamics = "an autoregression" if model.arima is None else "ARIMA models"
    return parameters, (
        "The matrix factor model of Chen, Yun, Chen and Yao had "
        f"{counted_noun(sites, 'site factor')} and {counted_noun(variables, 'variable factor')}"
        f"{_regression(data)}. The factors followed {dynamics}. On average the fit explained "
        f"{shares.mean():.0%} of a variable's variance in time."
    )


def _functional(model: Any, data: Readings, _: np.ndarray) -> Described:
    rank = int(model.rank)
    parts = np.asarray(model.variances)[:rank], np.sum(model.nugget_variances), model.noise_variance
    *each, nugget, noise = _shares(np.hstack(parts))
    space, time = np.ravel(model.knots)
    parameters = {"rank": rank, "knots in space": space, "knots in time": time}
    parameters |= {"max_distance": model.max_distance, "noise variance": model.noise_variance}
    parameters |= _numbered("component {}'s share of the variance", each)
    parameters |= {"the nugget's share": nugget, "the noise's share": noise}
    return parameters, (
        "The spatial functional principal component analysis of Zhang and Li kept "
        f"{counted_noun(rank, 'component')}, with {sum(each):.0%} of the variance. Each site's own "
        f"curve (the nugget) had {nugget:.0%}, and noise {noise:.0%}. The covariance was smoothed "
        f"by splines over pairs of sites up to {float(model.max_distance):.3g} apart in "
        f"{length_unit(data.roles)}, and curves at new sites were found by kriging their scores."
    )


def _kernel(model: Any, data: Readings, _: np.ndarray) -> Described:
    widths = np.ravel(model.bandwidth)
    parameters = _numbered("bandwidth {}", widths)
    if hasattr(model, "neighbours"):
        parameters |= {"neighbours": model.neighbours, "lag": model.lag}
        neighbours = counted_noun(model.neighbours, "neighbour")
        form = f"optimal predictor, from {neighbours} at lag {model.lag}"
    else:
        if model.mean_bandwidth is not None:
            parameters |= _numbered("the mean's bandwidth {}", np.ravel(model.mean_bandwidth))
        share = float(model.noise_variance) / (np.var(data.values[0]) or 1)
        parameters |= {"noise variance": model.noise_variance, "the noise's share": share}
        form = "linear predictor"
    return parameters, (
        f"Predictions came from Johannes and Subba Rao's nonparametric {form}, with kernels of "
        f"bandwidth {listed([f'{x:.3g}' for x in widths])}."
    )


def _spectral(model: Any, data: Panel, _: np.ndarray) -> Described:
    rank, eigenvalues = int(model.rank), np.asarray(model.eigenvalues, float).clip(0)
    shares = _shares(eigenvalues.reshape(-1, eigenvalues.shape[-1]).sum(axis=0))[:rank]
    axes = ["time", *(f"the grid's axis {k}" for k in range(1, np.size(model.max_lag)))]
    parameters: dict[str, Any] = {"rank": rank}
    for name, values in ("bandwidth", model.bandwidth), ("max_lag", model.max_lag):
        parameters |= {f"{name} in {k}": x for k, x in zip(axes, np.ravel(values), strict=True)}
    parameters |= _numbered("factor {}'s share of the variance", shares)
    return parameters, (
        "The general spatio-temporal factor model of Barigozzi, La Vecchia and Liu was estimated "
        f"by dynamic principal components. Its {counted_noun(rank, 'factor')} held "
        f"{shares.sum():.0%} of the variance, with lags of up to "
        f"{listed(list(map(str, np.ravel(model.max_lag))))} steps in time and along the axes."
    )


def _explained(
    values: Float[np.ndarray, "time site variable"], signal: Float[np.ndarray, "time site variable"]
) -> Float[np.ndarray, " variable"]:
    """One less the squared residuals over the squared departures from each site's mean."""
    seen = ~np.isnan(values)
    means = np.sum(values, axis=0, where=seen) / np.maximum(seen.sum(axis=0), 1)
    left, total = (np.sum((values - x) ** 2, axis=(0, 1), where=seen) for x in (signal, means))
    return 1 - left / np.where(total > 0, total, 1)


def _shares(parts: Float[np.ndarray, " part"]) -> Float[np.ndarray, " part"]:
    return parts / (parts.sum() or 1)


def _numbered(name: str, values: Any) -> dict[str, Any]:
    return {name.format(k): x for k, x in enumerate(values, 1)}


def _regression(data: Panel) -> str:
    names = list(map(str, data.roles.covariates))
    return f", after a regression on {listed(names)} at each site" * bool(names)


_METHODS: dict[str, Any] = {
    "latent": _latent,
    "multivariate": _multivariate,
    "functional": _functional,
    "kernel": _kernel,
    "spectral": _spectral,
}
