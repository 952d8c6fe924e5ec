"""What only one site saw, which may be a real event or a fault, and is kept as that site's own.

The network's model never sees it. The site's own part d is its reading less the network's estimate.
At another time or place d is there with some chance p, and otherwise absent, which adds p d to the
mean and p (1 − p) d² to the variance. In time p falls as the site's runs of such readings end. In
space it falls well before the neighbours, who saw nothing.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...core import Prediction
from ...core.linalg import divide, root
from ...core.runtime import Numbers, compiled, crop, known, map_blocks, on_host, pad, round_up
from ...core.stats import at_places
from ...field.covariance import Network
from ...observation import Reason, Scale, Screen
from .._data import Count, bridge
from .._structure import AbstractStructure, Posterior, Targets

Own = Float[Array, "time odd"]
Rows = Int[Array, " row"]

_MOST_TRACED = 1024  # sites with a part of their own, where their number cannot be counted first
# Reaches, as shares of the distance to the site's third nearest neighbour. A part that lasts the
# whole record is likelier the instrument's, so it moves estimates only at the site's own place.
_EVENT, _LASTING = 1 / 5, 1 / 25
_WIDENING = 1 / 3  # the reach of the variance


class LocalExtremes(NamedTuple):
    """The own parts of the sites that have any, on the data's scale.

    Attributes:
        sites: Their columns in the data.
        positions: Their positions in the frame of the ensemble's network.
        spacing: The distance from each to its third nearest neighbour.
        mean: The expected own part of its runs of odd readings.
        square: The expected square of that.
        carry: The chance that such a run goes on for one more step.
        real: Whether the runs may be real, which those in other units are not.
        lasting: The own part of a site that is unlike its neighbours throughout.
        length: The number of times that are not padding.
    """

    sites: Int[Array, " odd"]
    positions: Float[Array, "odd axis"]
    spacing: Float[Array, " odd"]
    mean: Own
    square: Own
    carry: Float[Array, " odd"]
    real: Bool[Array, " odd"]
    lasting: Own
    length: Count

    def at(self, rows: Rows) -> tuple[Own, Own, Own]:
        """`mean`, `square` and `lasting` at some `rows`, which may lie past the data."""
        last = jnp.minimum(rows, self.length - 1)
        chance = self.carry ** (rows - last)[:, None].astype(self.carry.dtype)
        return chance * self.mean[last], chance * self.square[last], self.lasting[last]

    def reach(
        self, positions: Float[Array, "place axis"], share: float
    ) -> Float[Array, "odd place"]:
        """A Gaussian kernel about each site, whose width is this `share` of its `spacing`."""
        squares = jnp.sum((self.positions[:, None] - positions) ** 2, axis=2)
        return jnp.exp(-divide(squares, (share * self.spacing[:, None]) ** 2))

    def near(self, positions: Float[Array, "place axis"], rows: Rows) -> Prediction:
        """What the own parts add to the mean and the variance at some places."""
        mean, square, lasting = self.at(rows)
        mean, square = self.real * mean, self.real * square
        event, held, widening = (self.reach(positions, x) for x in (_EVENT, _LASTING, _WIDENING))
        variance = (square + lasting**2) @ widening - mean**2 @ event**2 - lasting**2 @ held**2
        return Prediction(mean @ event + lasting @ held, jnp.maximum(variance, 0))

    def scores(
        self, positions: Float[Array, "place axis"], rows: Rows, key: PRNGKeyArray
    ) -> Float[Array, "row place"]:
        """Standard normal errors of `near`. Each site's is the same at all times and places."""
        _, square, lasting = self.at(rows)
        sizes, widening = self.real * square + lasting**2, self.reach(positions, _WIDENING)
        white = jax.random.normal(key, self.sites.shape, sizes.dtype)
        return divide((white * root(sizes)) @ root(widening), root(sizes @ widening))


def find_extremes(
    structure: AbstractStructure,
    posterior: Posterior,
    scale: Scale,
    order: Int[Array, " site"],
    y: Float[Array, "time given"],
    screen: Screen,
) -> LocalExtremes | None:
    """The own parts in the data `y`, or None if it is known that there are none."""
    if screen.near is None:
        return None
    reasons, lone = crop(screen.reasons, y.shape), screen.lone
    counts = on_host(
        lambda _, x, lone: (x >= Reason.CONVERTED).sum(0) + lone * len(x), reasons, lone
    )
    if known(lambda counts: not counts.any(), counts):
        return None
    size = min(len(counts), _MOST_TRACED)
    if known(lambda _: True, counts):
        size = round_up(int(np.count_nonzero(counts)), least=8, step=8, per_doubling=1)

    def chosen(xp: ModuleType, counts: Numbers, near: Numbers, *by_site: Numbers) -> tuple:
        # A network with too few sites repeats some, which `kept` then leaves out.
        some, kept = (
            xp.resize(xp.argsort(-counts, stable=True), size),
            xp.arange(size) < len(counts),
        )
        return some, kept, near[some, :3].T, *(x[..., some] for x in by_site)

    by_site, times = (screen.shift, screen.gain, lone, y, reasons), [len(posterior.volatility)]
    *odd, y, reasons = on_host(chosen, counts, screen.near, *by_site)
    data = pad(y, times, np.nan), pad(reasons, times, 0.0)
    return _own_parts(structure, posterior, scale, order, _OddSites(*odd), *data)


class _OddSites(NamedTuple):
    """The columns of some sites, those that are no repeats, and what screening found of each."""

    sites: Int[Array, " odd"]
    kept: Bool[Array, " odd"]
    near: Int[Array, "3 odd"]
    shift: Float[Array, " odd"]
    gain: Float[Array, " odd"]
    lone: Bool[Array, " odd"]


@compiled(effort="least")
def _own_parts(
    structure: AbstractStructure,
    posterior: Posterior,
    scale: Scale,
    order: Int[Array, " site"],
    odd_sites: _OddSites,
    y: Own,
    reasons: Int[Array, "time odd"],
) -> LocalExtremes:
    sites, kept, near, shift, gain, lone = odd_sites
    back, positions = jnp.argsort(order), structure.locations.position
    index, asked = back[sites], scale.asked
    x = structure.mean(posterior.steps, at_places(posterior.covariates, index), index)
    x += posterior.anomalies[index].T
    network = scale.transform.inverse(scale.centre + scale.unit * x)
    reported = asked.inverse(shift + gain * asked.inward(network, ~asked.refuses(network)))
    odd = kept & (reasons >= Reason.CONVERTED)
    own, seen = odd * (jnp.where(odd, y, 0) - reported), odd | (reasons == 0) & ~jnp.isnan(y)

    # The chance of going on is 1 less the mean squared step over the mean square, with a prior of
    # one more reading that is as likely to go on as not.
    steps = odd[:-1] & seen[1:]
    typical = divide(jnp.sum(own**2, axis=0), jnp.sum(odd, axis=0, dtype=own.dtype))
    changes, sizes = (jnp.sum(steps * a**2, axis=0) for a in (jnp.diff(own, axis=0), own[:-1]))
    carry = jnp.clip(1 - divide(changes + typical / 2, sizes + typical), 1e-3, 1 - 1e-6)
    ends, weights, _ = bridge(own, seen, carry)
    mean, square = (jnp.sum(weights * ends**power, axis=0) for power in (1, 2))
    spacing = jnp.max(root(jnp.sum((positions[back[near]] - positions[index]) ** 2, axis=2)), 0)
    spacing = jnp.where(spacing > 0, spacing, structure.ensemble.network.spacing)
    real = ~jnp.any(reasons == Reason.CONVERTED, axis=0)
    lasting = (kept & lone) * (reported - network)
    return LocalExtremes(
        sites, positions[index], spacing, mean, square, carry, real, lasting, posterior.length
    )


def positions_of(network: Network, targets: Targets) -> Float[Array, "place axis"]:
    """The positions of `targets` in the frame of the `network`."""
    return network.locate(targets, targets[:, :0]).position


@compiled(effort="least")
def add_nearby(
    extremes: LocalExtremes,
    found: Prediction,
    bounds: Float[Array, " 2"],
    rows: Rows,
    network: Network,
    targets: Targets,
) -> Prediction:
    """The estimates `found` at some `rows` and `targets`, with the own parts of sites near by."""

    def block(positions: Float[Array, "block axis"]) -> Prediction:
        return extremes.near(positions, rows)

    entries = 4 * (len(rows) + len(extremes.sites))
    own = map_blocks(block, positions_of(network, targets), entries_per_row=entries, axis=1)
    return Prediction(jnp.clip(found.mean + own.mean, *bounds), found.variance + own.variance)


@compiled(effort="least")
def add_at_sites(
    extremes: LocalExtremes, found: Prediction, bounds: Float[Array, " 2"], rows: Rows
) -> Prediction:
    """The estimates `found` at some `rows` of the sites' own series, with their own parts."""
    (mean, square, _), sites = extremes.at(rows), extremes.sites
    mean, variance = (found.variance[:, sites] > 0) * jnp.stack([mean, square - mean**2])
    moved = found.mean.at[:, sites].add(mean)
    moved = jnp.clip(moved, jnp.minimum(bounds[0], found.mean), jnp.maximum(bounds[1], found.mean))
    return Prediction(moved, found.variance.at[:, sites].add(jnp.maximum(variance, 0)))
