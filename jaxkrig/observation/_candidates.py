"""The transforms that amounts may have, and the choice among them by withheld values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core import Prediction
from ..core.linalg import divide, masked_mean, root
from ._transform import TRANSFORMS, Transform

Kinds = Int[Array, " variable"]

KINDS = 3
_SHIFT = 0.1  # of the mean, added before a logarithm so that zeros and traces do not rule the fit
_LEAST_VALUES = 30  # fewer cannot show what a transform gains
_CLEAR = 2.0  # the gain in log likelihood that a transform must bring


class Candidates(NamedTuple):
    """The values under each of `TRANSFORMS`, standardised.

    The variables whose transform is open all get the same one: between different ones, a linear
    relation would be curved. A variable whose transform is given has it in every candidate.
    """

    transforms: Transform  # over the candidate and the variable
    units: Float[Array, "kind variable"]
    values: Float[Array, "kind point variable"]

    @staticmethod
    def of(
        y: Float[Array, "point variable"], seen: Bool[Array, "point variable"], asked: Kinds
    ) -> "Candidates":
        """All the candidates. `asked` is each variable's kind, or −1 if it is to be chosen."""
        mean = masked_mean(y, seen, 0)
        amounts = ~jnp.any(seen & (y < 0), axis=0) & (mean > 0)
        free = (asked < 0) & amounts & (jnp.sum(seen, axis=0) >= _LEAST_VALUES)
        kind = jnp.where(free, np.arange(KINDS)[:, None], jnp.maximum(asked, 0))
        shift = jnp.where(free & (kind == TRANSFORMS.index("log")), _SHIFT * mean, 0)
        z = jax.vmap(Transform.inward, (0, None, None))(Transform(kind, shift, 0 * shift), y, seen)
        centre = masked_mean(z, seen, 1)
        z = seen * (z - centre[:, None])
        units = root(masked_mean(z**2, seen, 1))
        units = jnp.where(units > 0, units, 1)
        return Candidates(Transform(kind, shift, centre), units, z / units[:, None])

    def pick(self, index: Int[Array, ""]) -> "Candidates":
        """The candidate with this index."""
        return jax.tree.map(lambda x: x[index], self)

    def least_skewed(self) -> Int[Array, ""]:
        """The index of the candidate whose values are least skewed, as a first guess."""
        return jnp.argmin(jnp.sum(jnp.abs(jnp.sum(self.values**3, axis=1)), axis=1))

    def best(
        self,
        y: Float[Array, "point variable"],
        rows: Int[Array, " scored"],
        variables: Bool[Array, "scored variable"],
        errors: Float[Array, "scored kind"],
        variance: Float[Array, " scored"],
    ) -> Int[Array, ""]:
        """The index of the best candidate, by the `errors` of withheld readings under each.

        Of those that are clearly likelier than no transform, it is the one whose means err least on
        the data's scale. The readings lie in `rows`, and `variables` marks the variable of each.
        """
        y, count = jnp.where(variables, y[rows], 1), jnp.sum(variables, axis=0)
        log_shift = jnp.asarray(self.transforms.shift)[-1]

        def judge(one: Candidates, errors: Float[Array, "scored 1"]) -> tuple[Array, Array]:
            size = masked_mean(divide(errors**2, variance[:, None]), variables, 0) * one.units**2
            estimate = Prediction(one.units * (one.values[rows] - errors), size * variance[:, None])
            squares = masked_mean((one.transforms.moments(estimate).mean - y) ** 2, variables, 0)
            # The slope is the Jacobian. Under a root it has no limit at zero, where values are
            # rounded or censored in truth, so it is taken no nearer than the logarithm's shift.
            slope = one.transforms.slope(jnp.maximum(y, log_shift - one.transforms.shift))
            deviance = jnp.log(size) - 2 * masked_mean(jnp.log(slope), variables, 0)
            return jnp.sum(count * deviance) / 2, jnp.sum(jnp.log(squares))

        loss, error = jax.vmap(judge)(self, errors.T[..., None])
        likelier = (loss < loss[0] - _CLEAR) & (error < error[0])
        return jnp.argmin(jnp.where(likelier, error, jnp.inf))
