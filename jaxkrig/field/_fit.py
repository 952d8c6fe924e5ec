"""The entry points that take data: fitting, and the likelihood."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..core import Status, as_float, check_count, check_key, check_scalar
from ..core.runtime import compiled, constant, factorising, known, on_host, only_if
from ..observation import (
    TRANSFORMS,
    Transform,
    check_bounds,
    check_domain,
    check_transforms,
)
from ._calibration import FieldCalibration, Withheld, find_bounds
from ._conditioning import (
    Mask,
    SolverPlan,
    check_size,
    find_extremes,
    out_of_bounds,
    report_field,
    solve,
    status_of,
    warn_of_values,
)
from ._inputs import FieldData, check_data, check_mean, with_sites
from ._model import FieldModel, Given
from ._observed import check_observed, refuse_for_counts
from ._structure import FieldPosterior, FieldStructure
from ._suitability import warn_if_unsuited
from .covariance import AbstractCovariance, check_given
from .learn import (
    LEAST_CURVED,
    LEAST_FLEXIBLE,
    MOST_WHOLE,
    FieldRequest,
    adopt,
    density,
    either,
    learn_latent,
    learn_structure,
    select_hinges,
)
from .solve import MOST_EXACT, NEIGHBOURS

_LEAST_VALUES = 3
# A large survey is not learned again for extremes that hold under this share of its variance.
_HARMLESS = 0.01


class _Search(NamedTuple):
    """How a covariance is learned."""

    further: bool  # whether a given one is learned, or a default one may be nonstationary
    exact: bool
    direct: bool  # whether all the values may be Gaussian readings of the field


def fit(
    values: Given,
    points: Given,
    *,
    key: PRNGKeyArray | None = None,
    times: Given = None,
    sites: Given = None,
    period: Given = None,
    covariates: Given = None,
    covariance: AbstractCovariance | Any = None,
    learn: bool = False,
    mean: Given = None,
    degree: int = 0,
    curved: bool = True,
    measurement_error: Given = None,
    family: str = "gaussian",
    exposure: Given = None,
    trials: Given = None,
    censored: Given = None,
    transform: str | Sequence[str | None] | None = None,
    bounds: Given = None,
    robust: bool | None = None,
    neighbours: int | None = None,
    metric: str = "euclidean",
) -> FieldModel:
    """Krige readings at any points, under a covariance that is learned or given.

    The model is a Gaussian field on a transformed scale,

        g(y(s)) = x(s)ᵀβ + w(s) + ε,        cov(w(s), w(s′)) = C(s, s′),

    where x holds a constant and the covariates, and ε is a nugget plus any measurement error. The
    estimate at a new point is universal kriging's, x₀ᵀβ̂ + c₀ᵀK⁻¹(z − Xβ̂), where z = g(y), K is the
    covariance of z, and β̂ is the generalised least squares estimate.

    A count is Poisson or binomial given the right side, which is then its log rate or its logit. A
    censored value says only that the right side is beyond a limit, as does a value on a bound that
    many share. Expectation propagation gives such readings their Gaussian stand-ins.

    With nothing set it learns scales, smoothness, anisotropy, a nugget and the trend by restricted
    likelihood, and a transform and nonstationarity as far as withheld values support them. Under
    `grad` what was learned counts as constant, and a covariance that is given does not.

    Args:
        values: Shape (point,), or (point, variable) to cokrige several. NaN means missing.
        points: Coordinates with shape (point, dim). They may repeat.
        key: Draws what is withheld. A covariance that is given needs none.
        times: A time for each point, as a further axis with its own range.
        sites: The number of each point's site, if one variable was read there repeatedly. The
            covariance is then a `Revisited` one, in which each site has a lasting effect.
        period: The length of a seasonal cycle of those readings, in the unit of the times.
        covariates: Shape (point, covariate), for the trend. Code classes as 0 and 1.
        covariance: Yours, such as `Spherical(1.0, 300) + Nugget(0.1)`. Nothing else is then chosen.
        learn: Takes that covariance as a start, and maximises the restricted likelihood.
        mean: The known mean of the transformed values, for simple kriging under your covariance.
        degree: 1 or 2 adds a polynomial in the coordinates to the trend: universal kriging.
        curved: Whether the covariates' effects may bend and interact, where the values clearly
            show it. They never do under a given covariance, or with several variables.
        measurement_error: The known standard deviation of each value's error, beside the nugget.
            Predictions are of values without it.
        family: "gaussian", "poisson" for counts, or "binomial" for successes or presences.
        exposure: The time, area or population that each Poisson count comes from; by default 1.
        trials: The number of trials of each binomial count; by default 1.
        censored: True or 1 where the true value is below the one given, as at a detection limit,
            and −1 where it is above.
        transform: "none", "sqrt" or "log", or one for each variable. Estimates are means.
        bounds: The least and the greatest possible value, either of which may be None, or such a
            pair for each variable. Without it, and without a covariance, amounts stay non-negative.
        robust: Whether to look for extreme values, which are listed, kept, and given a local term
            of the covariance. By default it does, unless the covariance is given.
        neighbours: Kriges from so many of the nearest values, and exactly if there are no more.
            By default it is exact up to 3,000 values, and then uses near and far ones.
        metric: "euclidean", or "great_circle" for (longitude, latitude).

    Returns:
        The fitted model. Under `jit` or `vmap`, a failure sets its `status` and raises no error.

    Example:
        >>> from jaxkrig import field
        >>> model = field.fit([1.0, 3.0], [0.0, 2.0], covariance=field.Exponential())
        >>> model.predict([1.0]).mean.round(6).tolist()
        [2.0]
    """
    values = as_float(values, "values")
    data = check_data(values, points, times, covariates, measurement_error, metric)
    data = check_observed(with_sites(data, sites), family, exposure, trials, censored)
    refuse_for_counts(family, transform=transform, bounds=bounds, robust=robust or None)
    y, variables, given = data.y, data.y.shape[1], covariance is not None
    neighbours = neighbours if neighbours is None else check_count(neighbours, "neighbours", 1)
    robust = not (given or data.indirect) if robust is None else bool(robust)
    plan = SolverPlan(neighbours, robust, values.ndim == 1)
    chosen = not given and data.errors is None and family == "gaussian"
    unnamed = -1 if chosen else 0
    names = check_transforms(transform, variables)
    kinds = jax.device_put(np.array([TRANSFORMS.index(n) if n else unnamed for n in names]))
    limits = [pair or (np.nan, np.nan) for pair in check_bounds(bounds, variables)]
    bounds = as_float(np.transpose(limits), "bounds", y)
    padded, solver = data.padded(), plan.solver(y.size)
    beyond = out_of_bounds(padded.y, bounds)
    check_domain(padded.y, Transform(kinds), beyond)
    bounds, stated, masses = find_bounds(constant(padded.y), beyond, bounds, not given, family)
    request = _request(data, covariance, mean, degree, metric)
    request = request._replace(
        family=family, masses=masses, period=_check_period(period, data, given)
    )
    check_size(data, solver)
    status = on_host(_readiness, constant(y)) if learn or not given else None
    if status is not None:
        report_field(on_host(lambda _, code: code * (code != Status.CONSTANT), status))
    if given:
        options = None, _Search(bool(learn), y.size <= MOST_WHOLE, True)
    else:
        key = check_key(key, "to draw what is withheld")
        flexible = y.size >= LEAST_FLEXIBLE and sites is None
        censors = masses is not None and known(lambda x: not np.isnan(x).all(), masses)
        search = _Search(flexible, y.size <= MOST_WHOLE, not (data.indirect or censors))
        options = key if flexible else None, search

    def estimate(lone: Mask) -> tuple[FieldStructure, Withheld | None, FieldPosterior]:
        with factorising(y.size * (solver is None)):
            asked = request._replace(kinds=on_host(_admitting, kinds, constant(padded.y), lone))
            masks = on_host(lambda _, a, b: a | b, beyond, lone), beyond
            return jax.block_until_ready(_estimate(padded, *masks, asked, *options, solver))

    none = on_host(lambda xp, x: xp.zeros_like(x), beyond)
    structure, withheld, posterior = estimate(none)
    curved = curved and not given and variables == 1 and len(y) >= LEAST_CURVED
    if curved and data.layout.covariates.size:
        with factorising(0):
            hinges = _select(*constant((structure, posterior, padded)))
        if not known(lambda pairs: (pairs < 0).all(), hinges.pairs):
            request = request._replace(hinges=hinges)
            structure, withheld, posterior = estimate(none)
    extreme, extremes = find_extremes(structure, posterior, plan, none)
    if extremes is not None and status is not None:
        # An extreme that no neighbour shares says nothing of the field elsewhere.
        lone = extremes.lone_among(none)
        if not known(_harmless, padded.y, lone):
            structure, withheld, posterior = estimate(lone)
            extreme, extremes = find_extremes(structure, posterior, plan, extreme)
    if extremes is not None:
        posterior = solve(structure, padded, beyond, solver, extremes)
    found = status_of(structure, data, posterior)
    status = found if status is None else on_host(lambda xp, *x: xp.maximum(*x), status, found)
    report_field(status)
    warn_of_values(padded.y, beyond, extreme)
    if given and not data.indirect:
        warn_if_unsuited(structure, posterior)
    learned = FieldCalibration.of(bounds, stated, structure.transform, withheld, family)
    outliers = on_host(lambda _, a, b: a | b, beyond, extreme)
    estimated = jax.device_put(np.array(bool(learn) or not given))
    return FieldModel(status, structure, learned, posterior, data, outliers, plan, estimated)


def log_likelihood(
    covariance: AbstractCovariance | Any,
    values: Given,
    points: Given,
    *,
    times: Given = None,
    covariates: Given = None,
    mean: Given = None,
    degree: int = 0,
    measurement_error: Given = None,
    neighbours: int | None = None,
    metric: str = "euclidean",
    restricted: bool = True,
) -> Float[Array, ""]:
    """The restricted log likelihood or, with a known `mean`, the Gaussian log density.

    The restricted one is the density of orthonormal contrasts, which no trend changes. It is exact
    up to 3,000 values. Past that, or given fewer `neighbours` than there are values, it is
    Vecchia's approximation, by default with 30.

    Args:
        covariance: The covariance, such as `Matern(1.0, 300) + Nugget(0.1)`.
        values: Shape (point,) or (point, variable). NaN means missing.
        points: Coordinates with shape (point, dim).
        times: A time for each point, as a further axis.
        covariates: Shape (point, covariate), for a linear trend.
        mean: The known mean, in place of a trend.
        degree: 1 or 2 adds a polynomial in the coordinates to the trend.
        measurement_error: The known standard deviation of each value's error.
        neighbours: How many earlier values each is conditioned on.
        metric: "euclidean", or "great_circle" for (longitude, latitude).
        restricted: False gives the density of the values at the likeliest trend. Only that form
            can be compared between sets of covariates.

    Returns:
        The log likelihood, a scalar that is differentiable in the covariance's parameters.
    """
    data = check_data(values, points, times, covariates, measurement_error, metric)
    request = _request(data, "None" if covariance is None else covariance, mean, degree, metric)
    if neighbours is None:
        neighbours = NEIGHBOURS if data.y.size > MOST_EXACT else None
    elif check_count(neighbours, "neighbours", 1) >= data.y.size:
        neighbours = None
    check_size(data, None if neighbours is None else (neighbours, 0))
    result = _density(data, request, neighbours, bool(restricted))
    report_field(on_host(lambda xp, x: int(Status.INVALID_INPUT) * xp.isnan(x), constant(result)))
    return result


@compiled(in_parts=True)
def _estimate(
    data: FieldData,
    unlearned: Mask,
    left_out: Mask,
    request: FieldRequest,
    key: PRNGKeyArray | None,
    search: _Search,
    solver: tuple[int, int] | None,
) -> tuple[FieldStructure, Withheld | None, FieldPosterior]:
    given = constant((data, unlearned, request))
    if request.covariance is not None:
        adopted = _refine if search.further else _adopt
        structure, withheld = adopted(data, unlearned, request, *search[:2]), None
    elif not search.direct:
        structure, withheld = _learn_latent(*given, search.exact)
    else:
        structure, withheld = (_learn_few if key is None and data.y.size <= MOST_WHOLE else _learn)(
            *given, key, *search[:2]
        )
        if request.masses is not None:  # only a trace leaves it open whether values are censored
            censored = ~jnp.all(jnp.isnan(request.masses))
            latent = only_if(censored, lambda: _learn_latent(*given, search.exact))
            structure, withheld = either(censored, latent, (structure, withheld))
    return structure, withheld, solve(structure, data, left_out, solver)


def _request(
    data: FieldData, covariance: Any, mean: Given, degree: int, metric: str
) -> FieldRequest:
    variables, degree = data.y.shape[1], check_count(degree, "degree", 0, 2)
    if covariance is not None:
        covariance = check_given(covariance, data.layout, metric, variables)
    if mean is not None:
        if covariance is None or degree or data.layout.covariates.shape[1]:
            raise ValueError(
                "A known `mean` is for simple kriging, which has a `covariance` and no other "
                "trend. Leave it out, or take the known trend off the values."
            )
        mean = check_mean(mean, data.y, variables)
    return FieldRequest(covariance, mean, degree, metric)


def _check_period(period: Given, data: FieldData, given: bool) -> Float[Array, ""] | None:
    if period is not None and (given or data.layout.sites is None):
        raise ValueError("`period` is for repeat visits, with `sites` and no `covariance`.")
    return None if period is None else check_scalar(period, "period", data.y)


def _readiness(xp: ModuleType, y: Any) -> Any:
    """The status of values that a covariance is to be learned from."""
    seen = ~xp.isnan(y)
    level = xp.max(xp.where(seen, y, -np.inf), axis=0) == xp.min(xp.where(seen, y, np.inf), axis=0)
    few = xp.any(xp.sum(seen, axis=0) < _LEAST_VALUES)
    return xp.where(few, int(Status.TOO_FEW_VALUES), int(Status.CONSTANT) * xp.any(level))


def _admitting(xp: ModuleType, kinds: Any, y: Any, unlearned: Any) -> Any:
    """The `kinds`, with no choice where a value that is not learned from could be refused."""
    return xp.where(xp.any(unlearned & (y <= 0), axis=0), xp.maximum(kinds, 0), kinds)


def _harmless(y: np.ndarray, outliers: np.ndarray) -> bool:
    """Whether the covariance need not be learned again without the `outliers`."""
    squares = np.nan_to_num((y - np.nanmean(y, axis=0)) ** 2)
    return not outliers.any() or (
        y.size > MOST_EXACT
        and bool((np.sum(squares * outliers, 0) <= _HARMLESS * np.sum(squares, 0)).all())
    )


_learn_few = compiled(learn_structure, effort="least")
_learn = compiled(learn_structure, effort="batches")
_learn_latent = compiled(learn_latent, effort="batches")
_select = compiled(select_hinges, effort="batches")
_adopt = compiled(adopt, effort="least")
_refine = compiled(adopt, effort="batches")
_density = compiled(density, effort="batches")
