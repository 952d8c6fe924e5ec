"""The data as the default model learns from them."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..core import Stage, Status, at_places, canonical_order, worst_status
from ._mean import Covariates, Design
from ._network import Network
from ._process import Mask, Panel
from ._scale import Scale

MIN_SITES = 4
MIN_TIMES = 8
_DRAWS = ["hidden", "noise", "factors", "fields"]


class Data(eqx.Module):
    """The panel on the model's scale, in canonical order."""

    y: Panel
    seen: Mask
    active: Bool[Array, " site"]
    order: Int[Array, " site"]
    scale: Scale
    design: Design
    regressors: Float[Array, " time #site slope"]
    network: Network
    keys: dict[str, PRNGKeyArray]
    status: Int[Array, ""]
    periods: tuple[float, ...] = eqx.field(static=True)


@Stage
def prepare(
    y: Panel,
    sites: Float[Array, "site dim"],
    covariates: Covariates,
    key: PRNGKeyArray,
    metric: str,
    periods: tuple[float, ...],
    transform: str | None,
) -> Data:
    """Sort, scale and survey checked input."""
    order = canonical_order(sites, y, metric)
    y, sites, covariates = y[:, order], sites[order], at_places(covariates, order)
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
    keys = dict(zip(_DRAWS, jax.random.split(key, len(_DRAWS)), strict=True))
    return Data(
        scale.inward(y, seen),
        seen,
        active,
        order,
        scale,
        design,
        regressors,
        network,
        keys,
        status,
        periods,
    )
