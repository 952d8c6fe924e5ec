"""Kriging from each place's nearest sites, under the average of an ensemble's fields."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...core.geometry import KDTree
from ...core.linalg import root
from ...core.runtime import map_blocks
from ...field.covariance import COINCIDENT, Locations
from ...field.solve import Kriging, krige_first, sites_around
from .._data import Rows
from ._field import Ensemble
from ._weights import AbstractWeights


class NearestWeights(AbstractWeights):
    """The sites that each place is kriged from, with each band's weights and error variance."""

    sites: Int[Array, "*place near"]
    weights: Float[Array, "*place band near"]
    variances: Float[Array, "*place band"]

    @property
    def by_band(self) -> Float[Array, "band place"]:
        """The variance of each band's kriging error."""
        return self.variances.T

    def combine(
        self, bands: slice, rows: Float[Array, "site column"]
    ) -> Float[Array, "_band column place"]:
        """Krige `rows`, one for each site, from each place's neighbours in some `bands`."""
        return (self.weights[:, bands] @ rows[self.sites]).transpose(1, 2, 0)

    def support(self) -> tuple[Int[Array, " support"], Float[Array, "band support _place"]]:
        """Every place's neighbours in turn, with weights that are 0 for all other places."""
        count, bands, _ = self.weights.shape
        identity = jnp.eye(count, dtype=self.weights.dtype)[:, None]
        weights = self.weights.swapaxes(0, 1)[..., None] * identity
        return self.sites.ravel(), weights.reshape(bands, -1, count)

    def gap_sums(self, variance: Rows) -> tuple[Array, Array, Array]:
        """Σ w²σ² and Σ wσ over the gaps, and their share of each place's neighbours."""
        fast, near = self.weights[:, -1, :, None], variance[self.sites]
        missing = jnp.mean(near > 0, axis=1, dtype=near.dtype)
        return jnp.sum(fast**2 * near, axis=1).T, jnp.sum(fast * root(near), axis=1).T, missing.T


def krige_nearest(
    ensemble: Ensemble,
    tree: KDTree,
    sites: Locations,
    places: Locations,
    count: int,
    *,
    leave_out: bool = False,
) -> NearestWeights:
    """Ordinary kriging of each of the `places` from its `count` nearest `sites`.

    With `leave_out`, any site at the place itself gets no weight.
    """
    average, sills = ensemble.normalised()

    def one(place: Locations) -> tuple[Array, Array, Array]:
        near, real = tree.nearest(place.position, count)
        if leave_out:
            real &= jnp.sum((sites.position[near] - place.position) ** 2, axis=1) > COINCIDENT**2
        both = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[near]]), place, sites)
        joint = average.total(lambda field: field.among_new(both))
        constant = jnp.ones_like(joint[0, :, :1])
        weights, variances = jax.vmap(krige_first, (0, None, None))(joint, real, constant)
        return near, weights, sills * variances

    return NearestWeights(*jax.vmap(one)(places))


def local_error_covariance(
    ensemble: Ensemble, tree: KDTree, sites: Locations, places: Locations, count: int, most: int
) -> Float[Array, "band place place"]:
    """Each band's covariance of the kriging errors among `places`.

    It is that of kriging them all from one set of at most `most` sites, which are taken from the
    `count` nearest to each place.
    """
    total = len(places.position)
    near, real = jax.lax.map(
        lambda at: tree.nearest(at, count), places.position, batch_size=min(total, 256)
    )
    chosen, kept = sites_around(near, real, min(most, len(sites.position)))
    both, (average, sills) = places.join(sites.subset(chosen)), ensemble.normalised()

    def bands(index: Int[Array, " some"]) -> Float[Array, "some place place"]:
        fields = average.fields._replace(band_mixture=average.fields.band_mixture[:, index])
        some = Ensemble(average.network, fields, average.shares[:, index], average.sills[:, index])
        joint = some.total(lambda field: field.among_new(both))
        systems = jax.vmap(Kriging.ordinary, (0, None))(joint[:, total:, total:], kept)
        explained = jax.vmap(Kriging.explained)(systems, joint[:, total:, :total])
        return joint[:, :total, :total] - explained

    each = map_blocks(bands, jnp.arange(len(sills)), entries_per_row=len(both.position) ** 2)
    return sills[:, None, None] * each
