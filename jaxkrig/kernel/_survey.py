"""Observations at places that change from step to step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..core import as_float, check_choice, check_finite
from ..core.geometry import METRICS, centre_of, chart, reach_of
from ..core.linalg import divide, masked_mean, root
from ..core.runtime import known

FOLDS = 4
_ENOUGH = 4096  # places, to estimate their spread


class SlotData(NamedTuple):
    """Values and places, with `seen` = 1 in the slots that have one and zeros in the rest."""

    y: Float[Array, "*step slot"]
    places: Float[Array, "*step slot dim"]
    seen: Float[Array, "*step slot"]

    def flat(self) -> "SlotData":
        """The observations of all steps, along one axis."""
        return SlotData(
            self.y.ravel(), self.places.reshape(-1, self.places.shape[-1]), self.seen.ravel()
        )

    def thinned(self, steps: int, slots: int) -> "SlotData":
        """A subsample of at most `steps` by `slots`, evenly spaced among those with data."""
        some = jax.tree.map(lambda x: x[self.even_steps(steps)], self)
        chosen = jax.vmap(lambda seen: evenly(seen, slots))(some.seen)
        return jax.tree.map(lambda x: x[np.arange(len(x))[:, None], chosen], some)

    def even_steps(self, most: int) -> Int[Array, " chosen"]:
        """The indices of up to `most` steps, evenly spaced among those with data."""
        return evenly(jnp.max(self.seen, axis=1), most)

    def only(self, steps: Bool[Array, " step"]) -> "SlotData":
        """The survey with only the observations at these `steps`."""
        return SlotData(steps[:, None] * self.y, self.places, steps[:, None] * self.seen)

    def in_folds(self, count: int = FOLDS) -> "SlotData":
        """Consecutive blocks with equal shares of the steps in use, along a new first axis."""
        used = jnp.max(self.seen, axis=1)
        ends = jnp.arange(count + 1)[:, None] * jnp.sum(used > 0) // count
        place = ends[:-1] + jnp.arange(-(-len(used) // count))
        rows = jnp.argsort(-used, stable=True)[jnp.minimum(place, len(used) - 1)]
        real = (place < ends[1:])[..., None]
        return SlotData(real * self.y[rows], self.places[rows], real * self.seen[rows])

    def sample(self, size: int) -> "SlotData":
        """About `size` of the observations."""
        slots = min(self.y.shape[1], max(size // len(self.y), 8))
        return self.thinned(size // slots, slots)

    def spread(self) -> Float[Array, " dim"]:
        """The standard deviation of the places on each axis, as in `spread_of`."""
        flat = self.sample(_ENOUGH).flat()
        return spread_of(flat.places, flat.seen > 0)

    def reach(self) -> tuple[Float[Array, " dim"], Float[Array, " dim"]]:
        """Limits on each axis that hold all but a few remote places, as in `reach_of`."""
        flat = self.sample(_ENOUGH).flat()
        return reach_of(flat.places, flat.seen > 0)


def evenly(used: Float[Array, " item"], most: int) -> Int[Array, " chosen"]:
    """The indices of `most` items, evenly spaced among those `used`; padded with unused ones."""
    most = min(most, len(used))
    stride = jnp.maximum(jnp.sum(used > 0), most) / most
    return jnp.argsort(-used, stable=True)[(jnp.arange(most) * stride).astype(int)]


def spread_of(
    points: Float[Array, "point axis"], present: Bool[Array, " point"]
) -> Float[Array, " axis"]:
    """The standard deviation on each axis, with remote points clipped; 1 where it would be 0."""
    points = jnp.clip(points, *reach_of(points, present))
    points -= points[jnp.argmax(present)]
    spread = root(
        masked_mean((points - masked_mean(points, present[:, None], 0)) ** 2, present[:, None], 0)
    )
    return jnp.where(spread > 0, spread, 1)


class SurveyScales(NamedTuple):
    """The level and unit of the values, and the centre of the map on which places lie."""

    level: Float[Array, ""]
    unit: Float[Array, ""]
    centre: Float[Array, " 2"] | None  # None for Euclidean coordinates

    @staticmethod
    def of(
        y: Float[Array, "time slot"],
        locations: Float[Array, "time slot dim"],
        center: bool,
        metric: str,
    ) -> "SurveyScales":
        """The scales for checked data."""
        seen = ~jnp.isnan(y)
        first = jnp.nan_to_num(y.ravel()[jnp.argmax(seen)])
        level = center * (first + masked_mean(y - first, seen))
        unit = jax.lax.stop_gradient(masked_mean(jnp.abs(y - level), seen))
        centre = None
        if metric == "great_circle":
            centre = centre_of(
                jnp.nan_to_num(locations[..., :2]).reshape(-1, 2), seen.ravel(), metric
            )
        return SurveyScales(level, jnp.where(unit > 0, unit, 1), centre)

    @property
    def metric(self) -> str:
        """The metric of the data's coordinates."""
        return "euclidean" if self.centre is None else "great_circle"

    def flatten(self, locations: Float[Array, "*place dim"]) -> Float[Array, "*place dim"]:
        """Places in the values' dtype, with longitude and latitude turned to km on the map."""
        if self.centre is not None:
            flat = chart(locations[..., :2].reshape(-1, 2), self.centre, "great_circle")
            locations = locations.at[..., :2].set(
                flat.reshape(*locations.shape[:-1], 2).astype(locations.dtype)
            )
        return locations.astype(self.unit.dtype)

    def survey(
        self, y: Float[Array, "*step slot"], locations: Float[Array, "*step slot dim"]
    ) -> SlotData:
        """Checked data on these scales."""
        seen, dtype = ~jnp.isnan(y), self.unit.dtype
        x = divide(jnp.where(seen, y - self.level, 0), self.unit).astype(dtype)
        places = self.flatten(jnp.where(seen[..., None], locations, 0))
        return SlotData(x, places, seen.astype(dtype))


def is_sound(
    y: Float[Array, "time slot"], locations: Float[Array, "time slot dim"], metric: str
) -> Bool[Array, ""]:
    """The checks on values that `check_survey` cannot make while tracing."""
    located = jnp.isfinite(y) & jnp.all(jnp.isfinite(locations), axis=2)
    on_earth = metric != "great_circle" or ~jnp.any(jnp.abs(locations[..., 1]) > 90)
    return jnp.all(jnp.isnan(y) | located) & on_earth


def check_survey(
    y: ArrayLike,
    locations: ArrayLike,
    metric: str,
    axes: tuple[str, ...],
    name: str = "y",
    dim: int | None = None,
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Values over `axes`, each with a finite place unless it is missing."""
    check_choice(metric, "metric", METRICS)
    y, locations = as_float(y, name), as_float(locations, "locations")
    if (
        y.ndim != len(axes)
        or locations.shape[:-1] != y.shape
        or locations.shape[-1] != (dim or max(locations.shape[-1], 1))
    ):
        shape = ", ".join(axes)
        raise ValueError(
            f"`{name}` has shape {y.shape} and `locations` {locations.shape}. Pass ({shape}) and "
            f"({shape}, {dim or 'dim'}), with NaN values in the slots that are unused."
        )
    check_finite(y, name, axes)
    if known(lambda y, u: (~np.isnan(y) & ~np.isfinite(u).all(axis=-1)).any(), y, locations):
        raise ValueError("A value has no finite location. Locate it, or set the value to NaN.")
    if metric == "great_circle" and (
        locations.shape[-1] < 2 or known(lambda u: (abs(u[..., 1]) > 90).any(), locations)
    ):
        raise ValueError("For great circles, `locations` must begin with longitude, then latitude.")
    return y, locations
