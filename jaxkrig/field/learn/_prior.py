"""The parameters of the default covariance: their prior, and the covariance that they give."""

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
from ..covariance import KNOTS, TERMS, Basis, Nested, Network, Warp

Vector = Float[Array, " parameter"]

_PARTS = TERMS + 1
_MIXTURE = (-0.5, 0, 0, -2)  # the parts' log shares at the prior's centre
_SLOPE = -3  # the log variance of a standardised covariate's part, beside the field's


class _Group(NamedTuple):
    """Some departures from the prior's centre. All that scale something are logarithms."""

    shape: tuple[int, ...]
    spread: float  # the prior's standard deviation
    step: float  # the size of a long step
    flexible: bool = False


class Shape(NamedTuple):
    """Which parameters a survey has."""

    axes: int
    space: int  # the axes but time
    flat: int  # the horizontal ones; depth and time have ranges of their own
    variables: int
    slopes: int
    known_errors: bool
    knots: int

    def groups(self) -> dict[str, _Group]:
        """Those called "own" let a term differ from the others, as far as the data insist."""
        axes, several = self.axes, self.variables * (self.variables > 1)
        pairs = math.comb(self.variables, 2)
        return {
            "ranges": _Group((TERMS,), 1.5, 1.0),
            "mixture": _Group((_PARTS,), 2.0, 2.0),
            "stretch": _Group((axes, axes), 0.18, 0.4),
            "own_stretches": _Group((TERMS, axes, axes), 0.1, 0.25),
            "last_ranges": _Group((1 + TERMS, axes - self.flat), 2.0, 1.0),
            "spreads": _Group((several,), 1.0, 0.4),
            "own_spreads": _Group((_PARTS, several), 0.5, 0.5),
            "links": _Group((pairs,), 2.0, 0.6),
            "own_links": _Group((_PARTS, pairs), 0.5, 0.6),
            "slopes": _Group((self.slopes,), 3.0, 4.0),
            "size": _Group((int(self.known_errors),), 10.0, 0.5),
            "shifts": _Group((self.knots, self.space), 0.1, 0.1, flexible=True),
            "amplitudes": _Group((self.knots, 1), 0.5, 0.3, flexible=True),
            "own_amplitudes": _Group((self.knots, _PARTS), 0.3, 0.4, flexible=True),
        }

    def each(self) -> tuple[np.ndarray, ...]:
        """The spread, the step and the flexibility of each entry of a flat vector."""
        shapes, *columns = zip(*self.groups().values(), strict=True)
        return tuple(np.repeat(column, list(map(math.prod, shapes))) for column in columns)


class Prior(eqx.Module):
    """What is assumed before the values are seen. A parameter vector counts in long steps.

    At its centre the ranges run from the points' spacing to the survey's extent. Horizontal axes
    share one unit, so that turning the points changes nothing.
    """

    units: Float[Array, " axis"]
    spacing: Float[Array, ""]  # the logarithm, in those units
    basis: Basis | None
    shape: Shape = eqx.field(static=True)

    @staticmethod
    def of(data: FieldData, design: TrendDesign, survey: FieldSurvey, flexible: bool) -> "Prior":
        """The prior of a survey. A `flexible` one still needs its knots."""
        position, seen, variables = survey.points.position, survey.seen[:, None], design.variables
        axes, slopes = position.shape[1], survey.trend.shape[1] - variables
        space = axes - data.layout.times.shape[1]
        flat = space if design.metric == "great_circle" else min(space, 2)
        shape = Shape(
            axes, space, flat, variables, slopes, data.errors is not None, KNOTS * flexible
        )
        squares = masked_mean((position - masked_mean(position, seen, 0)) ** 2, seen, 0)
        units = root(jnp.where(np.arange(axes) < flat, jnp.sum(squares[:flat]), squares))
        count = jnp.maximum(jnp.sum(seen).astype(position.dtype) / variables, 2)
        return Prior(jnp.where(units > 0, units, 1), -jnp.log(count) / min(flat, 2), None, shape)

    def with_knots(
        self, position: Float[Array, "point axis"], real: Bool[Array, " point"]
    ) -> "Prior":
        """The same, with radial functions spread over some of the points' horizontal positions."""
        own = position[:, : self.shape.flat]
        return Prior(
            self.units, self.spacing, Network(own, real, "euclidean", own[:, :0]).basis, self.shape
        )

    def centre(self) -> Vector:
        """The likeliest parameters."""
        return jnp.zeros(len(self.shape.each()[0]), self.units.dtype)

    def penalty(self, vector: Vector) -> Float[Array, ""]:
        """Twice the negative log prior."""
        spread, step, _ = self.shape.each()
        return jnp.sum((vector * (step / spread).astype(vector.dtype)) ** 2)

    def unpack(
        self, vector: Vector, flexible: Bool[Array, ""] | bool = True
    ) -> tuple[Nested, Float[Array, " term"], Float[Array, ""]]:
        """A covariance of size 1, the prior precisions of the trend, and a size for both."""
        shape, dtype, groups = self.shape, vector.dtype, self.shape.groups()
        _, step, bends = shape.each()
        vector = vector * step.astype(dtype)
        vector = jnp.where(bends & ~jnp.asarray(flexible), 0, vector) if shape.knots else vector
        parts = jnp.split(vector, np.cumsum([math.prod(g.shape) for g in groups.values()])[:-1])
        own = {name: x.reshape(groups[name].shape) for name, x in zip(groups, parts, strict=True)}

        centre = (
            np.log([2**0.7, 0.7, 1]).astype(dtype) + np.array([0.7, 0.5, 0], dtype) * self.spacing
        )
        ranges = (centre + own["ranges"])[:, None]
        if shape.axes > shape.flat:
            last = own["last_ranges"]
            ranges += jnp.pad(last[0] + last[1:], ((0, 0), (shape.flat, 0)))
        stretches = own["stretch"] + own["own_stretches"]
        if shape.flat > 2:  # on the Earth, nothing travels along a straight line
            spatial = np.arange(shape.axes) < shape.flat
            stretches *= spatial[:, None] == spatial
        stretches = _exp(stretches) / self.units[:, None]
        shares = jax.nn.softmax(np.array(_MIXTURE, dtype) + own["mixture"])
        sills, warp = shares[:, None, None] * _among_variables(own, shape.variables), None
        if self.basis is not None:
            shifts = own["shifts"] * self.units[: shape.space]
            warp = Warp(self.basis, shifts, own["amplitudes"] + own["own_amplitudes"])
        ridge = jnp.pad(jnp.exp(-_SLOPE - own["slopes"]), (shape.variables, 0))
        covariance = Nested(sills, stretches * jnp.exp(-ranges)[:, None], warp)
        return covariance, ridge, jnp.exp(jnp.sum(own["size"]))


def _exp(free: Float[Array, "term axis axis"]) -> Float[Array, "term axis axis"]:
    """Positive definite matrices, equal to the exponential of `free`'s symmetric part at first."""
    half, one = (free + free.mT) / 4, jnp.eye(free.shape[-1], dtype=free.dtype)
    factor = one + half + half @ half / 2
    return factor @ factor


def _among_variables(
    own: dict[str, Array], variables: int
) -> Float[Array, "#part variable variable"] | int:
    """Each part's covariances among the variables."""
    if variables == 1:
        return 1
    links, (rows, columns) = own["links"] + own["own_links"], np.tril_indices(variables, -1)
    factor = jnp.tile(jnp.eye(variables, dtype=links.dtype), (_PARTS, 1, 1))
    factor = factor.at[:, rows, columns].set(links)
    spreads = jnp.exp(own["spreads"] + own["own_spreads"]) / root(jnp.sum(factor**2, axis=2))
    factor = factor * spreads[..., None]
    return factor @ factor.mT
