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
    """The mean's coefficients after shrinkage, and the completed records, given the anomalies `x`.

    A level moves toward the kriged one by the share v / (v + p). Here v is the variance of a level
    taken at this site's times alone, which donor sites with long records show, and p is kriging's
    variance. The slopes move by the site's shrinkage weight.
    """
    fitted, active = structure.coefficients, structure.sites.active
    real = real_times(data.y, data.length)
    shrinkage = first.shrinkage[order] * active

    def seen_at(sites: Some) -> Bool[Array, "time some"]:
        return ~jnp.isnan(data.y[:, order[sites]]) & active[sites]

    def errors_at(sites: Some, weights: AbstractWeights) -> Float[Array, "time some"]:
        """The errors of kriging the seasons, the covariates' effects and the anomalies."""
        z = at_places(data.covariates, order[sites])
        regressors = structure.design.regressors(jnp.arange(len(real)), z)
        errors = x[sites].T - structure.factors.krige(x, data.length, weights)
        slopes = (fitted[:, sites] - weights.coefficients(fitted)).at[0].set(0)
        return errors + regression_mean(slopes, regressors)

    probes, weights = structure.leave_one_out()
    errors, seen = errors_at(probes, weights), seen_at(probes)
    errors -= masked_mean(errors, real, 0)
    donor_weights = masked_mean(seen.astype(x.dtype), real, 0) ** _DONOR_POWER

    def sweep(state: tuple[Coefficients, Array]) -> tuple[Coefficients, Array]:
        def shrink(sites: Some) -> tuple[Array, Array]:
            weights, seen = structure.from_others(sites), seen_at(sites)
            short = shrinkage[sites] > 0
            start = fitted[:, sites]
            start = start.at[0].add(
                shrinkage[sites] * masked_mean(errors_at(sites, weights), seen, 0)
            )
            change = weights.coefficients(state[0]) - start
            # How far off the donors' levels would be, had they been seen at these times alone.
            times = divide(seen, jnp.sum(seen, axis=0, dtype=x.dtype))
            variance = divide((times.T @ errors) ** 2 @ donor_weights, jnp.sum(donor_weights))
            surprise = jnp.maximum(change[0] ** 2 - variance, 0)
            prior = (_FREEDOM * weights.by_band[0] + surprise) / (_FREEDOM + 1)
            share = short * divide(variance, variance + prior)
            change = (shrinkage[sites] * change).at[0].set(share * change[0])
            return start + change, (short * (1 - share) * variance)[None]

        def block(sites: Some) -> tuple[Array, Array]:
            unchanged = fitted[:, sites], 0 * fitted[:1, sites]
            return only_if(shrinkage[sites] > 0, lambda: shrink(sites), unchanged)

        entries = structure.entries_per_place(x.shape[1])
        return map_blocks(block, jnp.arange(len(x)), entries_per_row=entries, axis=1)

    coefficients, variance = settled(sweep, (fitted, 0 * fitted[:1]))
    found = {"level_variance": variance[0], "persistence": persistence(errors, seen)}
    return coefficients, first._replace(shrinkage=shrinkage, **found)
