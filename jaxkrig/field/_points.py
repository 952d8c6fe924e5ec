"""The layout of the data: points, and at each point one reading of every variable.

Readings are listed point by point, so that reading i is of variable i % variables.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..core.geometry import embed


class Points(NamedTuple):
    """The position and the variable of some readings, which is all that a covariance sees.

    Readings with the same `row` were measured together at one point, and share their nugget.
    Those with the same `site` share its lasting effect.
    """

    position: Float[Array, "*reading axis"]  # Cartesian, with any time last
    variable: Int[Array, "*reading"]
    row: Int[Array, "*reading"]
    site: Int[Array, "*reading"] | None = None

    def in_space(self) -> "Points":
        """The readings without their times, as if those of one site were measured together."""
        row = self.row if self.site is None else self.site
        return Points(self.position[..., :-1], self.variable, row)

    def subset(self, index: Int[Array, "..."]) -> "Points":
        """The readings at `index`."""
        return jax.tree.map(lambda a: a[index], self)

    def join(self, others: "Points") -> "Points":
        """These readings, and then the `others`."""
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, others)


class Layout(NamedTuple):
    """Checked coordinates, times and covariates, with one row for each point."""

    coordinates: Float[Array, "point dim"]
    times: Float[Array, "point _timed"]  # one column, or none
    covariates: Float[Array, "point covariate"]
    sites: Int[Array, " point"] | None = None  # of one variable, if they were visited repeatedly

    def positions(self, metric: str) -> Float[Array, "point axis"]:
        """Cartesian positions, with any time last.

        On the Earth they are three-dimensional, so that distances are chords. A covariance that is
        valid in space stays valid for those, and need not for great circles.
        """
        return jnp.concatenate([embed(self.coordinates, metric), self.times], axis=1)

    def points(self, metric: str, variables: int, *, new: bool = False) -> Points:
        """A reading of every variable at every point. `new` ones share no nugget with the data."""
        row, variable = jnp.divmod(jnp.arange(len(self.times) * variables), variables)
        position = jnp.repeat(self.positions(metric), variables, axis=0)
        return Points(position, variable, -1 - row if new else row, self.sites)


class FieldSurvey(NamedTuple):
    """Readings with the terms F of their trend. Those that are not `seen` are gaps or padding."""

    points: Points
    seen: Bool[Array, " reading"]
    trend: Float[Array, "reading term"]
    noise: Float[Array, " reading"]  # known variances of measurement error, beside the nugget


def first_alike(rows: Shaped[Array, "row column"]) -> Int[Array, " row"]:
    """For each row, the number of the first that equals it."""
    order, place = jnp.lexsort(list(rows.T)), jnp.arange(len(rows))
    starts = jnp.any(rows[order] != jnp.roll(rows[order], 1, axis=0), axis=1)
    return jnp.zeros_like(order).at[order].set(order[jax.lax.cummax(starts * place)])
