"""The mean at sites with short records, drawn toward what their neighbours imply.

EM learns next to nothing of a site that is mostly missing, and its level is that of the few times
when it was seen. Kriging it from the others knows nothing of it, but is well founded. So each
coefficient becomes a weighted mean of the two.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.linalg import divide, masked_mean
from ..core.runtime import compiled, map_blocks, only_if
from ..core.stats import at_places, regression_mean
from ._data import Rows, real_times
from ._structure import AbstractStructure, Observations
from .mean import Records, persistence, settled
from .space import AbstractWeights

Coefficients = Float[Array, "coefficient site"]
Some = Int[Array, " some"]

_FREEDOM = 4  # of the levels' Student prior: a mountain keeps its own level
_DONOR_POWER = 4  # of the share of its record, in a donor's weight: drawn gaps show too little


@compiled(effort="least")
def shrunk_means(
    structure: AbstractStructure,
    data: Observations,
    order: Int[Array, " site"],
    x: Rows,
    first: Records,
) -> tuple[Coefficients, Records]:
    """The coefficients and the records, from the anomalies `x` and the `first` records."""
    own, active, real = (
        structure.coefficients,
        structure.sites.active,
        real_times(data.y, data.length),
    )
    reliance = first.reliance[order] * active

    def seen_at(sites: Some) -> Bool[Array, "time some"]:
        return ~jnp.isnan(data.y[:, order[sites]]) & active[sites]

    def errors_at(sites: Some, weights: AbstractWeights) -> Float[Array, "time some"]:
        """The errors of kriging all but the level."""
        z = at_places(data.covariates, order[sites])
        regressors = structure.design.regressors(jnp.arange(len(real)), z)
        errors = x[sites].T - structure.factors.krige(x, data.length, weights)
        slopes = (own[:, sites] - weights.coefficients(own)).at[0].set(0)
        return errors + regression_mean(slopes, regressors)

    probes, weights = structure.leave_one_out()
    donors, seen = errors_at(probes, weights), seen_at(probes)
    donors -= masked_mean(donors, real, 0)
    votes = masked_mean(seen.astype(x.dtype), real, 0) ** _DONOR_POWER

    def sweep(state: tuple[Coefficients, Array]) -> tuple[Coefficients, Array]:
        def shrink(sites: Some) -> tuple[Array, Array]:
            weights, seen, short = structure.from_others(sites), seen_at(sites), reliance[sites] > 0
            start = own[:, sites]
            start = start.at[0].add(
                reliance[sites] * masked_mean(errors_at(sites, weights), seen, 0)
            )
            change = weights.coefficients(state[0]) - start
            # How far off the donors' levels would be, had they been seen at these times alone.
            times = divide(seen, jnp.sum(seen, axis=0, dtype=x.dtype))
            doubt = divide((times.T @ donors) ** 2 @ votes, jnp.sum(votes))
            surprise = jnp.maximum(change[0] ** 2 - doubt, 0)
            prior = (_FREEDOM * weights.by_band[0] + surprise) / (_FREEDOM + 1)
            share = short * divide(doubt, doubt + prior)
            change = (reliance[sites] * change).at[0].set(share * change[0])
            return start + change, (short * (1 - share) * doubt)[None]

        def block(sites: Some) -> tuple[Array, Array]:
            return only_if(
                reliance[sites] > 0, lambda: shrink(sites), (own[:, sites], 0 * own[:1, sites])
            )

        entries = structure.entries_per_place(x.shape[1])
        return map_blocks(block, jnp.arange(len(x)), entries_per_row=entries, axis=1)

    coefficients, doubt = settled(sweep, (own, 0 * own[:1]))
    return coefficients, Records(reliance, doubt[0], persistence(donors, seen))
