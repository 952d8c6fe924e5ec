"""Values and sites that their neighbours contradict, found before anything is fitted.

Medians and quantiles do the work, so no value is too wild for it. It runs in NumPy unless it is
being traced.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.geometry import KDTree
from ..core.runtime import Numbers, compiled

Values = Float[Numbers, "time site"]
BySite = Float[Numbers, " site"]
Neighbours = Int[Numbers, "site near"]  # nearest first, with the site itself for any that lack

_NEAR = 8  # sites: a ring around each
_WITNESSES = 3  # the fewest neighbours whose median survives one bad value
_BLOCK = 2**20  # values at a time
_USUAL = 0.9  # the quantile of a site's departures from its neighbours that is its usual one
_TAIL = (0.9, 0.98)  # quantiles of the scores that show their tail, if under 2% are bad
_LEAST_SCORE = 2.0  # over six standard deviations of Gaussian departures
_POOLED = 10  # values' worth of weight for the network's usual departure
_FEWEST_SITES, _FEWEST_VALUES = 8, 8  # to tell what is usual for a site
# A site is taken to be in other units if its level or its amplitude is so many standard deviations
# from its neighbours', or if both are. Real mountains, coasts and cities come near that.
_ODD_ALONE, _ODD_TOGETHER = (14, 12), (5, 2.4)
# Where neighbours depart alike, as in an upwelling, so much of their departure is usual. Its limit,
# in the network's deviations, keeps two faulty neighbours from clearing each other.
_SHARED, _MOST_ROUGH = 0.7, 3
_FINEST = 0.05  # of an amplitude: sites that agree more closely make no other site odd
_LEAST_GAIN = 1.4  # the usual mistakes, such as Fahrenheit for Celsius, are all larger


class Comparison(NamedTuple):
    """How each site's series compares with the median of its neighbours'.

    Attributes:
        levels: Each site's median, once the network's common signal is taken off.
        scores: Each value's departure from its neighbours' median, over the sum of the site's usual
            departure and any that the neighbours share at that time.
        amplitudes: The site's mean absolute variation, that of its neighbours' median, the
            correlation between the two, and the number of times that they have in common.
    """

    levels: BySite
    scores: Values
    amplitudes: Float[Numbers, "4 site"]


def nearest_sites(
    xp: ModuleType, positions: Float[Numbers, "site axis"], present: Bool[Numbers, " site"]
) -> Neighbours:
    """The nearest `present` sites to each."""
    order, site = xp.lexsort(positions.T), xp.arange(len(positions))[:, None]
    squares = sum((axis[:, None] - axis[order]) ** 2 for axis in positions.T)
    squares = xp.where(present[order] & (order != site), squares, np.inf)
    best = xp.argsort(squares, axis=1, stable=True)[:, :_NEAR]
    return xp.where(xp.take_along_axis(squares, best, 1) < np.inf, order[best], site)


@compiled(effort="least")
def nearest_of_many(
    positions: Float[Array, "site axis"], present: Bool[Array, " site"]
) -> Neighbours:
    """The nearest `present` sites to each, by a k-d tree, with no matrix over all the sites."""
    tiles = KDTree(positions, present, 8 * _NEAR)

    def around(site: Int[Array, ""]) -> Int[Array, " near"]:
        near, real = tiles.nearest(positions[site], _NEAR + 1)
        near = jnp.where(real, near, site)
        return near[jnp.argsort(near == site, stable=True)][:_NEAR]

    return jax.lax.map(around, jnp.arange(len(positions)), batch_size=min(len(positions), 1024))


def compare(xp: ModuleType, x: Values, near: Neighbours) -> Comparison:
    """Compare each value with the median of its neighbours' at that time."""
    # One sweep of median polish, so that a site seen only in summer is not thought warm.
    levels = _quantile(xp, x.T, 0.5)
    common = _quantile(xp, x - levels, 0.5)
    levels = _quantile(xp, x.T - common, 0.5)
    rows, size = x.T - levels[:, None], max(_BLOCK // len(x), 1)
    blocks = [
        _compare_block(xp, rows, common, xp.arange(start, min(start + size, len(near))), near)
        for start in range(0, len(near), size)
    ]
    departures, support, amplitudes = (xp.concatenate(part) for part in zip(*blocks, strict=True))
    # A site that wanders far from its neighbours shows a spike by its jump out and back.
    changes = xp.pad(xp.diff(departures, axis=1), ((0, 0), (1, 1)), constant_values=np.nan)
    jumps = xp.minimum(*(xp.sign(departures) * x for x in (changes[:, :-1], -changes[:, 1:])))
    sizes = xp.abs(departures)
    scores = (
        size / (usual + xp.maximum(usual, support))
        for size, usual in ((sizes, _usual(xp, sizes)), (jumps, _usual(xp, xp.abs(changes))))
    )
    return Comparison(levels, xp.fmax(*scores).T, amplitudes.T)


def _usual(xp: ModuleType, sizes: Float[Numbers, "site value"]) -> Float[Numbers, "site 1"]:
    """Each site's 90th percentile of `sizes`, shrunk to the network's, or NaN if that is 0."""
    usual, counts = _quantile(xp, sizes, _USUAL), xp.sum(~xp.isnan(sizes), axis=1)
    pooled = _POOLED / (counts + _POOLED).astype(sizes.dtype)
    usual = usual + pooled * (_quantile(xp, usual, 0.5) - usual)
    return xp.where(usual > 0, usual, np.nan)[:, None]


def _compare_block(
    xp: ModuleType,
    rows: Float[Numbers, "site time"],
    common: Float[Numbers, " time"],
    sites: Int[Numbers, " some"],
    near: Neighbours,
) -> tuple[Numbers, Numbers, Numbers]:
    """For some `sites`: their departures, those that neighbours share, and their amplitudes."""
    series, near = rows[sites], near[sites]
    others = xp.where((near == sites[:, None])[:, None], np.nan, rows[near].swapaxes(1, 2))
    ranked, count = xp.sort(others, axis=2), xp.sum(~xp.isnan(others), axis=2)
    at = functools.partial(_at_rank, xp, ranked)
    centre = xp.where(count >= _WITNESSES, (at((count - 1) // 2) + at(count // 2)) / 2, np.nan)
    # A real event, such as a storm, is seen by two of the neighbours or one of the nearest two.
    side = xp.sign(series - centre)
    support = side * (at(xp.where(side > 0, count - 2, 1)) - centre)
    for nearest in others[..., 0], others[..., 1]:
        support = xp.fmax(support, side * (nearest - centre))
    support += xp.maximum(side * (centre - common), 0) / 2  # or by them all, at half its height

    both = ~xp.isnan(series - centre)
    pair = xp.where(both, xp.stack([series, centre]), np.nan)
    pair = pair - _quantile(xp, pair, 0.5)[..., None]
    pair = xp.clip(pair, *(_quantile(xp, pair, share)[..., None] for share in (0.03, 0.97)))
    pair, counts = xp.where(both, pair, 0), xp.sum(both, axis=1).astype(series.dtype)
    sizes = xp.sum(xp.abs(pair), axis=2) / xp.where(counts >= _FEWEST_VALUES, counts, np.nan)
    pair = pair / xp.where(sizes > 0, sizes, np.nan)[..., None]
    correlation = xp.sum(pair[0] * pair[1], 1) / xp.prod(xp.sum(pair**2, axis=2), 0) ** 0.5
    return series - centre, support, xp.stack([*sizes, correlation, counts], axis=1)


def spikes(xp: ModuleType, scores: Values) -> Bool[Numbers, "time site"]:
    """The values whose scores lie far beyond the tail of the others."""
    some = scores[:, :: -(-scores.size // _BLOCK)].ravel()
    body, tail = (_quantile(xp, some, share) for share in _TAIL)
    # Each such step up the tail is five times rarer, and real values take no more than a few.
    return scores > xp.fmax(_LEAST_SCORE, tail * (tail / xp.where(body > 0, body, 1e-3)) ** 2)


def other_units(
    xp: ModuleType, found: Comparison, near: Neighbours, levels_explained: bool
) -> tuple[BySite, BySite]:
    """The shift and gain from the network's units to each site's: 0 and 1 unless it stands out.

    With `levels_explained`, covariates may account for an odd level, which alone is no evidence.
    """
    levels, (size, others, correlation, counts) = found.levels, found.amplitudes
    lacking = near == xp.arange(len(near))[:, None]
    ring = xp.where(lacking, np.nan, levels[near])
    expected = _quantile(xp, ring, 0.5)
    gain = xp.log(
        xp.where((size > 0) & (others > 0), size, np.nan) / xp.where(others > 0, others, 1)
    )
    gain = gain - _quantile(xp, gain, 0.5)
    # A quiet site is only magnified if it follows its neighbours: it may be stuck, or sheltered.
    fair = (xp.abs(gain) > np.log(_LEAST_GAIN)) & ((gain > 0) | (correlation > 0.5))

    # A short record differs more from its neighbours' by chance.
    usual_count = _quantile(xp, xp.where(counts > 0, counts, np.nan), 0.5)
    evidence = xp.minimum(counts / usual_count, 1) ** 0.5

    def oddness(x: BySite, least: Numbers | float) -> BySite:
        """Departures `x` in robust standard deviations, which are no smaller than `least`."""
        usual = xp.fmax(_quantile(xp, xp.abs(x), 0.7), least)  # a standard deviation, if Gaussian
        # Two of the neighbours, or one of the nearest two, can show that a departure is real.
        alike = xp.where(lacking, np.nan, xp.sign(x)[:, None] * x[near])
        shared = functools.reduce(xp.fmax, [*alike.T[:2], _quantile(xp, alike, 1 - 1 / _NEAR)])
        usual = xp.fmax(usual, xp.minimum(_SHARED * shared, _MOST_ROUGH * usual))
        return evidence * xp.abs(x) / xp.where(usual > 0, usual, np.nan)

    varied = xp.fmax(
        _quantile(xp, xp.abs(ring - expected[:, None]), 0.5), _FINEST * _quantile(xp, size, 0.5)
    )
    level, amplitude = oddness(levels - expected, varied), xp.where(fair, oddness(gain, _FINEST), 0)
    odd = (level > _ODD_ALONE[0]) & (not levels_explained) | (amplitude > _ODD_ALONE[1])
    odd |= (level > _ODD_TOGETHER[0]) & (amplitude > _ODD_TOGETHER[1])
    odd &= (size > 0) & (xp.sum(size > 0) >= _FEWEST_SITES)
    gain = xp.where(odd & fair, xp.exp(gain), 1)
    return xp.where(odd, levels - gain * expected, 0), gain


def _at_rank(
    xp: ModuleType, ranked: Float[Numbers, "*rest value"], rank: Int[Numbers, "*rest"]
) -> Float[Numbers, "*rest"]:
    return xp.take_along_axis(ranked, xp.maximum(rank, 0)[..., None], axis=-1)[..., 0]


def _quantile(
    xp: ModuleType, x: Float[Numbers, "*rest value"], share: float
) -> Float[Numbers, "*rest"]:
    """The nearest value to a quantile along the last axis, of those that are not NaN."""
    rank = xp.round(share * (xp.sum(~xp.isnan(x), axis=-1) - 1)).astype(int)
    return _at_rank(xp, xp.sort(x, axis=-1), xp.asarray(rank))
