"""The summary of a field model: its tables, and the paragraph on its methods."""

import itertools
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from ...field import (
    AbstractCovariance,
    Coregional,
    FieldModel,
    FieldSummary,
    Matern,
    Nested,
    Revisited,
)
from ...field._bends import HINGES
from ...field.learn import MOST_WHOLE
from ...field.solve import MOST_EXACT
from ...observation import Estimates
from ..read import Roles, Survey
from ._report import ModelSummary, number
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

_LATENT = {"poisson": "rate of {}", "binomial": "chance of {}"}


def survey_summary(
    title: str,
    model: FieldModel,
    data: Survey,
    outliers: pd.DataFrame,
    level: float,
    references: Sequence[int],
) -> ModelSummary:
    """The summary of a `model` of `data`. The `references` are the design's columns held at 0."""
    found: FieldSummary = jax.device_get(model.summary(level, references=references))
    variables, names = variable_names(data.roles), column_names(data.roles)
    powers, used = _polynomial(data.roles, found.polynomial)
    coefficients = {}
    for k, variable in enumerate(variables):
        parts = zip(found.intercept, found.slopes, found.polynomial, strict=True)
        one = Estimates(*(np.r_[a[k], b[:, k], c[used, k]] for a, b, c in parts))  # pyright: ignore[reportArgumentType]
        coefficients |= term_rows(variable, ["intercept", *names, *powers], one)
    scale = scales(model, data.roles)
    sentences = [
        _model(model, found, data, scale, [names[k] for k in references], bool(powers)),
        *_bending(model, data.roles),
        *_observing(model, data),
        *_learning(model, found),
        *distrusted(outliers),
        *_inference(model, found, level),
    ]
    covariance = covariance_rows(variables, found.covariance, found.determined)
    return ModelSummary(
        title=title,
        methods=" ".join(sentences),
        level=level,
        scale=scale,
        coefficients=table(coefficients, variables),
        covariance=table(covariance, variables),
        log_likelihood=float(found.log_likelihood),
        aic=float(found.aic),
        notes=_notes(model, found, data),
    )


def scales(model: FieldModel, roles: Roles) -> tuple[str, ...]:
    """The function of each variable that the field describes, as a formula."""
    latent = [_LATENT.get(model.family, "{}").format(name) for name in variable_names(roles)]
    return tuple(
        map(scale_of, latent, model.transform, np.asarray(model._structure.transform.shift))
    )


def _bending(model: FieldModel, roles: Roles) -> list[str]:
    """The sentence on the effects that bend or interact, if any do."""
    if (bends := model._structure.design.bends) is None:
        return []
    names, pairs = column_names(roles), np.asarray(bends.hinges.pairs)[np.asarray(bends.unit) > 0]
    terms = dict.fromkeys(" × ".join(names[k // HINGES] for k in pair if k >= 0) for pair in pairs)
    return [
        f"Linear splines were added for {listed(list(terms))}, by forward selection with a robust "
        "score test; each reported slope is that of a straight line through its effect."
    ] * bool(terms)


def _polynomial(roles: Roles, found: Estimates) -> tuple[list[str], np.ndarray]:
    """The names of the terms in the coordinates, and which of the model's terms those are."""
    axes: list[str | None] = list(map(str, roles.coords))
    if roles.on_earth and len(found.std_error):  # a regional survey leaves its third axis unused
        axes = [*axes, None] if np.isinf(found.std_error[2]).all() else ["X", "Y", "Z"]
    axes += [str(roles.time)] * (roles.time is not None)
    pairs = itertools.combinations_with_replacement(axes, 2)
    names = [*axes, *(a and b and (f"{a}²" if a == b else f"{a} × {b}") for a, b in pairs)]
    names = names[: len(found.std_error)]
    return [name for name in names if name], np.array([bool(name) for name in names], bool)


def _model(
    model: FieldModel,
    found: FieldSummary,
    data: Survey,
    scale: Sequence[str],
    references: Sequence[str],
    polynomial: bool,
) -> str:
    """The sentences on the data, their mean and their covariance."""
    roles = data.roles
    when = f", taken {span(data.times)}," if data.timed else ""
    transformed = list(scale) != variable_names(roles)
    terms = [*map(str, roles.covariates), *["a polynomial in the coordinates"] * polynomial]
    mean = f"was a linear function of {listed(terms)}" if terms else "was an unknown constant"
    mean = mean if found.intercept.std_error.any() else "was taken as known"
    mean += f", with {listed(references)} as the reference" * bool(references)
    return (
        f"We modelled {counted_noun(int(found.count), 'value')} of {with_units(data)}{when} as a "
        f"Gaussian random field{f' on the scale of {listed(scale)}' * transformed}, with the "
        f"Python package jaxkrig. The mean {mean}. The covariance was {_form(model.covariance)}"
        f"{', with chords of the Earth as distances' * roles.on_earth}"
        f"{', plus the known variance of measurement error' * (data.errors is not None)}."
    )


def _form(covariance: AbstractCovariance) -> str:
    if isinstance(covariance, Revisited):
        cycle = ", and an annual cycle whose size and phase vary in space" * bool(covariance.season)
        return (
            "the sum of a lasting field in space, whose nugget is each site's own effect, and a "
            f"changing field in space and time{cycle}. Each field was {_form(covariance.lasting)}"
        )
    if isinstance(covariance, Nested):
        return (
            "the sum of three anisotropic Matérn terms, of smoothness 1/2, 3/2 and 5/2, and a "
            "nugget"
            + ", each with a matrix of covariances among the variables"
            * (covariance.sills.shape[-1] > 1)
            + ", made nonstationary by a smooth warp of space and smooth amplitudes"
            * _warped(covariance)
        )
    if isinstance(covariance, Coregional):
        return f"{_form(covariance.covariance)} times a matrix among the variables"
    if isinstance(covariance, Matern):
        return f"a Matérn term of smoothness {float(covariance.smoothness):.3g}"
    if terms := getattr(covariance, "terms", None):
        return f"the sum of {listed(list(map(_form, terms)))}"
    name = type(covariance).__name__
    known = {
        "Nugget": "a nugget",
        "Exponential": "an exponential term",
        "Spherical": "a spherical term",
    }
    return known.get(name, f"a {name} term")


def _warped(covariance: AbstractCovariance) -> bool:
    warp = covariance.warp if isinstance(covariance, Nested) else None
    return warp is not None and bool(np.asarray(warp.amplitudes).any())


def _indirect(model: FieldModel) -> int:
    """The number of values that are counts or are censored."""
    found = model._posterior.indirect
    return 0 if found is None else int(np.sum(found.readings))


def _observing(model: FieldModel, data: Survey) -> list[str]:
    """The sentences on readings that are not Gaussian given the field."""
    if not (count := _indirect(model)):
        return []
    size = data.roles.size if data.roles.size is not None else 1
    size = f"{size:g}" if isinstance(size, float) else size
    laws = {
        "gaussian": f"{counted_noun(count, 'value')} counted as censored, at a limit or a bound",
        "poisson": f"Given the field, the counts were Poisson with the exposure {size}",
        "binomial": f"Given the field, the counts were binomial with the trials {size}",
    }
    return [f"{laws[model.family]}; the likelihood was approximated by expectation propagation."]


def _learning(model: FieldModel, found: FieldSummary) -> list[str]:
    """The sentences on where the covariance came from."""
    if not found.estimated:
        return ["It was not estimated from these values, and was treated as known."]
    priors = ", penalised by normal priors" * model.automatic
    tiled = _indirect(model) or isinstance(model.covariance, Revisited)
    how = "over tiles taken as independent" if tiled else "under Vecchia's approximation"
    vecchia = f", {how}" * (model.outliers.size > MOST_WHOLE)
    tested = (
        "The nonstationary form was fitted to two thirds of the values, and kept because it "
        "predicted the rest better."
    )
    return [
        f"It was estimated by restricted maximum likelihood{priors}{vecchia}.",
        *[tested] * _warped(model.covariance),
    ]


def _inference(model: FieldModel, found: FieldSummary, level: float) -> list[str]:
    """The sentences on the intervals of parameters, and on prediction."""
    sentences, share = [], f"{100 * level:g}%"
    if found.intercept.std_error.any():
        law = (
            "Student's t with Satterthwaite's degrees of freedom, widened for the error that the "
            "estimated covariance passes to them"
        )
        vecchia = " under Vecchia's approximation" * (model.outliers.size > MOST_EXACT)
        sentences.append(
            f"Coefficients were estimated by generalised least squares{vecchia}, with {share} "
            f"intervals from {law if found.estimated else 'the normal distribution'}."
        )
    if found.estimated:
        sentences.append(
            "Intervals for the covariance's parameters came from the curvature of the "
            f"{'penalised ' * model.automatic}likelihood, on the scale of "
            f"{'log x' if isinstance(model.covariance, Nested) else '1/√x'} for a sill or range x."
        )
    shrunk = ", with the slopes shrunk toward zero" * (
        model.automatic and bool(found.slopes.estimate.size)
    )
    calibrated = "; their intervals were calibrated on withheld values" * (
        model.automatic and not _indirect(model)
    )
    sources = "all the values" if model.exact else "each place's neighbours"
    return [*sentences, f"Predictions were kriged from {sources}{shrunk}{calibrated}."]


def _notes(model: FieldModel, found: FieldSummary, data: Survey) -> tuple[str, ...]:
    in_time = ", and in time in days or the times' own unit" * data.timed
    notes = [f"Ranges are in {length_unit(data.roles)}{in_time}."]
    if isinstance(model.covariance, Nested | Revisited):
        notes[0] += (
            f" {RANGES} The angle is that of the longest range, in degrees anticlockwise from "
            f"{'east' if data.roles.on_earth else data.roles.coords[0]}."
        )
    if not np.all(found.determined.get("effective range", True)):
        notes.append(
            "The data cannot rule out a weak, long term, on which the effective range depends. For "
            "the range of one term, fit a `covariance=` of your own with `learn=True`."
        )
    if _warped(model.covariance):
        notes.append("The field is nonstationary, so its sills and ranges are typical values.")
    notes.append(
        f"The AIC counts {number(round(float(found.parameters), 1))} parameters. Compare it only "
        f"among fits to the same {counted_noun(int(found.count), 'value')}."
    )
    pairs = zip(model.transform, found.shift, data.values, strict=True)
    zeros = any(name == "sqrt" and (values == -shift).any() for name, shift, values in pairs)
    if zeros and not _indirect(model):
        notes[-1] += (
            " Zeros have no density under a square root, so keep the transform the same too."
        )
    return tuple(notes)
