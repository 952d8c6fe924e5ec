"""What is usual for each site of a panel, and which sites are unlike their neighbours."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..core.runtime import Numbers
from ._conversions import known_conversions
from ._neighbours import (
    BySite,
    Neighbours,
    Rows,
    by_blocks,
    quantile,
    quantiles,
    ring,
    ring_summary,
)
from ._transform import Transform

_USUAL = 0.9  # the quantile of a site's departures from its neighbours that is its usual one
_SPOILED = 20  # times the median, past which that quantile comes from a fault; a normal's is 2.4
_POOLED = 10  # values' worth of weight for the network's usual departure
_LEAST_REPEATS, _OFTEN_REPEATED = 0.02, 0.2  # chances that a reading equals the one before
_FEWEST_SITES, _FEWEST_VALUES = 8, 8  # to tell what is usual for a site
# A site is odd if its level or its amplitude is so many standard deviations from its neighbours',
# or if both are. Real mountains, coasts and cities come near that.
_ODD_ALONE, _ODD_TOGETHER = (14, 12), (5, 2.4)
# Where neighbours depart alike, as at a cliff, so much of their departure is usual. If only one
# does, its limit in the network's deviations keeps two faulty neighbours from clearing each other.
_SHARED, _MOST_ROUGH = 0.7, 3
_FINEST = 0.05  # of an amplitude: sites that agree more closely make no other site odd
_LEAST_GAIN = 1.4  # the usual mistakes, such as Fahrenheit for Celsius, are all larger


class Norms(NamedTuple):
    """What the fitted data showed to be usual, against which they and later data are judged.

    Attributes:
        levels: Each site's median in the network's units, once the common signal is taken off.
        departures: Its usual departure from the median of its neighbours, or NaN if that is 0.
        steps: The usual change in that departure from one time to the next.
        repeats: The chance that one of its readings equals the one before.
        ends: The least and the greatest reading of a typical site, where a sensor may rest.
        lone: The odd sites that no known conversion of units explains, and so may be right.
        threshold: The score past which a value is odd. It is None until values are judged.
    """

    levels: BySite
    departures: BySite
    steps: BySite
    repeats: BySite
    ends: Float[Numbers, " 2"]
    lone: Bool[Numbers, " site"]
    threshold: Float[Numbers, ""] | None = None


def learn_norms(
    xp: ModuleType, y: Rows, x: Rows, near: Neighbours, transform: Transform, levels_explained: bool
) -> tuple[Norms, BySite, BySite]:
    """The norms of readings `y`, which are `x` when transformed, and each site's shift and gain.

    With `levels_explained`, covariates may account for an odd level, which alone is no evidence.
    """
    # One sweep of median polish, so that a site seen only in summer is not thought warm.
    common = quantile(xp, x.T - quantile(xp, x, 0.5), 0.5)
    levels = quantile(xp, x - common, 0.5)
    rows = x - levels[:, None]

    def compare(sites: Int[Numbers, " some"]) -> tuple[Numbers, Numbers]:
        centre = ring_summary(xp, ring(xp, rows, near, sites))[0]
        return centre, _amplitudes(xp, rows[sites], centre)

    centre, amplitudes = by_blocks(xp, compare, x.shape)
    lowest, highest = (quantile(xp, end, 0.5) for end in quantiles(xp, y, 0.0, 1.0))
    amounts = (lowest >= 0) & (transform.kind == 0)
    pairs = xp.sum(~xp.isnan(y[:, 1:] - y[:, :-1]), axis=1).astype(y.dtype)
    repeats = xp.sum(y[:, 1:] == y[:, :-1], axis=1).astype(y.dtype) / xp.where(
        pairs > 0, pairs, np.nan
    )
    repeats = xp.fmax(repeats, xp.fmax(quantile(xp, repeats, 0.5), _LEAST_REPEATS))
    # A fault may last for over a tenth of the record, and is then no trait of the whole site.
    # Where readings repeat, as dry days do, the median departure says nothing of the others.
    median, high = quantiles(xp, xp.abs(rows - centre), 0.5, _USUAL)
    spoiled = (high > _SPOILED * median) & (repeats < _OFTEN_REPEATED)
    evidence = amplitudes.T, spoiled, amounts, levels_explained
    odd, expected, gain, spread = _odd_sites(xp, levels, near, *evidence)
    shift = xp.where(odd, levels - gain * expected, 0)
    levels, departures = xp.where(odd, expected, levels), rows / gain[:, None] - centre
    usual, steps = (_usual(xp, d, spoiled) for d in (departures, xp.diff(departures, axis=1)))
    wanted = odd[:, None] & ~xp.isnan(departures), centre + levels[:, None], usual + 2 * spread
    lone = odd & (known_conversions(xp, y, *wanted, transform) == xp.asarray([1, 0])).all(axis=1)
    return Norms(levels, usual, steps, repeats, xp.stack([lowest, highest]), lone), shift, gain


def _usual(xp: ModuleType, departures: Rows, spoiled: Bool[Numbers, " site"]) -> BySite:
    """Each site's 90th percentile of the sizes, shrunk to the network's, or NaN if that is 0."""
    median, usual = quantiles(xp, xp.abs(departures), 0.5, _USUAL)
    usual = xp.where(spoiled, 3 * median, usual)
    counts = xp.sum(~xp.isnan(departures), axis=1)
    pooled = _POOLED / (counts + _POOLED).astype(usual.dtype)
    usual = usual + pooled * (quantile(xp, usual, 0.5) - usual)
    return xp.where(usual > 0, usual, np.nan)


def _amplitudes(xp: ModuleType, series: Rows, centre: Rows) -> Float[Numbers, "site 4"]:
    """The mean absolute variation of `series` and of `centre`, their correlation, and the count."""
    both = ~xp.isnan(series - centre)
    pair = xp.where(both, xp.stack([series, centre]), np.nan)
    low, middle, high = (q[..., None] for q in quantiles(xp, pair, 0.03, 0.5, 0.97))
    pair = xp.where(both, xp.clip(pair, low, high) - middle, 0)
    counts = xp.sum(both, axis=1).astype(series.dtype)
    sizes = xp.sum(xp.abs(pair), axis=2) / xp.where(counts >= _FEWEST_VALUES, counts, np.nan)
    pair = pair / xp.where(sizes > 0, sizes, np.nan)[..., None]
    correlation = xp.sum(pair[0] * pair[1], 1) / xp.prod(xp.sum(pair**2, axis=2), 0) ** 0.5
    return xp.stack([*sizes, correlation, counts], axis=1)


def _odd_sites(
    xp: ModuleType,
    levels: BySite,
    near: Neighbours,
    amplitudes: Float[Numbers, "4 site"],
    spoiled: Bool[Numbers, " site"],
    amounts: Bool[Numbers, ""],
    levels_explained: bool,
) -> tuple[Bool[Numbers, " site"], BySite, BySite, Float[Numbers, ""]]:
    """Which sites are odd, the levels that their neighbours imply, their gains, and how far a
    level usually is from the implied one.
    """
    size, others, correlation, counts = amplitudes
    lacking, typical = near == xp.arange(len(near))[:, None], quantile(xp, size, 0.5)
    gain = xp.log(
        xp.where((size > 0) & (others > 0), size, np.nan) / xp.where(others > 0, others, 1)
    )
    gain = gain - quantile(xp, gain, 0.5)
    # A quiet site is only magnified if it follows its neighbours: it may be stuck, or sheltered.
    fair = (xp.abs(gain) > np.log(_LEAST_GAIN)) & ((gain > 0) | (correlation > 0.5)) & ~spoiled
    # A short record differs more from its neighbours' by chance.
    usual_count = quantile(xp, xp.where(counts > 0, counts, np.nan), 0.5)
    evidence = xp.minimum(counts / usual_count, 1) ** 0.5

    def oddness(x: BySite, around: Numbers, least: Numbers | float) -> Float[Numbers, "2 site"]:
        """Departures `x` in robust standard deviations of at least `least`, given those `around`.

        In the first row any one neighbour can bear a departure out, and in the second only in part.
        """
        usual = xp.fmax(quantile(xp, xp.abs(x), 0.7), least)  # a standard deviation, if Gaussian
        alike = xp.where(lacking, -np.inf, xp.nan_to_num(xp.sign(x)[:, None] * around))
        two, one = _SHARED * xp.sort(alike, axis=1)[:, -2:].T
        nearest = xp.minimum(_SHARED * xp.max(alike[:, :2], axis=1), _MOST_ROUGH * usual)
        usual = xp.fmax(usual, xp.stack([one, xp.maximum(two, nearest)]))
        return evidence * xp.abs(x) / xp.where(usual > 0, usual, np.nan)

    def of_levels(levels: BySite, finest: Numbers | float) -> tuple[Numbers, BySite]:
        around = xp.where(lacking, np.nan, levels[near])
        expected = quantile(xp, around, 0.5)
        around = around - expected[:, None]
        least = xp.fmax(quantile(xp, xp.abs(around), 0.5), finest)
        return oddness(levels - expected, around, least), expected

    level, expected = of_levels(levels, _FINEST * typical)
    # A city has many times its neighbours' amounts, so they must be odd as ratios too.
    ratios = of_levels(
        xp.arcsinh(levels / typical), _FINEST * typical / xp.hypot(expected, typical)
    )
    level = xp.where(amounts, xp.fmin(level, ratios[0]), level)
    amplitude = xp.where(fair, oddness(gain, gain[near], _FINEST)[1], 0)
    odd = (level[0] > _ODD_ALONE[0]) & (not levels_explained) | (amplitude > _ODD_ALONE[1])
    odd |= (level[1] > _ODD_TOGETHER[0]) & (amplitude > _ODD_TOGETHER[1])
    odd &= (size > 0) & (xp.sum(size > 0) >= _FEWEST_SITES)
    spread = quantile(xp, xp.abs(levels - expected), 0.7)
    return odd, expected, xp.where(odd & fair, xp.exp(gain), 1), spread
