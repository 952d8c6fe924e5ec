"""Means over regions, against block kriging's formula and a planted process."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy.spatial.distance import cdist

import jaxkrig
from jaxkrig import field
from jaxkrig.labelled.models import _averages
from tests.field.world import AMONG, POINTS, VALUES, exponential, lagrange
from tests.saved.write import HERE
from tests.support import assert_close

COVARIANCE = field.Exponential(2.0, 3.0) + field.Nugget(0.3)
SURVEY = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "z": VALUES})
LINE = np.arange(0.25, 10, 0.5)
GRID = xr.DataArray(np.zeros((20, 20)), {"y": LINE, "x": LINE})


@pytest.fixture(scope="module")
def given():
    return jaxkrig.fit(SURVEY, covariance=COVARIANCE)


def block_kriging(points, weights=None, nugget=0.0):
    weights = np.full(len(points), 1 / len(points)) if weights is None else weights / weights.sum()
    own = weights @ exponential(points, points) @ weights + nugget * weights @ weights
    mean, variance = lagrange(AMONG, exponential(POINTS, points) @ weights[:, None], own, VALUES)
    return mean[0], variance[0] ** 0.5


def cells(mask):
    return mask.to_series().loc[lambda x: x > 0].reset_index()[["x", "y"]].to_numpy()


def test_a_mask_is_exactly_block_kriging(given):
    disc = (GRID + np.hypot(GRID.x - 4, GRID.y - 6)) < 3
    found = given.average(disc).squeeze()
    mean, sd = block_kriging(cells(disc), nugget=0.3)
    assert_close([found.estimate, found.std_error, found.upper], [mean, sd, mean + 1.64485363 * sd])

    shares = disc * GRID.x / 10
    exact = block_kriging(cells(shares), shares.to_series().loc[lambda x: x > 0].to_numpy(), 0.3)
    assert_close(given.average(shares)[["estimate", "std_error"]].to_dataarray()[:, 0], exact)


def test_every_form_of_mask_agrees(given):
    labels = (GRID + GRID.x // 5 + 3).where(GRID.y < 8)
    layers = xr.concat([labels == 3, labels == 4], pd.Index([3, 4], name="region"))
    expected = given.average(layers)
    assert expected.estimate.dims == ("region",)
    xr.testing.assert_allclose(given.average(labels.T), expected)
    xr.testing.assert_allclose(given.average(labels - 3), expected.assign_coords(region=[0, 1]))
    text = xr.where(labels == 3, "a", "b").astype(object).where(labels.notnull())
    for form in (text, xr.Dataset({"a": labels == 3, "b": labels == 4})):
        xr.testing.assert_allclose(given.average(form), expected.assign_coords(region=["a", "b"]))


def test_polygons_are_block_kriging_without_the_nugget(given):
    ring = shapely.box(1, 1, 7, 5).difference(shapely.box(3, 2, 5, 4))
    polygons = {"ring": ring, "two": shapely.box(0, 8, 1, 9) | shapely.box(7, 7, 10, 10)}
    found = given.average(polygons)
    fine = np.stack(np.meshgrid(*[np.arange(0.05, 10, 0.1)] * 2), -1).reshape(-1, 2)
    for name, polygon in polygons.items():
        mean, sd = block_kriging(fine[shapely.contains_xy(polygon, *fine.T)])
        assert abs(found.estimate.sel(region=name) - mean) < 0.15 * sd
        assert abs(found.std_error.sel(region=name) / sd - 1) < 0.05
    frame = gpd.GeoDataFrame(index=list(polygons), geometry=list(polygons.values()))
    for form in (frame, frame.geometry, frame.__geo_interface__):
        xr.testing.assert_allclose(given.average(form), found)


def test_no_matrix_spans_all_the_points(given, monkeypatch):
    def record(self, inputs, around):
        sizes.append(len(inputs))
        return original(self, inputs, around)

    sizes, original = [], type(given)._error_covariance
    monkeypatch.setattr(type(given), "_error_covariance", record)
    squares = [shapely.box(x, y, x + 1, y + 1) for x in range(10) for y in range(10)]
    assert given.average(squares).std_error.notnull().all() and set(sizes) == {128}

    line = np.arange(0.1, 10, 0.2)
    everywhere = xr.DataArray(np.ones((50, 50), bool), {"y": line, "x": line})
    sd = block_kriging(cells(everywhere), nugget=0.3)[1]
    assert abs(given.average(everywhere).std_error / sd - 1) < 0.1
    assert max(sizes) == _averages.MOST_POINTS < everywhere.size


def test_kriging_from_neighbours_errs_as_exact_kriging_does(given):
    near, box = jaxkrig.fit(SURVEY, covariance=COVARIANCE, neighbours=24), shapely.box(2, 2, 6, 5)
    assert_close(near.average(box).std_error, given.average(box).std_error, 0.03)


def test_a_large_model_without_a_season_agrees_with_its_samples():
    model = jaxkrig.load(HERE / "v2" / "large.jk")
    mask = xr.DataArray(
        np.ones((4, 4), bool), {"lat": np.arange(43.0, 47), "lon": np.arange(3.0, 7)}
    )
    spread = model.sample(mask, 300).mean(["lat", "lon"]).std("sample").mean()
    assert abs(model.average(mask).std_error.mean() / spread - 1) < 0.15


def test_areas_are_those_on_the_earth():
    table = SURVEY.assign(lon=SURVEY.x, lat=30 + 5 * SURVEY.y, z=SURVEY.y)[["lon", "lat", "z"]]
    model = jaxkrig.fit(table, covariance=field.Matern(30.0, 5000.0))
    grid = xr.DataArray(
        np.ones((25, 5), bool), {"lat": np.arange(31, 80, 2), "lon": [1, 3, 5, 7, 9]}
    )
    mapped = model.predict(grid).estimate
    expected = mapped.weighted(np.cos(np.radians(grid.lat))).mean()
    assert mapped.mean() - expected > 0.5
    assert_close(model.average(grid).estimate[0], expected)
    box = gpd.GeoSeries([shapely.box(0, 30, 10, 80)], crs=4326)
    for polygon in (box, box.to_crs(3857)):
        assert abs(model.average(polygon).estimate - expected) < 0.06


def test_periods_of_scattered_readings_are_kriged_jointly():
    lasting = field.Exponential(2.0, [3.0, 3.0, 3.0]) + field.Nugget(0.3)
    days = np.arange(len(SURVEY)) % 6 + np.linspace(0, 0.5, len(SURVEY))
    model = jaxkrig.fit(SURVEY.assign(time=days), method="field", covariance=lasting)
    corner = (GRID + GRID.x + GRID.y) < 4
    found = model.average(corner, 2, times=[0, 1, 2, 3, 4])
    assert found.time.values.tolist() == [0, 2, 4] and found.steps.values.tolist() == [2, 2, 1]
    known, points = np.c_[POINTS, days], np.array([[*x, t] for x in cells(corner) for t in (2, 3)])
    own = exponential(points, points).mean() + 0.3 / len(points)
    among, cross = exponential(known, known) + 0.3 * np.eye(len(known)), exponential(known, points)
    mean, variance = lagrange(among, cross.mean(1, keepdims=True), own, VALUES)
    assert_close([found.estimate[1], found.std_error[1]], [mean, variance**0.5])


def planted(seed, sites):
    """A field that is AR(1) in time about its levels, and stations with nuggets of their own."""
    rng, points = np.random.default_rng(seed), cells(GRID + 1)
    chosen = rng.choice(400, sites, replace=False)
    both = np.r_[points, points[chosen]]
    z = cdist(both, both) / 1.5
    root = np.linalg.cholesky((1 + z) * np.exp(-z) + 0.05 * np.eye(len(both)))
    level, *x = rng.normal(size=(121, len(both))) @ root.T
    for t in range(1, 120):
        x[t] = 0.7 * x[t - 1] + 0.71 * x[t]
    values, time = 0.3 * level + x, pd.date_range("2001", periods=120, freq="MS")
    truth = xr.DataArray(values[:, :400].reshape(120, 20, 20), {"time": time, "y": LINE, "x": LINE})
    stations = truth.stack(site=["y", "x"]).isel(site=chosen).reset_index("site")
    return truth, stations.copy(data=values[:, 400:])


@pytest.mark.parametrize("large", [False, True])
def test_the_default_model_covers_regions_and_periods(large):
    labels, covers = (GRID + GRID.x // 2.5 + 4 * (GRID.y // 2.5)).rename("region"), []
    for seed in range(3):  # since the levels' errors last, one field is few cases
        truth, stations = planted(seed, 130 if large else 45)
        model, actual = jaxkrig.fit(stations, large=large), truth.groupby(labels).mean()
        for freq, own in ((None, actual), ("YS", actual.resample(time="YS").mean())):
            found = model.average(labels, freq)
            covers.append(((found.lower <= own) & (own <= found.upper)).mean())
    assert found.estimate.dims == ("time", "region")
    assert np.allclose(np.reshape(covers, (3, 2)).mean(axis=0), 0.9, rtol=0, atol=0.05)
    assert found.std_error.mean() < 0.5 * model.predict(GRID).std_error.mean()
    one = model.average(labels, "all", times=slice("2003", "2003"))
    xr.testing.assert_allclose(one, found.sel(time=["2003"]))


@pytest.mark.parametrize(
    ("times", "freq", "counts"),
    [
        (pd.date_range("2001-11", periods=5, freq="MS")[::-1], "YS", [2, 3]),
        (pd.date_range("2001-01-30", periods=5, tz="Europe/Oslo"), "MS", [2, 3]),
        (pd.period_range("2001-11", periods=5, freq="M"), "YS", [2, 3]),
        (xr.date_range("2001-02-29", periods=5, calendar="360_day"), "MS", [2, 3]),
        (pd.DatetimeIndex(["2001", "2005", "2005-03"]), "YS", [1, 2]),
        (pd.Index([1988, 1989, 1990]), 10, [2, 1]),
    ],
)
def test_periods(times, freq, counts):
    periods = _averages.Periods.of(times, freq)
    assert [len(rows) for rows in periods.rows] == counts and len(periods.labels) == len(counts)
    assert times[np.concatenate(periods.rows)].is_monotonic_increasing


def test_mistakes(given, fit, field):
    with pytest.warns(jaxkrig.FitWarning, match="'none'.* hold no place"):
        found = given.average(xr.Dataset({"all": GRID == 0, "none": GRID == 1}))
    assert found.estimate.isnull().values.tolist() == [False, True]
    for call, message in (
        (lambda: given.average(GRID == 1), "Check the mask"),
        (lambda: given.average(GRID - 0.5), "negative"),
        (lambda: given.average(shapely.Point(1, 1)), "no polygon"),
        (lambda: given.average("Wales"), "no polygon"),
        (lambda: given.average([]), "no region"),
        (lambda: given.average((GRID == 0).expand_dims(level=2)), "'level'"),
        (lambda: given.average(GRID == 0, "MS"), "no times"),
        (lambda: _averages.Periods.of(field.indexes["time"], "monthly"), "pandas frequency"),
        (lambda: fit(field).average(GRID == 0), 'method="hybrid"'),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_weights_and_totals(given):
    people = (GRID + GRID.x**2).assign_attrs(units="people")
    west = (GRID + GRID.x) < 4
    weights = people.where(west).to_series().dropna().to_numpy()
    mean, sd = block_kriging(cells(west), weights, nugget=0.3)
    found = given.average(west, weights=people, total=True).squeeze()
    assert_close([found.estimate, found.std_error], weights.sum() * np.array([mean, sd]))
    assert found.amount == weights.sum() and found.amount.units == "people"
    assert abs(given.average(shapely.box(0, 0, 4, 10), weights=people).estimate - mean) < 0.2 * sd
    for region in (west, shapely.box(0, 0, 4, 10)):
        assert_close(given.average(region, total=True).upper, 40 * given.average(region).upper)


def test_a_polygon_is_refined_until_its_mean_settles_on_a_fine_raster():
    line = np.arange(-0.5, 10.5, 1 / 16) + 1 / 32
    stripes = xr.DataArray(np.resize([0.0, 0, 0, 80], (176, 176)), {"y": line, "x": line})
    at_data = stripes.interp(x=SURVEY.x.to_xarray(), y=SURVEY.y.to_xarray()).values
    data = SURVEY.assign(z=SURVEY.z + at_data)
    model = jaxkrig.fit(data, covariates={"c": stripes}, covariance=COVARIANCE)
    found = model.average(shapely.box(2, 2, 6, 6))
    exact = model.average((abs(stripes.y - 4) < 2) & (abs(stripes.x - 4) < 2))
    assert abs(found.estimate.item() - exact.estimate.item()) < 0.3 * exact.std_error.item()
    assert 0.85 < found.std_error.item() / exact.std_error.item() < 1.2
