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
    """Weights on all the sites, of which the `active` ones may have gaps."""

    weights: Float[Array, "band site place"]
    variances: Float[Array, "band place"]
    active: Bool[Array, " site"]

    @property
    def by_band(self) -> Float[Array, "band place"]:
        """See `AbstractWeights`."""
        return self.variances

    def combine(
        self, bands: slice, rows: Float[Array, "site column"]
    ) -> Float[Array, "_band column place"]:
        """See `AbstractWeights`."""
        return jnp.stack([rows.T @ weights for weights in self.weights[bands]])

    def support(self) -> tuple[Int[Array, " support"], Float[Array, "band support place"]]:
        """See `AbstractWeights`."""
        return jnp.arange(len(self.active)), self.weights

    def gap_sums(self, variance: Rows) -> tuple[Array, Array, Array]:
        """See `AbstractWeights`."""
        missing = masked_mean((variance > 0).astype(variance.dtype), self.active[:, None], 0)
        fast = self.weights[-1]
        return variance.T @ fast**2, root(variance).T @ fast, missing[:, None]


class ExactKriging(NamedTuple):
    """The solved kriging systems of an ensemble, among the locations of its network."""

    systems: Kriging  # over the member and the band
    pooling: Float[Array, "site site"]
    residual_maker: Float[Array, "band site site"]  # from values to leave-one-out errors

    def weights(
        self, ensemble: Ensemble, places: Locations
    ) -> tuple[Float[Array, "band site place"], Float[Array, "band place"]]:
        """Each band's kriging weights at `places`, and the variance of its error."""
        sites = ensemble.network.locations

        def krige(
            system: Kriging, field: BandField, share: Array, sill: Array
        ) -> tuple[Array, ...]:
            weights, removed = jax.vmap(Kriging.solve)(system, field.between(sites, places))
            variance = jnp.maximum(field.variance(places) - removed, field.nugget(places))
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
