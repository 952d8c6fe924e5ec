"""The entry point of the default model."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from ..core import (
    Status,
    canonical_order,
    check_choice,
    check_count,
    check_covariates,
    check_key,
    check_panel,
    check_sites,
    compiled_quickly,
    constant,
    divide,
    known,
    regression_mean,
    report,
    worst_status,
)
from ._calibration import Withheld
from ._fit_dynamics import MAX_RANK
from ._learn import Learned, learn
from ._mean import Covariates, Design
from ._model import HybridModel, absorb, check_values, in_order
from ._network import Network
from ._process import Mask, Panel
from ._scale import TRANSFORMS, Scale
from ._space import Space, fit_space
from ._structure import Period, Structure

MIN_SITES = 4
MIN_TIMES = 8


def fit(
    y: Real[ArrayLike, "time site"],
    sites: Real[ArrayLike, "site dim"],
    *,
    key: PRNGKeyArray,
    covariates: Real[ArrayLike, "#time #site covariate"] | None = None,
    metric: str = "euclidean",
    periods: Sequence[float] = (),
    transform: str | None = None,
    rank: int | None = None,
) -> HybridModel:
    """Fit a mean, latent factors, a spatial field with nuggets, and dynamics in time.

    How much each part counts is learned from withheld sites, values and times, so nothing needs
    setting. Under `grad` what was learned counts as constant: derivatives are those of
    `model.condition(y)`.

    Args:
        y: Values with shape (time, site), equally spaced in time. NaN means missing.
        sites: Coordinates with shape (site, dim).
        key: Draws what is withheld.
        covariates: Shape (time, site, covariate), where the time or the site axis may have
            length 1.
        metric: "euclidean", or "great_circle" for (longitude, latitude).
        periods: The lengths in steps of cycles that the data may have, such as (12,) for
            months. Each is kept as far as the data show it.
        transform: "log" or "sqrt" models that function of `y`, and keeps every result
            non-negative.
        rank: The number of latent factors; by default 20, or fewer for a small panel. Those
            that do not help are shrunk away.

    Example:
        >>> import jax
        >>> from jaxkrig import hybrid, latent
        >>> data = latent.simulate(jax.random.key(0), times=60, sites=30)
        >>> model = hybrid.fit(data.y, data.sites, key=jax.random.key(1))  # doctest: +SKIP
        >>> model.predict(data.sites[:5]).mean.shape  # doctest: +SKIP
        (60, 5)
    """
    sites = check_sites(sites, metric)
    y = check_panel(y, sites, min_times=MIN_TIMES, min_sites=MIN_SITES)
    if transform is not None:
        check_choice(transform, "transform", TRANSFORMS)
    y, z = check_values(y, transform), check_covariates(covariates, y.shape, y)
    periods = tuple(np.asarray(periods, float).ravel().tolist())
    if not all(2 <= period < np.inf for period in periods):
        raise ValueError(f"`periods` is {periods}. Give each cycle's length in steps, at least 2.")
    most = min(len(sites) // 2, len(y) // 4)
    rank = (
        min(MAX_RANK, most)
        if rank is None
        else check_count(rank, "rank", 1, most, " for this panel")
    )

    data = _prepare(
        *constant((y, sites, z)),
        check_key(key, "to draw what is withheld"),
        metric,
        periods,
        transform,
    )
    if known(lambda status: status >= Status.TOO_FEW_VALUES, data.status):
        report(data.status)
    # Separate programs, so that each runs while the next is being compiled.
    learned = learn(
        data.y,
        data.seen,
        data.active,
        data.regressors,
        data.design,
        data.network,
        periods,
        rank,
        data.keys[0],
    )
    basis = learned.process.dynamics.basis
    space = fit_space(
        data.network,
        learned.coefficients,
        data.regressors,
        learned.anomalies,
        basis,
        data.seen,
        data.keys[1],
    )
    model = absorb(_assemble(data, learned, *space), y, z, jnp.zeros((), int))
    report(model.status)
    return model


class _Data(NamedTuple):
    """The panel on the model's scale, in canonical order."""

    y: Panel
    seen: Mask
    active: Bool[Array, " site"]
    order: Int[Array, " site"]
    scale: Scale
    design: Design
    regressors: Float[Array, " time #site slope"]
    network: Network
    keys: tuple[PRNGKeyArray, PRNGKeyArray]
    status: Int[Array, ""]


@compiled_quickly
def _prepare(
    y: Panel,
    sites: Float[Array, "site dim"],
    covariates: Covariates,
    key: PRNGKeyArray,
    metric: str,
    periods: tuple[float, ...],
    transform: str | None,
) -> _Data:
    order = canonical_order(sites, y, metric)
    y, sites, covariates = y[:, order], sites[order], in_order(covariates, order)
    seen = ~jnp.isnan(y)
    count = jnp.sum(seen, axis=0)
    present = count > 0
    # A run of equal values may be a dry spell, unless it covers most of the record.
    steady = (jnp.nanmax(y, axis=0) == jnp.nanmin(y, axis=0)) & (count >= 0.75 * len(y))
    active = present & ~steady
    scale, design = Scale(y, seen, transform), Design(covariates, present, periods, len(y))
    network = Network(sites, present, design.traits(covariates, len(sites)), metric)
    locations = jnp.sum((count > 1) @ network.pooling > 0)
    overflows = ~jnp.isfinite(jnp.log(scale.unit**2))
    status = worst_status(
        {
            Status.CONSTANT: ~jnp.any(active),
            Status.TOO_FEW_VALUES: (locations < MIN_SITES)
            | (jnp.sum(jnp.any(seen, axis=1)) < MIN_TIMES),
            Status.INVALID_INPUT: overflows
            | ~jnp.all(jnp.isfinite(sites))
            | ~jnp.all(jnp.isfinite(covariates)),
        }
    )
    regressors = design.regressors(jnp.arange(len(y)), covariates)
    first, second = jax.random.split(key)
    return _Data(
        scale.inward(y, seen),
        seen,
        active,
        order,
        scale,
        design,
        regressors,
        network,
        (first, second),
        status,
    )


@compiled_quickly
def _assemble(data: _Data, learned: Learned, space: Space, at_new_sites: Withheld) -> HybridModel:
    """A calibrated model, still to be conditioned on data."""
    process, hidden, live = learned.process, learned.hidden, data.seen & data.active
    # The level of a site with few values is uncertain too.
    sparse = 1 + divide(4, jnp.sum(data.seen, axis=0, dtype=data.y.dtype))
    variance = sparse * process.gap_variance(data.seen & ~hidden) * hidden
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

    sound = jnp.all(
        jnp.stack(
            [
                jnp.all(jnp.isfinite(a))
                for a in (process.precisions, space.committee.sizes, shock_variance, ratio)
            ]
        )
    )
    status = jnp.maximum(
        data.status, worst_status({Status.INVALID_INPUT: ~sound & (data.status == 0)})
    )
    blank = Period(jnp.zeros((), int), data.regressors[:1, :1, :0], data.seen, data.y, data.y)
    return HybridModel(status, data.order, data.scale, structure, withheld, shares, data.y, blank)
