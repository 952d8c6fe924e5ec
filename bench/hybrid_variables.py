"""What other variables add to the default model: python -m bench.hybrid_variables

Each of the four variables of `noaa_daily` is withheld at its own fifth of the stations, and a
tenth of the rest at random. Errors are those of one joint fit, beside a fit of each alone.
"""

import jax
import numpy as np

from jaxkrig import hybrid

from .measure import print_table
from .panels import read_tables

NAMES = ("tmax", "tmin", "tdp", "precip")

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tables = [read_tables("noaa_daily", name) for name in NAMES]
    truth = np.stack([values.to_numpy(float) for values, _ in tables], axis=2)
    has_data = ~np.isnan(truth).all(axis=(0, 2))
    truth, sites = truth[:, has_data], tables[0][1][["lon", "lat"]].to_numpy()[has_data]
    rng = np.random.default_rng(0)
    absent = (rng.permutation(len(sites)) % 5)[:, None] == np.arange(len(NAMES))
    scattered = ~absent & (rng.random(truth.shape) < 0.1)
    y = np.where(absent | scattered, np.nan, truth)
    model = hybrid.fit(y, sites, key=jax.random.key(0), metric="great_circle", periods=(365.2425,))
    joint = model.fill()
    lower, upper = model.interval(joint, task="fill")
    alone = np.stack([member.fill().mean for member in model.members], axis=2)

    def row(index):
        cells = [NAMES[index]]
        for hidden in (absent, scattered):
            scored = hidden & ~np.isnan(truth) & (np.arange(len(NAMES)) == index)
            cells += [
                f"{np.mean((x - truth)[scored] ** 2) ** 0.5:.3f}" for x in (alone, joint.mean)
            ]
            cells.append(f"{np.mean(((lower <= truth) & (truth <= upper))[scored]):.3f}")
        return cells

    columns = [f"{gap}: {c}" for gap in ("absent", "gaps") for c in ("alone", "joint", "cover")]
    print_table(["RMSE", *columns], map(row, range(len(NAMES))))
