"""The GSTFM's error and its choice of rank: python -m bench.spectral_accuracy [replicates]

Errors are squared, over the mean of χ², on the finite design with two factors and default
settings; the rivals are given the true rank. Ranks are chosen for 60 series on 20³.
"""

import functools
import sys

import jax
import jax.numpy as jnp

import jaxkrig
from jaxkrig import spectral

from .measure import print_table


def errors(side, series, key):
    x, truth = spectral.simulate(key, (side,) * 3, series)
    model = spectral.fit(x, complete=True)
    rivals = [
        spectral.fit(x, rank=2, bandwidth=(b, 0, 0), complete=True).signal
        for b in (model.max_lag[0], 0)
    ]
    squares = [(estimate - truth) ** 2 for estimate in (model.signal, *rivals, x)]
    return jnp.array([jnp.mean(s) for s in (squares[0][model.interior], *squares)]) / jnp.mean(
        truth**2
    )


def ranks(rank, key):
    x = spectral.simulate(key, series=60, rank=rank).x
    return [
        spectral.fit(x, rank_rule=rule, complete=True).rank == rank
        for rule in ("criterion", "ratio")
    ]


def study(fn, *arguments, replicates):
    return jaxkrig.monte_carlo(functools.partial(fn, *arguments), jax.random.key(0), replicates, 1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    count = int(sys.argv[1]) if sys.argv[1:] else 40
    print_table(
        ["lattice", "series", "interior", "GSTFM", "time alone", "static PCA", "raw data"],
        (
            [
                f"{side}³",
                series,
                *(f"{e:.3f}" for e in study(errors, side, series, replicates=5).mean(0)),
            ]
            for side, series in ((12, 20), (20, 20), (20, 40), (20, 80), (32, 80))
        ),
    )
    print()
    print_table(
        ["true rank", "right by the criterion", "by the ratio"],
        (
            [rank, *(f"{x.mean():.0%}" for x in study(ranks, rank, replicates=count))]
            for rank in range(5)
        ),
    )
