"""Functional kriging on real data: python -m bench.functional_real

Zillow: price-to-rent ratios less their region's mean curve, as in section 8.2 of Zhang and Li.
The model is fitted once; each curve is then left out of the data that are kriged, and its squared
error is averaged over its times. Ordinary kriging of each month is treated alike.

Idaho: a fifth of the wells' locations is withheld in turn, with a fresh fit each time. Each well
counts once, however many readings it has.
"""

import jax
import numpy as np
import pandas as pd

from jaxkrig import functional

from . import kriging
from .measure import print_table
from .panels import DATA, read_tables


def zillow():
    table, sites = read_tables("zillow_price_rent", "price_to_rent")
    y = (table - table.T.groupby(sites.region).transform("mean").T).to_numpy()
    places, grid = sites[["lon", "lat"]].to_numpy(), np.linspace(0, 1, len(y))
    time, site = np.indices(y.shape).reshape(2, -1)

    def left_out(predict):
        errors = np.empty(len(places))
        for i, out in enumerate(np.eye(len(places), dtype=bool)):
            estimate = predict(np.where(out, np.nan, y), places[out])
            errors[i] = np.nanmean((estimate - y[:, out]) ** 2)
        whole = ~np.isnan(y).any(axis=0)
        return [f"{x:.2f}" for x in (np.median(errors), np.median(errors[whole]), errors.mean())]

    def kriged(model):
        return lambda y, at: model.condition(y.ravel(), site, grid[time]).predict(at, grid).mean

    for refine in (True, False):
        model = functional.fit(
            y.ravel(), site, grid[time], places, metric="great_circle", refine=refine
        )
        yield f"refine={refine}", *left_out(kriged(model))
    parameters = kriging.estimate(y, places)
    errors = left_out(lambda y, at: kriging.ordinary_kriging(y, places, at, parameters))
    yield "ordinary kriging", *errors


def idaho(name, table, column):
    sites = pd.read_csv(
        DATA / "idaho_groundwater" / "sites.csv.gz", dtype={"id": str}, index_col="id"
    )
    table = table.dropna(subset=column)
    site, ids = pd.factorize(table.id)
    places, y = sites.loc[ids, ["lon", "lat"]].to_numpy(), table[column].to_numpy(float)
    t = (pd.to_datetime(table.datetime) - pd.Timestamp("2000")).dt.days.to_numpy(float)
    location = np.unique(places, axis=0, return_inverse=True)[1]
    fold = (np.random.default_rng(0).permutation(location.max() + 1) % 5)[location][site]
    days, day = np.unique(t, return_inverse=True)
    mean, kriged, inside = np.empty((3, len(y)))
    for out in fold == np.arange(5)[:, None]:
        model = functional.fit(
            np.where(out, np.nan, y),
            site,
            t,
            places,
            metric="great_circle",
            time_range=days[[0, -1]],
        )
        estimate, variance = (np.asarray(x)[day, site][out] for x in model.predict(places, days))
        mean[out], kriged[out] = np.asarray(model.mean(t))[out], estimate
        inside[out] = np.abs(estimate - y[out]) < 1.645 * variance**0.5
    errors = pd.DataFrame({"mean curve": mean - y, "kriging": kriged - y}) ** 2
    for method, error in errors.groupby(site).mean().mean().items():
        yield f"Idaho {name}: RMSE", method, f"{error**0.5:.1f}"
    yield "", "cover of the 90% interval", f"{pd.Series(inside).groupby(site).mean().mean():.2f}"


def wells():
    levels, quality = (
        pd.read_csv(DATA / "idaho_groundwater" / f"{name}.csv.gz", dtype={"id": str})
        for name in ("levels", "quality")
    )
    yield from idaho("levels", levels, "level_ft")
    yield from idaho("chloride", quality[quality.variable == "chloride"], "value")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table(["Zillow ISE", "median", "median of whole curves", "mean"], zillow())
    print()
    print_table(["data", "method", "figure"], wells())
