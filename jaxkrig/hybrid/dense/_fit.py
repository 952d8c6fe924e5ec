"""Fitting a dense structure: first the mean and the process in time, then the spatial fields."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...core.geometry import canonical_order
from ...core.runtime import compiled
from ...core.stats import regression_mean
from .._calibration import WithheldErrors, calibrate_sites, level_factor, variance_shares
from .._data import Panel, Summary
from .._structure import Fit, Observations
from ..mean import average_regressors
from ..space import FACTORS, Ensemble, ExactKriging, SpatialFactors, fit_ensemble, replicates
from ..time import EMState, Orders, TrainingPanel, first_state, gap_variance, learn
from ._structure import DenseStructure

_SITES_PER_FACTOR = 8  # with fewer, a factor's loadings cannot be told from noise


class _Space(NamedTuple):
    """The spatial half of a fit, with its leave-one-site-out errors."""

    factors: SpatialFactors
    ensemble: Ensemble
    kriging: ExactKriging
    variances: Float[Array, "band site"]  # of each band's errors, as kriging expects them
    typical: Float[Array, " site"]  # the mean squared errors of the anomalies
    at_new_sites: WithheldErrors


def fit_dense(given: Observations, summary: Summary, orders: Orders, key: PRNGKeyArray) -> Fit:
    """Fit the structure by a few compiled programs, and measure its errors at withheld values."""
    order, data, start = _start(given, summary, orders, key)
    state = learn(data, start)
    space = _fit_space(data, state)
    at_hidden = gap_variance(state.process, state.visible, data.length)
    return _assemble(summary.status, order, data, state, at_hidden, space)


@compiled(effort="least")
def _start(
    given: Observations, summary: Summary, orders: Orders, key: PRNGKeyArray
) -> tuple[Int[Array, " site"], TrainingPanel, EMState]:
    """Put the sites in canonical order, scale the data, and find a state for EM to start from."""
    sites, scale, design, _ = summary
    order = canonical_order(sites.coordinates, given.y, sites.metric, sites.present)
    (y, z, *_), sites = given.subset(order), sites.subset(order)
    network, seen = sites.network(design.drift(z, len(order))), ~jnp.isnan(y)
    regressors, keys = design.regressors(jnp.arange(len(y)), z), jax.random.split(key, 4)
    panel = scale.inward(y, seen), seen, given.length, sites
    data = TrainingPanel(*panel, design, regressors, network, network.distances, orders, keys)
    return order, data, first_state(data)


@compiled(effort="least")
def _fit_space(data: TrainingPanel, state: EMState) -> _Space:
    """Fit the factors and the ensemble of fields, and find their leave-one-site-out errors."""
    x, length, basis = state.anomalies.mT, data.length, state.process.dynamics.basis[:, :FACTORS]
    count = jnp.sum(data.sites.present) // _SITES_PER_FACTOR
    kept = data.orders.factors[:FACTORS] & (jnp.arange(basis.shape[1]) < count)
    factors = SpatialFactors.fit(x[0], jnp.arange(len(basis)), kept * basis)
    coefficients = jnp.stack([state.coefficients, 0 * state.coefficients])
    regressors = average_regressors(data.regressors, data.sites.present)
    bands = jax.vmap(factors.bands, (0, None, 0, None))(coefficients, regressors, x, length)
    counts = replicates(length, regressors.shape[1], jnp.sum(kept))
    seen = jnp.sum(data.seen, axis=0, dtype=x.dtype)
    ensemble, kriging, variances = fit_ensemble(
        data.network, bands, length, counts, data.keys[3], seen
    )
    # Gaps hold a random draw, not their mean. A neighbour's imputed mean was made from the site's
    # value, and would predict it too well.
    errors = jnp.sum(bands, axis=0) @ kriging.residual_maker.mT
    distinct = jnp.any(kriging.pooling > 0, axis=0)
    calibrated = calibrate_sites(errors, variances, jnp.where(data.seen, data.y, jnp.nan), distinct)
    return _Space(factors, ensemble, kriging, variances, *calibrated)


@compiled(effort="least")
def _assemble(
    status: Int[Array, ""],
    order: Int[Array, " site"],
    data: TrainingPanel,
    state: EMState,
    at_hidden: Panel,
    space: _Space,
) -> Fit:
    """Gather the structure, with its withheld errors at new sites, in gaps and in forecasts."""
    factors, ensemble, kriging, left_out, typical, at_new_sites = space
    counts, length = jnp.sum(data.seen, axis=0, dtype=data.y.dtype), data.length
    truth = at_new_sites.truth
    gap_factor = level_factor(counts)
    in_gaps = WithheldErrors(state.gap_errors, gap_factor * at_hidden, state.hidden, truth)
    shocks = state.inflation**0.5 * state.shocks.at[:, 0].set(0)  # the first time has no forecast
    shock_variance = jnp.sum(shocks**2, axis=(0, 1)) / (length - 1)
    scored = (data.seen & data.live)[1:]
    ahead = WithheldErrors(jnp.sum(shocks, axis=0)[1:], shock_variance[None], scored, truth[1:])
    structure = DenseStructure(
        data.sites,
        data.design,
        state.coefficients,
        ensemble,
        factors,
        typical,
        kriging=kriging,
        process=state.process,
        gap_factor=gap_factor,
        shock_variance=shock_variance,
        left_out=left_out,
    )
    withheld = {"predict": at_new_sites, "fill": in_gaps, "forecast": ahead}
    mean = regression_mean(state.coefficients, data.regressors)
    shares = variance_shares(mean, state.anomalies, shock_variance, length)
    x = state.anomalies[0]
    return Fit(status, order, structure, x.T, withheld, x, shares).checked()
