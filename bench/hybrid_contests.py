"""The default model's gaps in public contests, with nothing set: python -m bench.hybrid_contests

Intervals hold 95%.
  AQI-36      hourly PM2.5 in Beijing; the values that the published mask hides in the last month
              of each quarter are scored
  chickenpox  weekly cases in Hungary's counties; in each of five published folds, four counties
              lose the last tenth of their records
"""

import warnings

import numpy as np

import jaxkrig

from .field_contests import marks, table_of
from .measure import print_table
from .panels import read_pm25


def filled(given, truth):
    result, scored = jaxkrig.fit(given).fill(0.95), (given.isnull() & truth.notnull()).values
    return marks(*(x.values[scored] for x in (truth, result.estimate, result.lower, result.upper)))


def aqi():
    truth = read_pm25("ground")
    return filled(read_pm25("missing"), truth.where(truth.time.dt.month % 3 == 0))


def chickenpox():
    table = table_of("chickenpox/chickenpox").astype({"datetime": "datetime64[ns]"})
    cases = table.set_index(["datetime", "location"]).chickenpox.to_xarray()
    counties = table.groupby("location")[["longitude", "latitude", "test_in_fold"]].max()
    counties = counties.to_xarray()
    cases = cases.assign_coords(lon=counties.longitude, lat=counties.latitude)
    late = cases.datetime >= cases.datetime[-(len(cases) // 10)].values
    folds = (late & (counties.test_in_fold == k) for k in np.unique(counties.test_in_fold))
    return np.mean([filled(cases.where(~hidden), cases) for hidden in folds], axis=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxkrig.FitWarning)
    rows = ([contest.__name__, *(f"{x:.2f}" for x in contest())] for contest in (aqi, chickenpox))
    print_table(["contest", "MAE", "RMSE", "interval score", "cover"], rows)
