"""The default model against classical methods: python -m bench.hybrid_accuracy [panel ...]

Each entry is our mean squared error over the baseline's, with the cover of our 90% interval.
  new sites  a random third of the sites is withheld in turn; ordinary kriging
  gaps       a tenth of the values is withheld; site means, and ordinary kriging about them
  forecasts  the first 70% of the times is fitted, and 50 later ones are each forecast from the
             step before; whichever is better of the last value and an AR(3) at each site
"""

import sys

import numpy as np
import xarray as xr

import jaxkrig

from .kriging import ordinary_kriging
from .measure import print_table
from .panels import DATA, read_stations


def well_observed(folder, variable):
    data = read_stations(folder, variable)
    return data[:, data.notnull().mean("time") > 0.5]


def sea_cells():
    field = xr.load_dataset(DATA / "pacific_sst" / "sst.nc").sst_anomaly.astype(float)
    cells = field.stack(site=("lat", "lon")).reset_index("site").dropna("site")
    return cells[:, np.random.default_rng(1).permutation(cells.sizes["site"])[:240]]


PANELS = {
    "tmax": lambda: well_observed("noaa_daily", "tmax"),
    "tmin": lambda: well_observed("noaa_daily", "tmin"),
    "dew point": lambda: well_observed("noaa_daily", "tdp"),
    "rain": lambda: well_observed("noaa_daily", "precip"),
    "sea": sea_cells,
    "January": lambda: well_observed("china_temp_jan_jul", "january"),
    "July": lambda: well_observed("china_temp_jan_jul", "july"),
    "rents": lambda: well_observed("zillow_price_rent", "price_to_rent"),
}


def bands(result):
    return result[["estimate", "lower", "upper"]].to_array().values


def compare(truth, ours, *rivals):
    known = ~np.isnan(truth)
    errors = [np.mean((guess - truth)[known] ** 2) for guess in (ours[0], *rivals)]
    return errors[0] / min(errors[1:]), np.mean(((ours[1] <= truth) & (truth <= ours[2]))[known])


def new_sites(data, sites, rng):
    fold = rng.permutation(len(sites)) % 3
    ours, theirs = np.empty((3, *data.shape)), np.empty(data.shape)
    for out in fold == np.arange(3)[:, None]:
        ours[..., out] = bands(jaxkrig.fit(data[:, ~out]).predict(data[0, out]))
        theirs[:, out] = ordinary_kriging(data.values[:, ~out], sites[~out], sites[out])
    return compare(data.values, ours, theirs)


def gaps(data, sites, rng):
    kept = data.where(rng.random(data.shape) >= 0.1)
    level = kept.mean("time").values
    theirs = level + ordinary_kriging(kept.values - level, sites, sites)
    return compare(data.where(kept.isnull()).values, bands(jaxkrig.fit(kept).fill()), theirs)


def forecasts(data, sites, rng):
    split = round(0.7 * len(data))
    targets = rng.permutation(np.arange(split, len(data)))[:50]
    model = jaxkrig.fit(data[:split])
    ours = np.hstack([bands(model.condition(data[t - split : t]).forecast(1)) for t in targets])
    level = data[:split].mean("time").values
    x = (data - level).to_pandas().ffill().fillna(0).to_numpy()
    windows = np.lib.stride_tricks.sliding_window_view(x, 4, axis=0)
    taps = [np.linalg.lstsq(w[:, :3], w[:, 3])[0] for w in windows[: split - 3].swapaxes(0, 1)]
    fitted = np.sum(windows[targets - 3, :, :3] * taps, axis=2)
    return compare(data.values[targets], ours, level + fitted, level + x[targets - 1])


def rows(names):
    ratios = []
    for name in names:
        data, rng = PANELS[name](), np.random.default_rng(1)
        scores = [t(data, np.c_[data.lon, data.lat], rng) for t in (new_sites, gaps, forecasts)]
        ratios.append([ratio for ratio, _ in scores])
        yield name, "{:,} × {}".format(*data.shape), *(f"{r:.2f} ({c:.2f})" for r, c in scores)
    yield "geometric mean", "", *(f"{r:.2f}" for r in np.exp(np.mean(np.log(ratios), axis=0)))


if __name__ == "__main__":
    header = ["panel", "times × sites", "new sites", "gaps", "forecasts"]
    print_table(header, rows(sys.argv[1:] or PANELS))
