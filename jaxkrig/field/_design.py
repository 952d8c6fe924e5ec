"""The design matrix of the trend, from the user's coordinates, times and covariates."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.geometry import centre_of
from ..core.linalg import divide, exceeds_rounding, masked_mean, root
from ._bends import Bends, Hinges
from ._points import FieldSurvey, Layout, Points

# A covariate's unit is at least its span over this. The indicator of a rare class has a tiny
# standard deviation, and would otherwise be scaled up until its slope was hardly shrunk.
_SPAN = 4


class TrendDesign(eqx.Module):
    """Builds the terms F of the trend Fβ. Each variable has its own coefficients.

    The terms are a `constant`, the covariates, a polynomial of some `degree` in the positions, and
    any `bends`.
    Covariates and positions are standardised as (x − `centre`) / `unit`. One that never varies has
    the unit 0, and its term is 0.

    On the Earth the polynomial is in latitude, and in longitude counted from the survey's central
    `meridian`. A survey that spans half of the globe has no such meridian, which is then infinite,
    and its polynomial is in Cartesian positions, which have no seam.
    """

    centre: Float[Array, " column"]
    unit: Float[Array, " column"]
    metric: str = eqx.field(static=True)
    variables: int = eqx.field(static=True)
    constant: bool = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    meridian: Float[Array, ""] | None = None
    bends: Bends | None = None

    def __init__(
        self,
        layout: Layout,
        seen: Bool[Array, "point variable"],
        metric: str,
        constant: bool,
        degree: int,
        hinges: Hinges | None = None,
    ):
        self.metric, self.variables = metric, seen.shape[1]
        self.constant, self.degree = constant, degree
        present, self.meridian = jnp.any(seen, axis=1, keepdims=True), None
        if degree and metric == "great_circle":
            places = jax.lax.stop_gradient(layout.coordinates)
            middle = centre_of(places, present[:, 0], metric)[0]
            regional = jnp.all(jnp.abs(_east_of(middle, places)) < 90, where=present[:, 0])
            self.meridian = jnp.where(regional, middle, jnp.inf)
        columns = self._columns(layout)
        self.centre = masked_mean(columns, present, 0)
        high = jnp.max(columns, axis=0, where=present, initial=-jnp.inf)
        span = high - jnp.min(columns, axis=0, where=present, initial=jnp.inf)
        spread = root(masked_mean((columns - self.centre) ** 2, present, 0))
        self.unit = jnp.where(exceeds_rounding(span, high), jnp.maximum(spread, span / _SPAN), 0)
        self.bends = hinges and Bends.of(hinges, layout.covariates, present)

    @property
    def constants(self) -> int:
        """The number of leading terms that are the variables' constant means."""
        return self.variables * self.constant

    @property
    def bent(self) -> int:
        """The number of last terms that are bends."""
        return 0 if self.bends is None else self.bends.unit.shape[-1]

    def survey(
        self,
        layout: Layout,
        seen: Bool[Array, "point variable"],
        noise: Float[Array, "point variable"],
    ) -> FieldSurvey:
        """The data's readings, with their trend's terms and variances of measurement error."""
        points = layout.points(self.metric, self.variables)
        noise = jnp.where(seen, noise, 0)
        return FieldSurvey(points, seen.ravel(), self._terms(layout), noise.ravel())

    def targets(self, layout: Layout) -> tuple[Points, Float[Array, "reading term"]]:
        """The readings to predict at new points, and their trend's terms."""
        return layout.points(self.metric, self.variables, new=True), self._terms(layout)

    def _terms(self, layout: Layout) -> Float[Array, "reading term"]:
        linear = divide(self._columns(layout) - self.centre, self.unit)
        axes = list(linear.T[layout.covariates.shape[1] :])
        squares = [x * z for n, x in enumerate(axes) for z in axes[n:] if self.degree == 2]
        constant = jnp.ones((len(linear), int(self.constant)), linear.dtype)
        bends = [] if self.bends is None else [self.bends.terms(layout.covariates)]
        terms = jnp.column_stack([constant, linear, *squares, *bends])
        if self.variables == 1:
            return terms
        return jnp.kron(terms, jnp.eye(self.variables, dtype=terms.dtype))

    def _columns(self, layout: Layout) -> Float[Array, "point column"]:
        """The covariates, and the positions too if the trend is a polynomial in them."""
        if not self.degree:
            return layout.covariates
        positions = layout.positions(self.metric)
        if self.meridian is not None:
            regional, places = jnp.isfinite(self.meridian), layout.coordinates
            east = _east_of(jnp.where(regional, self.meridian, 0), places)
            degrees = jnp.column_stack([east, places[:, 1], jnp.zeros_like(east), layout.times])
            positions = jnp.where(regional, degrees, positions)
        return jnp.concatenate([layout.covariates, positions], axis=1)


def _east_of(meridian: Float[Array, ""], places: Float[Array, "point 2"]) -> Float[Array, " point"]:
    """The longitudes from a meridian, between −180 and 180."""
    east = places[:, 0] - meridian
    return east - 360 * jnp.round(east / 360)
