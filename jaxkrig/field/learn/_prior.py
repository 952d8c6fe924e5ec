"""The parameters of the default covariance: their Gaussian prior, and the `Nested` they give.

The optimiser sees one flat vector. Each entry is a departure from the prior's mean, in units of a
typical step for that parameter, so that the problem is well scaled. Ranges, shares, standard
deviations and amplitudes are on a log scale.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.linalg import masked_mean, root
from .._design import TrendDesign
from .._inputs import FieldData
from .._points import FieldSurvey
from ..covariance import KNOTS, TERMS, Nested, Network, RadialBasis, Warp

Vector = Float[Array, " parameter"]

_PARTS = TERMS + 1  # the Matérn terms and the nugget
_MIXTURE = (-0.5, 0, 0, -2)  # the prior means of the parts' log shares of the variance
_SLOPE = -3  # the prior mean of log(variance of a standardised slope / variance of the field)


class _Group(NamedTuple):
    """An array of parameters with independent normal priors."""

    shape: tuple[int, ...]
    prior_sd: float
    step: float  # the change that one unit of the optimiser's vector makes
    flexible: bool = False  # whether it is held at 0 in a stationary field


class PriorShape(NamedTuple):
    """The sizes of a survey that decide which parameters it has."""

    axes: int
    space: int  # how many of the axes are not time
    flat: int  # how many are horizontal; depth and time have separate ranges
    variables: int
    slopes: int
    sized: bool
    knots: int

    def groups(self) -> dict[str, _Group]:
        """The groups of parameters, in their order in the vector.

        A group whose name starts with "term" or "part" lets one Matérn term, or the nugget, depart
        from the group before it, which all share.
        """
        axes, several = self.axes, self.variables * (self.variables > 1)
        pairs = math.comb(self.variables, 2)
        return {
            "ranges": _Group((TERMS,), 1.5, 1.0),
            "mixture": _Group((_PARTS,), 2.0, 2.0),  # the parts' shares of the variance
            "stretch": _Group((axes, axes), 0.18, 0.4),  # anisotropy
            "term_stretches": _Group((TERMS, axes, axes), 0.1, 0.25),
            "last_ranges": _Group((1 + TERMS, axes - self.flat), 2.0, 1.0),  # in depth and time
            "scales": _Group((several,), 1.0, 0.4),  # the variables' standard deviations
            "part_scales": _Group((_PARTS, several), 0.5, 0.5),
            "loadings": _Group((pairs,), 2.0, 0.6),  # which set the variables' correlations
            "part_loadings": _Group((_PARTS, pairs), 0.5, 0.6),
            "slopes": _Group((self.slopes,), 3.0, 4.0),  # the slopes' prior variances
            "size": _Group((int(self.sized),), 10.0, 0.5),  # the variance, if not profiled
            "shifts": _Group((self.knots, self.space), 0.1, 0.1, flexible=True),
            "amplitudes": _Group((self.knots, 1), 0.5, 0.3, flexible=True),
            "part_amplitudes": _Group((self.knots, _PARTS), 0.3, 0.4, flexible=True),
        }

    def entries(self) -> tuple[np.ndarray, ...]:
        """For each entry of the vector: its prior standard deviation, step, and `flexible` flag."""
        shapes, *columns = zip(*self.groups().values(), strict=True)
        return tuple(np.repeat(column, list(map(math.prod, shapes))) for column in columns)


class Prior(eqx.Module):
    """The prior of a survey's covariance, which depends on its points but not on its values.

    At the prior's mean, the three ranges run from the points' spacing to the survey's extent.

    Attributes:
        units: The points' spread along each axis. Horizontal axes share one, so that turning the
            points changes nothing.
        spacing: The logarithm of the points' typical spacing, in those units.
        basis: The radial functions of a nonstationary field, or None.
        shape: Which parameters there are.
    """

    units: Float[Array, " axis"]
    spacing: Float[Array, ""]
    basis: RadialBasis | None
    shape: PriorShape = eqx.field(static=True)

    @staticmethod
    def of(
        data: FieldData, design: TrendDesign, survey: FieldSurvey, flexible: bool, sized: bool
    ) -> "Prior":
        """The prior of a survey. If `flexible`, it has room for a warp, and needs `with_knots`.

        If `sized`, the variance is one of its parameters, since it cannot be profiled out.
        """
        position, seen, variables = survey.points.position, survey.seen[:, None], design.variables
        axes, slopes = position.shape[1], survey.trend.shape[1] - variables
        space = axes - data.layout.times.shape[1]
        flat = space if design.metric == "great_circle" else min(space, 2)
        shape = PriorShape(axes, space, flat, variables, slopes, sized, KNOTS * flexible)
        squares = masked_mean((position - masked_mean(position, seen, 0)) ** 2, seen, 0)
        units = root(jnp.where(np.arange(axes) < flat, jnp.sum(squares[:flat]), squares))
        count = jnp.maximum(jnp.sum(seen).astype(position.dtype) / variables, 2)
        return Prior(jnp.where(units > 0, units, 1), -jnp.log(count) / min(flat, 2), None, shape)

    def with_knots(
        self, position: Float[Array, "point axis"], real: Bool[Array, " point"]
    ) -> "Prior":
        """The prior with radial functions spread over the horizontal positions of some points."""
        flat = position[:, : self.shape.flat]
        basis = Network(flat, real, "euclidean", flat[:, :0]).basis
        return dataclasses.replace(self, basis=basis)

    def centre(self) -> Vector:
        """The vector at the prior's mean, which is all zeros."""
        return jnp.zeros(len(self.shape.entries()[0]), self.units.dtype)

    def penalty(self, vector: Vector) -> Float[Array, ""]:
        """−2 × the log prior density, up to a constant."""
        prior_sd, step, _ = self.shape.entries()
        return jnp.sum((vector * (step / prior_sd).astype(vector.dtype)) ** 2)

    def unpack(
        self, vector: Vector, flexible: Bool[Array, ""] | bool = True
    ) -> tuple[Nested, Float[Array, " term"], Float[Array, ""]]:
        """The model that a vector stands for, which is stationary unless `flexible`.

        Returns a covariance whose sills add up to about 1, the prior precisions of the trend's
        coefficients (0 for the means), and a variance σ² that scales both.
        """
        shape, dtype, groups = self.shape, vector.dtype, self.shape.groups()
        _, step, nonstationary = shape.entries()
        vector = vector * step.astype(dtype)
        if shape.knots:
            vector = jnp.where(nonstationary & ~jnp.asarray(flexible), 0, vector)
        parts = jnp.split(vector, np.cumsum([math.prod(g.shape) for g in groups.values()])[:-1])
        theta = {name: x.reshape(groups[name].shape) for name, x in zip(groups, parts, strict=True)}

        # The prior's ranges are (2h)^0.7, 0.7 √h and 1, for the spacing h.
        powers = np.array([0.7, 0.5, 0], dtype)
        centre = np.log([2**0.7, 0.7, 1]).astype(dtype) + powers * self.spacing
        ranges = (centre + theta["ranges"])[:, None]
        if shape.axes > shape.flat:
            last = theta["last_ranges"]
            ranges += jnp.pad(last[0] + last[1:], ((0, 0), (shape.flat, 0)))
        stretches = theta["stretch"] + theta["term_stretches"]
        if shape.flat > 2:  # on the Earth no drift follows a straight line, so time is not sheared
            spatial = np.arange(shape.axes) < shape.flat
            stretches *= spatial[:, None] == spatial
        stretches = _positive_definite(stretches) / self.units[:, None]
        shares = jax.nn.softmax(np.array(_MIXTURE, dtype) + theta["mixture"])
        sills, warp = shares[:, None, None] * _among_variables(theta, shape.variables), None
        if self.basis is not None:
            shifts = theta["shifts"] * self.units[: shape.space]
            warp = Warp(self.basis, shifts, theta["amplitudes"] + theta["part_amplitudes"])
        ridge = jnp.pad(jnp.exp(-_SLOPE - theta["slopes"]), (shape.variables, 0))
        covariance = Nested(sills, stretches * jnp.exp(-ranges)[:, None], warp)
        return covariance, ridge, jnp.exp(jnp.sum(theta["size"]))


def _positive_definite(free: Float[Array, "term axis axis"]) -> Float[Array, "term axis axis"]:
    """A positive definite matrix, equal to exp((`free` + `free`′) / 2) up to the second order."""
    half, one = (free + free.mT) / 4, jnp.eye(free.shape[-1], dtype=free.dtype)
    factor = one + half + half @ half / 2
    return factor @ factor


def _among_variables(
    theta: dict[str, Array], variables: int
) -> Float[Array, "#part variable variable"] | int:
    """Each part's covariance among the variables, from a lower triangular factor.

    The factor's rows are normalised, so that "loadings" set only the correlations.
    """
    if variables == 1:
        return 1
    rows, columns = np.tril_indices(variables, -1)
    loadings = theta["loadings"] + theta["part_loadings"]
    factor = jnp.tile(jnp.eye(variables, dtype=loadings.dtype), (_PARTS, 1, 1))
    factor = factor.at[:, rows, columns].set(loadings)
    scales = jnp.exp(theta["scales"] + theta["part_scales"]) / root(jnp.sum(factor**2, axis=2))
    factor = factor * scales[..., None]
    return factor @ factor.mT
