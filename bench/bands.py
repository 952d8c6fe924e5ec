"""The cover of 90% bands, and the rank test: python -m bench.bands [data sets] [refined]

A band is the estimate ± 1.645 standard errors from 40 aligned resamples, as `components` gives it.
The truth is aligned to the estimate in the same way. For the factor models it is the fit to a long
record without noise, of which the data sets are pieces. For impulse responses that record has its
noise. Curves are unrefined unless "refined" is given.
"""

import functools
import sys

import jax
import numpy as np

from jaxkrig import align, bootstrap, functional, latent, multivariate, spectral

from .functional_tables import GRID, PUBLISHED
from .measure import print_table

KEY = jax.random.key(0)


def covers(estimates, draws, truth):
    """The mean cover and its standard error, with signs and order aligned, then with rotations."""
    for rotate in (False, True):
        shares = [
            np.mean(
                np.abs(align(truth, x, rotate=rotate) - x)
                <= 1.645 * np.std(align(each, x, rotate=rotate), axis=0, ddof=1)
            )
            for x, each in zip(estimates, draws, strict=True)
        ]
        yield f"{np.mean(shares):.2f} ± {np.std(shares) / len(shares) ** 0.5:.2f}"


def resampled(statistic, y, key, **blocks):
    return bootstrap(statistic, y, key=key, replicates=40, **blocks)


def panels(statistic, data, count):
    statistic = jax.jit(statistic)
    pieces = np.split(np.asarray(data.y), count)
    run = jax.jit(functools.partial(resampled, statistic))
    draws = [run(y, key) for y, key in zip(pieces, jax.random.split(KEY, count), strict=True)]
    estimates, truths = list(map(statistic, pieces)), statistic(data.signal)
    for k, truth in enumerate(truths):
        yield list(covers([x[k] for x in estimates], [x[k] for x in draws], truth))


def curves(count, options):
    @jax.jit
    def run(key):
        values, index, times, sites, *_ = functional.simulate(key, sites=500)

        def components(values):
            model = functional.fit(values, index, times, sites, time_range=(0, 1), **options)
            return model.components(GRID)

        return components(values), resampled(components, values, key, sites=sites, site_index=index)

    estimates, draws = zip(*map(run, jax.random.split(KEY, count)), strict=True)
    return covers(estimates, draws, functional.FunctionalSimulation.components(GRID))


def lattices(count):
    """The covers of the GSTFM's impulse responses, and of its shares of common variance."""
    data = spectral.simulate(KEY, (40 * count, 12, 12), 20)

    @jax.jit
    def statistic(x):
        model = spectral.fit(x, rank=2, bandwidth=3, standardise=True, complete=True)
        return model.impulse_responses(1).reshape(-1, 2), model.common_share

    run, pieces = jax.jit(functools.partial(resampled, statistic)), np.split(data.x, count)
    draws = zip(*map(run, pieces, jax.random.split(KEY, count)), strict=True)
    estimates, draws = list(zip(*map(statistic, pieces), strict=True)), list(draws)
    yield "impulse responses", *covers(estimates[0], draws[0], statistic(data.x)[0])
    truth = 1 - 1 / np.var(data.x, axis=(0, 1, 2))  # the noise has variance 1
    inside = np.abs(np.array(estimates[1]) - truth) <= 1.645 * np.std(draws[1], axis=1, ddof=1)
    yield "common shares", f"{inside.mean():.2f} ± {inside.mean(1).std() / count**0.5:.2f}", ""


def rows(count, refined):
    shared = {"key": KEY, "complete": True}
    one = latent.simulate(KEY, times=200 * count, sites=60)

    def latent_loadings(y):
        return [latent.fit(y, one.sites, rank=3, partitions=4, **shared).site_loadings]

    yield "latent loadings", *next(panels(latent_loadings, one, count))
    many = multivariate.simulate(KEY, times=200 * count, sites=40, variables=10)

    def matrix_loadings(y):
        model = multivariate.fit(y, many.sites, ranks=(3, 2), **shared)
        return model.site_loadings, model.variable_loadings

    for name, cells in zip(("site", "variable"), panels(matrix_loadings, many, count), strict=True):
        yield f"{name} loadings", *cells
    yield from lattices(count)
    yield "curves", *curves(count // 2, {"components": 3} if refined else PUBLISHED)


def ranks(rule, key):
    data = latent.simulate(key, times=200, sites=60)
    return [
        latent.fit(y, data.sites, key=key, partitions=2, rank_rule=rule, complete=True).rank
        for y in (data.y - data.signal, data.y)
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    count = int(sys.argv[1]) if sys.argv[1:] else 30
    print_table(["band", "signs and order", "rotations"], rows(count, "refined" in sys.argv))
    for rule in ("ratio", "test"):
        found = jax.lax.map(functools.partial(ranks, rule), jax.random.split(KEY, 100))
        print(f"\nRanks by the {rule}, of noise and of 3 factors:", *map(np.bincount, found))
