"""What real networks suffer: python -m bench.hybrid_hardships [--large] [panel ...]

Each entry is a ratio of mean squared errors, with the cover of our 90% interval.
  outages     a random quarter of the sites each lose a third of the record in one piece; over
              a regression on the eight best-correlated sites that lose nothing
  late        a random fifth of the sites have only the last tenth; over ordinary kriging
  spikes      at a withheld quarter of the sites, with 0.5% of the other values moved by six
              standard deviations; over the error with clean data
  units       the same, with 2% of the sites reporting 1.8 times their values plus two
              standard deviations
  ahead       2 to 12 steps, from 16 origins in the last 30% of the times; over the better of the
              last value and two yearly harmonics with an AR(3) at each site
  worst fifth the least cover at those withheld sites, among fifths of the estimates
  area mean   the cover, by `sample`, of the mean over the withheld sites, for four choices of them
"""

import functools
import sys
import warnings

import numpy as np

import jaxkrig

from .baselines import autoregression, lines_in_time, regression, yearly_season
from .hybrid_accuracy import PANELS, bands, compare
from .kriging import ordinary_kriging
from .measure import print_table

HORIZON = 12


def some_of(count, share, rng):
    return rng.permutation(count) < max(round(share * count), 1)


def outages(fit, data, rng):
    (times, sites), step = data.shape, np.arange(len(data))[:, None]
    failing, first = some_of(sites, 1 / 4, rng), rng.integers(-times // 6, 5 * times // 6, sites)
    first = np.clip(first, 0, times - times // 3)  # so that some are at either end
    out = failing & (first <= step) & (step < first + times // 3)
    kept, theirs = data.where(~out), data.values.copy()
    others = lines_in_time(data.values[:, ~failing])
    for site in np.flatnonzero(failing):
        theirs[:, site] = regression(kept.values[:, site], others)
    return compare(data.where(out).values, bands(fit(kept).fill()), theirs)


def late(fit, data, rng):
    sites, early = np.c_[data.lon, data.lat], np.arange(len(data))[:, None] < 0.9 * len(data)
    kept = data.where(~(early & some_of(len(sites), 1 / 5, rng)))
    theirs = ordinary_kriging(kept.values, sites, sites)
    return compare(data.where(kept.isnull()).values, bands(fit(kept).fill()), theirs)


def bad_values(fit, data, rng):
    out = some_of(data.shape[1], 1 / 4, rng)
    kept, truth, spread = data[:, ~out], data.values[:, out], float(data.std())
    spikes = 6 * spread * rng.choice([-1, 0, 1], kept.shape, p=[0.0025, 0.995, 0.0025])
    odd = np.broadcast_to(some_of(kept.shape[1], 0.02, rng), kept.shape)
    versions = kept, kept + spikes, kept.where(~odd, 1.8 * kept + 2 * spread)
    clean, *dirty = (bands(fit(version).predict(data[0, out])) for version in versions)
    fifth = np.argsort(np.argsort(clean[0], axis=None)).reshape(truth.shape) * 5 // truth.size
    worst = min(compare(np.where(fifth == k, truth, np.nan), clean, clean[0])[1] for k in range(5))
    return *(compare(truth, result, clean[0])[0] for result in dirty), worst


def area_mean(fit, data, rng):
    out = some_of(data.shape[1], 1 / 4, rng)
    truth = data[:, out].values
    draws = fit(data[:, ~out]).sample(data[0, out], 100).values
    low, high = np.quantile(np.nanmean(draws - truth, axis=2), [0.05, 0.95], axis=0)
    return np.mean(((low <= 0) & (high >= 0))[~np.isnan(low)])


def ahead(fit, data):
    split, y = round(0.7 * len(data)), lines_in_time(data.values)
    origins = np.unique(np.linspace(split, len(data) - HORIZON, 16).astype(int))
    model, future = fit(data[:split]), origins[:, None] + np.arange(1, HORIZON)
    results = (model.condition(data[t - split : t]).forecast(HORIZON) for t in origins)
    ours = np.stack([bands(result)[:, 1:] for result in results], axis=1)

    season = yearly_season(y, data.time.values, split)
    theirs = season[future] + autoregression(y - season, split, origins, HORIZON)[:, 1:]
    return compare(data.values[future], ours, theirs, y[origins - 1][:, None])


def rows(fit, names):
    for name in names:
        data, rng = PANELS[name](), np.random.default_rng(2)
        scores = outages(fit, data, rng), late(fit, data, rng), ahead(fit, data)
        rest = *bad_values(fit, data, rng), np.mean([area_mean(fit, data, rng) for _ in range(4)])
        yield name, *(f"{r:.2f} ({c:.2f})" for r, c in scores), *(f"{x:.2f}" for x in rest)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxkrig.FitWarning)
    chosen = [name for name in sys.argv[1:] if name != "--large"]
    header = ["panel", "outages", "late", "ahead", "spikes", "units", "worst fifth", "area mean"]
    fit = functools.partial(jaxkrig.fit, large="--large" in sys.argv)
    print_table(header, rows(fit, chosen or PANELS))
