"""Valid spatial covariance functions C_j for the components' scores."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.linalg import divide, without_second_derivative
from ..core.runtime import map_blocks
from ..core.stats import Splines, bessel_j0, matern

Covariances = Callable[[Float[Array, "..."]], Float[Array, "..."]]

SMOOTHNESS = (0.5, 1.5, 2.5, math.inf)

_FREQUENCIES, _NODES = 192, 96  # of the quadratures in (19) and in (18)
_TABLE = 1024  # cells, between which interpolation is far finer than any estimate
_NO_CURVATURE = (
    "An unrefined model kriges from a table of covariances that is linear between its entries, so "
    "no second derivative is offered in the sites, the new sites or `max_distance`. Take "
    "differences of the gradient over a good share of the sites' spacing."
)


class RepairedSpectrum(NamedTuple):
    """The repaired covariances (19), as non-negative mixtures of J₀(θu), with u in units of Δ."""

    frequencies: Float[Array, " frequency"]
    masses: Float[Array, "frequency component"]

    @staticmethod
    def of(
        splines: Splines, coefficients: Float[Array, "spline component"], taper: Float[Array, " 2"]
    ) -> "RepairedSpectrum":
        """The Hankel transform's non-negative part (18), under w₂, or w₁ if `taper`'s ends meet.

        With w₁'s jump, (19) diverges at u = 0. It is cut at two periods to a spline's cell, which
        is all that the estimate can resolve.
        """
        (start, end), dtype = jnp.minimum(taper, 1), coefficients.dtype
        nodes, weights = (a.astype(dtype) for a in np.polynomial.legendre.leggauss(_NODES))
        nodes, weights = (nodes + 1) / 2, weights / 2
        u = jnp.concatenate([start * nodes, start + (end - start) * nodes])
        falling = 1 - nodes * divide(end - start, taper[1] - taper[0])
        du = jnp.concatenate([start * weights, (end - start) * weights * falling])
        step = (4 * np.pi * (jnp.asarray(splines.knots) + 1) / _FREQUENCIES).astype(dtype)
        theta = step * (jnp.arange(_FREQUENCIES, dtype=dtype) + 0.5)
        transform = (bessel_j0(theta[:, None] * u) * u * du) @ (splines(u) @ coefficients)
        return RepairedSpectrum(theta, jnp.maximum(transform, 0) * (theta * step)[:, None])

    def __call__(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape component"]:
        """The covariances, set to 0 many Δ away, where the discrete frequencies would alias."""
        values = map_blocks(
            lambda u: bessel_j0(u[:, None] * self.frequencies) @ self.masses,
            u.ravel(),
            entries_per_row=4 * _FREQUENCIES,
        )
        return (u * self.frequencies[0] < np.pi / 2)[..., None] * values.reshape(*u.shape, -1)

    def tabulated(self) -> Covariances:
        """The covariance functions up to 2Δ, interpolated from a table for speed."""
        table = self(jnp.linspace(0, 2, _TABLE + 1, dtype=self.masses.dtype))

        def look_up(u: Float[Array, "..."]) -> Float[Array, "..."]:
            place = jnp.minimum(without_second_derivative(u, _NO_CURVATURE), 2) * (_TABLE / 2)
            below = jnp.minimum(place.astype(int), _TABLE - 1)
            return table[below] + (place - below)[..., None] * (table[below + 1] - table[below])

        return look_up


class Mixture(NamedTuple):
    """For each component, a sum of Matérn functions with their own variances and ranges."""

    variances: Float[Array, "term component"]
    rates: Float[Array, "term component"]

    def __call__(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape component"]:
        """The covariances at the distances `u`."""
        terms = zip(self.variances, self.rates, SMOOTHNESS, strict=True)
        return jnp.asarray(sum(size * matern(u[..., None] * rate, nu) for size, rate, nu in terms))

    def tabulated(self) -> Covariances:
        """The covariance functions themselves, which are cheap enough to need no table."""
        return self
