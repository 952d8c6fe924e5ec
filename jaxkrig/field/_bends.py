"""The terms by which the effects of covariates bend and interact.

Each covariate is replaced by its rank u among the data, between 0 and 1, and has eight hinges: the
positive parts of 1 − u/q for four low quantiles q, and of (u − q)/(1 − q) for four high ones. A
term is one hinge, or the product of hinges of two covariates. It is constant beyond their range.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.linalg import divide, epsilon, masked_mean, ridge_solve, root

Covariates = Float[Array, "point covariate"]

LEVELS = np.array([0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1])
HINGES = 8  # of each covariate
_SPAN = 4  # a term's unit is at least its span over this, as a covariate's is


class Hinges(NamedTuple):
    """Some terms of the covariates.

    Attributes:
        quantiles: Each covariate's quantiles at the `LEVELS`.
        pairs: The two factors of each term, as columns of `factors`. Padding has two constants.
    """

    quantiles: Float[Array, "level covariate"]
    pairs: Int[Array, "bend 2"]

    def ranks(self, covariates: Covariates) -> Covariates:
        """Each value's rank, interpolated between the quantiles."""
        widths, steps = jnp.diff(self.quantiles, axis=0), np.diff(LEVELS).astype(covariates.dtype)
        beyond = covariates[:, None] - self.quantiles[:-1]
        shares = jnp.where(
            widths > 0, jnp.clip(divide(beyond, widths), 0, 1), (1 + jnp.sign(beyond)) / 2
        )
        return jnp.einsum("plc,l->pc", shares, steps)

    def terms(self, covariates: Covariates) -> Float[Array, "point bend"]:
        """The value of each term."""
        return products(self.ranks(covariates), self.pairs)


def products(ranks: Covariates, pairs: Int[Array, "bend 2"]) -> Float[Array, "point bend"]:
    """The products of `pairs` of hinges. Hinge k is of covariate k // 8, and −1 is the constant."""
    knots = np.r_[LEVELS[1:5], LEVELS[4:8]].astype(ranks.dtype)
    slopes = np.r_[-1 / knots[:4], 1 / (1 - knots[4:])]
    knot, slope = (jnp.asarray(x)[pairs % HINGES] for x in (knots, slopes))
    hinges = jnp.maximum((ranks[:, pairs // HINGES] - knot) * slope, 0)
    return jnp.prod(jnp.where(pairs < 0, 1, hinges), axis=2)


class Bends(NamedTuple):
    """Terms that are standardised, and uncorrelated with the covariates among the data.

    A covariate's own slope so stays that of a straight line through its effect.

    Attributes:
        hinges: The terms as they come.
        projection: Their regression on a constant and the covariates, which is taken off.
        unit: The size of what is left. It is 0 for a term that adds nothing.
    """

    hinges: Hinges
    projection: Float[Array, "regressor bend"]
    unit: Float[Array, " bend"]

    @staticmethod
    def of(hinges: Hinges, covariates: Covariates, present: Bool[Array, "point 1"]) -> "Bends":
        """Standardise the terms over the points that are `present`."""
        terms, lines = hinges.terms(covariates), present * _lines(hinges, covariates)
        projection = ridge_solve(lines.T @ lines, lines.T @ terms)
        rest = present * (terms - lines @ projection)
        size = jnp.maximum(root(masked_mean(rest**2, present, 0)), jnp.ptp(rest, axis=0) / _SPAN)
        live = (hinges.pairs[:, 0] >= 0) & (size > epsilon(size) ** 0.25)
        return Bends(hinges, projection, live * size)

    def terms(self, covariates: Covariates) -> Float[Array, "point bend"]:
        """The columns that join the trend."""
        lines = _lines(self.hinges, covariates) @ self.projection
        return divide(self.hinges.terms(covariates) - lines, self.unit)


def _lines(hinges: Hinges, covariates: Covariates) -> Float[Array, "point regressor"]:
    """A constant and the covariates, held within the data's range and scaled to it."""
    low, middle, high = hinges.quantiles[:: len(LEVELS) // 2]
    scaled = divide(jnp.clip(covariates, low, high) - middle, high - low)
    return jnp.pad(scaled, ((0, 0), (1, 0)), constant_values=1)
