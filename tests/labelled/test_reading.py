"""The adapter: each form of the data gives the same panel, or an error that names the cause."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxkrig import FitWarning
from jaxkrig.labelled._fit import read

TABLES = {
    "tidy": lambda t: t,
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "names": lambda t: t.set_axis(
        [" Date", "Station ID", "LONGITUDE", "Latitude ", "Heat"], axis=1
    ),
    "multi-index": lambda t: t.set_index(["site", "time"]),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda t: t.astype({"site": "category", "time": "category"}),
    "text": lambda t: t.astype(str),
    "decimal commas": lambda t: t.assign(heat=t.heat.astype(str).str.replace(".", ",")),
    "repeated rows": lambda t: pd.concat([t, t[:30]]),
    "periods": lambda t: t.assign(time=t.time.dt.to_period("M")),
    "month ends, day first": lambda t: t.assign(
        time=(t.time + pd.offsets.MonthEnd()).dt.strftime("%d/%m/%Y")
    ),
    "packed dates": lambda t: t.assign(time=100 * t.time.dt.year + t.time.dt.month),
    "blank rows": lambda t: t.reindex(range(-2, len(t))),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables(field, table, form):
    panel = read(TABLES[form](table[["time", "site", "lon", "lat", "heat"]]))
    expected = field.sel(site=panel.places.frame.site.values)
    np.testing.assert_allclose(panel.values[..., 0], expected, rtol=1e-14)
    np.testing.assert_allclose(panel.places.points, np.c_[expected.lon, expected.lat], rtol=1e-14)
    assert (panel.roles.metric, panel.clock.seasons) == ("great_circle", (12,))


def test_absent_rows_and_dates_are_gaps(field, table):
    panel = read(table[(table.time != "2002-03-01") & (table.index != 25)].drop(columns="site"))
    expected = field.values.copy()
    expected[14] = expected[1, 5] = np.nan
    np.testing.assert_array_equal(panel.values[..., 0], expected)
    assert panel.times.equals(field.indexes["time"])


def test_cf_attributes_and_any_order_of_dimensions(field):
    data = field.rename(time="when", site="n", lon="a", lat="b").T.to_dataset()
    data.a.attrs["units"], data.b.attrs["standard_name"] = "degrees_east", "latitude"
    data["height"] = ("n", np.ones(20))
    panel = read(data)
    np.testing.assert_array_equal(panel.values[..., 0], field)
    assert (panel.roles.coords, panel.units) == (("a", "b"), ("K",))


def test_longitude_comes_first_however_it_is_named(table):
    assert read(table, coords=("lat", "lon")).roles.coords == ("lon", "lat")


def test_curvilinear_grid():
    rng = np.random.default_rng(0)
    lon, lat, values = rng.random((3, 4)), rng.random((3, 4)), rng.random((4, 5, 3))
    coords = {"time": np.arange(5), "lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    panel = read(xr.DataArray(values, coords, ("i", "time", "j")))
    np.testing.assert_array_equal(panel.values[2, :, 0], values[:, 2].ravel())
    np.testing.assert_array_equal(panel.places.points[:, 0], lon.T.ravel())


AXES = {
    "month ends": pd.date_range("2003-02-28", periods=14, freq="ME"),
    "mid-months": pd.date_range("2003-01-01", periods=14, freq="MS") + pd.Timedelta(days=14),
    "years": pd.date_range("1999-07-01", periods=14, freq="12MS"),
    "four weeks": pd.date_range("2003-01-01", periods=14, freq="28D"),
    "days over a clock change": pd.date_range("2021-03-16", periods=14, tz="Europe/Paris"),
    "hours over a clock change": pd.date_range(
        "2021-10-30 20:00", periods=14, freq="h", tz="Europe/Paris"
    ),
    "quarters": pd.period_range("2003Q1", periods=14, freq="Q"),
    "durations": pd.timedelta_range(0, periods=14, freq="10min"),
    "integers": pd.Index(np.arange(1990, 2018, 2)),
    "360-day calendar": xr.date_range(
        "2000-02-20", periods=14, calendar="360_day", use_cftime=True
    ),
    "noleap months": xr.date_range(
        "2000-01-31", periods=14, freq="ME", calendar="noleap", use_cftime=True
    ),
}


@pytest.mark.parametrize("kind", AXES)
def test_time_axes_find_their_gaps_and_their_future(field, kind):
    times = AXES[kind]
    panel = read(field[:10].assign_coords(time=times[:11].delete(4)))
    assert list(panel.times) == list(times[:11])
    assert np.isnan(panel.values[4]).all()
    assert list(panel.clock.labels(np.arange(11, 14))) == list(times[11:])


def test_rounded_decimal_years(field):
    panel = read(field.assign_coords(time=np.round(2000 + np.arange(48) / 12, 3)))
    assert panel.clock.labels(np.array([48]))[0] == pytest.approx(2004, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(wind=1.0), r"\['heat', 'wind'\].*`value=`"),
        (lambda t: t.drop(columns="lat"), "coords="),
        (lambda t: t.drop(columns="time"), "time="),
        (lambda t: t.assign(lat=t.lat + 60), "swapped"),
        (lambda t: t.assign(lon=t.lon.mask(t.site == "007")), "site '007'.*missing"),
        (lambda t: t.assign(lon=t.lon + (t.index == 900)), "change"),
        (lambda t: pd.concat([t, t[:1].assign(heat=0.0)]), 'duplicates="mean"'),
        (lambda t: t.assign(heat=t.heat.mask(t.index == 3, np.inf)), "infinite"),
        (lambda t: t.assign(heat=t.heat.astype(str).mask(t.index == 3, "<0.1")), "'<0.1'"),
        (lambda t: t.assign(heat="1,234"), "decimals or thousands"),
        (lambda t: t.assign(time=t.time.dt.strftime("%d/%m/%Y")), "day or the month first"),
        (
            lambda t: t.assign(time=t.time.mask(t.index == 3, pd.Timestamp("2001-01-02"))),
            "not equally spaced",
        ),
        (
            lambda t: t.assign(time=t.time.mask(t.index == 3, pd.Timestamp("2201-01-01"))),
            "mistyped",
        ),
        (lambda t: t.to_numpy(), "jaxkrig.latent.fit"),
    ],
)
def test_faults_are_named(table, change, message):
    with pytest.raises(ValueError, match=message):
        read(change(table))


def test_conflicting_rows_can_be_averaged(table):
    panel = read(pd.concat([table, table[:1].assign(heat=0.0)]), duplicates="mean")
    assert panel.values[0, 0, 0] == table.heat[0] / 2


def test_a_missing_value_code_draws_a_warning(table):
    with pytest.warns(FitWarning, match="-9999"):
        read(table.assign(heat=table.heat.mask(table.index % 7 == 0, -9999)))


def test_a_stray_time_does_not_halve_the_step(field):
    days = pd.date_range("2020-01-01", periods=47).append(pd.DatetimeIndex(["2020-01-10 12:00"]))
    with pytest.raises(ValueError, match="unusually close"):
        read(field.assign_coords(time=days))


@pytest.mark.parametrize("method", ["functional", "kernel"])
@pytest.mark.parametrize("form", TABLES)
def test_tables_as_lists_of_readings(field, table, form, method):
    ours, tidy = (
        read(TABLES[form](table[["time", "site", "lon", "lat", "heat"]]), method=method),
        read(field, method=method),
    )
    np.testing.assert_allclose(ours.values, tidy.values, rtol=1e-14)
    np.testing.assert_allclose(
        ours.places.points[ours.place], tidy.places.points[tidy.place], rtol=1e-14
    )
    np.testing.assert_array_equal(ours.time, tidy.time)


WIDE = {
    "dated index": lambda wide, stations: (wide, stations),
    "unnamed indexes": lambda wide, stations: (wide.rename_axis(None), stations.rename_axis(None)),
    "date column, text": lambda wide, stations: (
        wide.reset_index().astype(str),
        stations.reset_index(),
    ),
    "zeros lost": lambda wide, stations: (
        wide,
        stations.set_axis(stations.index.astype(int))[::-1],
    ),
    "long": lambda wide, stations: (wide.stack().rename("heat").reset_index(), stations),
}


@pytest.mark.parametrize("form", WIDE)
def test_a_separate_table_of_stations(field, form):
    stations = field.site.to_dataframe()[["lon", "lat"]].assign(height=1.0)
    data, stations = WIDE[form](field.to_pandas(), stations)
    panel = read(data, stations=stations)
    np.testing.assert_allclose(panel.values[..., 0], field, rtol=1e-14)
    np.testing.assert_array_equal(panel.places.points, np.c_[field.lon, field.lat])
    assert panel.places.frame.site.values.tolist() == field.site.values.tolist()
    with pytest.raises(ValueError, match="is not among the ids of `stations`"):
        read(data, stations=stations[1:])


def test_a_wide_table_alone_names_its_remedy(field):
    with pytest.raises(ValueError, match="`stations=`"):
        read(field.to_pandas())


def test_points_of_a_geodataframe(field, table):
    points = geopandas.points_from_xy(table.lon, table.lat, crs=4326)
    panel = read(geopandas.GeoDataFrame(table[["time", "site", "heat"]], geometry=points))
    np.testing.assert_array_equal(panel.places.points, np.c_[field.lon, field.lat])
    assert panel.roles.metric == "great_circle"
