"""From the user's coordinates, times and covariates to readings and the terms of their trend."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.linalg import divide, masked_mean, root
from ._points import FieldSurvey, Layout, Points

_SPAN = 4  # a covariate's unit is at least its span over this, lest a rare class count as vast


class TrendDesign(eqx.Module):
    """Each variable's trend: a `constant`, the covariates and a polynomial in the coordinates."""

    centre: Float[Array, " column"]
    unit: Float[Array, " column"]
    metric: str = eqx.field(static=True)
    variables: int = eqx.field(static=True)
    constant: bool = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    def __init__(
        self,
        layout: Layout,
        seen: Bool[Array, "point variable"],
        metric: str,
        constant: bool,
        degree: int,
    ):
        self.metric, self.variables = metric, seen.shape[1]
        self.constant, self.degree = constant, degree
        columns, present = self._columns(layout), jnp.any(seen, axis=1, keepdims=True)
        self.centre = masked_mean(columns, present, 0)
        high = jnp.max(columns, axis=0, where=present, initial=-jnp.inf)
        span = high - jnp.min(columns, axis=0, where=present, initial=jnp.inf)
        spread = root(masked_mean((columns - self.centre) ** 2, present, 0))
        self.unit = jnp.where(span > 0, jnp.maximum(spread, span / _SPAN), 0)

    @property
    def constants(self) -> int:
        """How many of the terms, which come first, are the variables' means."""
        return self.variables * self.constant

    def survey(
        self,
        layout: Layout,
        seen: Bool[Array, "point variable"],
        noise: Float[Array, "point variable"],
    ) -> FieldSurvey:
        """The readings of the data."""
        points = layout.points(self.metric, self.variables)
        return FieldSurvey(
            points, seen.ravel(), self._terms(layout), jnp.where(seen, noise, 0).ravel()
        )

    def targets(self, layout: Layout) -> tuple[Points, Float[Array, "reading term"]]:
        """New readings, and their terms."""
        return layout.points(self.metric, self.variables, new=True), self._terms(layout)

    def _terms(self, layout: Layout) -> Float[Array, "reading term"]:
        plain = divide(self._columns(layout) - self.centre, self.unit)
        axes = list(plain.T[layout.covariates.shape[1] :])
        squares = [x * z for n, x in enumerate(axes) for z in axes[n:] if self.degree == 2]
        terms = jnp.column_stack(
            [jnp.ones((len(plain), int(self.constant)), plain.dtype), plain, *squares]
        )
        return (
            terms
            if self.variables == 1
            else jnp.kron(terms, jnp.eye(self.variables, dtype=terms.dtype))
        )

    def _columns(self, layout: Layout) -> Float[Array, "point column"]:
        if not self.degree:
            return layout.covariates
        return jnp.concatenate([layout.covariates, layout.positions(self.metric)], axis=1)
