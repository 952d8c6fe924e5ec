"""The default model against simple methods: python -m bench.hybrid_accuracy [panel ...]

Each entry is our mean squared error over that of the simple method that did best on the withheld
values, with the cover of our 90% interval and that method's name.
  new sites  a random third of the sites is withheld in turn; ordinary kriging, or inverse distances
  gaps       a tenth of the values is withheld; lines in time, ordinary kriging about the sites'
             means, or a regression on eight neighbours. The last two also run with a correction
             from their errors at the times before and after.
  forecasts  the first 70% of the times is fitted, and 50 later ones are each forecast from the
             step before; the last value, that plus the last ten steps' drift, each site's season,
             or an AR(3) at each site, about its mean or about its season
"""

import sys

import numpy as np
import xarray as xr

import jaxkrig

from . import baselines
from .kriging import from_other_sites, inverse_distance, ordinary_kriging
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


def against_best(truth, ours, rivals):
    """The ratio and the cover, against the best of the named `rivals`, and its name."""
    errors = {name: np.mean((x - truth)[~np.isnan(truth)] ** 2) for name, x in rivals.items()}
    assert np.isfinite([*errors.values()]).all(), errors
    best = min(errors, key=errors.get)
    return *compare(truth, ours, rivals[best]), best


def new_sites(data, sites, rng):
    fold, ours = rng.permutation(len(sites)) % 3, np.empty((3, *data.shape))
    methods = {"kriging": ordinary_kriging, "inverse distance": inverse_distance}
    rivals = {name: np.empty(data.shape) for name in methods}
    for out in fold == np.arange(3)[:, None]:
        ours[..., out] = bands(jaxkrig.fit(data[:, ~out]).predict(data[0, out]))
        for name, method in methods.items():
            rivals[name][:, out] = method(data.values[:, ~out], sites[~out], sites[out])
    return against_best(data.values, ours, rivals)


def gaps(data, sites, rng):
    kept = data.where(rng.random(data.shape) >= 0.1)
    y, level = kept.values, kept.mean("time").values
    rivals = {
        "kriging": level + from_other_sites(y - level, sites),
        "regression": baselines.neighbour_regression(y),
    }
    for name, estimate in list(rivals.items()):
        rivals[f"{name} and time"] = baselines.with_neighbouring_times(y, estimate)
    rivals["lines in time"] = baselines.lines_in_time(y)
    return against_best(data.where(kept.isnull()).values, bands(jaxkrig.fit(kept).fill()), rivals)


def forecasts(data, sites, rng):
    split = round(0.7 * len(data))
    targets = rng.permutation(np.arange(split, len(data)))[:50]
    model = jaxkrig.fit(data[:split])
    ours = np.hstack([bands(model.condition(data[t - split : t]).forecast(1)) for t in targets])
    level = data[:split].mean("time").values
    y = level + (data - level).to_pandas().ffill().fillna(0).to_numpy()
    season, last = baselines.yearly_season(y, data.time.values, split), y[targets - 1]
    rivals = {
        "last value": last,
        "drift": last + (last - y[targets - 11]) / 10,
        "season": season[targets],
    }
    for name, mean in {
        "AR(3)": np.broadcast_to(level, y.shape),
        "season and AR(3)": season,
    }.items():
        rivals[name] = mean[targets] + baselines.autoregression(y - mean, split, targets, 1)[:, 0]
    return against_best(data.values[targets], ours, rivals)


def rows(names):
    ratios = []
    for name in names:
        data, rng = PANELS[name](), np.random.default_rng(1)
        scores = [t(data, np.c_[data.lon, data.lat], rng) for t in (new_sites, gaps, forecasts)]
        ratios.append([ratio for ratio, *_ in scores])
        entries = ("{:.2f} ({:.2f}), {}".format(*score) for score in scores)
        yield name, "{:,} × {}".format(*data.shape), *entries
    yield "median", "", *(f"{r:.2f}" for r in np.median(ratios, axis=0))


if __name__ == "__main__":
    header = ["panel", "times × sites", "new sites", "gaps", "forecasts"]
    print_table(header, rows(sys.argv[1:] or PANELS))
