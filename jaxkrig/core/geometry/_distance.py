"""Distances and directions between places, on a plane or on the Earth."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..linalg import divide, epsilon, masked_mean, root

AnyArray = TypeVar("AnyArray", Array, np.ndarray)

METRICS = ("euclidean", "great_circle")
EARTH_RADIUS = 6371.0  # kilometres
_ROUNDINGS = 4  # the rounding errors by which two computations of one point may differ


def embed(sites: Float[AnyArray, "site dim"], metric: str) -> Float[AnyArray, "site axis"]:
    """Cartesian positions: the coordinates themselves, or kilometres from the Earth's centre."""
    if metric == "euclidean":
        return sites
    xp: Any = np if isinstance(sites, np.ndarray) else jnp
    lon, lat = xp.radians(sites).T
    ring = xp.cos(lat)
    return EARTH_RADIUS * xp.stack([ring * xp.cos(lon), ring * xp.sin(lon), xp.sin(lat)], -1)


def _squares(
    u: Float[Array, "*#pair axis"], v: Float[Array, "*#pair axis"]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Squared distances, and a bound on what rounding can give for a point and itself.

    That is not 0: XLA may fuse the last step in computing a point into one side of a difference.
    """
    # Differences come first, since an expanded square would cancel at UTM-sized coordinates.
    # Short sums over a last axis are slow on a CPU unless they are written out.
    squares = sum((u[..., k] - v[..., k]) ** 2 for k in range(u.shape[-1]))
    sizes = sum(jnp.sum(jax.lax.stop_gradient(x) ** 2, axis=-1) for x in (u, v))
    squares = jnp.asarray(squares)
    return squares, (_ROUNDINGS * epsilon(squares)) ** 2 * jnp.asarray(sizes)


def separation(
    u: Float[Array, "*#pair axis"], v: Float[Array, "*#pair axis"]
) -> Float[Array, "..."]:
    """Straight-line distances of pairs that broadcast, with derivatives 0 where they coincide."""
    return root(*_squares(u, v))


def chords(a: Float[Array, "a axis"], b: Float[Array, "b axis"]) -> Float[Array, "a b"]:
    """The `separation` of each point of `a` from each point of `b`."""
    return separation(a[:, None], b)


def chords_and_squares(
    a: Float[Array, "a axis"], b: Float[Array, "b axis"]
) -> tuple[Float[Array, "a b"], Float[Array, "a b"]]:
    """`chords`, and the squared distances of just those points that coincide.

    Only the squares' second derivatives matter, which the chords lack there. A smooth function of
    distance f has the right ones everywhere as f(chords) + f″(0) / 2 × squares.
    """
    squares, noise = _squares(a[:, None], b)
    return root(squares, noise), jnp.where(squares > noise, 0, squares)


def distances(
    a: Float[Array, "a dim"], b: Float[Array, "b dim"], metric: str
) -> Float[Array, "a b"]:
    """Distances between two sets of places; great circles are in kilometres."""
    a, b = embed(a, metric), embed(b, metric)
    if metric == "euclidean":
        return chords(a, b)
    return 2 * EARTH_RADIUS * jnp.arctan2(chords(a, b), chords(a, -b))


def arcs(chord: Float[Array, "*shape"], metric: str) -> Float[Array, "*shape"]:
    """The metric's distance between two places, from the straight-line `chord` between them."""
    if metric == "euclidean":
        return chord
    return 2 * EARTH_RADIUS * jnp.arctan2(chord, root(4 * EARTH_RADIUS**2 - chord**2))


def chord_of(distance: Float[Array, "*shape"], metric: str) -> Float[Array, "*shape"]:
    """The straight-line length of a `distance` in the metric: the inverse of `arcs`."""
    if metric == "euclidean":
        return distance
    return 2 * EARTH_RADIUS * jnp.sin(jnp.minimum(distance / (2 * EARTH_RADIUS), np.pi / 2))


def offsets(
    a: Float[Array, "a dim"], b: Float[Array, "b dim"], metric: str
) -> Float[Array, "a b dim"]:
    """The displacement from each of `a` to each of `b`; on the Earth, km east and north."""
    step = embed(b, metric) - embed(a, metric)[:, None]
    if metric == "euclidean":
        return step
    lon, lat = jnp.radians(a).T
    east = jnp.stack([-jnp.sin(lon), jnp.cos(lon), jnp.zeros_like(lon)], -1)
    north = jnp.stack(
        [-jnp.sin(lat) * jnp.cos(lon), -jnp.sin(lat) * jnp.sin(lon), jnp.cos(lat)], -1
    )
    return step @ jnp.stack([east, north], -1).astype(step.dtype)


def centre_of(
    sites: Float[Array, "site dim"], present: Bool[Array, " site"], metric: str
) -> Float[Array, " dim"]:
    """The mean position of the `present` sites, in their own coordinates."""
    mean = masked_mean(embed(sites, metric), present[:, None], 0)
    if metric == "euclidean":
        return mean
    lon, lat = jnp.arctan2(mean[1], mean[0]), jnp.arctan2(mean[2], root(jnp.sum(mean[:2] ** 2)))
    return jnp.degrees(jnp.stack([lon, lat]))


def chart(
    sites: Float[Array, "site dim"], centre: Float[Array, " dim"], metric: str
) -> Float[Array, "site dim"]:
    """Flat coordinates about `centre`; on the Earth, the azimuthal equidistant map in km."""
    step = offsets(centre[None], sites, metric)[0]
    if metric == "euclidean":
        return step
    squares, arc = jnp.sum(step**2, axis=1), distances(centre[None], sites, metric)[0]
    # The stretch θ / sin θ is 0 / 0 at the centre, so near it the series takes over.
    near = arc < epsilon(arc) ** 0.25 * EARTH_RADIUS
    stretch = jnp.where(near, 1 + squares / (6 * EARTH_RADIUS**2), divide(arc, root(squares)))
    return step * stretch[:, None]


def unchart_distance(
    u: Float[Array, "*#pair 2"], v: Float[Array, "*#pair 2"]
) -> Float[Array, "..."]:
    """The great-circle distance between places given on the same `chart` of the Earth."""

    def on_globe(x: Array) -> Array:
        angle = root(x[..., :1] ** 2 + x[..., 1:] ** 2) / EARTH_RADIUS
        drop = -2 * EARTH_RADIUS * jnp.sin(angle / 2) ** 2
        return jnp.concatenate([jnp.sinc(angle / np.pi) * x, drop], axis=-1)

    return arcs(separation(on_globe(u), on_globe(v)), "great_circle")


def reach_of(
    points: Float[Array, "point axis"], present: Bool[Array, " point"]
) -> tuple[Float[Array, " axis"], Float[Array, " axis"]]:
    """Outlier fences on each axis: the range of all but the outer 1%, widened by its length."""
    ordered = jnp.sort(jnp.where(present[:, None], jax.lax.stop_gradient(points), jnp.inf), axis=0)
    count = jnp.sum(present)
    few = jnp.minimum(count // 100 + 1, count // 8)
    low, high = ordered[few], ordered[count - 1 - few]
    margin = jnp.where(high > low, high - low, jnp.inf)
    return jnp.where(count > 0, low - margin, 0), jnp.where(count > 0, high + margin, 0)
