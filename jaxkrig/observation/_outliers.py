"""What a model distrusts in its data, and how the user is told."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..core import place_name, warn
from ..core.runtime import Numbers, known

_NAMED = 3  # sites in a warning, for each finding


class Reason(enum.IntEnum):
    """What screening made of one value.

    Attributes:
        TRUSTED: Nothing is odd about it.
        SPIKE: Its neighbours and its site's next reading contradict it, so it is left out.
        OUT_OF_BOUNDS: It is past a bound, and left out.
        STUCK: It belongs to a long run of equal readings, which is left out.
        CONVERTED: It belongs to a run in other, known units, which is converted.
        EXTREME: No neighbour bears it out, but it may be real. It is kept as its site's own.
    """

    TRUSTED = 0
    SPIKE = 1
    OUT_OF_BOUNDS = 2
    STUCK = 3
    CONVERTED = 4
    EXTREME = 5

    @property
    def description(self) -> str:
        """The finding, in a few words."""
        return _DESCRIPTIONS[self]


_DESCRIPTIONS = (
    "trusted",
    "far from its neighbours",
    "out of bounds",
    "from a stuck sensor",
    "in other units",
    "a local extreme",
)
_OWN = (
    "kept: the site's own series follows, the map farther off does not, and intervals nearby widen"
)


class Outliers(NamedTuple):
    """What a model distrusts. A survey has one axis, its points, in place of times and sites.

    Attributes:
        spikes: Lone spikes and the readings of stuck sensors, which were treated as gaps.
        out_of_bounds: Values outside the bounds, which were too.
        shift: With `gain`, a site's units: it reports shift + gain × what the network would, on
            the scale of any `transform` that was asked for. It is 0 at a trusted site, and in a
            survey.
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


def warn_of_findings(
    reasons: Int[Numbers, "time site"],
    odd: Bool[Numbers, " site"] | bool = False,
    lone: Bool[Numbers, " site"] | bool = False,
    prefix: str = "",
    first: int = 0,
) -> None:
    """Outside tracing, name each finding of a panel's screening, its sites, and what was done.

    The `odd` sites are unlike their neighbours throughout, and no conversion explains `lone` ones.
    The sites are numbered from `first`.
    """
    if known(lambda reasons, odd: reasons.any() or np.any(odd), reasons, odd):
        warn(prefix + _findings(np.asarray(reasons), np.asarray(odd), np.asarray(lone), first))


def _findings(reasons: np.ndarray, odd: np.ndarray, lone: np.ndarray, first: int) -> str:
    done = {Reason.CONVERTED: "converted for the map", Reason.EXTREME: _OWN}
    lines = [
        f"{_count(found.sum(), 'value')} at {_names(found.sum(axis=0), first)}: "
        f"{reason.description}, {done.get(reason, 'left out')}."
        for reason in list(Reason)[1:]
        if (found := reasons == reason).any()
    ]
    whole = (
        (odd & ~lone, "in other units, converted for the map"),
        (lone, f"unlike its neighbours, {_OWN}"),
    )
    lines += [
        f"The record of {_names(sites, first)}: {what}." for sites, what in whole if sites.any()
    ]
    counts = {"value": np.count_nonzero(reasons), "site": odd.sum()}
    totals = " and ".join(_count(n, noun) for noun, n in counts.items() if n)
    return (
        f"The model distrusts {totals}, "
        f"which `outliers()` lists. {' '.join(lines)} To trust all the data that are within the "
        "bounds, fit with `robust=False`."
    )


def _count(number: int | np.integer, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number > 1)}"


def _names(counts: np.ndarray, first: int) -> str:
    """The sites with the largest `counts`, and how many others have any."""
    sites = np.argsort(-counts.astype(int), kind="stable")[: np.count_nonzero(counts)]
    others = f" and {_count(len(sites) - _NAMED, 'other site')}" * (len(sites) > _NAMED)
    return ", ".join(place_name(first + int(site), "site") for site in sites[:_NAMED]) + others
