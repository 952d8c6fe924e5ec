"""A local term of the covariance around each extreme reading.

One survey cannot tell an event from a fault. So a lone extreme is kept as the centre of a rough,
local field of its own size: the map passes through it, is uncertain beside it, and ignores it
beyond the nearest ordinary readings. Neighbouring extremes that agree are evidence of a real
feature. If the covariance can describe it they are kriged like any reading, and only widen the
intervals around them.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.geometry import chords, smallest
from ..core.linalg import divide, epsilon, root
from ..core.runtime import map_few, on_host
from ._points import Points
from .covariance import AbstractCovariance
from .solve import AbstractSystem

_MOST = 64  # extremes that get a term; any milder ones are kriged as ordinary readings
_RING = 6  # ordinary readings, which is about how many surround a point in a plane
_CARRIED = 15  # standard errors, beyond which the covariance does not describe a feature
_NUGGET = 0.02  # of a term's variance, so that a replicate may contradict the extreme


class Extremes(NamedTuple):
    """The extreme readings of a survey, padded with ones whose `excess` is 0.

    Attributes:
        rows: The number of each reading.
        points: Its position and variable.
        excess: Its departure from what the other readings predict.
        reach: The distance to the ring of ordinary readings around it, in the covariance's ranges.
        lone: Whether it gets a local field. It does not if the covariance already describes it, as
            more than a nugget, and another extreme in the same direction is within its reach with
            no ordinary reading between them.
    """

    rows: Int[Array, " extreme"]
    points: Points
    excess: Float[Array, " extreme"]
    reach: Float[Array, " extreme"]
    lone: Bool[Array, " extreme"]

    def lone_among(self, readings: Bool[Array, "*shape"]) -> Bool[Array, "*shape"]:
        """The mask of the lone extremes, in the shape of an array over all the `readings`."""

        def mark(xp: ModuleType, index: Any, lone: Any) -> Any:
            marked = xp.isin(xp.arange(readings.size), xp.where(lone, index, -1))
            return marked.reshape(readings.shape)

        return on_host(mark, self.rows, self.lone)

    @staticmethod
    def of(
        covariance: AbstractCovariance,
        system: AbstractSystem,
        z: Float[Array, " reading"],
        found: Bool[Array, " reading"],
    ) -> "Extremes":
        """Measure the readings that were `found` to be extreme, the largest first."""
        survey, variables = system.survey, covariance._variables
        size = divide(jnp.abs(z), root(covariance._variance(survey.points)))
        index = smallest(jnp.where(found, 1 / (1 + size), jnp.inf), min(_MOST, len(z)))
        kriged = system.from_others(covariance, z[:, None], index)
        excess, points = found[index] * (z[index] - system.estimate(kriged)), survey.points
        scaled = jnp.repeat(covariance._geometry(points), variables, axis=0)

        def around(one: Int[Array, ""]) -> tuple[Array, Array, Array]:
            distance = chords(scaled[one][None], scaled)[0]
            same = points.variable == points.variable[one]
            nearest = jnp.where(survey.seen & ~found & same, distance, jnp.inf)
            ring = smallest(nearest, min(_RING, len(z)))
            reach = jnp.maximum(jnp.max(distance[ring]), epsilon(z))
            # A reading lies between two others if it is in the circle that has them as a diameter.
            squares = chords(scaled[index], scaled[ring]) ** 2 + distance[ring] ** 2
            between = jnp.any(squares < distance[index, None] ** 2, axis=1)
            return reach, same[index] & (index != one) & (distance[index] < reach), between

        reach, near, between = map_few(around, index)
        agree = (near | near.T) & ~(between | between.T) & (excess * excess[:, None] > 0)
        points = points.subset(index)
        mapped = 2 * covariance._nugget(points) < kriged.variance
        explained = jnp.any(agree, axis=1) & mapped & (excess**2 < _CARRIED**2 * kriged.variance)
        return Extremes(index, points, excess, reach, found[index] & ~explained)


class WithExtremes(AbstractCovariance):
    """A `base` covariance plus terms that are 0 beyond the reach of every extreme.

    An extreme of excess e and reach R has the profile e² (1 − d² / R²)⁴ at a distance d < R. The
    lone extremes add a(s) a(s′) ρ(s, s′), where a² is the sum of their profiles. The correlation ρ
    is exponential with half of their reach as its range, in Paciorek's form for a range that
    varies. The other extremes add a quarter of their profiles to the nugget of a new reading, which
    is the greatest variance of a quantity between 0 and e.
    """

    base: AbstractCovariance
    extremes: Extremes

    def __call__(self, a: Float[Array, " axis"], b: Float[Array, " axis"]) -> Float[Array, "..."]:
        """The base covariance of two positions. Kriging uses `_between`, which has the rest."""
        return self.base(a, b)

    def local_variance(self, points: Points) -> Float[Array, " reading"]:
        """The variance that the extremes add at some readings."""
        _, variance, _, nugget = self._locate(points)
        return variance + nugget

    def _between(self, a: Points, b: Points) -> Float[Array, "a b"]:
        at_a, variance_a, range_a, nugget = self._locate(a)
        at_b, variance_b, range_b, _ = self._locate(b)
        squares = (range_a[:, None] ** 2 + range_b**2) / 2
        overlap = (range_a[:, None] * range_b / squares) ** (at_a.shape[1] / 2)
        correlation = (1 - _NUGGET) * overlap * jnp.exp(-chords(at_a, at_b) / jnp.sqrt(squares))
        shared = root(variance_a)[:, None] * root(variance_b) * correlation
        local = jnp.where(a.row[:, None] == b.row, (variance_a + nugget)[:, None], shared)
        return self.base._between(a, b) + local * (a.variable[:, None] == b.variable)

    def _variance(self, points: Points) -> Float[Array, " reading"]:
        return self.base._variance(points) + self.local_variance(points)

    def _locate(self, points: Points) -> tuple[Array, Array, Array, Array]:
        """Each reading's scaled position, its variance a², its range, and the added nugget."""
        _, centres, excess, reach, lone = self.extremes
        at, around = (self._scaled(x.position - centres.position[0]) for x in (points, centres))
        closeness = jnp.maximum(1 - (chords(at, around) / reach) ** 2, 0)
        profiles = (points.variable[:, None] == centres.variable) * excess**2 * closeness**4
        variance = jnp.sum(profiles * lone, axis=1)
        ranges = jnp.where(variance > 0, divide(profiles * lone @ reach, 2 * variance), 1)
        return at, variance, ranges, (points.row < 0) * jnp.sum(profiles * ~lone, axis=1) / 4

    def _scaled(self, position: Float[Array, "point axis"]) -> Float[Array, "point axis"]:
        return self.base._scaled(position)

    @property
    def _variables(self) -> int:
        return self.base._variables
