"""Time and memory as the sites, targets and steps grow: python -m bench.large_scale [part ...]

Float64. Each figure has a process of its own, and its peak includes the data. The parts:
  sites    fit 365 steps and predict 1,000 places, with compiling
  targets  a lazy map of 24 steps on 1,000 × 1,000 places from 200 sites, written to Zarr
  steps    fit 50 sites with a tenth missing and predict them, warm
"""

import json
import sys
import tempfile

import jax
import numpy as np
import xarray as xr
from scipy.signal import lfilter

import jaxkrig

from .measure import describe_machine, in_new_process, peak_gigabytes, print_table, seconds

KEY = {"key": jax.random.key(0)}


def field(times, count, missing):
    """AR(1) waves of many lengths, with noise. It is made in blocks, so as not to set the peak."""
    rng = np.random.default_rng(0)
    sites, frequencies = rng.random((count, 2)), 4 * rng.standard_t(2, (2, 100))
    weights = lfilter([0.07], [1, -0.7], rng.normal(size=(times, 200)), axis=0)
    y = np.empty((times, count))
    for start in range(0, count, 2000):
        phase = sites[start : start + 2000] @ frequencies
        block = weights @ np.c_[np.cos(phase), np.sin(phase)].T
        block += 0.2 * rng.normal(size=block.shape)
        y[:, start : start + 2000] = np.where(rng.random(block.shape) < missing, np.nan, block)
    return y, sites


def many_sites(family, count, missing):
    y, sites = field(365, int(count) + 1000, float(missing))
    truth, y, errors = y[:, :1000].copy(), jax.numpy.asarray(y[:, 1000:]), []

    def work():
        mean = getattr(jaxkrig, family).fit(y, sites[1000:], **KEY).predict(sites[:1000]).mean
        errors.append(np.nanmean((np.asarray(mean) - truth) ** 2) ** 0.5)

    return seconds(work), peak_gigabytes(), errors[0]


def many_targets(side):
    y, sites = field(24, 200, 0)
    coords = {"time": np.arange(24), "x": ("site", sites[:, 0]), "y": ("site", sites[:, 1])}
    model = jaxkrig.fit(xr.DataArray(y, coords, ("time", "site")))
    grid = xr.Dataset(coords=dict.fromkeys("xy", np.linspace(0, 1, int(side))))
    with tempfile.TemporaryDirectory() as folder:
        return seconds(
            lambda: model.predict(grid, chunks=100).to_zarr(folder, consolidated=False)
        ), peak_gigabytes()


def many_steps(family, times):
    y, sites = field(int(times), 50, 0.1)
    several, places = (
        y[..., None] * np.arange(1, 5) + np.roll(y, 1, 0)[..., None],
        np.broadcast_to(sites, (*y.shape, 2)),
    )

    def fit():
        if family == "spectral":
            return jaxkrig.spectral.fit(y).signal
        if family == "kernel":
            return jaxkrig.kernel.fit(y, places).predict(y[-1], sites, sites)
        return (
            getattr(jaxkrig, family)
            .fit(several if family == "multivariate" else y, sites, **KEY)
            .predict(sites)
        )

    jax.block_until_ready(fit())
    return seconds(lambda: jax.block_until_ready(fit()))


def measure(*arguments):
    return in_new_process("bench.large_scale", "--one", *arguments)


def sites_rows():
    for family in ("hybrid", "latent"):
        for missing in (0, 0.1):
            small, large = (measure("many_sites", family, n, missing) for n in (10_000, 100_000))
            yield (
                family,
                f"{missing:.0%}",
                f"{small[0]:.0f} s",
                f"{large[0]:.0f} s",
                f"{large[0] / small[0]:.1f}",
                f"{large[1]:.1f} GB",
                f"{large[2]:.3f}",
            )


def steps_rows():
    for family in ("hybrid", "latent", "multivariate", "kernel", "spectral"):
        short, long = (measure("many_steps", family, times) for times in (5000, 50_000))
        yield family, f"{short:.2f} s", f"{long:.2f} s", f"{long / short:.1f}"


def targets_rows():
    for side in (300, 1000):
        spent, peak = measure("many_targets", side)
        yield f"{side**2:,}", f"{spent:.0f} s", f"{peak:.1f} GB"


TABLES = {
    "sites": (
        ["family", "missing", "10,000 sites", "100,000", "ratio", "peak", "RMSE"],
        sites_rows,
    ),
    "targets": (["targets", "time", "peak"], targets_rows),
    "steps": (["family", "5,000 steps", "50,000", "ratio"], steps_rows),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
    else:
        describe_machine()
        for part in sys.argv[1:] or TABLES:
            print_table(TABLES[part][0], TABLES[part][1]())
            print()
