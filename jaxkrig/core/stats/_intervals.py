"""Intervals of a normal predictive distribution."""

from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from .._checks import as_float, check_level
from .._prediction import Prediction
from ..linalg import root
from ..runtime import compiled, keeps_float64

Bounds = tuple[Float[Array, "..."], Float[Array, "..."]]


class NormalIntervals:
    """A model whose predictions have normal errors."""

    @keeps_float64
    def interval(
        self,
        prediction: Prediction,
        level: ArrayLike = 0.9,
        *,
        task: str | None = None,
        horizon: ArrayLike | None = None,
    ) -> Bounds:
        """The bounds, mean ± z √variance, that hold a new observation with probability `level`.

        Args:
            prediction: What one of the model's methods returned.
            level: The probability, between 0 and 1.
            task: Has no effect, since every method's errors are normal. The default models take it.
            horizon: The same.

        Returns:
            The lower and the upper ends, each with the shape of the prediction.
        """
        if not isinstance(prediction, tuple) or len(prediction) != 2:
            raise ValueError(
                "`prediction` must be a mean with its variance. Pass the whole result."
            )
        mean, variance = (as_float(x, "prediction") for x in prediction)
        return _bounds(mean, variance, as_float(check_level(level), "level", mean))


@compiled
def _bounds(mean: Array, variance: Array, level: Float[Array, ""]) -> Bounds:
    half = ndtri((1 + level) / 2) * root(variance)
    return mean - half, mean + half
