"""The transforms that amounts may have, and the choice among them by withheld values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from ..core import Prediction
from ..core.linalg import divide, masked_mean, root
from ._transform import ASINH, LOG, NONE, SQRT, Transform

Kinds = Int[Array, " variable"]

KINDS = 4  # candidates
_SHIFT = 0.1  # of the mean, added before a logarithm so that zeros and traces do not rule the fit
_LEAST_VALUES = (0, 30, 30, 10)  # for each candidate; fewer cannot show what it gains
# In amounts with noise, this share of the values exceed so many times the most negative one.
_LARGE, _SKEWED = 0.04, 5
_TRACES = 0.1  # the share of values under that shift, past which they span orders of magnitude
_OVERWHELMING = 0.5  # a gain in log likelihood for each value, which outweighs any squared error
_ZEROS = (3, 0.02)  # a count and a share of expected zeros, past which their absence is no chance
_CLEAR = 2.0  # the gain in log likelihood that a transform must bring


class Candidates(NamedTuple):
    """The values under each of some transforms, standardised.

    | values | candidates |
    | --- | --- |
    | None is negative | None; the square root; log(y + mean / 10); and log(y) if all are positive |
    | Amounts with small negative ones | None; asinh(y / c), with c from their mean to their noise |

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
        least = jnp.min(jnp.where(seen, y, mean), axis=0)
        # A few extremes do not make amounts of values that have either sign.
        large = masked_mean((y > -_SKEWED * least).astype(y.dtype), seen, 0)
        amounts = (mean > 0) & ((least >= 0) | (large > _LARGE))
        free = (asked < 0) & amounts & (jnp.sum(seen, axis=0) >= np.array(_LEAST_VALUES)[:, None])
        slot = np.arange(KINDS)[:, None]
        free &= (slot > 0) & ((least > 0) | free[1])
        kind = jnp.where(least < 0, ASINH, np.array([NONE, SQRT, LOG, LOG])[:, None])
        kind = jnp.where(free, kind, jnp.maximum(asked, 0))
        shift = jnp.where(free & (kind == LOG) & ((slot == 2) | (least == 0)), _SHIFT * mean, 0)
        noise = jnp.maximum(root(masked_mean(y**2, seen & (y < 0), 0)), 1e-3 * mean)
        units = jnp.stack([mean, mean, root(mean * noise), noise])
        shift = jnp.where(kind == ASINH, units, shift)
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
        return jnp.argmin(jnp.sum(jnp.abs(jnp.sum(self.values[:-1] ** 3, axis=1)), axis=1))

    def distinct(self) -> Bool[Array, " kind"]:
        """Whether each candidate differs from all before it."""
        parts = jnp.hstack([jnp.asarray(x, self.units.dtype) for x in self.transforms[:2]])
        return ~jnp.any(jnp.tril(jnp.all(parts[:, None] == parts, axis=2), -1), axis=1)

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
        the data's scale. The plain logarithm, whose means are the least safe, is taken only for
        values over orders of magnitude, if that one expects zeros where there are none. An asinh
        that is overwhelmingly likelier is taken too. The readings lie in `rows`, and `variables`
        marks the variable of each.
        """
        y, count = jnp.where(variables, y[rows], 1), jnp.sum(variables, axis=0)
        log_shift = jnp.asarray(self.transforms.shift)[2]
        plain_log = jnp.asarray((self.transforms.kind == LOG) & (self.transforms.shift == 0))[-1]

        def judge(one: Candidates, errors: Float[Array, "scored 1"]) -> tuple[Array, ...]:
            size = masked_mean(divide(errors**2, variance[:, None]), variables, 0) * one.units**2
            estimate = Prediction(one.units * (one.values[rows] - errors), size * variance[:, None])
            squares = masked_mean((one.transforms.moments(estimate).mean - y) ** 2, variables, 0)
            # The slope is the Jacobian. Under a root it has no limit at zero, where values are
            # rounded or censored in truth, so it is taken no nearer than the logarithm's shift.
            slope = one.transforms.slope(
                jnp.where(one.transforms.kind == SQRT, jnp.maximum(y, log_shift), y)
            )
            deviance = jnp.log(size) - 2 * masked_mean(jnp.log(slope), variables, 0)
            reached = ~one.transforms.refuses(0 * y)
            zero = divide(
                one.transforms.inward(0 * y, reached) - estimate.mean, root(estimate.variance)
            )
            zeros = jnp.sum(variables * plain_log * reached * ndtr(zero))
            return jnp.sum(count * deviance) / 2, jnp.sum(jnp.log(squares)), zeros

        loss, error, zeros = jax.vmap(judge)(self, errors.T[..., None])
        likelier = (loss < loss[0] - _CLEAR) & (error < error[0])
        best = jnp.argmin(jnp.where(likelier.at[-1].min(~jnp.any(plain_log)), error, jnp.inf))
        unseen = zeros[best] > jnp.maximum(_ZEROS[0], _ZEROS[1] * jnp.sum(count * plain_log))
        unseen &= jnp.sum(variables & (y < log_shift)) > _TRACES * jnp.sum(count)
        best = jnp.where(unseen & (loss[-1] < loss[best] - _CLEAR), KINDS - 1, best)
        signed = jnp.any(self.transforms.kind == ASINH)
        overwhelming = signed & (jnp.min(loss) < loss[best] - _OVERWHELMING * jnp.sum(count))
        return jnp.where(overwhelming, jnp.argmin(loss), best)
