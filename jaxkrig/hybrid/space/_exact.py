"""Kriging from all the sites, by each field of an ensemble."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...core.linalg import masked_mean, root
from ...field.covariance import Locations
from ...field.solve import Kriging
from .._data import Rows
from ._field import BandField, Ensemble, sum_over_members
from ._weights import AbstractWeights


class ExactWeights(AbstractWeights):
    """Weights on all the sites. Only the `active` ones, which vary in time, can have gaps."""

    weights: Float[Array, "band site place"]
    variances: Float[Array, "band place"]
    active: Bool[Array, " site"]

    @property
    def by_band(self) -> Float[Array, "band place"]:
        """The variance of each band's kriging error."""
        return self.variances

    def combine(
        self, bands: slice, rows: Float[Array, "site column"]
    ) -> Float[Array, "_band column place"]:
        """Krige `rows`, one for each site, by one matrix product for each of some `bands`."""
        return jnp.stack([rows.T @ weights for weights in self.weights[bands]])

    def support(self) -> tuple[Int[Array, " support"], Float[Array, "band support place"]]:
        """All the sites, and the weights on them."""
        return jnp.arange(len(self.active)), self.weights

    def gap_sums(self, variance: Rows) -> tuple[Array, Array, Array]:
        """Σ w²σ² and Σ wσ over the gaps, and their share of all the active sites."""
        missing = masked_mean((variance > 0).astype(variance.dtype), self.active[:, None], 0)
        fast = self.weights[-1]
        return variance.T @ fast**2, root(variance).T @ fast, missing[:, None]


class ExactKriging(NamedTuple):
    """The solved kriging equations of an ensemble, among the distinct locations of its sites.

    Attributes:
        systems: The equations, stacked over the members and then the bands.
        pooling: The matrix that averages sites at one location, from `Network.pooling`.
        residual_maker: For each band, the matrix from a map to its leave-one-out errors.
    """

    systems: Kriging
    pooling: Float[Array, "site site"]
    residual_maker: Float[Array, "band site site"]

    def weights(
        self, ensemble: Ensemble, places: Locations
    ) -> tuple[Float[Array, "band site place"], Float[Array, "band place"]]:
        """Each band's kriging weights at `places` and its error variance, averaged over members."""
        sites = ensemble.network.locations

        def krige(
            system: Kriging, field: BandField, share: Array, sill: Array
        ) -> tuple[Array, ...]:
            weights, explained = jax.vmap(Kriging.solve)(system, field.between(sites, places))
            variance = jnp.maximum(field.variance(places) - explained, field.nugget(places))
            return share[:, None, None] * weights, (share * sill)[:, None] * variance

        weights, variance = sum_over_members(krige, self.systems, *ensemble[1:])
        return self.pooling @ weights, variance

    def error_covariance(
        self, ensemble: Ensemble, places: Locations
    ) -> Float[Array, "band place place"]:
        """Each band's covariance of kriging errors among `places`."""
        sites = ensemble.network.locations

        def errors(field: BandField, system: Kriging) -> Float[Array, "band place place"]:
            explained = jax.vmap(Kriging.explained)(system, field.between(sites, places))
            return field.among_new(places) - explained

        return ensemble.total(errors, self.systems)
