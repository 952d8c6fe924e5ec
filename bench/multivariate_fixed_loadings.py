"""Table 1 of Chen, Yun, Chen and Yao with B held fixed: python -m bench.multivariate_fixed_loadings

For each of 10 draws of B, the share of 50 replicates in which the ratio finds the ranks (3, 2).
"""

import functools

import jax
import numpy as np

import jaxkrig
from jaxkrig import multivariate

from .measure import print_table
from .multivariate_table1 import PAPER, TIMES

CELLS = [(120, 50, 10), (60, 100, 20), (120, 100, 10), (60, 200, 10)]
DRAWS, REPLICATES = 10, 50


def found(shape, key):
    def at(gamma, draw):
        data = multivariate.simulate(key, *shape, gamma=gamma, variable_key=jax.random.key(draw))
        d, r = multivariate.fit(data.y, data.sites, key=key, complete=True).ranks
        return (d == 3) & (r == 2)

    return jax.lax.map(lambda x: at(*x), (np.repeat([0, 0.5], DRAWS), np.tile(range(DRAWS), 2)))


def rows():
    for times, *size in CELLS:
        study = functools.partial(found, (times, *size))
        shares = np.mean(jaxkrig.monte_carlo(study, jax.random.key(0), REPLICATES, 2), axis=0)
        papers = PAPER[*size][TIMES.index(times) :: len(TIMES)]
        for gamma, rates, paper in zip((0, 0.5), shares.reshape(2, -1), papers, strict=True):
            figures = (paper, *np.quantile(rates, [0, 0.5, 1]))
            yield times, *size, gamma, *(f"{x:.2f}" for x in figures), np.sum(rates >= paper - 1e-6)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["times", "sites", "variables", "γ", "the paper's", "worst B", "median", "best B"]
    print_table([*header, "draws that reach it"], rows())
