"""Table 1 of Chen, Yun, Chen and Yao beside ours: python -m bench.multivariate_table1 [replicates]

Each entry is how often the eigenvalue ratio finds the true ranks (3, 2): ours / the paper's.
"""

import functools
import itertools
import sys

import jax

import jaxkrig
from jaxkrig import multivariate

from .measure import print_table

TIMES = (60, 120, 240)
# (sites, variables): for γ = 0 and then for γ = 0.5, at each number of times.
PAPER = {
    (50, 10): (0.77, 1, 1, 0.11, 0.42, 0.91),
    (50, 20): (0.86, 1, 1, 0.02, 0.08, 0.49),
    (50, 40): (0.96, 1, 1, 0.03, 0.02, 0.32),
    (100, 10): (0.98, 1, 1, 0.65, 0.99, 1),
    (100, 20): (1, 1, 1, 0.73, 0.97, 1),
    (100, 40): (1, 1, 1, 0.72, 0.96, 1),
    (200, 10): (1, 1, 1, 0.80, 1, 1),
    (200, 20): (1, 1, 1, 0.94, 1, 1),
    (200, 40): (1, 1, 1, 0.97, 1, 1),
    (400, 10): (1, 1, 1, 0.89, 1, 1),
    (400, 20): (1, 1, 1, 1, 1, 1),
    (400, 40): (1, 1, 1, 1, 1, 1),
}


def found(shape, key):
    def at(gamma):
        data = multivariate.simulate(key, *shape, gamma=gamma)
        d, r = multivariate.fit(data.y, data.sites, key=key, complete=True).ranks
        return (d == 3) & (r == 2)

    return jax.lax.map(at, jax.numpy.array([0, 0.5]))


def row(size, replicates):
    studies = (functools.partial(found, (times, *size)) for times in TIMES)
    shares = [jaxkrig.monte_carlo(fn, jax.random.key(0), replicates, 2).mean(0) for fn in studies]
    ours = itertools.chain(*zip(*shares, strict=True))
    return [*size, *(f"{a:.2f} / {b:.2f}" for a, b in zip(ours, PAPER[size], strict=True))]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    replicates = int(sys.argv[1]) if sys.argv[1:] else 100
    header = ["sites", "variables", *(f"γ = {g}, T = {t}" for g in (0, 0.5) for t in TIMES)]
    print_table(header, (row(size, replicates) for size in PAPER))
