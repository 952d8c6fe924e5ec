"""20,000 counts, fitted and mapped, against GPBoost: python -m bench.field_counts [jaxkrig|gpboost]

The log rate is a field with an exponential covariance of sill 1 and range 0.1, on the unit square.
The error is that of the rate at 5,000 new points. Run each library in a process of its own: the
time is the processor's, with compiling, and the memory is the process's peak.
"""

import resource
import sys
import time

import numpy as np

COUNT, NEW, SIDE = 20_000, 5_000, 2048


def survey():
    """Points, counts, and the rates at the new points, by circulant embedding on a fine grid."""
    rng, lags = np.random.default_rng(0), 2 * np.abs(np.fft.fftfreq(SIDE))
    spectrum = np.fft.rfft2(np.exp(-np.hypot(lags, lags[:, None]) / 0.1)).real.clip(0)
    grid = np.fft.irfft2(np.sqrt(spectrum) * np.fft.rfft2(rng.normal(size=(SIDE, SIDE))))
    cells = np.divmod(rng.choice((SIDE // 2) ** 2, COUNT + NEW, replace=False), SIDE // 2)
    points, rates = np.transpose(cells) / (SIDE // 2), np.exp(grid[cells])
    return points[:COUNT], rng.poisson(rates[:COUNT]), points[COUNT:], rates[COUNT:]


def with_jaxkrig(points, counts, new):
    import pandas as pd

    import jaxkrig

    table = pd.DataFrame(points, columns=["x", "y"]).assign(count=counts)
    return jaxkrig.fit(table, "count", family="poisson").rate().predict(new).estimate.values


def with_gpboost(points, counts, new):
    import gpboost

    options = {"cov_function": "exponential", "likelihood": "poisson", "gp_approx": "vecchia"}
    model = gpboost.GPModel(gp_coords=points, num_neighbors=20, **options)
    model.fit(y=counts, X=np.ones(len(counts)))
    return model.predict(gp_coords_pred=new, X_pred=np.ones(len(new)), predict_var=True)["mu"]


if __name__ == "__main__":
    *given, rates = survey()
    name, start = [*sys.argv[1:], "jaxkrig"][0], time.process_time()
    found = {"jaxkrig": with_jaxkrig, "gpboost": with_gpboost}[name](*given)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    errors = (np.sqrt(np.mean(x**2)) for x in (found - rates, np.log(found / rates)))
    print("{}: RMSE {:.4f}, of the logarithm {:.4f}".format(name, *errors), end="; ")
    print(f"{seconds:.0f} s, {peak / 2**20:.1f} GB")
