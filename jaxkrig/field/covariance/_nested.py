"""The covariance that is learned when none is given."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.linalg import root
from .._points import Points
from ._covariances import AbstractCovariance, among_variables
from ._mixture import TERMS, MaternMixture
from ._network import Locations, RadialBasis


class Warp(NamedTuple):
    """Smooth departures from stationarity, as coefficients of radial basis functions b(s).

    Attributes:
        basis: The functions b(s) of the horizontal position.
        shifts: A position s moves to w(s) = s + b(s) `shifts`, along the spatial axes.
        amplitudes: Each term, and last the nugget, has the amplitude exp(b(s) `amplitudes`).
    """

    basis: RadialBasis
    shifts: Float[Array, "knot space"]
    amplitudes: Float[Array, "knot part"]


class Nested(AbstractCovariance):
    """Three Matérn terms, of smoothness 1/2, 3/2 and 5/2, and a nugget: what `fit` learns.

    The covariance of readings at s and s′ is

        K(s, s′) = Σ_m B_m a_m(s) a_m(s′) M_m(‖(w(s) − w(s′)) A_m‖),

    plus B₀ a₀(s)² for readings that were measured together. The M_m are the Matérn correlations,
    whose mixture sets the smoothness and the scales of the field. Without a `warp`, w(s) = s and
    every amplitude a_m is 1.

    Attributes:
        sills: The covariances B_m among the variables, for each term and last the nugget.
        stretches: The matrices A_m, which take a row of offsets to units of the term's range.
        warp: The smooth warp w and amplitudes a_m of a nonstationary field, or None.
    """

    sills: Float[Array, "*batch part variable variable"]
    stretches: Float[Array, "*batch term axis axis"]
    warp: Warp | None

    def __call__(self, a: Float[Array, " axis"], b: Float[Array, " axis"]) -> Float[Array, "..."]:
        """The covariance of two distinct readings, so without the nugget.

        Args:
            a: A position: the coordinates, or on the Earth three kilometres from its centre,
                followed by the time if there are times.
            b: Another position.

        Returns:
            One number, or for several variables a matrix with a row for each one at `a`.
        """
        variables = jnp.arange(self._variables)
        rows = jnp.zeros_like(variables)
        left = Points(jnp.tile(a, (len(rows), 1)), variables, rows)
        right = Points(jnp.tile(b, (len(rows), 1)), variables, rows + 1)  # so no nugget is shared
        return jnp.squeeze(self._between(left, right))

    def _times(self, factors: Float[Array, "variable variable"]) -> "Nested":
        """The covariance with each part's sills multiplied by these `factors`."""
        return dataclasses.replace(self, sills=self.sills * factors)

    def _between(self, a: Points, b: Points) -> Float[Array, "a b"]:
        origin = jax.lax.stop_gradient(a.position[0])  # taken off first, which saves digits
        mixture, left = self._mixture(), self._locate(a, origin)
        parts = mixture.terms(left, left if b is a else self._locate(b, origin))
        nugget = mixture.amplitudes(left)[TERMS, :, None] ** 2
        parts.append(jnp.where(a.row[:, None] == b.row, nugget, 0))
        if self._variables == 1:
            return jnp.asarray(sum(s * x for s, x in zip(self.sills[:, 0, 0], parts, strict=True)))
        pairs = zip(self.sills, parts, strict=True)
        return jnp.asarray(sum(among_variables(sill, a, b) * x for sill, x in pairs))

    def _variance(self, points: Points) -> Float[Array, " reading"]:
        sills = jnp.diagonal(self.sills, axis1=1, axis2=2)[:, points.variable]
        amplitudes = self._mixture().amplitudes(self._locate(points, points.position[0]))
        return jnp.sum(sills * amplitudes**2, axis=0)

    def _mixture(self) -> MaternMixture:
        """The terms without their sills. A stationary field has no radial functions."""
        none = jnp.zeros_like(self.stretches, shape=(0, TERMS + 1))
        shifts, amplitudes = (none[:, :0], none) if self.warp is None else self.warp[1:]
        shifts = shifts @ self.stretches[:, : shifts.shape[1]]  # time is never warped
        return MaternMixture(self.stretches, shifts, jnp.ones(TERMS, none.dtype), amplitudes)

    def _locate(self, points: Points, origin: Float[Array, " axis"]) -> Locations:
        """The readings' positions as seen from `origin`, with the warp's radial functions."""
        none = points.position[:, :0]
        radial = none if self.warp is None else self.warp.basis.at(points.position)
        return Locations(points.position - origin, radial, none)

    def _scaled(self, position: Float[Array, "point axis"]) -> Float[Array, "point axis"]:
        """Positions under one average stretch, so that the nearest are the most correlated."""
        sills = jnp.diagonal(self.sills, axis1=1, axis2=2)
        shares = jnp.mean(sills / jnp.sum(sills, axis=0), axis=1)[:TERMS]
        shares /= jnp.sum(shares)
        # The mean of the rates is geometric, or one term with a tiny range would decide alone.
        rates = root(jnp.sum(self.stretches**2, axis=2, keepdims=True))
        turn = jnp.tensordot(shares, self.stretches / rates, 1)
        return position @ (jnp.exp(jnp.tensordot(shares, jnp.log(rates), 1)) * turn)

    def _check(self, axes: int, timed: bool, on_earth: bool) -> None:
        if (known := self.stretches.shape[-1]) != axes:
            raise ValueError(
                f"The covariance was learned on {known} axes, and these points have {axes}. Pass "
                "the same `metric`, and `times` only if it had them."
            )

    @property
    def _variables(self) -> int:
        return self.sills.shape[-1]
