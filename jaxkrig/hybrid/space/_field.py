"""A covariance function over space, which reaches places without data."""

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
        terms = self._terms().terms(a, b)
        terms += [jnp.outer(x, z) for x, z in zip(a.drift.T, b.drift.T, strict=True)]
        return jnp.tensordot(self._shares()[:, :-1], jnp.stack(terms), 1)

    def variance(self, places: Locations) -> Float[Array, "band place"]:
        """The variance at new places, with a typical nugget."""
        size = self._terms().amplitudes(places)
        return self._shares() @ jnp.concatenate([size[:TERMS], places.drift.T, size[TERMS:]]) ** 2

    def among(self, sites: Locations) -> Float[Array, "band site site"]:
        """The covariance among the sites, each with its own nugget."""
        # A site whose anomalies are noisy tends to have an odd level too, though less surely.
        power = jnp.ones_like(self.band_mixture[:, :1]).at[0].set(0.5)
        nuggets = self.nugget(sites) * jnp.exp(power * self.site_nuggets)
        return with_diagonal(self.between(sites, sites), nuggets)

    def among_new(self, places: Locations) -> Float[Array, "band place place"]:
        """Each band's covariance among any places, with the typical nugget."""
        return with_diagonal(self.between(places, places), self.nugget(places))

    def nugget(self, places: Locations) -> Float[Array, "band place"]:
        """The typical nugget."""
        return self._shares()[:, -1:] * self._terms().amplitudes(places)[-1] ** 2

    def _shares(self) -> Float[Array, "band part"]:
        return jnp.exp(self.mixture + self.band_mixture)

    def _terms(self) -> MaternMixture:
        stretch = with_diagonal((self.stretch + self.stretch.T) / 2, jnp.ones_like(self.stretch[0]))
        return MaternMixture(stretch[None], self.warp[None], jnp.exp(-self.ranges), self.amplitudes)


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
        return self.total(lambda field: field.between(a, b))

    def nugget(self, places: Locations) -> Float[Array, "band place"]:
        """The typical nugget that goes with `between`."""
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
