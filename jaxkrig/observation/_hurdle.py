"""The chance of a value on the lower bound, in the surveys that earlier releases saved.

Those models kriged zeros as if they were measurements, and learned this chance apart. New ones
censor their latent field at the bound. A saved one keeps its hurdle, since only a new fit could
replace it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core import Prediction
from ..core.linalg import divide, root
from ..core.runtime import Numbers


class Hurdle(NamedTuple):
    """The chance of a value above the bound: logit⁻¹(intercept + slope × asinh(d)).

    Here d is the estimate's distance above the `bound`, on the transformed scale, in standard
    errors. A variable is `active` if it has a mass on its bound.
    """

    active: Bool[Numbers, "*variable"]
    bound: Float[Numbers, "*variable"]
    intercept: Float[Numbers, "*variable"]
    slope: Float[Numbers, "*variable"]

    def chance(self, latent: Prediction) -> Float[Array, "..."]:
        """The chance of a value above the bound, given its `latent` mean and variance."""
        distance = jnp.arcsinh(divide(latent.mean - self.bound, root(latent.variance)))
        return jax.nn.sigmoid(self.intercept + self.slope * distance)
