"""Table 2 of Huang, Yao and Zhang beside ours: python -m bench.latent_table2 [replicates]

Each row is one design of a study. The rank comes from the eigenvalue ratio, among ranks up to 5,
and τ and the bandwidth from five-fold cross-validation. Forecasts use the default order.
"""

import functools
import sys

import jax
import jax.numpy as jnp

import jaxkrig
from jaxkrig import latent

from .measure import print_table

# (times, sites): mean rank; error over space, one partition and aggregated; aggregated error
# one and two steps ahead.
PAPER = {
    (80, 50): (2.03, 1.1893, 1.1763, 1.5660, 1.6876),
    (160, 50): (2.76, 1.1119, 1.1016, 1.3346, 1.4599),
    (320, 50): (2.98, 1.1004, 1.0888, 1.4699, 1.5855),
    (80, 100): (2.62, 1.0829, 1.0804, 1.4354, 1.7680),
    (160, 100): (2.97, 1.0509, 1.0455, 1.4244, 1.5866),
    (320, 100): (3.00, 1.0462, 1.0412, 1.3290, 1.6137),
    (80, 200): (2.88, 1.0411, 1.0368, 1.4884, 1.7954),
    (160, 200): (3.00, 1.0238, 1.0221, 1.4326, 1.6721),
    (320, 200): (3.00, 1.0225, 1.0204, 1.3877, 1.5650),
}


def replicate(key, times, count):
    data_key, key = jax.random.split(key)
    data = latent.simulate(data_key, times + 2, count + 50)
    fit = functools.partial(
        latent.fit, data.y[:times, :count], data.sites[:count], key=key, max_rank=5
    )
    model = fit(tau=None)
    single = fit(rank=model.rank, tau=model.tau, bandwidth=model.bandwidth, partitions=1)
    space = [
        jnp.mean((m.predict(data.sites[count:]).mean - data.y[:times, count:]) ** 2)
        for m in (single, model)
    ]
    time = jnp.mean((model.forecast(2).mean - data.y[times:, :count]) ** 2, axis=1)
    return {"scores": jnp.array([model.rank, *space, *time]), "status": model.status}


def row(size, table):
    cells = [
        f"{ours:.{digits}f} / {theirs:.{digits}f}"
        for ours, theirs, digits in zip(table["mean"], PAPER[size], (2, 3, 3, 2, 2), strict=True)
    ]
    return [*size, *cells, f"{table['mean_se'].iloc[2]:.3f}", table["failed"].iloc[0]]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    replicates = int(sys.argv[1]) if sys.argv[1:] else 100
    print("Each entry is ours / the paper's.\n")
    header = [
        "times",
        "sites",
        "rank",
        "space, J = 1",
        "space, J = 100",
        "1 step",
        "2 steps",
        "s.e. in space",
        "failed",
    ]
    designs = [{"times": times, "count": count} for times, count in PAPER]
    study = jaxkrig.monte_carlo(replicate, jax.random.key(0), replicates, designs=designs)
    table = jaxkrig.summarise(study).sort_index()
    print_table(header, (row(size, table.loc[size]) for size in PAPER))
