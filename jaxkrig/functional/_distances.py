"""Defaults from the distances among a sample of the sites: Δ, and the knots in distance."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.geometry import arcs, chords, embed
from ..core.linalg import divide
from ..core.runtime import map_blocks
from ..core.stats import Probes, Smoother, Splines
from ._readings import ScaledReadings

# The pilot correlogram's bins in distance, and the periods within which times count as equal.
_PILOT_BINS, _PILOT_PERIODS = 40, 8
_PILOT_NEIGHBOURS = 12  # the fewest sites within Δ; with fewer, (8) is too noisy
_UNCORRELATED = 0.05  # the correlation that defines a practical range
_QUANTILE_BINS = 256  # far finer than the knots


class SitePairs(NamedTuple):
    """The pairs of each site in a sample (the `probes`) with every other site that has data."""

    positions: Float[Array, "site axis"]
    present: Bool[Array, " site"]
    probes: Probes
    metric: str

    @staticmethod
    def of(
        sites: Float[Array, "site dim"], present: Bool[Array, " site"], metric: str
    ) -> "SitePairs":
        """Sample the sites, in a way that does not depend on their order."""
        order = jnp.lexsort(list(jax.lax.stop_gradient(sites).T))
        probes = Probes(Smoother(sites, present, metric, "constant"), order)
        return SitePairs(embed(sites, metric), present, probes, metric)

    def pilot_range(self, data: ScaledReadings) -> Float[Array, ""]:
        """A default Δ: the distance at which readings of about the same time are uncorrelated.

        It lies between that which gives a site a dozen neighbours and half the network's extent.
        """
        period = jnp.minimum(data.t * _PILOT_PERIODS, _PILOT_PERIODS - 1).astype(int)
        period = jax.nn.one_hot(period, _PILOT_PERIODS, dtype=data.y.dtype)
        count, probes = data.by_site(period * data.seen[:, None]), self.probes
        mean, has = divide(data.by_site(period * data.y[:, None]), count), jnp.sign(count)
        edges = jnp.geomspace(probes.spacing / 2, probes.extent, _PILOT_BINS, dtype=count.dtype)
        total, pairs, neighbours = self._binned(
            lambda i: jnp.stack([mean @ mean[i], has @ has[i], jnp.ones_like(data.counts)], 1),
            edges,
        ).T
        neighbours = jnp.cumsum(neighbours) / jnp.maximum(jnp.sum(self.present[probes.index]), 1)
        nearest = jnp.concatenate([jnp.zeros_like(neighbours[:1]), neighbours[:-1]]) < 2
        uncorrelated = total < _UNCORRELATED * pairs * divide(nearest @ total, nearest @ pairs)
        enough = (neighbours >= _PILOT_NEIGHBOURS) & (uncorrelated | (edges >= probes.extent / 2))
        return jnp.where(jnp.any(enough), edges[jnp.argmax(enough)], 1.5 * edges[-1])

    def quantile_spacing(self, reach: Float[Array, ""]) -> Callable[[Int[Array, ""], int], Splines]:
        """A function that makes splines with knots at quantiles of the distances in (0, Δ]."""
        shares = jnp.linspace(0, 1, _QUANTILE_BINS + 1, dtype=reach.dtype)
        ones = jnp.ones((len(self.present), 1), reach.dtype)
        counts = self._binned(lambda _: ones, reach * shares)[1:, 0]
        # One more pair, spread evenly, keeps the quantiles distinct however few the pairs are.
        below = jnp.pad(jnp.cumsum(counts), (1, 0)) + shares

        def splines(knots: Int[Array, ""], most: int) -> Splines:
            rank = jnp.arange(1, most + 1, dtype=reach.dtype)
            quantiles = jnp.interp(rank / (knots + 1) * below[-1], below, shares)
            return Splines(knots, most, jnp.where(rank <= knots, quantiles, 1))

        return splines

    def _binned(
        self,
        terms: Callable[[Int[Array, ""]], Float[Array, "site term"]],
        edges: Float[Array, " bin"],
    ) -> Float[Array, "bin term"]:
        """The sums of `terms` over the pairs, in the bins of distance that end at `edges`."""
        positions, present = self.positions, self.present

        def one(site: Int[Array, ""]) -> Float[Array, "bin term"]:
            distance = arcs(chords(positions[site, None], positions)[0], self.metric)
            other = present[site] & present & (jnp.arange(len(present)) != site)
            bins = jnp.searchsorted(edges, distance)
            return jax.ops.segment_sum(other[:, None] * terms(site), bins, len(edges))

        entries = 8 * len(positions)
        return jnp.sum(map_blocks(jax.vmap(one), self.probes.index, entries_per_row=entries), 0)
