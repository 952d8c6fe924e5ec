"""A panel's screening before the fit: bad values become gaps, and odd units are converted."""

from types import ModuleType
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.geometry import embed
from ..core.runtime import Numbers, compiled, constant, known, on_host
from ._bounds import MOST_BEYOND, Limits, beyond_bounds, check_share_beyond, natural_bounds
from ._neighbours import Neighbours, compare, nearest_of_many, nearest_sites, other_units, spikes
from ._outliers import Outliers, in_other_units, warn_of_outliers
from ._transform import NONE, Transform

Panel = Float[Array, "time site"]

SPIKE, OUT_OF_BOUNDS = 1, 2  # the reasons to distrust a value

_ZEROS_PER_NEGATIVE = 10  # with so many exact zeros, a negative value is an error


class Screen(eqx.Module):
    """What screening found, with the sites in the user's order.

    Attributes:
        bounds: The least and the greatest possible value.
        near: Each site's nearest sites, or None if every value within the bounds is trusted.
        shift: With `gain`, a site's units, as in `Outliers`.
        reasons: For each value `SPIKE`, `OUT_OF_BOUNDS`, or 0 if it is trusted.
        stated: Whether the user gave the bounds.
    """

    bounds: Float[Numbers, " 2"]
    near: Neighbours | None
    shift: Float[Numbers, " site"]
    gain: Float[Numbers, " site"]
    reasons: Int[Numbers, "time site"]
    stated: bool = eqx.field(static=True)

    @property
    def converted(self) -> Bool[Numbers, " site"]:
        """The sites in other units."""
        return on_host(lambda _, *units: in_other_units(*units), self.shift, self.gain)

    @staticmethod
    def of(
        y: Panel,
        sites: Float[Array, "site dim"],
        metric: str,
        transform: Transform,
        bounds: Limits | None,
        *,
        robust: bool,
        large: bool,
        levels_explained: bool,
    ) -> "Screen":
        """Screen the data that are to be fitted."""
        y, sites = constant((y, sites))
        near = None
        if robust:
            located = _located(sites, metric, y)
            near = (nearest_of_many if large else compiled(nearest_sites, numpy=True))(*located)
        return _screen(y, near, transform, bounds, levels_explained)._checked(y)

    def again(self, y: Panel, transform: Transform) -> "Screen":
        """Screen other data from the same sites, which keep their units."""
        return _again(self, constant(y), transform)._checked(y)

    def cleaned(self, y: Panel, transform: Transform) -> Panel:
        """The data in the network's units, with NaN for the values that are distrusted."""
        if known(lambda *found: not any(x.any() for x in found), self.reasons, self.converted):
            return y
        return _cleaned(self, y, transform)

    def warn(self, prefix: str = "") -> None:
        """Outside tracing, warn of what was distrusted."""
        warn_of_outliers(self.reasons, self.converted, prefix)

    def outliers(self, *added: Int[Array, "*batch _time new"]) -> Outliers:
        """The findings as users see them, with the reasons of any sites that were `added`."""

        def join(xp: ModuleType, shift: Any, gain: Any, reasons: Any, *added: Any) -> Outliers:
            whole = xp.concatenate([reasons, *(x[..., : reasons.shape[-2], :] for x in added)], -1)
            widths = [(0, 0)] * (shift.ndim - 1) + [(0, whole.shape[-1] - shift.shape[-1])]
            units = xp.pad(shift, widths), xp.pad(gain, widths, constant_values=1)
            return Outliers(whole == SPIKE, whole == OUT_OF_BOUNDS, *units)

        return on_host(join, self.shift, self.gain, self.reasons, *added)

    def _checked(self, y: Panel) -> "Screen":
        if self.stated:
            check_share_beyond(self.outliers().out_of_bounds, y, "y", self.near is not None)
        return self


@compiled(numpy=True)
def _located(xp: ModuleType, sites: Numbers, metric: str, y: Numbers) -> tuple[Numbers, Numbers]:
    return embed(sites, metric), ~xp.all(xp.isnan(y), axis=0)


@compiled(numpy=True)
def _screen(
    xp: ModuleType,
    y: Numbers,
    near: Neighbours | None,
    transform: Transform,
    bounds: Limits | None,
    levels_explained: bool,
) -> Screen:
    shift, gain, bad = xp.zeros_like(y[0]), xp.ones_like(y[0]), xp.zeros(y.shape, bool)
    if near is not None:
        found = compare(xp, _finite(xp, y, transform), near)
        shift, gain = other_units(xp, found, near, levels_explained)
        bad = spikes(xp, found.scores)
    limits, converted = xp.asarray(bounds or (0, np.inf), y.dtype), in_other_units(shift, gain)
    if bounds is None and transform.kind == NONE:
        errors = bad | converted | (y < 0) & _rarely_negative(xp, y, near)
        limits = natural_bounds(xp, xp.where(errors, np.nan, y))
    reasons = _reasons(xp, y, bad, converted, limits)
    return Screen(limits, near, shift, gain, reasons, bounds is not None)


@compiled(numpy=True)
def _again(xp: ModuleType, old: Screen, y: Numbers, transform: Transform) -> Screen:
    limits, near, bad = old.bounds, old.near, xp.zeros(y.shape, bool)
    converted = in_other_units(old.shift, old.gain)
    if near is not None:
        x = (_finite(xp, y, transform) - old.shift) / old.gain
        bad = spikes(xp, compare(xp, x, near).scores)
    if not old.stated and transform.kind == NONE:  # data that go below zero are not amounts
        refuted = xp.any((y < 0) & ~bad & ~converted) & ~_rarely_negative(xp, y, near)
        limits = xp.where(refuted, xp.asarray([-np.inf, np.inf], y.dtype), limits)
    reasons = _reasons(xp, y, bad, converted, limits)
    return Screen(limits, near, old.shift, old.gain, reasons, old.stated)


@compiled(numpy=True)
def _cleaned(xp: ModuleType, screen: Screen, y: Numbers, transform: Transform) -> Numbers:
    converted = in_other_units(screen.shift, screen.gain) & xp.isfinite(y)
    converted &= (y > 0) | (transform.kind == NONE)
    x = (transform.forward(xp.where(converted, y, 1), xp) - screen.shift) / screen.gain
    y = xp.where(converted, xp.clip(transform.inverse(x, xp), *screen.bounds), y)
    return xp.where(screen.reasons > 0, np.nan, y)


def _finite(xp: ModuleType, y: Numbers, transform: Transform) -> Numbers:
    """The transformed data. What is not finite is left for the fit to refuse."""
    x = transform.forward(y, xp)
    return xp.where(xp.isfinite(x), x, np.nan)


def _rarely_negative(
    xp: ModuleType, y: Numbers, near: Neighbours | None
) -> Bool[Numbers | np.bool_, ""]:
    """Whether negative values are so few, beside exact zeros, that a robust fit drops them."""
    most = xp.minimum(MOST_BEYOND * xp.sum(~xp.isnan(y)), xp.sum(y == 0) / _ZEROS_PER_NEGATIVE)
    return (xp.sum(y < 0) <= most) & (near is not None)


def _reasons(xp: ModuleType, y: Numbers, bad: Numbers, exempt: Numbers, bounds: Numbers) -> Numbers:
    beyond = beyond_bounds(y, bounds) & xp.isfinite(y) & ~exempt
    return xp.where(beyond, np.int8(OUT_OF_BOUNDS), bad.astype("int8") * SPIKE)
