"""The sites' geometry, in units in which the network has radius 1."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...core.geometry import chords, embed, spread
from ...core.linalg import divide, masked_mean, root

KNOTS = 12  # a few dozen sites can fix so many parameters of a warp
COINCIDENT = 1e-6  # in network radii
_OVERLAP = 1.15  # the radial functions' width, in knot spacings, at which their sum is smooth
_SHARPNESS = 200  # of k-means' memberships: soft, lest rounding settle a regular grid's ties
_REMOTE = 1e4  # where knots go that a tiny network has no sites for


class Locations(eqx.Module):
    """All that a spatial covariance needs to know about some places."""

    position: Float[Array, "place axis"]
    radial: Float[Array, "place knot"]
    drift: Float[Array, "place drift"]

    def subset(self, index: Int[Array, " some"]) -> "Locations":
        """Some of the places."""
        return jax.tree.map(lambda a: a[index], self)

    def join(self, others: "Locations") -> "Locations":
        """These places, and then the `others`."""
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, others)


class Basis(NamedTuple):
    """A network's radial functions, as functions of Cartesian positions in any unit."""

    knots: Float[Array, "knot axis"]
    width: Float[Array, ""]
    mean: Float[Array, " knot"]
    size: Float[Array, ""]

    def at(self, position: Float[Array, "place axis"]) -> Float[Array, "place knot"]:
        """Their standardised values. Axes that the knots lack, such as time, are ignored."""
        return divide(
            _bumps(position[:, : self.knots.shape[1]], self.knots, self.width) - self.mean,
            self.size,
        )


class Network(eqx.Module):
    """Turns coordinates, and covariates that vary by site alone, into `Places`.

    On the Earth, positions are three-dimensional and distances are chords: a Matérn function of
    great-circle distance need not be a valid covariance. Smooth warps and amplitudes are
    built from Gaussian radial functions about `knots` that are spread over the sites.
    """

    sites: Float[Array, "site dim"]
    present: Bool[Array, " site"]
    centre: Float[Array, " axis"]
    radius: Float[Array, ""]
    spacing: Float[Array, ""]
    knots: Float[Array, "knot axis"]
    width: Float[Array, ""]
    drift: Float[Array, "site drift"]
    metric: str = eqx.field(static=True)

    def __init__(
        self,
        sites: Float[Array, "site dim"],
        present: Bool[Array, " site"],
        metric: str,
        drift: Float[Array, "site drift"],
    ):
        self.sites, self.present, self.drift, self.metric = sites, present, drift, metric
        position = embed(self.sites, self.metric)
        self.centre = masked_mean(position, present[:, None], 0)
        radius = root(masked_mean(jnp.sum((position - self.centre) ** 2, axis=1), present))
        self.radius = jnp.where(radius > 0, radius, 1)
        position = self._position(self.sites)
        self.spacing = _typical_spacing(position, present)
        start = spread(jnp.arange(len(position)), present, KNOTS)
        self.knots = jnp.where(present[start, None], position[start], _REMOTE)
        self.knots = _cluster_centres(position, present, self.knots)
        self.width = _OVERLAP * _typical_spacing(self.knots, present[start])

    def locate(
        self, sites: Float[Array, "place dim"], drift: Float[Array, "place drift"]
    ) -> Locations:
        """Any places, given their coordinates and drift."""
        position = self._position(sites)
        return Locations(position, self._basis().at(position), drift)

    @property
    def locations(self) -> Locations:
        """The network's own sites."""
        return self.locate(self.sites, self.drift)

    @property
    def basis(self) -> Basis:
        """The radial functions, for positions in the unit of the sites' own."""
        knots, width, mean, size = self._basis()
        return Basis(self.centre + self.radius * knots, self.radius * width, mean, size)

    @property
    def distances(self) -> Float[Array, "site site"]:
        """The distances among the network's own sites."""
        position = self._position(self.sites)
        return chords(position, position)

    @property
    def pooling(self) -> Float[Array, "site site"]:
        """Averages the sites at each location into the first of them; other columns are zero."""
        together = (self.distances <= COINCIDENT) & self.present[:, None] & self.present
        first = jnp.argmax(together, axis=1)[:, None] == jnp.arange(len(together))
        pooled = (first & together).astype(self.spacing.dtype)
        return divide(pooled, jnp.sum(pooled, axis=0))

    def _position(self, sites: Float[Array, "place dim"]) -> Float[Array, "place axis"]:
        position = (embed(sites, self.metric) - self.centre) / self.radius
        return position.astype(self.drift.dtype)

    def _basis(self) -> Basis:
        """The radial functions in the network's units, standardised over the sites."""
        values = _bumps(self._position(self.sites), self.knots, self.width)
        size = root(masked_mean(jnp.sum(values**2, axis=1), self.present))
        return Basis(self.knots, self.width, masked_mean(values, self.present[:, None], 0), size)


def _bumps(
    position: Float[Array, "place axis"], knots: Float[Array, "knot axis"], width: Float[Array, ""]
) -> Float[Array, "place knot"]:
    return jnp.exp(-0.5 * jnp.sum(((position[:, None] - knots) / width) ** 2, 2))


def _typical_spacing(
    position: Float[Array, "site axis"], present: Bool[Array, " site"]
) -> Float[Array, ""]:
    """The geometric mean distance to the nearest other position, and 1 if there is none."""
    apart = chords(position, position)
    nearest = jnp.min(jnp.where(present & (apart > COINCIDENT), apart, jnp.inf), axis=1)
    return jnp.exp(masked_mean(jnp.log(nearest), present & jnp.isfinite(nearest)))


def _cluster_centres(
    position: Float[Array, "site axis"],
    present: Bool[Array, " site"],
    start: Float[Array, "knot axis"],
) -> Float[Array, "knot axis"]:
    """Lloyd's k-means. A centre without members stays where it is."""

    def recentre(_: Array, centres: Float[Array, "knot axis"]) -> Float[Array, "knot axis"]:
        squares = jnp.sum((position[:, None] - centres) ** 2, axis=2)
        member = jax.nn.softmax(-_SHARPNESS * squares, axis=1) * present[:, None]
        return (member.T @ position + 0.01 * centres) / (jnp.sum(member, axis=0)[:, None] + 0.01)

    return jax.lax.fori_loop(0, 10, recentre, start)
