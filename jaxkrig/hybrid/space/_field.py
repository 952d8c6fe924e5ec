"""A covariance function over space, which reaches places without data."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.geometry import chords
from ...field.covariance import TERMS, Locations, Network, matern_terms
from ...field.solve import with_diagonal


class BandField(NamedTuple):
    """Three Matérn terms under one warp, each with a smooth amplitude, and a nugget.

    All but `stretch` and `warp` are logarithms. Every band of the data has its own mixture of
    the terms, of the nugget and of a linear term for each drift.
    """

    ranges: Float[Array, " term"]
    mixture: Float[Array, " part"]
    band_mixture: Float[Array, "band part"]
    stretch: Float[Array, "axis axis"]
    warp: Float[Array, "knot axis"]
    amplitudes: Float[Array, "knot 4"]
    site_nuggets: Float[Array, " site"]

    def between(self, a: Locations, b: Locations) -> Float[Array, "band a b"]:
        """The covariance without the nugget."""
        distance = chords(self._warped(a), self._warped(b))
        terms = matern_terms(
            [distance * jnp.exp(-self.ranges[term]) for term in range(TERMS)],
            a.amplitudes(self.amplitudes),
            b.amplitudes(self.amplitudes),
        )
        terms += [jnp.outer(x, z) for x, z in zip(a.drift.T, b.drift.T, strict=True)]
        return jnp.tensordot(self._shares()[:, :-1], jnp.stack(terms), 1)

    def variance(self, places: Locations) -> Float[Array, "band place"]:
        """The variance at new places, with a typical nugget."""
        size = places.amplitudes(self.amplitudes)
        return self._shares() @ jnp.concatenate([size[:TERMS], places.drift.T, size[TERMS:]]) ** 2

    def among(self, sites: Locations) -> Float[Array, "band site site"]:
        """The covariance among the sites, each with its own nugget."""
        # A site whose anomalies are noisy tends to have an odd level too, though less surely.
        power = jnp.ones_like(self.band_mixture[:, :1]).at[0].set(0.5)
        nuggets = self.nugget(sites) * jnp.exp(power * self.site_nuggets)
        return with_diagonal(self.between(sites, sites), nuggets)

    def nugget(self, places: Locations) -> Float[Array, "band place"]:
        """The typical nugget."""
        return self._shares()[:, -1:] * places.amplitudes(self.amplitudes)[-1] ** 2

    def _shares(self) -> Float[Array, "band part"]:
        return jnp.exp(self.mixture + self.band_mixture)

    def _warped(self, places: Locations) -> Float[Array, "place axis"]:
        stretch = (self.stretch + self.stretch.T) / 2
        return places.warped(self.warp) + places.position @ stretch


class Ensemble(NamedTuple):
    """One stationary field, then flexible ones that were each fitted without a fold of sites.

    Flexible fields win where the data are far from stationary, and can lose badly by chance.
    Averaging several steadies them, and their errors at the sites they never saw decide their
    `shares`. The `network` is that of the sites that they were fitted to.
    """

    network: Network
    fields: BandField  # over the member
    shares: Float[Array, "*batch member band"]
    sills: Float[Array, "*batch member band"]  # from a field's variances to calibrated ones

    def between(self, a: Locations, b: Locations) -> Float[Array, "band a b"]:
        """The members' calibrated covariances together, without the nugget."""
        return self._together(lambda field: field.between(a, b))

    def nugget(self, places: Locations) -> Float[Array, "band place"]:
        """The typical nugget that goes with `between`."""
        return self._together(lambda field: field.nugget(places))

    def _together(self, each: Callable[[BandField], Array]) -> Float[Array, " band *shape"]:
        def add(total: Array, member: tuple[BandField, Array]) -> tuple[Array, None]:
            return total + jax.vmap(jnp.multiply)(member[1], each(member[0])), None

        like = jax.eval_shape(each, jax.tree.map(lambda x: x[0], self.fields))
        return jax.lax.scan(add, jnp.zeros_like(like), (self.fields, self.shares * self.sills))[0]
