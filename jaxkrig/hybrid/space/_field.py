"""The spatial covariance of each band of a panel, and an ensemble of such covariances."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...core.linalg import divide
from ...field.covariance import TERMS, Locations, MaternMixture, Network
from ...field.solve import with_diagonal

T = TypeVar("T")


class BandField(NamedTuple):
    """A `MaternMixture` with separate sills for each band of the data.

    For the mixture's terms k_m and the standardised drifts d_j, band b has the covariance

        K_b(s, s′) = Σ_m w_bm k_m(s, s′) + Σ_j w_bj d_j(s) d_j(s′),

    and a nugget w_b0 a_0(s)². A "part" is a term, a drift or the nugget, in that order.

    Attributes:
        ranges: The terms' log ranges, in network radii.
        mixture: The part of log w that all bands share.
        band_mixture: Each band's departure from that.
        stretch: The anisotropy: positions are multiplied by I plus its symmetric part.
        warp: The coefficients of the radial functions in the warp, which all terms share.
        amplitudes: Their coefficients in the log amplitude of each term, and last the nugget's.
        site_nuggets: The log of each site's nugget over the typical one at its place.
    """

    ranges: Float[Array, " term"]
    mixture: Float[Array, " part"]
    band_mixture: Float[Array, "band part"]
    stretch: Float[Array, "axis axis"]
    warp: Float[Array, "knot axis"]
    amplitudes: Float[Array, "knot 4"]
    site_nuggets: Float[Array, " site"]

    def between(self, a: Locations, b: Locations) -> Float[Array, "band a b"]:
        """Each band's covariance between two sets of places, without the nugget."""
        terms = self._matern().terms(a, b)
        terms += [jnp.outer(x, z) for x, z in zip(a.drift.T, b.drift.T, strict=True)]
        return jnp.tensordot(self._sills()[:, :-1], jnp.stack(terms), 1)

    def variance(self, places: Locations) -> Float[Array, "band place"]:
        """Each band's variance at new places, with the typical nugget."""
        amplitudes = self._matern().amplitudes(places)
        parts = jnp.concatenate([amplitudes[:TERMS], places.drift.T, amplitudes[TERMS:]])
        return self._sills() @ parts**2

    def among(self, sites: Locations) -> Float[Array, "band site site"]:
        """Each band's covariance among the fitted sites, with each site's own nugget."""
        # A site with noisy anomalies tends to have an odd level too, but the link is weaker, so
        # the band of levels takes the square root of the site's factor.
        power = jnp.ones_like(self.band_mixture[:, :1]).at[0].set(0.5)
        nuggets = self.nugget(sites) * jnp.exp(power * self.site_nuggets)
        return with_diagonal(self.between(sites, sites), nuggets)

    def among_new(self, places: Locations) -> Float[Array, "band place place"]:
        """Each band's covariance among any places, with the typical nugget."""
        return with_diagonal(self.between(places, places), self.nugget(places))

    def nugget(self, places: Locations) -> Float[Array, "band place"]:
        """Each band's typical nugget, which is that of a site not yet seen."""
        return self._sills()[:, -1:] * self._matern().amplitudes(places)[-1] ** 2

    def _sills(self) -> Float[Array, "band part"]:
        return jnp.exp(self.mixture + self.band_mixture)

    def _matern(self) -> MaternMixture:
        stretch = with_diagonal((self.stretch + self.stretch.T) / 2, jnp.ones_like(self.stretch[0]))
        return MaternMixture(stretch[None], self.warp[None], jnp.exp(-self.ranges), self.amplitudes)


class Ensemble(NamedTuple):
    """One stationary field, then flexible ones that were each fitted without a fold of sites.

    A flexible field has anisotropy, a warp and amplitudes. It wins where the data are far from
    stationary, and can lose badly by chance. Averaging several steadies them.

    Attributes:
        network: The sites that the fields were fitted to.
        fields: The members, stacked along a first axis.
        shares: The members' weights in each band, which add up to 1. Errors at withheld sites
            decide how much goes to the flexible ones.
        sills: The factors that scale each member's covariance to the data's errors.
    """

    network: Network
    fields: BandField
    shares: Float[Array, "*batch member band"]
    sills: Float[Array, "*batch member band"]

    def between(self, a: Locations, b: Locations) -> Float[Array, "band a b"]:
        """Each band's covariance without the nugget, averaged over the members."""
        return self.total(lambda field: field.between(a, b))

    def nugget(self, places: Locations) -> Float[Array, "band place"]:
        """Each band's typical nugget, averaged over the members."""
        return self.total(lambda field: field.nugget(places))

    def total(self, fn: Callable[..., Array], *per_member: PyTree) -> Float[Array, " band *shape"]:
        """The sum over members of share × sill × `fn(field, *per_member)`, in each band."""
        return sum_over_members(
            lambda weight, *member: jax.vmap(jnp.multiply)(weight, fn(*member)),
            self.shares * self.sills,
            self.fields,
            *per_member,
        )

    def normalised(self) -> tuple["Ensemble", Float[Array, " band"]]:
        """The ensemble with a total sill of 1 in each band, and the sills that it had.

        Kriging weights do not depend on the sill, so this gives them even where a sill is 0.
        """
        weights = self.shares * self.sills
        sills = jnp.sum(weights, axis=0)
        shares = jnp.where(sills > 0, divide(weights, sills), self.shares)
        return self._replace(shares=shares, sills=jnp.ones_like(shares)), sills


def sum_over_members(fn: Callable[..., T], *stacked: PyTree) -> T:
    """The sum of `fn` over the first axis of some arrays, one member at a time to spare memory."""
    fn = jax.jit(fn)  # so that it is traced once for its two uses
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), stacked)

    def add(total: T, member: tuple) -> tuple[T, None]:
        return jax.tree.map(jnp.add, total, fn(*member)), None

    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, *shapes)), stacked)[0]
