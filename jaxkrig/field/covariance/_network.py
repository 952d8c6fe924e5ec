"""The geometry of a network of sites, and the radial basis functions of warps over it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...core.geometry import chords, embed, spread
from ...core.linalg import divide, masked_mean, root

KNOTS = 12  # radial functions, about as many as a few dozen sites can determine
COINCIDENT = 1e-6  # sites closer than this, in network radii, count as one location
_OVERLAP = 1.15  # the radial functions' width, in knot spacings, at which their sum is smooth
_SHARPNESS = 200  # of soft k-means; with hard memberships, rounding would settle a grid's ties
_REMOTE = 1e4  # the position of spare knots, when there are fewer sites than knots


class Locations(eqx.Module):
    """Places, as a `MaternMixture` and the trend of a panel need them.

    Attributes:
        position: Cartesian coordinates.
        radial: The values of the radial basis functions.
        drift: Standardised covariates that vary by place alone: kriging's external drift.
    """

    position: Float[Array, "place axis"]
    radial: Float[Array, "place knot"]
    drift: Float[Array, "place drift"]

    def subset(self, index: Int[Array, " some"]) -> "Locations":
        """The places at `index`."""
        return jax.tree.map(lambda a: a[index], self)

    def join(self, others: "Locations") -> "Locations":
        """These places, and then the `others`."""
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, others)


class RadialBasis(NamedTuple):
    """Gaussian radial basis functions, b(s) = (exp(−‖s − knot‖² / 2 width²) − mean) / size.

    The `mean` and `size` make them average 0 over the network's sites, with a total variance of at
    most 1.
    """

    knots: Float[Array, "knot axis"]
    width: Float[Array, ""]
    mean: Float[Array, " knot"]
    size: Float[Array, ""]

    def at(self, position: Float[Array, "place axis"]) -> Float[Array, "place knot"]:
        """Their standardised values. Axes that the knots lack, such as time, are ignored."""
        values = _bumps(position[:, : self.knots.shape[1]], self.knots, self.width)
        return divide(values - self.mean, self.size)


class Network(eqx.Module):
    """A set of sites, with the frame in which other places become `Locations`.

    On the Earth, positions are three-dimensional and distances are chords: a Matérn function of
    great-circle distance need not be a valid covariance.

    Attributes:
        sites: The coordinates, in the user's units.
        present: Which sites have data. The others change nothing.
        centre: The mean Cartesian position, which is the frame's origin.
        radius: The root mean square distance from it, which is the frame's unit of length.
        spacing: The geometric mean distance from a site to its nearest neighbour, in radii.
        knots: The centres of the radial basis functions, placed by k-means.
        width: Their standard deviation, in radii.
        drift: The sites' covariates that do not vary in time.
        metric: "euclidean" or "great_circle".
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
        """Any places in the network's frame, given their coordinates and their drift."""
        position = self._position(sites)
        return Locations(position, self._basis().at(position), drift)

    @property
    def locations(self) -> Locations:
        """The network's sites in its frame."""
        return self.locate(self.sites, self.drift)

    @property
    def basis(self) -> RadialBasis:
        """The radial functions, for Cartesian positions in the user's units and not in radii."""
        knots, width, mean, size = self._basis()
        return RadialBasis(self.centre + self.radius * knots, self.radius * width, mean, size)

    @property
    def distances(self) -> Float[Array, "site site"]:
        """The distances among the sites, in radii."""
        position = self._position(self.sites)
        return chords(position, position)

    @property
    def pooling(self) -> Float[Array, "site site"]:
        """The matrix P for which `y @ P` averages the sites that share a location.

        Each average lies in the column of the first such site, and the other columns are 0.
        """
        together = (self.distances <= COINCIDENT) & self.present[:, None] & self.present
        first = jnp.argmax(together, axis=1)[:, None] == jnp.arange(len(together))
        pooled = (first & together).astype(self.spacing.dtype)
        return divide(pooled, jnp.sum(pooled, axis=0))

    def _position(self, sites: Float[Array, "place dim"]) -> Float[Array, "place axis"]:
        position = (embed(sites, self.metric) - self.centre) / self.radius
        return position.astype(self.drift.dtype)

    def _basis(self) -> RadialBasis:
        """The radial functions in the network's units, standardised over the sites."""
        values = _bumps(self._position(self.sites), self.knots, self.width)
        size = root(masked_mean(jnp.sum(values**2, axis=1), self.present))
        mean = masked_mean(values, self.present[:, None], 0)
        return RadialBasis(self.knots, self.width, mean, size)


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
    """Soft k-means, by ten of Lloyd's steps. A centre without members stays where it is."""

    def recentre(_: Array, centres: Float[Array, "knot axis"]) -> Float[Array, "knot axis"]:
        squares = jnp.sum((position[:, None] - centres) ** 2, axis=2)
        member = jax.nn.softmax(-_SHARPNESS * squares, axis=1) * present[:, None]
        return (member.T @ position + 0.01 * centres) / (jnp.sum(member, axis=0)[:, None] + 0.01)

    return jax.lax.fori_loop(0, 10, recentre, start)
