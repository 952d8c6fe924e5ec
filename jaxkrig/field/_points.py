"""Readings as the covariances see them: one entry for each point and variable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.geometry import embed


class Points(NamedTuple):
    """Where some readings are, and of what. Those of one `row` were measured together."""

    position: Float[Array, "*reading axis"]  # Cartesian, with any time last
    variable: Int[Array, "*reading"]
    row: Int[Array, "*reading"]

    def subset(self, index: Int[Array, "..."]) -> "Points":
        """Some of the readings."""
        return jax.tree.map(lambda a: a[index], self)

    def join(self, others: "Points") -> "Points":
        """These readings, and then the `others`."""
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, others)


class Layout(NamedTuple):
    """Checked coordinates, times and covariates, with one row for each point."""

    coordinates: Float[Array, "point dim"]
    times: Float[Array, "point _timed"]  # one column, or none
    covariates: Float[Array, "point covariate"]

    def positions(self, metric: str) -> Float[Array, "point axis"]:
        """On the Earth, distances are chords, for which every covariance stays valid."""
        return jnp.concatenate([embed(self.coordinates, metric), self.times], axis=1)

    def points(self, metric: str, variables: int, *, new: bool = False) -> Points:
        """A reading of every variable at every point. `new` ones share no nugget with the data."""
        row, variable = jnp.divmod(jnp.arange(len(self.times) * variables), variables)
        position = jnp.repeat(self.positions(metric), variables, axis=0)
        return Points(position, variable, -1 - row if new else row)


class FieldSurvey(NamedTuple):
    """Readings with their trend's terms. Those that are not `seen` change nothing."""

    points: Points
    seen: Bool[Array, " reading"]
    trend: Float[Array, "reading term"]
    noise: Float[Array, " reading"]  # the variance of each one's own error, beside the nugget
