"""Real panels for the benchmarks, from the folder that JAXKRIG_DATA names."""

import os
from pathlib import Path

import pandas as pd
import xarray as xr

DATA = Path(os.environ.get("JAXKRIG_DATA", Path(__file__).parents[2] / "shared" / "data"))


def read_tables(folder, variable):
    """A wide table of one variable, and the table of its stations."""
    values = pd.read_csv(DATA / folder / f"{variable}.csv.gz", index_col=0, parse_dates=True)
    sites = pd.read_csv(DATA / folder / "sites.csv.gz", dtype={"id": str}, index_col="id")
    return values, sites.loc[values.columns]


def read_stations(folder, variable):
    """A (time, site) array of the stations that have any data."""
    values, sites = read_tables(folder, variable)
    coords = {"time": values.index.values, "site": sites.index.to_numpy(str)}
    coords |= {name: ("site", sites[name].to_numpy()) for name in ("lon", "lat")}
    return xr.DataArray(values.to_numpy(float), coords, ("time", "site"), variable).dropna(
        "site", how="all"
    )
