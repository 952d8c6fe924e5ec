"""Covariance functions: the classical ones, their sums, and the base class for a user's own."""

import abc
import math
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...core import as_float
from ...core.geometry import chords_and_squares
from ...core.linalg import root
from ...core.runtime import known
from ...core.stats import matern, matern_curvature
from .._points import Layout, Points
from ._bessel import any_matern
from ._mixture import SMOOTHNESS

Parameter = Float[Array | np.ndarray, "..."]
Given = ArrayLike | Sequence[Any]

_TURN = 30.0  # degrees per unit step in learning, where a range is multiplied by e


class AbstractCovariance(eqx.Module):
    """A covariance function. Add several with `+`.

    To write your own, subclass this with the parameters as fields, and define `__call__` for
    one pair of positions. A position is a point's coordinates (on the Earth, Cartesian ones in
    kilometres from its centre), followed by its time if there are times.
    """

    @abc.abstractmethod
    def __call__(self, a: Float[Array, " axis"], b: Float[Array, " axis"]) -> Float[Array, "..."]:
        """The covariance of two distinct readings, so without a nugget."""

    def __add__(self, other: "AbstractCovariance") -> "Sum":
        return Sum(*self._terms, *check_covariance(other)._terms)

    def _between(self, a: Points, b: Points) -> Float[Array, "a b"]:
        """The covariances between two sets of readings. Those of the same row share the nugget."""
        return jax.vmap(jax.vmap(self.__call__, (None, 0)), (0, None))(a.position, b.position)

    def _variance(self, points: Points) -> Float[Array, " reading"]:
        each = jax.tree.map(lambda x: x[:, None], points)
        return jax.vmap(self._between)(each, each)[:, 0, 0]

    def _nugget(self, points: Points) -> Float[Array, " reading"]:
        each = jax.tree.map(lambda x: x[:, None], points)
        shared = jax.vmap(self._between)(each, each._replace(row=each.row + 1))[:, 0, 0]
        return self._variance(points) - shared

    def _scaled(self, position: Float[Array, "point axis"]) -> Float[Array, "point axis"]:
        """Positions rescaled so that the nearest neighbours are the most correlated."""
        return position

    def _geometry(self, points: Points) -> Float[Array, "point axis"]:
        """The `_scaled` position of each point, relative to the first point."""
        return self._scaled(points.position[:: self._variables] - points.position[0])

    def _moved(self, steps: Any) -> "AbstractCovariance":
        """The covariance with each parameter multiplied by exp(its step), for learning."""
        return jax.tree.map(lambda x, step: x if step is None else x * jnp.exp(step), self, steps)

    def _check(self, axes: int, timed: bool, on_earth: bool) -> None:
        """Raise an error if the parameters do not suit positions with this many `axes`."""

    @property
    def _terms(self) -> tuple["AbstractCovariance", ...]:
        return (self,)

    @property
    def _variables(self) -> int:
        return 1


class AbstractStationary(AbstractCovariance):
    """A `sill` times a function of the distance, in units of the `range`."""

    sill: Parameter
    range: Parameter
    angle: Parameter | None
    dip: Parameter | None = None

    def __init__(
        self,
        sill: Given = 1.0,
        range: Given = 1.0,
        angle: Given | None = None,
        *,
        dip: Given | None = None,
    ):
        self.sill = _parameter(sill, "sill", 0, lambda x: x >= 0, "one number, at least 0")
        self.range = _parameter(range, "range", 1, lambda x: x > 0, "a positive number, or several")
        self.angle, self.dip = (
            None if x is None else _parameter(x, name, 0, np.isfinite, "one in degrees")
            for name, x in (("angle", angle), ("dip", dip))
        )

    def __call__(self, a: Float[Array, " axis"], b: Float[Array, " axis"]) -> Float[Array, ""]:
        """The covariance at two positions."""
        return self._at(a[None], b[None])[0, 0]

    @abc.abstractmethod
    def _correlation(self, distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]: ...

    def _between(self, a: Points, b: Points) -> Float[Array, "a b"]:
        return self._at(a.position, b.position)

    def _at(self, a: Float[Array, "a axis"], b: Float[Array, "b axis"]) -> Float[Array, "a b"]:
        origin = jax.lax.stop_gradient(a[0])  # subtracted first, to keep digits
        distance, squares = chords_and_squares(self._scaled(a - origin), self._scaled(b - origin))
        correlation = self._correlation(distance)
        if (curvature := self._curvature) is not None:
            correlation += curvature * squares
        return correlation * self.sill

    @property
    def _curvature(self) -> Float[Array, ""] | float | None:
        """Half of the correlation's second derivative at distance 0, if it has one."""
        return None

    def _scaled(self, position: Float[Array, "point axis"]) -> Float[Array, "point axis"]:
        if self.angle is not None:
            position = _turned(position, 1, self.angle)
        if self.dip is not None:
            position = _turned(position, 2, -jnp.asarray(self.dip))
        ranges, axes = jnp.atleast_1d(self.range), position.shape[1]
        return position / jnp.append(jnp.repeat(ranges[:1], axes - len(ranges)), ranges)

    def _moved(self, steps: Any) -> "AbstractCovariance":
        moved = super()._moved(steps)
        for name in "angle", "dip":
            if (turn := getattr(self, name)) is not None:
                moved = eqx.tree_at(attrgetter(name), moved, turn + _TURN * getattr(steps, name))
        return moved

    def _check(self, axes: int, timed: bool, on_earth: bool) -> None:
        counts = {1 + timed} if on_earth else {axes, min(2, axes), *[1] * (not timed)}
        if self.range.size not in counts:
            allowed = (
                " or ".join(map(str, sorted(counts))) + ", of which the last is for time" * timed
            )
            raise ValueError(f"`range` has {self.range.size} entries. Pass {allowed}.")
        if self.angle is not None and (on_earth or axes - timed < 2):
            raise ValueError(
                "An `angle` needs two flat coordinates. Project them, or leave it out."
            )
        if self.dip is not None and (on_earth or axes - timed < 3):
            raise ValueError("A `dip` needs three flat coordinates. Pass a depth, or leave it out.")


class Matern(AbstractStationary):
    """The covariance sill × 2¹⁻ᵛ/Γ(ν) dᵛ K_ν(d), where d is the distance over the `range`.

    Args:
        sill: The variance of this term.
        range: One number, one for each axis, or two: for the last axis, which is time or depth,
            and before it one for all the others.
        angle: Turns the first two axes anticlockwise, in degrees.
        dip: Then tilts the first axis by so many degrees, toward lower values of the third.
        smoothness: Any positive ν. The closed forms of 0.5, 1.5 and 2.5 are far quicker. A plain
            number stays as it is when the covariance is learned, and an array is learned too.

    Example:
        >>> covariance = Matern(2.0, range=(300, 100), angle=45, smoothness=2.5) + Nugget(0.1)
        >>> float(covariance(jnp.zeros(2), jnp.zeros(2)))
        2.0
    """

    _free: Parameter | None = None
    _fixed: float | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        sill: Given = 1.0,
        range: Given = 1.0,
        angle: Given | None = None,
        *,
        dip: Given | None = None,
        smoothness: Given = 1.5,
    ):
        super().__init__(sill, range, angle, dip=dip)
        nu = _parameter(smoothness, "smoothness", 0, lambda x: x > 0, "one positive number")
        plain = isinstance(smoothness, (int, float))
        self._free, self._fixed = (None, float(nu)) if plain else (nu, None)

    @property
    def smoothness(self) -> Any:
        """The smoothness ν."""
        return self._fixed or self._free

    def _correlation(self, distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        if self._fixed in SMOOTHNESS:
            return matern(distance, self.smoothness)
        return any_matern(distance, jnp.asarray(self.smoothness, distance.dtype))

    @property
    def _curvature(self) -> Float[Array, ""]:
        return matern_curvature(self.smoothness)


class Exponential(AbstractStationary):
    """The covariance sill × exp(−d). The arguments are those of `Matern`."""

    def _correlation(self, distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return matern(distance, 0.5)


class Gaussian(AbstractStationary):
    """The covariance sill × exp(−d²). The arguments are those of `Matern`."""

    def _correlation(self, distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return matern(math.sqrt(8) * distance, math.inf)

    @property
    def _curvature(self) -> float:
        return -1.0


class Spherical(AbstractStationary):
    """The covariance sill × (1 − 3d/2 + d³/2) up to d = 1, and 0 beyond, in up to three axes."""

    def _correlation(self, distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.maximum(1 - distance, 0) ** 2 * (1 + distance / 2)

    def _check(self, axes: int, timed: bool, on_earth: bool) -> None:
        super()._check(axes, timed, on_earth)
        if axes > 3:
            raise ValueError(f"`Spherical` is no covariance in {axes} axes. Use `Exponential`.")


class Nugget(AbstractCovariance):
    """A variance `sill` that is independent between readings, even at the same place."""

    sill: Parameter

    def __init__(self, sill: Given = 1.0):
        self.sill = _parameter(sill, "sill", 0, lambda x: x >= 0, "one number, at least 0")

    def __call__(self, a: Float[Array, " axis"], b: Float[Array, " axis"]) -> Float[Array, ""]:
        """The covariance of two distinct readings, which is zero."""
        return jnp.zeros((), a.dtype)

    def _between(self, a: Points, b: Points) -> Float[Array, "a b"]:
        return jnp.where(a.row[:, None] == b.row, self.sill, 0)


class Coregional(AbstractCovariance):
    """A `covariance` for several variables, times a `matrix` of covariances among them.

    A sum of these is the linear model of coregionalisation.
    """

    covariance: AbstractCovariance
    matrix: Parameter

    def __init__(self, covariance: AbstractCovariance, matrix: Given):
        def valid(x: np.ndarray) -> bool:
            symmetric = x.ndim == 2 and x.shape == x.T.shape and np.allclose(x, x.T)
            return bool(symmetric and np.linalg.eigvalsh(x)[0] >= -1e-6 * np.trace(x))

        self.covariance = check_covariance(covariance)
        self.matrix = _parameter(matrix, "matrix", 2, valid, "one that is positive semi-definite")

    def __call__(self, a: Float[Array, " axis"], b: Float[Array, " axis"]) -> Float[Array, "v v"]:
        """The covariances among the variables at two positions."""
        return self.covariance(a, b) * self.matrix

    def _between(self, a: Points, b: Points) -> Float[Array, "a b"]:
        return among_variables(self.matrix, a, b) * self.covariance._between(a, b)

    def _scaled(self, position: Float[Array, "point axis"]) -> Float[Array, "point axis"]:
        return self.covariance._scaled(position)

    def _moved(self, steps: Any) -> "AbstractCovariance":
        # A congruence keeps the matrix positive semi-definite.
        size, log_scales = root(jnp.diag(self.matrix)), jnp.diag(steps.matrix)
        lower = jnp.diag(jnp.exp(log_scales / 2)) + jnp.tril(steps.matrix, -1) / 2
        mixing = lower * size[:, None] / jnp.where(size > 0, size, 1)
        parts = self.covariance._moved(steps.covariance), mixing @ self.matrix @ mixing.T
        return eqx.tree_at(lambda c: (c.covariance, c.matrix), self, parts)

    def _check(self, axes: int, timed: bool, on_earth: bool) -> None:
        self.covariance._check(axes, timed, on_earth)

    @property
    def _variables(self) -> int:
        return self.matrix.shape[-1]


class Sum(AbstractCovariance):
    """The sum of some `terms`, as `+` makes it."""

    terms: tuple[AbstractCovariance, ...]

    def __init__(self, *terms: AbstractCovariance):
        self.terms = tuple(map(check_covariance, terms))
        if len({term._variables for term in self.terms}) != 1:
            raise ValueError("The terms are not of as many variables. Make each a `Coregional`.")

    def __call__(self, a: Float[Array, " axis"], b: Float[Array, " axis"]) -> Float[Array, "..."]:
        """The sum of the terms' covariances at two positions."""
        return jnp.asarray(sum(term(a, b) for term in self.terms))

    def _between(self, a: Points, b: Points) -> Float[Array, "a b"]:
        return jnp.asarray(sum(term._between(a, b) for term in self.terms))

    def _scaled(self, position: Float[Array, "point axis"]) -> Float[Array, "point axis"]:
        scaled = (term._scaled(position) for term in self.terms)
        return next((x for x in scaled if x is not position), position)

    def _moved(self, steps: Any) -> "AbstractCovariance":
        terms = tuple(term._moved(step) for term, step in zip(self.terms, steps.terms, strict=True))
        return eqx.tree_at(lambda c: c.terms, self, terms)

    def _check(self, axes: int, timed: bool, on_earth: bool) -> None:
        for term in self.terms:
            term._check(axes, timed, on_earth)

    @property
    def _terms(self) -> tuple[AbstractCovariance, ...]:
        return self.terms

    @property
    def _variables(self) -> int:
        return self.terms[0]._variables


def _turned(
    position: Float[Array, "point axis"], other: int, degrees: Parameter
) -> Float[Array, "point axis"]:
    """The coordinates once the first axis is turned by so many `degrees` toward an `other`."""
    axes, cos, sin = list(position.T), jnp.cos(jnp.radians(degrees)), jnp.sin(jnp.radians(degrees))
    axes[0], axes[other] = cos * axes[0] + sin * axes[other], cos * axes[other] - sin * axes[0]
    return jnp.column_stack(axes)


def among_variables(matrix: Parameter, a: Points, b: Points) -> Float[Array, "a b"]:
    """The entry of `matrix` for each pair's variables, by products, for a fast gradient."""
    left, right = (jax.nn.one_hot(x.variable, len(matrix), dtype=matrix.dtype) for x in (a, b))
    return left @ matrix @ right.T


def check_covariance(covariance: Any) -> AbstractCovariance:
    """`covariance`, after checking that it is an `AbstractCovariance`."""
    if not isinstance(covariance, AbstractCovariance):
        raise ValueError(
            f"{covariance!r} is no covariance. Pass one such as `field.Matern(sill, range) + "
            "field.Nugget(sill)`, or subclass `field.AbstractCovariance`."
        )
    return covariance


def check_given(
    covariance: Any, layout: Layout, metric: str, variables: int | None
) -> AbstractCovariance:
    """A covariance that suits the data, with its parameters as arrays of their dtype."""
    covariance, on_earth = check_covariance(covariance), metric == "great_circle"
    timed = layout.times.shape[1]
    covariance._check(layout.coordinates.shape[1] + on_earth + timed, bool(timed), on_earth)
    if variables not in (None, covariance._variables):
        raise ValueError(
            f"The covariance is of {covariance._variables} variables, and there are {variables}. "
            "For several, make each term a `field.Coregional`, or leave `covariance` out."
        )

    def cast(x: Any) -> Any:
        inexact = isinstance(x, float) or np.dtype(getattr(x, "dtype", int)).kind == "f"
        return as_float(x, "covariance", layout.times) if inexact else x

    return jax.tree.map(cast, covariance)


def _parameter(value: Any, name: str, most: int, valid: Any, wanted: str) -> Parameter:
    """A checked parameter. Plain numbers stay in NumPy's float64 until a fit sets the dtype."""
    traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    array = (jnp if traced else np).asarray(value) * 1.0
    array = array if traced else np.asarray(array)
    if array.ndim > most or known(lambda x: not (np.isfinite(x).all() and np.all(valid(x))), array):
        raise ValueError(f"`{name}` is {value}. Pass {wanted}.")
    return array
