"""The default model's two paths on every sea cell of `pacific_sst`: python -m bench.large_accuracy

One fit has the first 300 months, without a tenth of the cells and a tenth of the other values. It
maps those cells, fills those gaps, and forecasts the next month from 20 later origins.
"""

import sys

import jax
import numpy as np
import xarray as xr

from jaxkrig import hybrid

from .measure import print_table, seconds
from .panels import DATA


def scores(large):
    sea = (
        xr.open_dataset(DATA / "pacific_sst" / "sst.nc")
        .sst_anomaly.stack(cell=("lat", "lon"))
        .dropna("cell")
    )
    truth, sites, rng = (
        sea.values.astype(float),
        np.c_[sea.lon, sea.lat].astype(float),
        np.random.default_rng(0),
    )
    out = rng.random(len(sites)) < 0.1
    kept, origins = truth[:, ~out], range(300, 399, 5)
    hidden, models = rng.random(kept[:300].shape) < 0.1, []
    options = {"key": jax.random.key(0), "metric": "great_circle", "periods": (12,), "large": large}
    spent = seconds(
        lambda: models.append(
            hybrid.fit(np.where(hidden, np.nan, kept[:300]), sites[~out], **options)
        )
    )
    model = models[0]
    ahead = [model.condition(kept[t - 100 : t], start=t - 100).forecast(1) for t in origins]
    tasks = {
        "predict": (model.predict(sites[out]), truth[:300, out]),
        "fill": (model.fill(), np.where(hidden, kept[:300], np.nan)),
        "forecast": (jax.tree.map(lambda *x: jax.numpy.concatenate(x), *ahead), kept[origins]),
    }
    cells = []
    for task, (prediction, actual) in tasks.items():
        lower, upper = model.interval(prediction, task=task)
        inside = np.asarray((lower <= actual) & (actual <= upper))[~np.isnan(actual)]
        cells.append(
            f"{np.nanmean((prediction.mean - actual) ** 2) ** 0.5:.4f} ({inside.mean():.2f})"
        )
    return ["large" if large else "dense", *cells, f"{spent:.0f} s"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    paths = (name == "large" for name in sys.argv[1:] or ("large", "dense"))
    print_table(
        ["RMSE (90% cover)", "new sites", "gaps", "one step ahead", "fit"], map(scores, paths)
    )
