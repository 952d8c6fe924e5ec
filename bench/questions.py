"""Averages, exceedance, rasters and new stations: python -m bench.questions [NAME ...]

Each function's docstring has its protocol.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.spatial.distance import cdist

import jaxkrig

from .measure import peak_gigabytes, print_table, seconds
from .panels import DATA, read_pm25, read_stations


def pacific():
    grid = xr.load_dataset(DATA / "pacific_sst" / "sst.nc").sst_anomaly.astype(float)
    cells = grid.stack(site=("lat", "lon")).dropna("site").reset_index("site")
    return grid, cells.assign_coords(site=np.arange(cells.sizes["site"]))


def shuffled(data, seed=0):
    return data.isel(site=np.random.default_rng(seed).permutation(data.sizes["site"]))


def cover(result, truth):
    return float(((result.lower <= truth) & (truth <= result.upper)).where(truth.notnull()).mean())


def rmse(estimate, truth):
    return float(((estimate - truth) ** 2).mean()) ** 0.5


def averages():
    """The cover of means over boxes of sea cells, from 300 cells. `field` has 12 months."""
    grid, cells = pacific()
    buoys, sea = shuffled(cells)[:, :300], grid[0].notnull().drop_vars("time")
    models = {name: jaxkrig.fit(buoys, large=name == "large") for name in ("dense", "large")}
    months = range(0, 399, 34)
    fields, rows = [jaxkrig.fit(buoys[t]) for t in months], []
    for side in (6, 12, 30, 180):
        labels = ((grid.lon - 124) // side + 100 * ((grid.lat + 29) // side)).where(sea)
        areas = np.cos(np.radians(grid.lat)) * sea
        by_region = (x.groupby(labels.rename("region")).sum() for x in (grid * areas, areas))
        truth = np.divide(*by_region)
        row = [
            cover(model.average(labels, freq), means)
            for model in models.values()
            for freq, means in ((None, truth), ("YS", truth.resample(time="YS").mean()))
        ]
        each = zip(fields, months, strict=True)
        row.append(np.mean([cover(model.average(labels), truth[t]) for model, t in each]))
        rows.append([f"{side}°", truth.sizes["region"], *(f"{x:.2f}" for x in row)])
    print_table(
        ["side", "regions", "dense: months", "years", "large: months", "years", "field"], rows
    )


def polygons():
    """A thousand squares, from 300 cells over 399 months, with compiling."""
    model = jaxkrig.fit(shuffled(pacific()[1])[:, :300])
    squares = [
        shapely.box(x, y, x + 2, y + 2) for x in range(160, 260, 2) for y in range(-20, 20, 2)
    ]
    print(f"{seconds(lambda: model.average(squares)):.0f} s, {peak_gigabytes():.1f} GB")


def exceedance():
    """How often events happen at withheld stations, by the chance that they were given.

    There are four folds. The field model has 40 single times of each fold.
    """
    edges, rows = [0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1], []
    panels = {
        "Rain": (read_stations("noaa_daily", "precip"), [0, 0.1, 0.5, 1]),
        "PM2.5": (read_pm25("ground")[::4], [35, 75, 150, 250]),
        "Temperature": (read_stations("noaa_daily", "tmax"), [32, 60, 90]),
    }
    for name, (data, above) in panels.items():
        pairs, fold = {"hybrid": [], "field": []}, np.arange(data.sizes["site"]) % 4
        data = shuffled(data)
        for k in range(4):
            kept, out = data[:, fold != k], data[:, fold == k]
            usable = np.flatnonzero((kept.count("site") > 20) & (kept.std("site") > 0))
            times = np.random.default_rng(k).choice(usable, 40, replace=False)
            jobs = [
                ("hybrid", kept, out),
                *(("field", kept[t].dropna("site"), out[t]) for t in times),
            ]
            for method, seen, truth in jobs:
                chance = jaxkrig.fit(seen).predict(truth, above=above).exceedance
                event = (truth > chance.threshold).where(truth.notnull()).transpose(*chance.dims)
                pairs[method].append(np.c_[chance.values.ravel(), event.values.ravel()])
        for method, each in pairs.items():
            table = pd.DataFrame(np.concatenate(each)).dropna()
            means = table.groupby(
                pd.cut(table[0], edges, include_lowest=True), observed=False
            ).mean()
            rows.append([f"{name}, {method}", *(f"{p:.2f}, {f:.2f}" for p, f in means.to_numpy())])
    print_table(["given, happened", *(f"to {edge}" for edge in edges[1:])], rows)


def raster():
    """Swiss rain, with the elevation of the gauges' own table and with that of the raster."""
    folder = DATA / "contests" / "sic97"
    dem, table = np.load(folder / "dem.npz"), pd.read_csv(folder / "rainfall.csv.gz")
    dem = xr.DataArray(dem["elevation"], {"y": dem["y"], "x": dem["x"]}, name="height")
    kept, out = (table[table.split == part] for part in ("train", "test"))
    for name, covariates in (("table", "elevation"), ("raster", dem)):
        model = jaxkrig.fit(kept, "rainfall", covariates=covariates)
        print(f"{name}: RMSE {rmse(model.predict(out).estimate.values, out.rainfall.values):.1f}")


def newcomers():
    """RMSE and cover at withheld sites over a record's second half, in which 40% more open."""
    rows = []
    for name, data in (("Temperature", read_stations("noaa_daily", "tmax")), ("Sea", pacific()[1])):
        data, half = shuffled(data), data.sizes["time"] // 2
        old, truth, grown = data[:, :70], data[half:, 98:], data[:, :98].copy()
        grown[:half, 70:] = np.nan
        model = jaxkrig.fit(old[:half])
        models = model.condition(old), model.condition(grown), jaxkrig.fit(grown)
        maps = (model.predict(truth, times=truth.time) for model in models)
        rows.append(
            [name, *(f"{rmse(x.estimate, truth):.3f} ({cover(x, truth):.2f})" for x in maps)]
        )
    print_table(["panel", "without them", "`condition`", "a refit"], rows)


def farthest(cells, taken, count):
    points = np.c_[cells.lon, cells.lat]
    gaps, chosen = cdist(points, points[taken]).min(axis=1), []
    for _ in range(count):
        chosen.append(np.argmax(gaps))
        gaps = np.minimum(gaps, cdist(points, points[chosen[-1:]])[:, 0])
    return chosen


def siting():
    """The Pacific map's RMSE after a refit with 20 more buoys, from 60 random ones.

    The choice sees the first 200 months, and the error is over all cells in the other 199.
    """
    cells, rows = pacific()[1], []
    for seed in range(4):
        order = shuffled(cells, seed).site.values
        taken, model = order[:60], jaxkrig.fit(cells[:200, order[:60]])
        suggested = model.suggest_sites(cells[0, np.sort(order[60:])], 20).site
        choices = [], order[60:80], farthest(cells, taken, 20), suggested
        fits = (jaxkrig.fit(cells[:, np.append(taken, more).astype(int)]) for more in choices)
        errors = (rmse(x.predict(cells).estimate[200:], cells[200:]) for x in fits)
        rows.append([seed, *(f"{x:.4f}" for x in errors)])
    print_table(["network", "before", "random", "space-filling", "suggested"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxkrig.FitWarning)
    for question in (averages, polygons, exceedance, raster, newcomers, siting):
        if question.__name__ in (sys.argv[1:] or [question.__name__]):
            print(f"\n{question.__name__}", flush=True)
            question()
