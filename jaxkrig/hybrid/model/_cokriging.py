"""What the other variables say about one variable's gaps: collocated cokriging.

Let L estimate a variable's gaps from its own values, and let u be a combination of the other
variables. Where u is known, its own error u − Lu is known too, and is added to the estimate.
The combination is the ridge regression that best predicts the variable's own errors.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.linalg import divide, masked_mean
from ...core.runtime import compiled
from ...observation import Reason
from .._data import Mask, Panel
from ..dense import TOLERANCE, DenseStructure
from ..time import FOLDS, time_folds, withheld_ridge
from ._model import HybridModel

# The levels, the slopes and the anomalies; the fast band's weights stand for the last.
_PARTS = (0, 1, 4)


class Completed(NamedTuple):
    """A variable on its model's scale, at every site in the user's order."""

    parts: Float[Array, "*variable 3 time site"]
    seen: Bool[Array, "*variable time site"]
    present: Bool[Array, "*variable site"]


class Cokriging(NamedTuple):
    """Slopes on the other variables, and the share of the error's variance that each removes."""

    site_slopes: Float[Array, "3 variable"]  # at a site that lacks the variable, for each part
    site_gains: Float[Array, " variable"]
    gap_slopes: Float[Array, "scale variable"]  # in its gaps, for each spatial scale
    gap_gains: Float[Array, " variable"]


def _dense(model: HybridModel) -> tuple[DenseStructure, Mask]:
    """The structure of a model that is not large, and which of its values were seen."""
    reasons = model._screen.reasons
    seen = ~jnp.isnan(model._y) & ((reasons == 0) | (reasons == Reason.CONVERTED))
    seen = seen[:, model._order] & model._structure.sites.present
    return cast(DenseStructure, model._structure), seen


def _in_parts(bands: Float[Array, "band time site"]) -> Float[Array, "3 time site"]:
    return jnp.stack([bands[0], bands[1], jnp.sum(bands[2:], axis=0)])


def _weights_at_sites(structure: DenseStructure) -> Float[Array, "band site site"]:
    return structure.weights(structure.locations).weights


@compiled(effort="least")
def complete(model: HybridModel) -> Completed:
    """A variable at every site, with its gaps filled from its own values alone."""
    structure, seen = _dense(model)
    bands, present = structure.bands(model._posterior), structure.sites.present
    parts = _in_parts(jnp.where(present, bands, bands @ _weights_at_sites(structure)))
    return Completed(*(x[..., jnp.argsort(model._order)] for x in (parts, seen, present)))


def _others(
    model: HybridModel, everything: Completed, target: Bool[Array, " variable"]
) -> Completed:
    parts, seen, present = (x[..., model._order] for x in everything)
    return Completed(parts * ~target[:, None, None, None], seen, present)


def _site_errors(
    rows: Float[Array, "3 site site"], others: Completed
) -> Float[Array, "3 variable time site"]:
    return jnp.einsum("vpts,pis->pvti", others.parts, rows) * others.present[:, None]


def _regress(
    moments: Float[Array, "fold column column"],
) -> tuple[Float[Array, " input"], Float[Array, " input"]]:
    """The last column's slopes on the others, and their shares of the withheld variance removed."""
    slopes, left = withheld_ridge(moments, moments.shape[1] - 1, lambda k: jnp.exp(2 * k), 1)
    power = slopes[:, 0] ** 2 * jnp.diag(jnp.sum(moments, axis=0))[:-1]
    return slopes[:, 0], jnp.clip(1 - left, 0, 1) * divide(power, jnp.sum(power))


@compiled(effort="least")
def fit_cokriging(
    model: HybridModel, everything: Completed, target: Bool[Array, " variable"]
) -> Cokriging:
    """The regressions of the `target` variable's errors on those of all the other variables."""
    others, (structure, seen) = _others(model, everything, target), _dense(model)
    maker, process = structure.kriging.residual_maker, structure.process
    x = model._posterior.anomalies.T
    (times, count), fold = seen.shape, jnp.arange(FOLDS)[:, None]

    errors = _in_parts(structure.bands(model._posterior) @ maker.mT)
    table = seen * jnp.concatenate(
        [_site_errors(maker[jnp.array(_PARTS)], others), errors[:, None]], 1
    )
    folds = (jnp.arange(count) % FOLDS == fold).astype(x.dtype)
    moments = jnp.einsum("fs,psuv->pfuv", folds, jnp.einsum("puts,pvts->psuv", table, table))
    site_slopes, gains = jax.lax.map(_regress, moments)
    sizes = masked_mean(errors**2, seen, (1, 2))

    # Generalised least squares, under the variable's own process.
    scaled = jnp.einsum("vts,csr->cvtr", others.parts[:, 2], process.dynamics.scales)
    table = jnp.concatenate([scaled.reshape(-1, times, count), x[None]])
    table = seen * jax.lax.map(process.whiten, table)
    folds = time_folds(jnp.arange(times) < model._posterior.length).astype(x.dtype)
    gap_slopes, gap_gains = _regress(
        jnp.tensordot(folds, jnp.einsum("uts,vts->tuv", table, table), 1)
    )
    return Cokriging(
        site_slopes,
        divide(sizes @ gains, jnp.sum(sizes)),
        gap_slopes.reshape(-1, len(target)),
        jnp.sum(gap_gains.reshape(-1, len(target)), axis=0),
    )


@compiled(effort="least")
def borrow(
    model: HybridModel,
    cokriging: Cokriging,
    everything: Completed,
    target: Bool[Array, " variable"],
) -> tuple[Panel, Panel]:
    """The correction that other variables give each estimate, and the factor on its variance."""
    others, (structure, seen) = _others(model, everything, target), _dense(model)
    present, process, length = structure.sites.present, structure.process, model._posterior.length
    rows = (
        jnp.eye(len(present), dtype=cokriging.site_slopes.dtype) - _weights_at_sites(structure).mT
    )
    at_sites = jnp.tensordot(
        cokriging.site_slopes, _site_errors(rows[jnp.array(_PARTS)], others), 2
    )

    blends = jnp.tensordot(cokriging.gap_slopes, others.parts[:, 2], 1)
    u = jnp.einsum("cts,csr->tr", blends, process.dynamics.scales)
    in_gaps = u - process.impute(seen * u, seen, length, jnp.array(TOLERANCE, u.dtype), 0 * u)[0]

    def left(gains: Float[Array, " variable"]) -> Panel:
        # With only some of the others observed, less than their share of the gain is safe.
        return 1 - divide(jnp.tensordot(gains, others.seen.astype(u.dtype), 1) ** 2, jnp.sum(gains))

    return (
        jnp.where(present, in_gaps * process.active, at_sites),
        jnp.where(present, left(cokriging.gap_gains), left(cokriging.site_gains)),
    )
