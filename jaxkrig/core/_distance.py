"""Distances and directions between places, on a plane or on the Earth."""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._linalg import root

AnyArray = TypeVar("AnyArray", Array, np.ndarray)

METRICS = ("euclidean", "great_circle")
EARTH_RADIUS = 6371.0  # kilometres


def embed(sites: Float[AnyArray, "site dim"], metric: str) -> Float[AnyArray, "site axis"]:
    """Cartesian positions: the coordinates themselves, or kilometres from the Earth's centre."""
    if metric == "euclidean":
        return sites
    xp: Any = np if isinstance(sites, np.ndarray) else jnp
    lon, lat = xp.radians(sites).T
    ring = xp.cos(lat)
    return EARTH_RADIUS * xp.stack([ring * xp.cos(lon), ring * xp.sin(lon), xp.sin(lat)], -1)


def chords(a: Float[Array, "a axis"], b: Float[Array, "b axis"]) -> Float[Array, "a b"]:
    """Straight-line distances, with gradient 0 between coincident points."""
    # Differences first: expanding the square would cancel at UTM-sized coordinates.
    return root(jnp.asarray(sum((x[:, None] - z) ** 2 for x, z in zip(a.T, b.T, strict=True))))


def distances(
    a: Float[Array, "a dim"], b: Float[Array, "b dim"], metric: str
) -> Float[Array, "a b"]:
    """Distances between two sets of places; great circles are in kilometres."""
    a, b = embed(a, metric), embed(b, metric)
    if metric == "euclidean":
        return chords(a, b)
    return 2 * EARTH_RADIUS * jnp.arctan2(chords(a, b), chords(a, -b))


def offsets(
    a: Float[Array, "a dim"], b: Float[Array, "b dim"], metric: str
) -> Float[Array, "a b dim"]:
    """Where each of `b` lies as seen from each of `a`; on the Earth, east and north in km."""
    step = embed(b, metric) - embed(a, metric)[:, None]
    if metric == "euclidean":
        return step
    lon, lat = jnp.radians(a).T
    east = jnp.stack([-jnp.sin(lon), jnp.cos(lon), jnp.zeros_like(lon)], -1)
    north = jnp.stack(
        [-jnp.sin(lat) * jnp.cos(lon), -jnp.sin(lat) * jnp.sin(lon), jnp.cos(lat)], -1
    )
    return step @ jnp.stack([east, north], -1).astype(step.dtype)
