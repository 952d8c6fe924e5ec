"""The judgement of a panel's readings against its norms: faults, and extremes that may be real."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..core.runtime import Numbers
from ._conversions import known_conversions
from ._neighbours import (
    BLOCK,
    BySite,
    Neighbours,
    Rows,
    by_blocks,
    latest_rows,
    next_rows,
    quantile,
    quantiles,
    ring,
    ring_summary,
)
from ._norms import Norms
from ._outliers import Reason
from ._transform import Transform

Columns = Float[Numbers, "time some"]

_TAIL = (0.9, 0.98)  # quantiles of the scores that show their tail, if under 2% are bad
_LEAST_SCORE = 2.0  # over six standard deviations of Gaussian departures
_AGREEMENT = 4  # two departures of one sign agree if they are within this factor
_STUCK_CHANCE = 1e-9  # of so long a run of equal readings from a working sensor


class Verdict(NamedTuple):
    """Each reading's `Reason`, the conversion of each site's odd readings, and the threshold."""

    reasons: Int[Numbers, "site time"]
    conversions: Float[Numbers, "site 2"]
    threshold: Float[Numbers, ""]


def judge(
    xp: ModuleType,
    y: Rows,
    x: Rows,
    near: Neighbours,
    norms: Norms,
    units: tuple[BySite, BySite],
    transform: Transform,
) -> Verdict:
    """Judge the readings `y`, which are `x` when transformed, at sites with these `units`.

    A reading's score is its departure from its neighbours' median, over the sum of the site's usual
    departure and any that the neighbours share at that time. Past the threshold it is a spike if
    the site's next reading contradicts it too, and otherwise part of an extreme run.
    """
    shift, gain = (part[:, None] for part in units)
    rows, usual = (x - shift) / gain - norms.levels[:, None], norms.departures[:, None]
    common = quantile(xp, rows.T, 0.5)

    def compare(sites: Int[Numbers, " some"]) -> tuple[Numbers, Numbers]:
        centre, low, high = ring_summary(xp, ring(xp, rows, near, sites))
        side = xp.sign(rows[sites] - centre)
        # All the neighbours together may have seen the event at half of its height.
        support = side * (xp.where(side > 0, high, low) - centre)
        return rows[sites] - centre, support + xp.maximum(side * (centre - common), 0) / 2

    departures, support = by_blocks(xp, compare, y.shape)
    # When a quarter of the sites depart more than usual, as after years of growth, none is odd.
    rough = xp.fmax(quantile(xp, (xp.abs(departures) / usual).T, 0.75), 1)

    def scores(sites: Int[Numbers, " some"]) -> Float[Numbers, "2 some time"]:
        """Of each departure, and of its jump out and back, which shows in a site that wanders."""
        d, steps = departures[sites], norms.steps[sites, None]
        changes = xp.pad(xp.diff(d, axis=1), ((0, 0), (1, 1)), constant_values=np.nan)
        jumps = xp.minimum(xp.sign(d) * changes[:, :-1], -xp.sign(d) * changes[:, 1:])
        sizes = (xp.abs(d), rough * usual[sites]), (jumps, rough * steps)
        return xp.stack([size / (unit + xp.maximum(unit, support[sites])) for size, unit in sizes])

    threshold = norms.threshold
    if threshold is None:
        sample = xp.fmax(*scores(xp.arange(0, len(y), -(-y.size // BLOCK))))
        body, tail = quantiles(xp, sample.ravel(), *_TAIL)
        # Each such step up the tail is five times rarer, and real values take no more than a few.
        threshold = xp.fmax(_LEAST_SCORE, tail * (tail / xp.where(body > 0, body, 1e-3)) ** 2)
    typical = quantile(xp, norms.departures, 0.5)

    def classify(sites: Int[Numbers, " some"]) -> tuple[Numbers]:
        (far, jumps), d = scores(sites).swapaxes(1, 2) / threshold, departures[sites].T
        stuck = _stuck(xp, y[sites].T, xp.abs(d) / typical, norms.repeats[sites], norms.ends)
        contradicted, extreme = _runs(xp, d, far)
        spike = (far > 1) & contradicted | (jumps > 1) & (contradicted | ~extreme)
        odd = xp.where(spike, np.int8(Reason.SPIKE), extreme * np.int8(Reason.EXTREME))
        return (xp.where(stuck, np.int8(Reason.STUCK), odd).T,)

    (reasons,) = by_blocks(xp, classify, y.shape)
    odd, expected = (reasons != 0) & (reasons != Reason.STUCK), x - gain * departures
    conversions = known_conversions(
        xp, y, reasons == Reason.EXTREME, expected, (gain * usual)[:, 0], transform
    )
    expected = transform.inverse(expected, xp)
    mended = (y - conversions[:, 1:]) / conversions[:, :1]
    converted = odd & (_AGREEMENT * xp.abs(mended - expected) < xp.abs(y - expected))
    return Verdict(xp.where(converted, np.int8(Reason.CONVERTED), reasons), conversions, threshold)


def _runs(
    xp: ModuleType, departures: Columns, scores: Columns
) -> tuple[Bool[Numbers, "time some"], Bool[Numbers, "time some"]]:
    """The departures that their site's other readings contradict, and those in an extreme run.

    One is contradicted if it has a next one, and neither that nor the one before agrees with it. A
    run has `scores` over 1/2. It is extreme if one passes 1 and it began abruptly: a site that
    drifts away from its neighbours is left to the model.
    """

    def at(x: Numbers, rows: Int[Numbers, "time some"]) -> Numbers:
        padded = xp.pad(x, ((1, 1), (0, 0)), constant_values=np.nan)
        return xp.take_along_axis(padded, xp.clip(rows + 1, 0, len(padded) - 1), 0)

    def agrees(other: Columns) -> Bool[Numbers, "time some"]:
        return (1 / _AGREEMENT < other / departures) & (other / departures < _AGREEMENT)

    seen = xp.pad(~xp.isnan(departures), ((1, 1), (0, 0)))
    earlier, later = latest_rows(xp, seen)[:-2] - 1, next_rows(xp, seen)[2:] - 1
    before, after = at(departures, earlier), at(departures, later)
    inside = scores > 0.5
    begins = inside & ~((at(scores, earlier) > 0.5) & (before * departures > 0))
    first, peak = latest_rows(xp, begins), next_rows(xp, scores > 1)
    following = next_rows(xp, xp.pad(begins[1:], ((0, 1), (0, 0))))  # the row before the next run
    passes = (latest_rows(xp, scores > 1) >= first) | (peak <= xp.minimum(following, len(first)))
    abrupt = ~(at(before / departures, first) > 0.5)
    return ~xp.isnan(after) & ~agrees(before) & ~agrees(after), inside & passes & abrupt


def _stuck(
    xp: ModuleType, y: Columns, sizes: Columns, repeats: BySite, ends: Float[Numbers, " 2"]
) -> Bool[Numbers, "time some"]:
    """The runs of equal readings that are too long for chance, and that neighbours contradict.

    `sizes` are the departures over the network's usual one. A reading at either of the network's
    `ends`, such as no rain, can last for any time.
    """
    changed = xp.pad(y[1:] != y[:-1], ((1, 1), (0, 0)), constant_values=True)
    first, last = latest_rows(xp, changed[:-1]), next_rows(xp, changed[1:])
    far = xp.cumsum(xp.pad(sizes > 1, ((1, 0), (0, 0))), axis=0, dtype="int32")
    contradicted = xp.take_along_axis(far, last + 1, 0) - xp.take_along_axis(far, first, 0)
    unlikely = (last - first).astype(y.dtype) * xp.log(repeats) < float(np.log(_STUCK_CHANCE))
    return unlikely & (3 * contradicted > last - first) & (y != ends[0]) & (y != ends[1])
