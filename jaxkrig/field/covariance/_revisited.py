"""The covariance that is learned for sites that were visited repeatedly."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.geometry import chords
from ...core.linalg import root
from .._points import Points
from ._covariances import AbstractCovariance
from ._nested import Nested


class Season(NamedTuple):
    """The covariance sill × exp(−d / range) × cos(2π Δt / period), at a distance d."""

    sill: Float[Array, "*batch"]
    range: Float[Array, "*batch"]
    period: Float[Array, "*batch"]


class Revisited(AbstractCovariance):
    """A field that lasts, plus one that changes, plus any seasonal cycle.

    Attributes:
        lasting: A mixture in space alone. Its nugget is each site's own effect, which all the
            readings of that site share.
        changing: A mixture in space and time, whose terms may be slow or quick. Its nugget is that
            of a single reading.
        season: A cycle whose size and phase vary in space, or None.
    """

    lasting: Nested
    changing: Nested
    season: Season | None

    def __call__(self, a: Float[Array, " axis"], b: Float[Array, " axis"]) -> Float[Array, ""]:
        """The covariance of readings at two distinct sites.

        Args:
            a: A position, followed by a time.
            b: Another.

        Returns:
            One number.
        """
        zero = jnp.zeros(1, int)
        return self._between(Points(a[None], zero, zero), Points(b[None], zero, zero + 1))[0, 0]

    def _between(self, a: Points, b: Points) -> Float[Array, "a b"]:
        sites = a.in_space()
        total = self.lasting._between(sites, sites if b is a else b.in_space())
        total += self.changing._between(a, b)
        if self.season is not None:
            sill, length, period = self.season
            left, right = (x.position - jax.lax.stop_gradient(a.position[0]) for x in (a, b))
            turns = (2 * jnp.pi * x[:, -1] / period for x in (left, right))
            waves = [jnp.column_stack([jnp.cos(x), jnp.sin(x)]) for x in turns]
            nearness = jnp.exp(-chords(left[:, :-1], right[:, :-1]) / length)
            total += sill * nearness * (waves[0] @ waves[1].T)
        return total

    def _variance(self, points: Points) -> Float[Array, " reading"]:
        cycle = 0 if self.season is None else self.season.sill
        return self.lasting._variance(points.in_space()) + self.changing._variance(points) + cycle

    def _scaled(self, position: Float[Array, "point axis"]) -> Float[Array, "point axis"]:
        """Space and time, each in the changing field's ranges, and never mixed."""
        stretch = self.changing._scaled(jnp.eye(position.shape[1], dtype=position.dtype))
        rate = root(stretch[-1] @ stretch[-1])
        return jnp.column_stack([position[:, :-1] @ stretch[:-1, :-1], position[:, -1] * rate])

    def _times(self, factors: Float[Array, "1 1"]) -> "Revisited":
        """The covariance with every sill multiplied by a factor."""
        season = self.season and self.season._replace(sill=self.season.sill * factors[0, 0])
        return Revisited(self.lasting._times(factors), self.changing._times(factors), season)

    def _without_lasting(self) -> "Revisited":
        return dataclasses.replace(self, lasting=self.lasting._times(0 * self.lasting.sills[0]))

    def _check(self, axes: int, timed: bool, on_earth: bool) -> None:
        self.changing._check(axes, timed, on_earth)
