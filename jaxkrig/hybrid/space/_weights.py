"""The interface of kriging weights, whether they are on all the sites or on the nearest."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._data import Rows


class AbstractWeights(eqx.Module):
    """Each band's kriging weights on the sites, for some places."""

    @property
    @abc.abstractmethod
    def by_band(self) -> Float[Array, "band place"]:
        """The variance of each band's kriging error."""

    @abc.abstractmethod
    def combine(
        self, bands: slice, rows: Float[Array, "site column"]
    ) -> Float[Array, "_band column place"]:
        """Krige `rows`, one for each site, by the weights of each of some `bands`."""

    @abc.abstractmethod
    def support(self) -> tuple[Int[Array, " support"], Float[Array, "band support place"]]:
        """The sites that have any weight, perhaps more than once, and the weights on them."""

    @abc.abstractmethod
    def gap_sums(self, variance: Rows) -> tuple[Array, Array, Array]:
        """Σ w²σ², Σ wσ and the share of sites in a gap, at each time and place.

        w are the fast band's weights, and σ² the error `variance` of each imputed value.
        """

    def coefficients(
        self, at_sites: Float[Array, "coefficient site"]
    ) -> Float[Array, "coefficient place"]:
        """Krige the mean's coefficients: levels by the first band, and slopes by the second."""
        levels, slopes = self.combine(slice(2), at_sites.T)
        return jnp.concatenate([levels[:1], slopes[1:]])

    def gap_error(self, variance: Rows) -> Float[Array, "time place"]:
        """The variance that kriging inherits from imputed values with this error `variance`.

        It is Σ w²σ² if their errors are independent, and (Σ wσ)² if they are perfectly correlated.
        The share of sites in a gap is taken for their correlation.
        """
        independent, dependent, missing = self.gap_sums(variance)
        return independent + missing * (dependent**2 - independent)
