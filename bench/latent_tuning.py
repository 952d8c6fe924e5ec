"""Gradient tuning against the paper's 101-point grid: python -m bench.latent_tuning

Times are warm and include the final fit. The loss is `cv_loss` on the folds that both used.
"""

import functools

import jax
import numpy as np

from jaxkrig import latent

from .measure import describe_machine, print_table, seconds


def row(times, count, seeds=5):
    losses, spent = {"gradient": [], "grid": []}, {"gradient": [], "grid": []}
    for seed in range(seeds):
        data_key, key = jax.random.split(jax.random.key(seed))
        data = latent.simulate(data_key, times, count)
        for search in losses:
            tune = functools.partial(
                latent.tune, data.y, data.sites, key=key, rank=3, search=search
            )
            model = tune()
            spent[search].append(seconds(lambda tune=tune: tune().tau.block_until_ready()))
            settings = {"rank": 3, "tau": model.tau, "bandwidth": model.bandwidth}
            losses[search].append(latent.cv_loss(data.y, data.sites, key=key, **settings))
    excess = np.max(np.subtract(losses["gradient"], losses["grid"]))
    cells = [f"{np.mean(losses[s]):.4f} in {np.mean(spent[s]):.2f} s" for s in losses]
    return [f"{times} × {count}", *cells, f"{excess:+.1e}"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    header = ["times × sites", "gradient", "grid", "worst gradient − grid"]
    print_table(header, (row(*size) for size in ((80, 50), (320, 200))))
