"""Tables 3 and 4 of Chen, Yun, Chen and Yao on `ccds`: python -m bench.multivariate_climate

Errors are mean squares, on the data of their section 7. The matrix factor model has ranks (6, 6)
and 100 random splits of the sites. The default model has the first three, beside ordinary kriging
of each variable. Forecasts are of the last 24 months but one, each from the nine years before it;
the default model is fitted once, to the first nine years, and conditioned on later ones.
"""

import jax
import numpy as np

from jaxkrig import hybrid, multivariate

from .kriging import ordinary_kriging
from .measure import print_table
from .panels import read_climate

OPTIONS = {"key": jax.random.key(0), "metric": "great_circle"}
PAPER = {41: 0.314, 31: 0.312, 12: 0.309}


def error(estimate, truth):
    return np.mean((np.asarray(estimate) - truth)[~np.isnan(truth)] ** 2)


def at_withheld_sites(predict, y, sites, count, splits):
    errors = []
    for seed in range(splits):
        out, kept = np.split(np.random.default_rng(seed).permutation(len(sites)), [count])
        errors.append(error(predict(y[:, kept], sites[kept], sites[out]), y[:, out]))
    return np.mean(errors)


def matrix_factors(y, sites, targets):
    return multivariate.fit(y, sites, ranks=(6, 6), **OPTIONS).predict(targets).mean


def kernel_smoothing(y, sites, targets):
    options = OPTIONS | {"smoother": "constant"}
    return multivariate.fit(y, sites, ranks=(6, 6), **options).predict(targets).mean


def default_model(y, sites, targets):
    return hybrid.fit(y, sites, periods=(12,), **OPTIONS).predict(targets).mean


def kriging(y, sites, targets):
    return np.stack([ordinary_kriging(v, sites, targets) for v in np.moveaxis(y, 2, 0)], axis=2)


def rows(y, sites):
    for count, paper in PAPER.items():
        ours = at_withheld_sites(matrix_factors, y, sites, count, 100)
        yield f"{count} sites withheld", "matrix factors", f"{ours:.3f}", paper
    ours = at_withheld_sites(kernel_smoothing, y, sites, 31, 100)
    yield "31 sites withheld", "kernel smoothing", f"{ours:.3f}", 0.578
    for predict in (default_model, kriging):
        ours = at_withheld_sites(predict, y, sites, 31, 3)
        yield "31 sites withheld", predict.__name__.replace("_", " "), f"{ours:.4f}", ""

    origins, default = range(108, 131), hybrid.fit(y[:108], sites, periods=(12,), **OPTIONS)
    models = {
        "matrix factors": lambda t: multivariate.fit(
            y[t - 108 : t], sites, ranks=(6, 6), **OPTIONS
        ),
        "matrix factors, lags 1 and 12": lambda t: multivariate.fit(
            y[t - 108 : t], sites, ranks=(6, 6), order=(1, 12), **OPTIONS
        ),
        "matrix factors, ARIMA": lambda t: multivariate.fit(
            y[t - 108 : t], sites, ranks=(6, 6), dynamics="arima", period=12, **OPTIONS
        ),
        "default model": lambda t: default.condition(y[t - 108 : t], start=t - 108),
    }
    for name, model in models.items():
        ahead = np.array([model(t).forecast(2).mean for t in origins])
        for step, paper in enumerate((0.574, 0.623)):
            yield (
                f"{step + 1} ahead",
                name,
                f"{error(ahead[:, step], y[np.add(origins, step)]):.3f}",
                paper,
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    data = read_climate()
    y = data.to_array().transpose("time", "site", ...).values
    print_table(["task", "model", "ours", "the paper's"], rows(y, np.c_[data.lon, data.lat]))
