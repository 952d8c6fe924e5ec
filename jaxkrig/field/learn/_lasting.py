"""The parameters of the covariance of repeat visits, and their Gaussian prior."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.linalg import masked_mean
from .._inputs import FieldData
from .._points import FieldSurvey, first_alike
from ..covariance import Revisited, Season
from ._prior import Prior, PriorShape, Vector

# The log odds of the lasting variance, and the season's log share and log range: their prior means,
# their standard deviations, and the changes that one unit of the optimiser's vector makes.
_MEANS, _SDS, _STEPS = (0, -2, 0), (3, 2, 1.5), (1.0, 1.5, 1.5)


class RevisitedPrior(eqx.Module):
    """A `Prior` for the changing field and one for the lasting field, with the methods of one.

    Attributes:
        odds: A rough log ratio of the lasting variance to the changing one, to centre it on.
        period: The length of the seasonal cycle, if there is one.
    """

    changing: Prior
    lasting: Prior
    odds: Float[Array, ""]
    period: Float[Array, ""] | None

    @staticmethod
    def of(
        prior: Prior, data: FieldData, survey: FieldSurvey, period: Float[Array, ""] | None
    ) -> "RevisitedPrior":
        """Add the lasting field to the `prior` of a survey in space and time."""
        assert survey.points.site is not None
        seen, shape = survey.seen, prior.shape
        y, first = jnp.where(seen, data.y[:, 0], 0), first_alike(survey.points.site[:, None])
        counts, sums = (jnp.zeros_like(y).at[first].add(x) for x in (seen, y))
        means, sites = (sums / jnp.maximum(counts, 1))[first], jnp.sum(counts > 0, dtype=y.dtype)
        between = masked_mean((means - masked_mean(y, seen)) ** 2, seen)
        within = masked_mean((y - means) ** 2, seen & (counts[first] > 1))
        odds = jnp.clip(jnp.nan_to_num(jnp.log(between / within)), -3, 12)
        prior = dataclasses.replace(
            prior, spacing=-jnp.log(jnp.maximum(sites, 2)) / min(shape.flat, 2)
        )
        in_space = PriorShape(shape.space, shape.space, shape.flat, 1, 0, False, 0)
        return RevisitedPrior(
            prior, Prior(prior.units[:-1], prior.spacing, None, in_space), odds, period
        )

    @property
    def units(self) -> Float[Array, " axis"]:
        """The points' spread along each axis."""
        return self.changing.units

    def centre(self) -> Vector:
        """The vector at the prior's mean."""
        return jnp.pad(jnp.append(self.changing.centre(), self.lasting.centre()), (0, len(_STEPS)))

    def penalty(self, vector: Vector) -> Float[Array, ""]:
        """−2 × the log prior density, up to a constant."""
        changing, lasting, rest = self._split(vector)
        squares = jnp.sum((rest / np.array(_SDS, rest.dtype)) ** 2)
        return self.changing.penalty(changing) + self.lasting.penalty(lasting) + squares

    def unpack(
        self, vector: Vector, flexible: Bool[Array, ""] | bool = False
    ) -> tuple[Revisited, Float[Array, " term"], Float[Array, ""]]:
        """The model that a vector stands for, as `Prior.unpack` gives it. It is stationary."""
        first, second, rest = self._split(vector)
        (changing, ridge, size), lasting = (
            self.changing.unpack(first),
            self.lasting.unpack(second)[0],
        )
        odds, cycle, reach = rest + np.array(_MEANS, rest.dtype)
        shares, season = jax.nn.sigmoid(jnp.array([1, -1]) * (odds + self.odds)), None
        if self.period is not None:
            season = Season(shares[1] * jnp.exp(cycle), self.units[0] * jnp.exp(reach), self.period)
        parts = lasting._times(shares[None, :1]), changing._times(shares[None, 1:])
        return Revisited(*parts, season), ridge, size

    def _split(self, vector: Vector) -> tuple[Array, Array, Array]:
        first, second, rest = jnp.split(vector, [len(self.changing.centre()), len(vector) - 3])
        return first, second, rest * np.array(_STEPS, rest.dtype)
