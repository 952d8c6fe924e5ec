"""Freeze one small model of each kind, with its results: python -m tests.saved.write

Run it once for each format version. Later releases must open these files as they are.
With the argument `later` it adds any `later` models that the folder lacks, each with its results.
"""

import itertools
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr

import jaxkrig
from jaxkrig.core.storage._migrations import FORMAT_VERSION

HERE = Path(__file__).parent
PLACES = pd.DataFrame({"lon": [3.0, 6.5], "lat": [44.0, 47.0]})
MONTHS = pd.date_range("2001", periods=26, freq="MS")


def stations(sites=12, times=26):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([0, 40], [10, 50], (sites, 2)).T
    shared = rng.normal(size=(times, 2)) @ [lon / 5, np.sin(lat / 3)]
    values = {}
    for slope, name in enumerate("abc", 1):
        y = 30 + slope * shared + 0.2 * rng.normal(size=shared.shape)
        values[name] = (
            ("time", "site"),
            np.where(rng.random(y.shape) < 0.05, np.nan, y),
            {"units": "K"},
        )
    ids = [f"{n:03}" for n in range(sites)]
    coords = {"time": MONTHS[:times], "site": ids, "lon": ("site", lon), "lat": ("site", lat)}
    return xr.Dataset(values, coords)


def lattice():
    x = np.asarray(jaxkrig.spectral.simulate(jax.random.key(0), (12, 6, 5), 4, rank=1).x)
    coords = {"time": MONTHS[:12], "y": np.arange(6.0), "x": np.arange(5.0)}
    return xr.Dataset({f"v{i}": (tuple(coords), x[..., i]) for i in range(4)}, coords)


def models():
    data, fit = stations(), jaxkrig.fit
    table = data["a"].to_dataframe().reset_index()
    yield "hybrid", fit(data["a"], transform="log")
    yield "joint", fit(data[["a", "b"]], transform="log")
    yield "large", fit(stations(128, 12)["a"], large=True, dtype="float32")
    yield "latent", fit(data["a"], method="latent", partitions=3)
    yield "multivariate", fit(data, method="multivariate")
    yield "arima", fit(data, method="multivariate", dynamics="arima", period=4, crs=4258)
    yield "functional", fit(table, method="functional", knots=(1, 1))
    yield "unrefined", fit(table, method="functional", knots=(1, 1), refine=False)
    table = table.drop(columns="site")
    yield "kernel", fit(table, method="kernel", bandwidth=200.0, landmarks=10)
    yield "isotropic", fit(table, method="kernel", bandwidth=100.0, structure="isotropic")
    yield "optimal", fit(table, method="kernel", optimal=True)
    yield "spectral", fit(lattice(), method="spectral", rank=1)
    yield "arrays", jaxkrig.spectral.fit(data["a"].values, rank=1)


def later():
    field, table = jaxkrig.field, stations(26, 4).to_dataframe().reset_index()
    table["soil"] = np.where(table.lon > 5, "clay", "sand")
    yield "field", jaxkrig.fit(table, ["a", "b"], covariates="soil", transform="log", neighbours=12)
    terms = field.Matern(1.0, 300.0, smoothness=0.8) + field.Spherical(0.2, 500.0)
    terms += field.Gaussian(0.3, 200.0) + field.Exponential(0.1, 100.0) + field.Nugget(0.05)
    covariance = field.Coregional(terms, [[1, 0.5], [0.5, 2]])
    yield "given", jaxkrig.fit(table[:16], ["a", "b"], covariance=covariance, measurement_error=0.1)
    rain = stations(40, 1)["a"][0]
    yield "rain", jaxkrig.fit(np.maximum(rain - rain.median(), 0))
    yield "amounts", jaxkrig.fit(np.exp(stations()["a"] - 30))
    height = lattice()["v0"][0].assign_coords(y=np.linspace(40, 50, 6), x=np.linspace(0, 10, 5))
    data, height = stations(14)["a"], height.rename(x="lon", y="lat")
    soil = xr.where(height > 0, "clay", "sand").rename("soil")
    yield "grown", jaxkrig.fit(data[:, :12], covariates=[height, soil]).condition(data)
    skewed = np.exp(1.5 * (stations()["a"] - 30))
    event = skewed.where((skewed.site != "003") | (skewed.time < MONTHS[-3]), 1e4).fillna(1)
    yield (
        "event",
        jaxkrig.fit(skewed).condition(
            event.reindex(time=pd.date_range("2001", periods=27, freq="MS"))
        ),
    )
    data = stations()["a"].clip(max=32)
    yield "measured", jaxkrig.fit(data, method="hybrid", measurement_error=0.1, bounds=(0, 32))


def results(kind, model):
    """Numbers that depend on every part of a model."""
    if kind == "arrays":
        return {"signal": np.asarray(model.signal)}
    if kind == "spectral":
        return {"common": model.components()["common"].values}
    calls = {"predict": lambda: model.predict(PLACES)}
    if kind in ("functional", "unrefined"):
        calls = {"predict": lambda: model.predict(PLACES, times=MONTHS[::5])}
    if kind in ("hybrid", "large", "grown", "event", "measured", "latent", "multivariate", "arima"):
        calls["forecast"] = lambda: model.forecast(2)
    if kind in ("field", "given"):
        calls = {"predict": lambda: model.predict(PLACES.assign(soil="clay")), "fill": model.fill}
    if kind == "amounts":
        calls = {"forecast": lambda: model.forecast(6)}
    if kind == "grown":
        calls["fill"] = model.fill
    if kind == "joint":
        calls = {"fill": model.fill}
    return {name: call().to_dataarray("statistic").values for name, call in calls.items()}


def study(path):
    """A study that resumes from `path`."""
    return jaxkrig.monte_carlo(jax.random.normal, jax.random.key(7), 6, 2, checkpoint=path)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, expected = HERE / f"v{FORMAT_VERSION}", {}
    if sys.argv[1:] == ["later"]:
        for kind, model in (x for x in later() if not (folder / f"{x[0]}.jk").exists()):
            with open(folder / f"{kind}.npz", "xb") as file:
                np.savez(file, **{f"{kind} {name}": x for name, x in results(kind, model).items()})
            model.save(folder / f"{kind}.jk")
        sys.exit()
    folder.mkdir()
    for kind, model in itertools.chain(models(), later()):
        model.save(folder / f"{kind}.jk")
        expected |= {f"{kind} {name}": x for name, x in results(kind, model).items()}
    np.savez_compressed(
        folder / "expected.npz", study=study(folder / "study.checkpoint"), **expected
    )
