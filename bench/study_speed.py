"""Replicates a second in a vmapped study, against a NumPy loop: python -m bench.study_speed

Float64, warm. Each replicate's data are simulated beforehand. It is fitted, and scored by the mean
square of its signal. NumPy has the better of one and two BLAS threads.
"""

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jaxkrig import latent, multivariate, spectral
from tests.reference import latent as plain_latent
from tests.reference import multivariate as plain_matrix
from tests.reference import spectral as plain_spectral

from .measure import describe_machine, print_table, seconds

REPLICATES = 32


def latent_study(times, sites):
    def fit(y, sites):
        return latent.fit(y, sites, key=jax.random.key(1), rank=3, tau=1.0, complete=True)

    def simulate(key):
        data = latent.simulate(key, times, sites)[:2]
        return *data, fit(*data).partitions

    return (
        simulate,
        lambda y, sites, _: fit(y, sites).signal,
        lambda y, sites, halves: plain_latent.signal(y, sites, halves, 3, 1.0),
    )


def matrix_study(times, sites, variables):
    halves = np.arange(sites)[None] % 2 == 0
    return (
        lambda key: multivariate.simulate(key, times, sites, variables)[:2],
        lambda y, sites: multivariate.fit(y, sites, partitions=halves, complete=True).signal,
        lambda y, sites: plain_matrix.fit(y, halves).signal,
    )


def spectral_study(side, series):
    return (
        lambda key: (spectral.simulate(key, (side,) * 3, series).x,),
        lambda x: spectral.fit(x, rank=2, bandwidth=3, complete=True).signal,
        lambda x: plain_spectral.fit(x, 2, (3, 3, 3)).signal,
    )


def row(name, simulate, ours, theirs):
    data = jax.vmap(simulate)(jax.random.split(jax.random.key(0), REPLICATES))
    study = jax.jit(jax.vmap(lambda *replicate: (ours(*replicate) ** 2).mean()))
    each = list(zip(*map(np.asarray, data), strict=True))

    def loop(threads):
        with threadpool_limits(threads):
            return [(theirs(*replicate) ** 2).mean() for replicate in each]

    difference = np.abs(study(*data) / np.array(loop(1)) - 1).max()
    fast = seconds(lambda: study(*data).block_until_ready(), 3)
    slow = min(seconds(lambda n=n: loop(n)) for n in (2, 1))
    rates = (f"{REPLICATES / spent:.3g}" for spent in (slow, fast))
    return [name, *rates, f"{slow / fast:.1f}", f"{difference:.0e}"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    studies = {
        "latent, 80 × 50": latent_study(80, 50),
        "latent, 320 × 200": latent_study(320, 200),
        "multivariate, 120 × 100 × 20": matrix_study(120, 100, 20),
        "spectral, 20 series on 12³": spectral_study(12, 20),
    }
    rows = (row(name, *parts) for name, parts in studies.items())
    print_table(["study", "NumPy", "jaxkrig", "ratio", "difference"], rows)
