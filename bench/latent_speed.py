"""`latent.fit` against the plain NumPy form: python -m bench.latent_speed

Float64, 100 partitions, τ = 1, rank 3. Our time covers the whole fit and its signal, with the
partitions drawn, the bandwidth chosen and the variances estimated. NumPy's covers the signal
alone, at the better of one and two BLAS threads. Each size has a process to itself.
"""

import json
import sys

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jaxkrig import latent
from tests.reference import latent as plain

from .measure import describe_machine, in_new_process, peak_gigabytes, print_table, seconds


def compare(times, count):
    jax.config.update("jax_enable_x64", True)
    data = latent.simulate(jax.random.key(0), times, count)
    y, sites = np.asarray(data.y), np.asarray(data.sites)

    def fit():
        return latent.fit(y, sites, key=jax.random.key(1), rank=3, tau=1.0, partitions=100)

    def ours():
        return fit().signal.block_until_ready()

    first, warm, peak = seconds(ours), seconds(ours, 9), peak_gigabytes()
    partitions, results, theirs = np.asarray(fit().partitions), [], []
    for threads in (1, 2):
        with threadpool_limits(threads):
            run = lambda: results.append(plain.signal(y, sites, partitions, 3, 1.0))  # noqa: E731
            theirs.append(seconds(run, 1 if count > 1000 else 9))
    difference = np.abs(ours() - results[0]).max()
    figures = [f"{min(theirs):.3g} s", f"{warm:.3g} s", f"{min(theirs) / warm:.1f}"]
    return [f"{times} × {count}", *figures, f"{first:.1f} s", f"{peak:.2f} GB", f"{difference:.0e}"]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(compare(*map(int, sys.argv[1:]))))
    else:
        describe_machine()
        print_table(
            ["times × sites", "NumPy", "jaxkrig", "ratio", "first call", "peak", "difference"],
            [in_new_process("bench.latent_speed", *size) for size in ((365, 2000), (320, 200))],
        )
