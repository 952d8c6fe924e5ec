"""What is done to the data before the model sees them: bad values go, and odd units are mended."""

from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core import warn
from ..core.geometry import embed
from ..core.runtime import Numbers, compiled, constant, known, on_host
from ..core.stats import Limits, natural_bounds
from ._neighbours import (
    Neighbours,
    compare,
    nearest_of_many,
    nearest_sites,
    other_units,
    spikes,
)
from ._scale import restored, transformed

Panel = Float[Array, "time site"]

SPIKE, OUT_OF_BOUNDS = 1, 2  # the reasons to distrust a value

_MOST_BEYOND = 0.01  # a larger share of values past a bound shows that the bound is wrong
_ZEROS_PER_NEGATIVE = 10  # with so many exact zeros, a negative value is an error


class Outliers(NamedTuple):
    """What a model distrusts.

    Attributes:
        spikes: Values far from their neighbours', which were treated as gaps.
        out_of_bounds: Values outside the bounds, which were too.
        shift: With `gain`, a site's units: it reports shift + gain × what the network would, on
            the transformed scale if there is one. They are 0 and 1 at a trusted site.
    """

    spikes: Bool[Numbers, "time site *variable"]
    out_of_bounds: Bool[Numbers, "time site *variable"]
    shift: Float[Numbers, " site *variable"]
    gain: Float[Numbers, " site *variable"]

    @property
    def converted(self) -> Bool[Numbers, " site *variable"]:
        """The sites in other units."""
        return _differ(self.shift, self.gain)


class Screen(eqx.Module):
    """The findings, with the sites in the user's order.

    A site reports `shift` + `gain` × what it would in the network's units, after any transform.
    """

    bounds: Float[Numbers, " 2"]
    near: Neighbours | None  # None if every value is trusted
    shift: Float[Numbers, " site"]
    gain: Float[Numbers, " site"]
    reasons: Int[Numbers, "time site"]
    stated: bool = eqx.field(static=True)  # whether the user gave the bounds

    @property
    def converted(self) -> Bool[Numbers, " site"]:
        """The sites in other units."""
        return on_host(lambda _, *units: _differ(*units), self.shift, self.gain)

    @staticmethod
    def of(
        y: Panel,
        sites: Float[Array, "site dim"],
        metric: str,
        transform: str | None,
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
        found = _screen(y, near, transform, bounds, levels_explained)
        return found._checked(y)

    def again(self, y: Panel, transform: str | None) -> "Screen":
        """Screen other data from the same sites, which keep their units."""
        return _again(self, constant(y), transform)._checked(y)

    def cleaned(self, y: Panel, transform: str | None) -> Panel:
        """The data in the network's units, with NaN for those that are distrusted."""
        if known(lambda *found: not any(x.any() for x in found), self.reasons, self.converted):
            return y
        return _cleaned(self, y, transform)

    def tell(self, name: str = "") -> None:
        """Warn of what was distrusted, as far as the host can see."""
        tell(self.reasons, self.converted, name)

    def _checked(self, y: Panel) -> "Screen":
        def too_many(reasons: np.ndarray, y: np.ndarray) -> bool:
            most = 0 if self.near is None else max(_MOST_BEYOND * np.sum(~np.isnan(y)), 1)
            return bool(np.sum(reasons == OUT_OF_BOUNDS) > most)

        if self.stated and known(too_many, self.reasons, y):
            low, high = np.asarray(self.bounds)
            raise ValueError(
                f"The data go from {np.nanmin(y):g} to {np.nanmax(y):g}, outside `bounds`, which "
                f"are {low:g} and {high:g}. Widen the bounds, or clip or drop those values."
            )
        return self


def _differ(shift: Numbers, gain: Numbers) -> Bool[Numbers, "*site"]:
    return (shift != 0) | (gain != 1)  # rain in millimetres has no shift


def tell(reasons: Int[Numbers, "time site"], sites: Numbers | bool = False, name: str = "") -> None:
    """Warn of distrusted values and `sites`."""
    if known(lambda reasons, sites: reasons.any() or np.any(sites), reasons, sites):
        counts = np.count_nonzero(reasons), np.count_nonzero(sites)
        parts = [
            f"{n:,} {noun}{'s' * int(n > 1)}"
            for n, noun in zip(counts, ("value", "site"), strict=True)
            if n
        ]
        warn(
            f"{name}The model distrusts {' and '.join(parts)}, which `outliers()` lists. To "
            "trust all the data, fit with `robust=False`."
        )


@compiled(numpy=True)
def outliers(xp: ModuleType, reasons: Numbers, shift: Numbers, gain: Numbers) -> Outliers:
    """A screen's findings, as users see them."""
    return Outliers(reasons == SPIKE, reasons == OUT_OF_BOUNDS, shift, gain)


@compiled(numpy=True)
def _located(xp: ModuleType, sites: Numbers, metric: str, y: Numbers) -> tuple[Numbers, Numbers]:
    return embed(sites, metric), ~xp.all(xp.isnan(y), axis=0)


@compiled(numpy=True)
def _screen(
    xp: ModuleType,
    y: Numbers,
    near: Neighbours | None,
    transform: str | None,
    bounds: Limits | None,
    levels_explained: bool,
) -> Screen:
    shift, gain, bad = xp.zeros_like(y[0]), xp.ones_like(y[0]), xp.zeros(y.shape, bool)
    if near is not None:
        found = compare(xp, _finite(xp, y, transform), near)
        shift, gain = other_units(xp, found, near, levels_explained)
        bad = spikes(xp, found.scores)
    limits, converted = xp.asarray(bounds or (0, np.inf), y.dtype), _differ(shift, gain)
    if bounds is None and transform is None:
        errors = bad | converted | (y < 0) & _rarely_negative(xp, y, near)
        limits = natural_bounds(xp, xp.where(errors, np.nan, y))
    reasons = _reasons(xp, y, bad, converted, limits)
    return Screen(limits, near, shift, gain, reasons, bounds is not None)


@compiled(numpy=True)
def _again(xp: ModuleType, old: Screen, y: Numbers, transform: str | None) -> Screen:
    limits, near, bad = old.bounds, old.near, xp.zeros(y.shape, bool)
    converted = _differ(old.shift, old.gain)
    if near is not None:
        x = (_finite(xp, y, transform) - old.shift) / old.gain
        bad = spikes(xp, compare(xp, x, near).scores)
    if not old.stated and transform is None:  # data that go below zero were no amounts after all
        refuted = xp.any((y < 0) & ~bad & ~converted) & ~_rarely_negative(xp, y, near)
        limits = xp.where(refuted, xp.asarray([-np.inf, np.inf], y.dtype), limits)
    reasons = _reasons(xp, y, bad, converted, limits)
    return Screen(limits, near, old.shift, old.gain, reasons, old.stated)


@compiled(numpy=True)
def _cleaned(xp: ModuleType, screen: Screen, y: Numbers, transform: str | None) -> Numbers:
    mended = _differ(screen.shift, screen.gain) & xp.isfinite(y) & (y > 0 if transform else True)
    x = (transformed(xp, xp.where(mended, y, 1), transform) - screen.shift) / screen.gain
    y = xp.where(mended, xp.clip(restored(xp, x, transform), *screen.bounds), y)
    return xp.where(screen.reasons > 0, np.nan, y)


def _finite(xp: ModuleType, y: Numbers, transform: str | None) -> Numbers:
    """The transformed data. What is not finite is left for the fit to refuse."""
    x = transformed(xp, y, transform)
    return xp.where(xp.isfinite(x), x, np.nan)


def _rarely_negative(
    xp: ModuleType, y: Numbers, near: Neighbours | None
) -> Bool[Numbers | np.bool_, ""]:
    negative = xp.sum(y < 0)
    few = negative <= xp.minimum(
        _MOST_BEYOND * xp.sum(~xp.isnan(y)), xp.sum(y == 0) / _ZEROS_PER_NEGATIVE
    )
    return few & (near is not None)


def _reasons(xp: ModuleType, y: Numbers, bad: Numbers, exempt: Numbers, bounds: Numbers) -> Numbers:
    beyond = ((y < bounds[0]) | (y > bounds[1])) & xp.isfinite(y) & ~exempt
    return xp.where(beyond, np.int8(OUT_OF_BOUNDS), bad.astype("int8") * SPIKE)
