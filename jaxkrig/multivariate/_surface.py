"""Loading functions (section 3.4): penalised tensor-product cubic splines, or a kernel smoother."""

import functools
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.geometry import centre_of, chart, reach_of
from ..core.linalg import Eigensystem, cholesky, divide, epsilon, masked_mean
from ..core.stats import Smoother, Splines

# Candidate penalties, on a scale where 1 makes the penalty's matrix as large as the data's.
_STRENGTHS = np.logspace(-3.5, 5, 18)
_SPLINES, _LINE_SPLINES = 150, 40  # the most by default in 2 or more dimensions, and in 1
_SITES_A_SPLINE = 4  # without a penalty, fewer sites per spline leave coefficients undetermined
_THINNEST = 0.05  # the least ratio of the box's sides, since sites on a line span no area


def default_knots(splines: int, dim: int) -> int:
    """The number of interior knots per axis that gives about `splines` splines, up to a limit."""
    return max(round(min(splines, _SPLINES if dim > 1 else _LINE_SPLINES) ** (1 / dim)) - 4, 0)


def knots_for(
    present: Bool[Array, " site"], penalty: Float[Array, ""] | None, dim: int
) -> Int[Array, ""]:
    """The default knots per axis: a spline per site with data, or per four if `penalty` is 0."""
    splines = jnp.sum(present)
    if penalty is not None:
        splines = jnp.where(penalty > 0, splines, splines // _SITES_A_SPLINE)
    table = jnp.array([default_knots(count, dim) for count in range(_SPLINES + 1)])
    return table[jnp.minimum(splines, _SPLINES)]


class SplineFit(NamedTuple):
    """Penalised spline fits to several columns of values."""

    coefficients: Float[Array, "spline column"]
    left_out: Float[Array, "site column"]  # each site's value as the other sites predict it
    penalty: Float[Array, " column"]


class KernelSurface(NamedTuple):
    """Kernel smoothing, whose weights are a basis and whose coefficients are the sites' values."""

    smoother: Smoother
    bandwidth: Float[Array, ""]

    @property
    def metric(self) -> str:
        """The metric of the sites."""
        return self.smoother.metric

    def basis(self, places: Float[Array, "place dim"]) -> Float[Array, "place site"]:
        """The sites' weights at `places`."""
        return self.smoother.weigher(places)(self.bandwidth)


class Surface(eqx.Module):
    """The splines over the box that holds the sites; on the Earth, on a map centred on them.

    Arrays are sized for `knots`. If fewer are `used` on each axis, the other splines are zero.
    """

    centre: Float[Array, " dim"]
    low: Float[Array, " dim"]
    width: Float[Array, " dim"]
    knots: tuple[int, ...] = eqx.field(static=True)
    metric: str = eqx.field(static=True)
    used: Int[Array, ""] | None = None

    def __init__(
        self,
        sites: Float[Array, "site dim"],
        present: Bool[Array, " site"],
        knots: tuple[int, ...],
        metric: str,
        used: Int[Array, ""] | None = None,
    ):
        self.used = used
        self.centre, self.knots, self.metric = centre_of(sites, present, metric), knots, metric
        points = chart(sites, self.centre, metric)
        # A remote site would leave all the others in one cell, so it stays outside the box.
        low, high = reach_of(points, present)
        inside = present[:, None] & (points >= low) & (points <= high)
        points = jnp.where(inside, points, masked_mean(points, inside, 0))
        self.low = jnp.min(points, axis=0)
        width = jnp.max(points, axis=0) - self.low
        self.width = jnp.where(jnp.any(width > 0), jnp.maximum(width, _THINNEST * width.max()), 1)

    @property
    def axes(self) -> list[Splines]:
        """The splines along each axis."""
        return [Splines(most if self.used is None else self.used, most) for most in self.knots]

    def basis(self, places: Float[Array, "place dim"]) -> Float[Array, "place spline"]:
        """The splines at `places`. Outside the box they continue linearly, then level off."""
        unit = (chart(places, self.centre, self.metric) - self.low) / self.width
        product = jnp.ones((len(places), 1), unit.dtype)
        for x, splines in zip(unit.T, self.axes, strict=True):
            reach = 0.5 / jnp.maximum(splines.knots + 1, 4).astype(x.dtype)  # half of a cell
            beyond = reach * jnp.tanh(jnp.where(x < 0, x, jnp.where(x > 1, x - 1, 0)) / reach)
            along_axis = splines(x) + beyond[:, None] * splines(x, derivative=1)
            product = (product[:, :, None] * along_axis[:, None]).reshape(len(places), -1)
        return product

    def roughness(self) -> Float[Array, "spline spline"]:
        """The thin-plate energy Σ (∂²f / ∂x_i ∂x_j)², averaged over a box with longest side 1."""
        sides, axes = self.width / jnp.max(self.width), range(len(self.knots))

        def term(i: int, j: int) -> Array:
            grams = (axis.gram(sides, (k == i) + (k == j)) for k, axis in enumerate(self.axes))
            return functools.reduce(jnp.kron, grams) / (sides[i] * sides[j]) ** 2

        return jnp.asarray(sum(itertools.starmap(term, itertools.product(axes, axes))))

    def fit(
        self,
        sites: Float[Array, "site dim"],
        used: Bool[Array, " site"],
        values: Float[Array, "site column"],
        penalty: Float[Array, ""] | None,
    ) -> SplineFit:
        """Minimise the mean squared residual plus `penalty` times the roughness, for each column.

        None chooses each column's penalty by leaving out one site at a time. One basis
        diagonalises both quadratic forms (Demmler and Reinsch), so every trial is a rescaling.
        Where the sites leave splines free, a penalty of 0 takes the smoothest solution.
        """
        design = (used[:, None] * self.basis(sites)).astype(values.dtype)
        gram, roughness = design.T @ design, self.roughness().astype(values.dtype)
        balance, eps = jnp.trace(gram) / jnp.trace(roughness), epsilon(gram)
        identity = jnp.eye(len(gram), dtype=gram.dtype)
        both = gram + balance * roughness
        _, whitener = cholesky(both + 4 * eps * jnp.trace(both) * identity)
        system = Eigensystem.of(whitener @ gram @ whitener.T)
        modes = whitener.T @ system.vectors

        level = masked_mean(values, used[:, None], 0)  # splines add up to 1
        shapes, values = design @ modes, used[:, None] * (values - level)
        scores = shapes.T @ values

        def smooth(strength: Float[Array, " #column"]) -> tuple[Array, Array]:
            def gain(share: Float[Array, "spline 1"]) -> Float[Array, "spline _column"]:
                return divide(share > eps**0.7, share + strength * jnp.maximum(1 - share, 0))

            weights = system.apply(gain, scores)
            free = jnp.maximum(1 - system.quadratic(gain, shapes), eps**0.4)
            return weights, (values - shapes @ weights) / free

        unit = jnp.sum(used, dtype=values.dtype) / balance
        if penalty is None:
            trials = jnp.asarray(_STRENGTHS[:, None], values.dtype)
            errors = jax.lax.map(lambda s: jnp.sum(smooth(s)[1] ** 2, axis=0), trials)
            strength = trials[jnp.argmin(errors, axis=0), 0]
        else:
            strength = jnp.full_like(level, penalty * unit)
        weights, errors = smooth(strength)
        return SplineFit(level + modes @ weights, level + values - errors, divide(strength, unit))
