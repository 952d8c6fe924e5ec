"""The entry point of the default model."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Real

from ..core import (
    Stage,
    Status,
    check_choice,
    check_count,
    check_covariates,
    check_key,
    check_panel,
    check_sites,
    check_variables,
    constant,
    counted,
    divide,
    factorising,
    known,
    regression_mean,
    report,
    worst_status,
)
from ._calibration import Withheld
from ._data import MIN_SITES, MIN_TIMES, Data, prepare
from ._fit_dynamics import MAX_RANK
from ._joint import JointModel
from ._learn import Learned, first_guess, learn, warm_up_learning
from ._mean import Covariates
from ._model import HybridModel, absorb, check_values
from ._process import Panel, gap_variance
from ._scale import TRANSFORMS
from ._space import Space, fit_space
from ._structure import Period, Structure


def fit(
    y: Real[ArrayLike, "time site *variable"],
    sites: Real[ArrayLike, "site dim"],
    *,
    key: PRNGKeyArray,
    covariates: Real[ArrayLike, "#time #site covariate"] | None = None,
    metric: str = "euclidean",
    periods: Sequence[int | float] = (),
    transform: str | Sequence[str | None] | None = None,
    rank: int | None = None,
) -> HybridModel | JointModel:
    """Fit a mean, latent factors, a spatial field with nuggets, and dynamics in time.

    How much each part counts is learned from withheld sites, values and times, so nothing needs
    setting. Under `grad` what was learned counts as constant: derivatives are those of
    `model.condition(y)`.

    Args:
        y: Values with shape (time, site), equally spaced in time. NaN means missing. Several
            variables have shape (time, site, variable), and give a `JointModel`.
        sites: Coordinates with shape (site, dim).
        key: Draws what is withheld.
        covariates: Shape (time, site, covariate), where the time or the site axis may have
            length 1.
        metric: "euclidean", or "great_circle" for (longitude, latitude).
        periods: The lengths in steps of cycles that the data may have, such as (12,) for
            months. Each is kept as far as the data show it.
        transform: "log" or "sqrt" models that function of `y`, and keeps every result
            non-negative. Several variables may have one each.
        rank: The number of latent factors; by default 20, or fewer for a small panel. Those
            that do not help are shrunk away.
    """
    sites = check_sites(sites, metric)
    several = np.ndim(y) == 3
    y = (check_variables if several else check_panel)(
        y, sites, min_times=MIN_TIMES, min_sites=MIN_SITES
    )
    columns = list(jnp.moveaxis(y, 2, 0)) if several else [y]
    transforms = _check_transforms(transform, len(columns))
    columns, z = (
        list(map(check_values, columns, transforms)),
        check_covariates(covariates, y.shape[:2], y),
    )
    periods = tuple(np.asarray(periods, float).ravel().tolist())
    if not all(2 <= period < np.inf for period in periods):
        raise ValueError(f"`periods` is {periods}. Give each cycle's length in steps, at least 2.")
    most = min(len(sites) // 2, len(y) // 4)
    rank = min(MAX_RANK, most) if rank is None else rank
    rank = check_count(rank, "rank", 1, most, " for this panel")
    key = check_key(key, "to draw what is withheld")

    def fit_one(index: int) -> HybridModel:
        try:
            return _fit_one(columns[index], sites, z, key, metric, periods, transforms[index], rank)
        except ValueError as error:
            raise ValueError(f"Variable {index}: {error}") if several else error from None

    with factorising(len(sites)):
        if not several:
            return fit_one(0)
        return JointModel(
            [fit_one(i) for i in counted(range(len(columns)), "variables", len(columns))]
        )


def _check_transforms(transform: Any, count: int) -> list[str | None]:
    each = list(transform) if isinstance(transform, (list, tuple)) else [transform] * count
    if len(each) != count:
        raise ValueError(f"`transform` has {len(each)} entries. Pass one, or {count}.")
    for name in each:
        if name is not None:
            check_choice(name, "transform", TRANSFORMS)
    return each


def _fit_one(
    y: Panel,
    sites: Float[Array, "site dim"],
    z: Covariates,
    key: PRNGKeyArray,
    metric: str,
    periods: tuple[float, ...],
    transform: str | None,
    rank: int,
) -> HybridModel:
    data = prepare(*constant((y, sites, z)), key, metric, periods, transform)
    if known(lambda status: status >= Status.TOO_FEW_VALUES, data.status):
        report(data.status)
    start = first_guess(data, rank)
    warm_up_learning(data, start)
    fit_space.warm_up(data, start)
    gap_variance.warm_up(start.process, data.seen)
    learned = learn(data, start)
    space = fit_space(data, learned)
    at_hidden = gap_variance(learned.process, learned.visible)
    model = absorb(_assemble(data, learned, at_hidden, *space), y, z, 0)
    report(model.status)
    return model


@Stage
def _assemble(
    data: Data, learned: Learned, at_hidden: Panel, space: Space, at_new_sites: Withheld
) -> HybridModel:
    """A calibrated model, still to be conditioned on data."""
    process, hidden, live = learned.process, learned.hidden, data.seen & data.active
    # The level of a site with few values is uncertain too.
    sparse = 1 + divide(4, jnp.sum(data.seen, axis=0, dtype=data.y.dtype))
    variance = sparse * at_hidden * hidden
    # A few more values that err as expected keep a tiny panel from setting this by chance.
    ratio = (5 + jnp.sum(divide(learned.gap_errors**2, variance))) / (5 + jnp.sum(hidden))

    shocks = learned.optimism**0.5 * learned.shocks[:, 1:]
    shock_variance = jnp.mean(jnp.sum(shocks**2, axis=0), axis=0)
    withheld = {
        "predict": at_new_sites,
        "fill": Withheld(learned.gap_errors, ratio * variance, hidden),
        "forecast": Withheld(jnp.sum(shocks, axis=0), shock_variance[None], live[1:]),
    }
    structure = Structure(
        data.design, learned.coefficients, process, space, ratio * sparse, shock_variance
    )

    unexplained = jnp.sum(shock_variance)
    anomalous = jnp.maximum(jnp.sum(learned.anomalies**2) / len(data.y), unexplained)
    regular = jnp.sum(jnp.var(regression_mean(learned.coefficients, data.regressors), axis=0))
    parts = {"mean": regular, "dynamics": anomalous - unexplained, "shocks": unexplained}
    shares = {name: divide(part, regular + anomalous) for name, part in parts.items()}

    checked = (process.precisions, space.committee.sizes, shock_variance, ratio)
    failed = (data.status == 0) & ~jnp.isfinite(sum(map(jnp.sum, checked)))
    status = jnp.maximum(data.status, worst_status({Status.INVALID_INPUT: failed}))
    blank = Period(jnp.zeros((), int), data.regressors[:1, :1, :0], data.seen, data.y, data.y)
    return HybridModel(status, data.order, data.scale, structure, withheld, shares, data.y, blank)
