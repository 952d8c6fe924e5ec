"""Surveys through `jaxkrig.fit`: the array layer's numbers, under the user's labels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxkrig
from jaxkrig import field as arrays
from jaxkrig.labelled.results import normal_crps
from tests.field.world import AMONG, POINTS, TARGETS, VALUES, exponential, lagrange
from tests.support import assert_close

COVARIANCE = arrays.Exponential(2.0, 3.0) + arrays.Nugget(0.3)
TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "zinc": VALUES})
PLACES = pd.DataFrame(TARGETS, 100 + np.arange(len(TARGETS)), ["x", "y"])
GRID = xr.Dataset(coords={"y": np.linspace(0, 10, 5), "x": np.linspace(0, 10, 7)})
SOILS = np.array(["clay", "loam", "sand"])


@pytest.fixture(scope="module")
def model():
    return jaxkrig.fit(TABLE)


def assert_kriged(result, expected):
    assert_close(
        [result.estimate.values.ravel(), result.std_error.values.ravel() ** 2], expected, 1e-8
    )


def test_results_have_no_time_and_survive_a_file(model, tmp_path):
    listed, mapped = model.predict(PLACES), model.predict(GRID)
    assert model.method == "field" and "60 readings, kriged exactly" in repr(model)
    assert dict(listed.sizes) == {"site": 25} and mapped.estimate.dims == ("y", "x")
    assert "time" not in mapped.coords and (listed.site == PLACES.index).all()
    xr.testing.assert_allclose(model.predict(GRID, chunks={"y": 2}).compute(), mapped)
    model.save(tmp_path / "model.jk")
    for again in (jaxkrig.load(tmp_path / "model.jk"), pickle.loads(pickle.dumps(model))):
        xr.testing.assert_identical(again.predict(PLACES), listed)
    draws = model.sample(GRID, 2000)
    assert draws.dims == ("sample", "y", "x")
    np.testing.assert_allclose(draws.std("sample"), mapped.std_error, rtol=0.1)


def test_rows_that_were_copied_count_once(model):
    twice = jaxkrig.fit(pd.concat([TABLE, TABLE[:30]]))
    xr.testing.assert_allclose(twice.predict(PLACES), model.predict(PLACES), rtol=1e-5)
    assert (twice.fill().estimate[60:] == VALUES[:30]).all()


def test_one_shower_on_a_dry_day_is_no_outlier():
    assert jaxkrig.fit(TABLE.assign(zinc=5.0 * (TABLE.index == 7))).outliers().empty


def test_classes_and_known_errors_reach_the_equations():
    soil, new, errors = np.arange(60) % 3, np.arange(25) % 2 + 1, np.linspace(0, 1, 60)
    table = TABLE.assign(soil=SOILS[soil], error=errors)
    model = jaxkrig.fit(table, covariates="soil", covariance=COVARIANCE, measurement_error="error")
    cross, trends = exponential(POINTS, TARGETS), (np.eye(3)[soil], np.eye(3)[new])
    expected = lagrange(AMONG + np.diag(errors**2), cross, 2.3, VALUES, *trends)
    assert_kriged(model.condition(table[::-1]).predict(PLACES.assign(soil=SOILS[new])), expected)
    with pytest.warns(jaxkrig.FitWarning, match="'peat', which the model's data lack"):
        model.predict(PLACES.assign(soil="peat"))
    soils = np.where(np.arange(35).reshape(5, 7) < 3, None, "clay")
    assert model.predict(GRID.assign(soil=(("y", "x"), soils))).estimate.isnull().sum() == 3
    with pytest.raises(ValueError, match="needs the covariate 'soil'"):
        model.predict(PLACES)


def test_dates_count_in_days_for_each_place_or_for_all():
    days, start = np.arange(60) % 5.0, pd.Timestamp("2020-03-01")
    table = TABLE.assign(date=start + pd.to_timedelta(days, "D"))
    model = jaxkrig.fit(table, covariance=arrays.Exponential(2.0, (3.0, 12.0)))
    old, new = np.c_[POINTS, days / 4], np.c_[TARGETS, np.full(25, 2.5 / 4)]
    expected = lagrange(exponential(old, old), exponential(old, new), 2.0, VALUES)
    noon = pd.Timestamp("2020-03-03 12:00")
    own, both = model.predict(PLACES.assign(date=noon)), model.predict(PLACES, times=[start, noon])
    assert own.time.dims == own.estimate.dims == ("site",)
    assert_kriged(own, expected)
    assert_kriged(both.sel(time=noon), expected)
    assert dict(model.predict(GRID).sizes) == {"time": 5, "y": 5, "x": 7}
    assert model.predict(GRID.assign_coords(time=[noon])).estimate.shape == (1, 5, 7)


def test_fill_keeps_the_rows_and_cokriges():
    table = TABLE.assign(lead=3 * VALUES + 0.05 * np.cos(np.arange(60)), zinc=TABLE.zinc[20:])
    table.loc[0, "lead"] = np.nan
    filled = jaxkrig.fit(table, value=["zinc", "lead"], transform={"zinc": "none"}).fill()
    zinc = filled.sel(variable="zinc")
    assert (zinc.estimate[20:] == VALUES[20:]).all() and not zinc.std_error[20:].any()
    np.testing.assert_allclose(zinc.estimate[1:20], VALUES[1:20], atol=0.2)
    assert zinc.std_error[0] > 3 * zinc.std_error[1:20].max()


def test_the_holes_of_an_image_are_filled():
    truth = np.sin(GRID.y / 4) + GRID.x / 5
    filled = jaxkrig.fit(truth.where((GRID.y != 5) | (GRID.x < 4))).fill()
    assert (filled.std_error > 0).sum() == 4
    np.testing.assert_allclose(filled.estimate, truth, atol=0.05)


def test_outliers_are_listed(model):
    faulty = TABLE.assign(zinc=VALUES - 30 * (TABLE.index == 7) + 9 * (TABLE.index == 9))
    with (
        pytest.warns(jaxkrig.FitWarning, match="left out: .* at site"),
        pytest.warns(jaxkrig.FitWarning, match="predict: .* at site .* it was kept"),
    ):
        found = jaxkrig.fit(faulty, bounds=(None, 10)).outliers()
    assert found.site.tolist() == [7, 9] and (found.value == faulty.zinc[[7, 9]].values).all()
    assert found.reason.tolist() == ["far from its neighbours, and kept", "out of bounds"]
    assert model.outliers().empty


def test_cross_validation_is_kriging_without_each_fold():
    scores = jaxkrig.cross_validate(TABLE[:8], folds=8, covariance=COVARIANCE)
    precision = np.linalg.inv(AMONG[:8, :8] + 1e7)
    errors = precision @ VALUES[:8] / np.diag(precision)
    assert scores.index.tolist() == ["field", "naive"] and (scores["count"] == 8).all()
    assert_close(scores.rmse["field"], np.sqrt(np.mean(errors**2)), 1e-5)
    sd = np.diag(precision) ** -0.5
    np.testing.assert_allclose(scores.crps["field"], normal_crps(errors, sd).mean(), 0.01)
    with pytest.raises(ValueError, match="no times"):
        jaxkrig.cross_validate(TABLE, "future")


def test_pictures(model):
    plot = pytest.importorskip("jaxkrig.plot", exc_type=ImportError)
    assert plot.map(model.predict(GRID), stations=model).get_title("left") == "zinc"
    ax = plot.variogram(model, direction=[0, 90], bins=5)
    plain = arrays.variogram(VALUES, POINTS, direction=90, bins=5)
    assert_close(ax.collections[1].get_offsets(), np.transpose(plain[:2]))
    assert len(ax.lines) == 2 and not plot.variogram(plain).lines
    plot._style.plt.close("all")
