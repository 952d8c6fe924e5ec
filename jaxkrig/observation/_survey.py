"""The distribution of a survey's new reading, behind the methods that a panel's has."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core import Prediction
from ._distribution import Distribution
from ._families import Counts
from ._transform import ASINH, LOG
from ._warped import KNOTS, Logit, Warped, range_of, standard_shape

Values = Float[Array, "..."]
Score = Float[Array, ""]


class SurveyDistribution(Distribution):
    """A `Warped` distribution, or that of `Counts` whose rate or chance has one.

    Every method reads the same latent mean and variance, which it finds from a prediction's.

    Attributes:
        family: One of `FAMILIES`.
        sizes: The exposure or the trials of new counts. With None, it is their rate or chance that
            is described.
        given_latent: Whether the predictions that it is handed are the latent ones already.
    """

    family: str = eqx.field(static=True, default="gaussian")
    sizes: Values | None = None
    given_latent: bool = eqx.field(static=True, default=False)

    def moments(self, calibrated: Prediction) -> Prediction:
        """The mean and variance of the reading, from the latent ones."""
        return self._law.moments(calibrated)

    def latent(self, moments: Prediction) -> Prediction:
        """The latent mean and variance that give the reading these `moments`."""
        return moments if self.given_latent else self._law.latent(moments)

    def values(self, calibrated: Prediction, scores: Values) -> Values:
        """The readings at these normal `scores` or, for counts, their rates or chances."""
        return self._warped.values(calibrated, scores)

    def quantile(self, moments: Prediction, score: Score) -> Values:
        """The quantile with this normal `score`."""
        found = self._law.quantile(self.latent(moments), score)
        return self._unless_certain(moments, found, moments.mean)

    def interval(self, moments: Prediction, central: Score, one_sided: Score) -> list[Values]:
        """The two quantiles with the scores ∓`central`."""
        scores = jnp.stack([-central, central])
        ends = jax.vmap(self._law.quantile, (None, 0))(self.latent(moments), scores)
        return list(self._unless_certain(moments, ends, moments.mean))

    def exceedance(self, moments: Prediction, threshold: Score) -> Values:
        """The chance of a reading above `threshold`."""
        return self.exceedances(moments, threshold)

    def exceedances(self, moments: Prediction, thresholds: Values) -> Values:
        """The chances of readings above `thresholds`, which broadcast with the `moments`."""
        found = self._law.exceedance(self.latent(moments), thresholds)
        return self._unless_certain(moments, found, moments.mean > thresholds)

    def _unless_certain(self, moments: Prediction, found: Values, otherwise: Array) -> Values:
        return found if self.given_latent else jnp.where(moments.variance > 0, found, otherwise)

    @property
    def _law(self) -> Warped | Counts:
        return self._warped if self.sizes is None else Counts(self._warped, self.sizes, self.family)

    @property
    def _warped(self) -> Warped:
        shape, transform = jnp.asarray(KNOTS, self.bounds.dtype), self.transform
        if self.family == "binomial":
            return Warped(Logit(jnp.asarray(transform.centre)), self.bounds, shape, True)
        if self.family == "poisson":
            transform = transform._replace(kind=LOG)
        if self.shapes:
            learned = self.shapes[0].quantile(Prediction(0 * shape, 0 * shape + 1), shape)
            # Where g⁻¹ is exponential, the moments would hang on the few errors in a heavy tail.
            lighter = jnp.where(transform.kind < LOG, jnp.inf, jnp.maximum(shape, 1))
            lower = jnp.where(transform.kind == ASINH, jnp.minimum(shape, -1), -jnp.inf)
            shape = standard_shape(jnp.clip(learned, lower, lighter))
        return Warped(transform, range_of(transform, self.bounds), shape, not self.shapes)
