"""What a model distrusts in its data, and how the user is told."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..core import warn
from ..core.runtime import Numbers, known


class Outliers(NamedTuple):
    """What a model distrusts. A survey has one axis, its points, in place of times and sites.

    Attributes:
        spikes: Values far from their neighbours', which were treated as gaps.
        out_of_bounds: Values outside the bounds, which were too.
        shift: With `gain`, a site's units: it reports shift + gain × what the network would, on
            the transformed scale if there is one. It is 0 at a trusted site, and in a survey.
        gain: The factor in that conversion, which is 1 at a trusted site.
    """

    spikes: Bool[Numbers, "..."]
    out_of_bounds: Bool[Numbers, "..."]
    shift: Float[Numbers, " site *variable"]
    gain: Float[Numbers, " site *variable"]

    @property
    def converted(self) -> Bool[Numbers, " site *variable"]:
        """The sites in other units."""
        return in_other_units(self.shift, self.gain)


class OutlierMask(np.ndarray):
    """The mask of the values that were left out. Calling it gives the `Outliers` behind it."""

    _found: Outliers
    at = property(lambda self: jnp.asarray(self).at)  # as on a JAX array

    @staticmethod
    def of(found: Outliers) -> "OutlierMask":
        """The mask of these findings."""
        mask = (np.asarray(found.spikes) | np.asarray(found.out_of_bounds)).view(OutlierMask)
        mask._found = found
        return mask

    def __call__(self) -> Outliers:
        return self._found

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]  # what is computed from the mask is a plain array


def in_other_units(shift: Numbers, gain: Numbers) -> Bool[Numbers, "*site"]:
    """Whether each site's conversion does anything. Rain in millimetres has no shift."""
    return (shift != 0) | (gain != 1)


def warn_of_outliers(values: Numbers, sites: Numbers | bool = False, prefix: str = "") -> None:
    """Outside tracing, warn of the `values` and `sites` whose flags are not zero."""
    if known(lambda values, sites: values.any() or np.any(sites), values, sites):
        counts = {"value": np.count_nonzero(values), "site": np.count_nonzero(sites)}
        parts = [f"{n:,} {noun}{'s' * int(n > 1)}" for noun, n in counts.items() if n]
        warn(
            f"{prefix}The model distrusts {' and '.join(parts)}, which `outliers()` lists. To "
            "trust all the data that are within the bounds, fit with `robust=False`."
        )
