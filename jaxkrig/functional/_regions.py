"""A mean curve for each region, as in the paper's analysis of house prices (section 8.2)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..core.geometry import distances
from ..core.runtime import known, map_blocks
from ..core.stats import Splines
from ._readings import Curve, ScaledReadings
from ._regression import Equations

Members = Bool[Array, "place region"]
Regions = ArrayLike | Sequence[int]


class RegionMeans(NamedTuple):
    """Each region's departure from the overall mean curve, and the sites that define them."""

    departures: Curve
    sites: Float[Array, "site dim"]
    present: Bool[Array, " site"]
    members: Bool[Array, "site region"]
    current: Bool[Array, "_site region"]  # of the sites that the model is conditioned on

    @staticmethod
    def of(
        data: ScaledReadings,
        sites: Float[Array, "site dim"],
        members: Bool[Array, "site region"],
        splines: Splines,
        equations: Callable[[ScaledReadings, Splines], Equations],
        smoothing: float,
    ) -> "RegionMeans":
        """Solve the mean's `equations` in each region, for `data` less their overall mean."""

        def departure(inside: Bool[Array, " site"]) -> Float[Array, " spline"]:
            seen = data.seen & inside[data.site]
            part = data._replace(y=seen * data.y, seen=seen, counts=inside * data.counts)
            return equations(part, splines).solve([splines], smoothing)[0]

        curves = Curve(splines, jax.lax.map(departure, members.T).T)
        return RegionMeans(curves, sites, data.counts > 0, members, members)

    def nearest(self, places: Float[Array, "place dim"], metric: str) -> Members:
        """For each place, the region of the nearest site that had readings."""

        def block(places: Float[Array, "block dim"]) -> Int[Array, " block"]:
            apart = distances(places, self.sites, metric)
            return jnp.argmin(jnp.where(self.present, apart, jnp.inf), axis=1)

        return self.members[map_blocks(block, places, entries_per_row=self.sites.size)]

    def removed(self, data: ScaledReadings) -> ScaledReadings:
        """Readings at the `current` sites, less their regions' departures."""
        departures = jnp.sum(self.departures(data.t) * self.current[data.site], axis=1)
        return data._replace(y=data.y - data.seen * departures)


def check_regions(regions: Regions, places: int, count: int | None = None) -> Members:
    """Each place's region, from numbers or a boolean matrix. There are `count`, if it is set."""
    given = regions if isinstance(regions, Tracer) else np.asarray(regions)
    if given.shape == (places,) and jnp.issubdtype(given.dtype, jnp.integer):
        if count is None and isinstance(given, Tracer):
            raise ValueError(
                "Traced `regions` cannot fix their number. Pass a boolean (site, region) array."
            )
        given = given[:, None] == np.arange(count or min(int(given.max()) + 1, places))
    shaped = given.ndim == 2 and given.shape == (places, count or given.shape[1])
    if not shaped or given.dtype != bool or known(lambda m: (m.sum(axis=1) != 1).any(), given):
        numbers = f"to {count - 1}" if count else "up"
        raise ValueError(
            f"`regions` must give each of {places} places one region: as whole numbers from 0 "
            f"{numbers}, or as a boolean (place, region) array."
        )
    return jnp.asarray(given)
