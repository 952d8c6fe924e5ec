"""A panel's sites, scale and design, which the dense and the large structure both start from.

A panel may be padded at its end, past its real `length`, and with sites that are not `present`.
Neither changes a result, so panels of nearby sizes can share their compiled programs.
"""

from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..core import Status, worst_status
from ..core.linalg import divide
from ..core.runtime import Numbers, by_platform
from ..field.covariance import Network
from ..observation import Scale, Transform, latest_rows, next_rows
from .mean import Covariates, Design, Waves

Panel = Float[Array, "time site"]
Mask = Bool[Array, "time site"]
Rows = Float[Array, "site time"]
Count = Int[Array, ""]

MIN_SITES = 4
MIN_TIMES = 8
_CONSTANT_SHARE = 0.75  # a run of equal values over less of the record may be a dry spell


class Sites(eqx.Module):
    """The sites' coordinates, which of them have data, and which of those vary in time."""

    coordinates: Float[Array, "site dim"]
    present: Bool[Array, " site"]
    active: Bool[Array, " site"]
    metric: str = eqx.field(static=True)

    def subset(
        self, index: Int[Array, " some"], real: Bool[Array, " some"] | bool = True
    ) -> "Sites":
        """Some of the sites. Those that are not `real` have no data."""
        present, active = real & self.present[index], real & self.active[index]
        return Sites(self.coordinates[index], present, active, self.metric)

    def network(self, drift: Float[Array, "site drift"]) -> Network:
        """The sites' geometry. `drift` holds the covariates that vary by site alone."""
        return Network(self.coordinates, self.present, self.metric, drift)


class Summary(NamedTuple):
    """What a first pass over the data finds. `status` says whether they can be fitted."""

    sites: Sites
    scale: Scale
    design: Design
    status: Int[Array, ""]


def summarise(
    y: Panel,
    length: Count,
    coordinates: Float[Array, "site dim"],
    covariates: Covariates,
    metric: str,
    waves: Waves,
    transform: Transform,
    knee: Float[Array, ""] | None,
) -> Summary:
    """Find the sites with data, the scale and the design, and whether there is enough to fit."""

    (count, low, high), has_data = by_platform(y, cpu=_tally_by_rows, accelerator=_tally)
    constant = (low == high) & (count >= _CONSTANT_SHARE * length)
    sites = Sites(coordinates, count > 0, (count > 0) & ~constant, metric)
    scale = Scale(y, transform, knee)
    order = jnp.lexsort([*coordinates.T, count <= 1])
    listed = coordinates[order]
    distinct = jnp.append(True, jnp.any(listed[1:] != listed[:-1], axis=1)) & (count[order] > 1)
    finite = [jnp.all(jnp.isfinite(x)) for x in (jnp.log(scale.unit**2), coordinates, covariates)]
    failures = {
        Status.CONSTANT: ~jnp.any(sites.active),
        Status.TOO_FEW_VALUES: (jnp.sum(distinct) < MIN_SITES) | (jnp.sum(has_data) < MIN_TIMES),
        Status.INVALID_INPUT: ~jnp.all(jnp.stack(finite)),
    }
    design = Design(covariates, length, sites.present, waves)
    return Summary(sites, scale, design, worst_status(failures))


def real_times(x: Shaped[Array, " time *rest"], length: Count) -> Bool[Array, "time 1"]:
    """Which rows of `x` are not padding."""
    return jnp.arange(len(x))[:, None] < length


def steps_to_data(xp: ModuleType, seen: Bool[Numbers, "time site"]) -> Int[Numbers, "time site"]:
    """The steps to each site's nearest value, or a great many if it has none."""
    return xp.minimum(steps_since(xp, seen), steps_since(xp, seen[::-1])[::-1])


def steps_since(xp: ModuleType, seen: Bool[Numbers, "time site"]) -> Int[Numbers, "time site"]:
    """The steps since each site's last value, or a great many before its first."""
    return xp.arange(len(seen))[:, None] - latest_rows(xp, seen)


def bridge(
    x: Panel, seen: Mask, carry: Float[Array, "*site"]
) -> tuple[Float[Array, "2 time site"], Float[Array, "2 time site"], Panel]:
    """How an AR(1) process with this lag-1 correlation crosses the gaps in `x`.

    It returns the values seen last and next, their weights in the conditional mean, and the share
    of the variance that they explain.
    """
    rows = jnp.stack([latest_rows(jnp, seen), next_rows(jnp, seen)])
    ends, steps = (
        jnp.take_along_axis(x[None], rows.clip(0, len(x) - 1), 1),
        jnp.abs(rows - jnp.arange(len(x))[:, None]),
    )
    a, b = correlations = jnp.where(steps < len(x), carry ** steps.astype(x.dtype), 0)
    weights = jnp.where(
        seen, 0.5, divide(jnp.stack([a * (1 - b**2), b * (1 - a**2)]), 1 - (a * b) ** 2)
    )
    return ends, weights, jnp.sum(weights * correlations, axis=0)


def as_if_unpadded(
    draws: Shaped[Array, "row site *rest"], sites: Count
) -> Shaped[Array, "row site *rest"]:
    """Random numbers, rearranged to equal those that the same key gives for so many `sites`."""
    rows, columns, *rest = draws.shape
    return draws.reshape(-1, *rest)[jnp.arange(rows)[:, None] * sites + jnp.arange(columns)]


def _tally(y: Panel) -> tuple[tuple[Array, ...], Bool[Array, " time"]]:
    """Each site's count, least value and greatest, and which times have any value."""
    seen = ~jnp.isnan(y)
    return (jnp.sum(seen, 0, int), jnp.nanmin(y, 0), jnp.nanmax(y, 0)), jnp.any(seen, 1)


def _tally_by_rows(y: Panel) -> tuple[tuple[Array, ...], Bool[Array, " time"]]:
    """The same in one pass, since a CPU is slow at reducing a large panel's columns."""

    def add(sofar: tuple[Array, ...], row: Array) -> tuple[tuple[Array, ...], Array]:
        (count, low, high), seen = sofar, ~jnp.isnan(row)
        return (count + seen, jnp.fmin(low, row), jnp.fmax(high, row)), jnp.any(seen)

    return jax.lax.scan(add, (jnp.zeros(y.shape[1], int), y[0], y[0]), y)
