"""The common conversions of units, and whether one of them explains a site's odd readings."""

from types import ModuleType

import numpy as np
from jaxtyping import Bool, Float

from ..core.runtime import Numbers
from ._neighbours import Rows, quantile
from ._transform import Transform

# The gain and the shift of Fahrenheit and kelvin from Celsius, of millimetres from inches, of feet
# from metres, and of the metric prefixes. Each may also run the other way.
_CONVERSIONS = (1.8, 32), (1, 273.15), (25.4, 0), (1 / 0.3048, 0), (10, 0), (100, 0), (1000, 0)
_SHORTEST_RUN = 4  # readings on average: units do not come and go
_EXPLAINED = 15  # times smaller that a conversion must make the departures, to be beyond doubt
_ROUGHER = 3  # times more that the readings may vary about a conversion than about a plain offset


def known_conversions(
    xp: ModuleType,
    y: Rows,
    odd: Bool[Numbers, "site time"],
    expected: Rows,
    usual: Float[Numbers, " site"],
    transform: Transform,
) -> Float[Numbers, "site 2"]:
    """Each site's gain and shift from the network's units to those of its `odd` readings `y`.

    They are 1 and 0 unless a conversion brings the readings to within their `usual` distance of
    the `expected` ones, which both are on the transformed scale. A real rise that happens to be
    tenfold is told from a conversion because it does not magnify the weather too.
    """
    both = [*_CONVERSIONS, *((1 / gain, -shift / gain) for gain, shift in _CONVERSIONS)]
    table, counts = xp.asarray(both, y.dtype), xp.sum(odd, axis=1)
    order = xp.argsort(-counts, stable=True)
    some = order[: 8 + len(y) // 20]  # units are wrong at few sites
    runs = xp.sum(odd[some, 1:] & ~odd[some, :-1] & ~xp.isnan(y[some, :-1]), axis=1).clip(1)
    y, reach = xp.where(odd[some], y[some], np.nan), expected[some] + usual[some, None]
    expected, reach = transform.inverse(expected[some], xp), transform.inverse(reach, xp)
    gain, shift = table.T[..., None, None]

    def size_and_spread(departures: Numbers) -> tuple[Numbers, Numbers]:
        about_median = departures - quantile(xp, departures, 0.5)[..., None]
        return quantile(xp, xp.abs(departures), 0.5), quantile(xp, xp.abs(about_median), 0.75)

    before, spread_before = size_and_spread(y - expected)
    after, spread = size_and_spread((y - shift) / gain - expected)
    # A few readings may fit better than is usual by luck, which is no evidence.
    tolerance = quantile(xp, xp.where(xp.isnan(y), np.nan, reach - expected), 0.5)
    fits = (after <= tolerance) & (_EXPLAINED * xp.maximum(after, tolerance / 2) < before)
    fits &= (gain[..., 0] * spread <= _ROUGHER * spread_before) & (
        counts[some] >= _SHORTEST_RUN * runs
    )
    best, none = xp.argmin(xp.where(fits, after, np.inf), axis=0), xp.asarray([[1, 0]], y.dtype)
    found = xp.where(xp.any(fits, axis=0)[:, None], table[best], none)
    return xp.concatenate([found, none])[xp.minimum(xp.argsort(order), len(some))]
