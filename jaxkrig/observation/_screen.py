"""A panel's screening, which parts what the network shares from faults and from local extremes."""

import dataclasses
from types import ModuleType
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.runtime import Numbers, compiled, constant, known, on_host
from ._bounds import MOST_BEYOND, Limits, beyond_bounds, check_share_beyond, natural_bounds
from ._judge import judge
from ._neighbours import Neighbours
from ._norms import Norms, learn_norms
from ._outliers import Outliers, Reason, in_other_units, warn_of_findings
from ._transform import NONE, Transform

Panel = Float[Array, "time site"]

_ZEROS_PER_NEGATIVE = 10  # with so many exact zeros, a negative value is an error


class Screen(eqx.Module):
    """What screening found, with the sites in the user's order.

    Attributes:
        bounds: The least and the greatest possible value.
        near: Each site's nearest sites, or None if every value within the bounds is trusted.
        shift: With `gain`, a site's units, as in `Outliers`.
        reasons: Each value's `Reason`.
        stated: Whether the user gave the bounds.
        norms: What the fitted data showed to be usual, if they were screened.
        conversions: The gain and the shift of each site's `CONVERTED` values, on the data's scale.
    """

    bounds: Float[Numbers, " 2"]
    near: Neighbours | None
    shift: Float[Numbers, " site"]
    gain: Float[Numbers, " site"]
    reasons: Int[Numbers, "time site"]
    stated: bool = eqx.field(static=True)
    norms: Norms | None = None
    conversions: Float[Numbers, "site 2"] | None = None

    @property
    def converted(self) -> Bool[Numbers, " site"]:
        """The sites whose whole records are put into the network's units."""
        return on_host(lambda _, *units: in_other_units(*units), self.shift, self.gain)

    @property
    def lone(self) -> Bool[Numbers, " site"]:
        """Those of them that no known conversion explains, and so may be right."""
        none = self.norms is None
        return on_host(lambda _, x: x != x, self.shift) if none else self.norms.lone  # pyright: ignore[reportOptionalMemberAccess]

    @staticmethod
    def of(
        y: Panel,
        near: Neighbours | None,
        transform: Transform,
        bounds: Limits | None,
        levels_explained: bool,
    ) -> "Screen":
        """Screen the data that are to be fitted. Without `near`, only the bounds are checked."""
        return _screen(constant(y), near, transform, bounds, levels_explained)._checked(y)

    def again(self, y: Panel, transform: Transform, earlier: Float[Array, "_ site"]) -> "Screen":
        """Judge other data from the same sites by the same norms.

        A screen that was saved without norms takes them from the `earlier` data that it judged.
        """
        screen = self
        if self.norms is None and self.near is not None:
            screen = _with_norms(self, constant(self.cleaned(earlier, transform)), transform)
        return _again(screen, constant(y), transform)._checked(y)

    def cleaned(self, y: Panel, transform: Transform) -> Panel:
        """The data in the network's units, with NaN for faults and for local extremes."""
        if known(lambda *found: not any(x.any() for x in found), self.reasons, self.converted):
            return y
        return _cleaned(self, y, transform)

    def warn(self, prefix: str = "") -> None:
        """Outside tracing, say what was found, where, and what was done."""
        warn_of_findings(self.reasons, self.converted, self.lone, prefix)

    def outliers(self, reasons: Int[Array, "*batch time _site"]) -> Outliers:
        """The findings as users see them. The `reasons` may go on with sites that were added."""

        def listed(xp: ModuleType, shift: Any, gain: Any, reasons: Any) -> Outliers:
            widths = [(0, 0)] * (shift.ndim - 1) + [(0, reasons.shape[-1] - shift.shape[-1])]
            units = xp.pad(shift, widths), xp.pad(gain, widths, constant_values=1)
            faults = (reasons == Reason.SPIKE) | (reasons == Reason.STUCK)
            return Outliers(faults, reasons == Reason.OUT_OF_BOUNDS, *units)

        return on_host(listed, self.shift, self.gain, reasons)

    def _checked(self, y: Panel) -> "Screen":
        if self.stated:
            check_share_beyond(
                self.outliers(self.reasons).out_of_bounds, y, "y", self.near is not None
            )
        return self


@compiled(numpy=True)
def _screen(
    xp: ModuleType,
    y: Numbers,
    near: Neighbours | None,
    transform: Transform,
    bounds: Limits | None,
    levels_explained: bool,
) -> Screen:
    shift, gain, norms = xp.zeros_like(y[0]), xp.ones_like(y[0]), None
    if near is not None:
        given = y.T, _finite(xp, y, transform).T, near
        norms, shift, gain = learn_norms(xp, *given, transform, levels_explained)
    limits, none = xp.asarray(bounds or (0, np.inf), y.dtype), xp.zeros(y.shape, "int8")
    screen = Screen(limits, near, shift, gain, none, bounds is not None, norms)
    screen = _judged(xp, screen, y, transform)
    if bounds is None and transform.kind == NONE:
        odd = (screen.reasons != 0) | in_other_units(shift, gain) | (y < 0)
        limits = natural_bounds(xp, xp.where(odd, np.nan, y))
    return _bounded(xp, dataclasses.replace(screen, bounds=limits), y, transform)


@compiled(numpy=True)
def _again(xp: ModuleType, old: Screen, y: Numbers, transform: Transform) -> Screen:
    return _bounded(xp, _judged(xp, old, y, transform), y, transform)


@compiled(numpy=True)
def _with_norms(xp: ModuleType, old: Screen, cleaned: Numbers, transform: Transform) -> Screen:
    given = cleaned.T, _finite(xp, cleaned, transform).T, old.near
    norms, shift, gain = learn_norms(xp, *given, transform, True)  # pyright: ignore[reportArgumentType]
    # The sites keep the units that the model gave them.
    sizes = {"departures": gain * norms.departures, "steps": gain * norms.steps}
    norms = norms._replace(levels=shift + gain * norms.levels, lone=shift != shift, **sizes)
    return dataclasses.replace(old, norms=norms)


def _judged(xp: ModuleType, screen: Screen, y: Numbers, transform: Transform) -> Screen:
    """The `screen` with the reasons that its norms give for the values `y`."""
    if screen.near is None or screen.norms is None:
        return dataclasses.replace(screen, reasons=xp.zeros(y.shape, "int8"))
    given = y.T, _finite(xp, y, transform).T, screen.near, screen.norms
    reasons, conversions, threshold = judge(xp, *given, (screen.shift, screen.gain), transform)
    norms = screen.norms._replace(threshold=threshold)
    return dataclasses.replace(screen, reasons=reasons.T, norms=norms, conversions=conversions)


def _bounded(xp: ModuleType, screen: Screen, y: Numbers, transform: Transform) -> Screen:
    """The `screen` with the values past its bounds marked, unless they refute a bound at zero."""
    limits, reasons = screen.bounds, screen.reasons
    exempt = in_other_units(screen.shift, screen.gain) | (reasons == Reason.CONVERTED)
    if not screen.stated and transform.kind == NONE:
        kept = ((reasons == 0) | (reasons == Reason.EXTREME)) & ~exempt
        refuted = xp.any((y < 0) & kept) & ~_rarely_negative(xp, y, screen.near)
        limits = xp.where(refuted, xp.asarray([-np.inf, np.inf], y.dtype), limits)
    beyond = beyond_bounds(y, limits) & xp.isfinite(y) & ~exempt
    reasons = xp.where(beyond, np.int8(Reason.OUT_OF_BOUNDS), reasons)
    return dataclasses.replace(screen, bounds=limits, reasons=reasons)


@compiled(numpy=True)
def _cleaned(xp: ModuleType, screen: Screen, y: Numbers, transform: Transform) -> Numbers:
    mended = screen.reasons == Reason.CONVERTED
    if screen.conversions is not None:
        gain, shift = screen.conversions.T
        y = xp.where(mended, xp.clip((y - shift) / gain, *screen.bounds), y)
    converted = in_other_units(screen.shift, screen.gain) & xp.isfinite(y)
    converted &= (y > 0) | (transform.kind == NONE)
    x = (transform.forward(xp.where(converted, y, 1), xp) - screen.shift) / screen.gain
    y = xp.where(converted, xp.clip(transform.inverse(x, xp), *screen.bounds), y)
    return xp.where((screen.reasons > 0) & ~mended, np.nan, y)


def _finite(xp: ModuleType, y: Numbers, transform: Transform) -> Numbers:
    """The transformed data. What is not finite is left for the fit to refuse."""
    x = transform.forward(y, xp)
    return xp.where(xp.isfinite(x), x, np.nan)


def _rarely_negative(xp: ModuleType, y: Numbers, near: Neighbours | None) -> Bool[Numbers, ""]:
    """Whether negative values are so few, beside exact zeros, that a robust fit drops them."""
    most = xp.minimum(MOST_BEYOND * xp.sum(~xp.isnan(y)), xp.sum(y == 0) / _ZEROS_PER_NEGATIVE)
    return (xp.sum(y < 0) <= most) & (near is not None)
