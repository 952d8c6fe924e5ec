"""Replicates a second in a study, against NumPy: python -m bench.study_speed

Float64, warm. Each replicate's data are simulated beforehand. It is fitted, and scored by the mean
square of its signal. jaxkrig and tinygp run in the batches of `monte_carlo`. NumPy's loop has the
better of one and two BLAS threads, and joblib gives it a warm process on each core.
"""

import jax
import jax.numpy as jnp
import joblib
import numpy as np
import tinygp
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from jaxkrig import field, latent, multivariate, spectral
from jaxkrig.parallel._batches import Batches
from tests.reference import latent as plain_latent
from tests.reference import multivariate as plain_matrix
from tests.reference import spectral as plain_spectral

from .measure import describe_machine, print_table, seconds

REPLICATES, TURNS, KEY = 16, 5, jax.random.key(0)
SCALE, NUGGET = 0.2, 0.1  # of the surveys' Matérn covariance, whose smoothness is 3/2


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


def matrix_study(times, sites, variables, complete=True):
    halves = np.arange(sites)[None] % 2 == 0
    return (
        lambda key: multivariate.simulate(key, times, sites, variables)[:2],
        lambda y, sites: multivariate.fit(y, sites, partitions=halves, complete=complete).signal,
        lambda y, sites: plain_matrix.fit(y, halves).signal,
    )


def spectral_study(side, series):
    return (
        lambda key: (spectral.simulate(key, (side,) * 3, series).x,),
        lambda x: spectral.fit(x, rank=2, bandwidth=3, complete=True).signal,
        lambda x: plain_spectral.fit(x, 2, (3, 3, 3)).signal,
    )


def field_study(points, places):
    """Simple kriging under a known covariance. The means plus the variances are scored."""

    def simulate(key):
        sites = jax.random.uniform(key, (points + places, 2))
        y = jnp.sin(5 * sites[:points].sum(1)) + jax.random.normal(key, (points,)) * NUGGET**0.5
        return y, sites[:points], sites[points:]

    def ours(y, sites, new):
        covariance = field.Matern(1.0, SCALE / 3**0.5, smoothness=1.5) + field.Nugget(NUGGET)
        return sum(field.fit(y, sites, covariance=covariance, mean=0.0).predict(new))

    def plain(y, sites, new):
        def matern(a, b):
            distance = cdist(a, b) * 3**0.5 / SCALE
            return (1 + distance) * np.exp(-distance)

        factor = cholesky(matern(sites, sites) + NUGGET * np.eye(points), lower=True)
        white = solve_triangular(factor, np.c_[y, matern(sites, new)], lower=True)
        return white[:, 0] @ white[:, 1:] + 1 + NUGGET - np.sum(white[:, 1:] ** 2, axis=0)

    def peer(y, sites, new):
        kernel = tinygp.kernels.Matern32(SCALE, distance=tinygp.kernels.distance.L2Distance())
        process = tinygp.GaussianProcess(kernel, sites, diag=NUGGET)
        return sum(process.predict(y, new, return_var=True)) + NUGGET

    return simulate, ours, plain, peer


def as_study(fit, data):
    """A function that runs `fit` on each replicate of the data, which is known by its key."""
    keys = jax.vmap(lambda i: jax.random.key_data(jax.random.fold_in(KEY, i)))(
        np.arange(REPLICATES)
    )

    def replicate(key):
        number = jnp.argmax(jnp.all(keys == jax.random.key_data(key), axis=1))
        return (fit(*(x[number] for x in data)) ** 2).mean()

    batches = Batches(replicate, KEY, REPLICATES, None, None)
    return lambda: np.concatenate([batch.leaves[0] for batch in batches.stream(0, REPLICATES)])


def row(name, simulate, ours, theirs, peer=None):
    data = jax.vmap(simulate)(jax.random.split(KEY, REPLICATES))
    each = list(zip(*map(np.asarray, data), strict=True))

    def score(replicates):
        return [(theirs(*replicate) ** 2).mean() for replicate in replicates]

    def loop(threads):
        with threadpool_limits(threads):
            return score(each)

    def processes():
        cores = joblib.cpu_count()
        return joblib.Parallel(cores)(joblib.delayed(score)(each[i::cores]) for i in range(cores))

    studies = [as_study(fit, data) for fit in (ours, peer) if fit]
    difference = max(np.abs(study() / np.array(loop(1)) - 1).max() for study in studies)
    processes()
    # They take turns, so that a machine whose speed drifts favours none.
    works = lambda: loop(2), lambda: loop(1), processes, *studies
    times = np.median([[seconds(work) for work in works] for _ in range(TURNS)], axis=0).tolist()
    times = [min(times[:2]), *times[2:]]
    rates = [f"{REPLICATES / spent:.3g}" for spent in times] + [""] * (not peer)
    return [name, *rates, *(f"{spent / times[2]:.1f}" for spent in times[:2]), f"{difference:.0e}"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    studies = {
        "latent, 80 × 50": latent_study(80, 50),
        "latent, 320 × 200": latent_study(320, 200),
        "multivariate, 120 × 100 × 20": matrix_study(120, 100, 20),
        "the same without `complete=True`": matrix_study(120, 100, 20, complete=False),
        "spectral, 20 series on 12³": spectral_study(12, 20),
        "field, 100 points to 100": field_study(100, 100),
        "field, 500 points to 500": field_study(500, 500),
    }
    rows = (row(name, *parts) for name, parts in studies.items())
    header = [
        "NumPy",
        "with joblib",
        "jaxkrig",
        "tinygp",
        "over NumPy",
        "over joblib",
        "difference",
    ]
    print_table(["study", *header], rows)
