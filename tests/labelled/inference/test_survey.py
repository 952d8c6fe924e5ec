"""A survey's summary, residuals, trend and weights, in the user's names and units."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy.spatial.distance import cdist

import jaxkrig
from jaxkrig import field as arrays
from jaxkrig.labelled.inference import years_per_step
from jaxkrig.labelled.inference._tables import distrusted
from jaxkrig.labelled.parse import Clock
from tests.field.world import AMONG, COUNT, POINTS, TARGETS, VALUES
from tests.support import assert_close

COVARIANCE = arrays.Exponential(2.0, 3.0) + arrays.Nugget(0.3)
TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "zinc": VALUES}, 100 + np.arange(COUNT))
PLACES = pd.DataFrame(TARGETS, columns=["x", "y"])


@pytest.fixture(scope="module")
def model():
    return jaxkrig.fit(TABLE, covariance=COVARIANCE)


def test_classes_and_a_transform_as_statsmodels_has_them():
    soil = np.resize(["sand", "clay", "<peat>"], COUNT)
    table = TABLE.assign(zinc=np.exp(VALUES), soil=soil, height=300 + POINTS[:, 0] ** 2, flat=1.0)
    options = {"covariates": ["soil", "height", "flat"], "transform": "log"}
    found = jaxkrig.fit(table, "zinc", covariance=COVARIANCE, **options).summary()
    theirs = smf.gls("np.log(zinc) ~ soil + height", table, sigma=AMONG).fit()
    ours = found.coefficients.loc[["intercept", "soil[clay]", "soil[sand]", "height"]]
    assert_close(ours.estimate, theirs.params)
    assert_close(ours.std_error, theirs.bse / theirs.scale**0.5)
    assert found.coefficients.std_error[["soil[<peat>]", "flat"]].tolist() == [0, np.inf]
    assert found.scale == ("log(zinc)",) and found.covariance.estimate.tolist() == [2, 3, 0.3]
    for said in ("60 values of zinc", "log(zinc)", "an exponential term", "treated as known"):
        assert said in found.methods
    lines = {line.split()[0]: line for line in repr(found).splitlines() if line}
    assert lines["flat"].endswith("not determined") and lines["range"].endswith("fixed")
    assert "soil[&lt;peat&gt;]" in found._repr_html_() and "<peat>" not in found._repr_html_()


def test_the_default_models_slope_is_not_shrunk_and_its_aic_finds_the_covariate():
    noise = np.random.default_rng(3).normal(size=(2, COUNT))
    table = TABLE.assign(zinc=VALUES - 5 + 0.5 * noise[0], real=noise[0], idle=noise[1])
    real, idle = (jaxkrig.fit(table, "zinc", covariates=name) for name in ("real", "idle"))
    found = idle.summary()
    assert abs(found.coefficients.estimate["idle"]) > 1.2 * abs(idle.estimator.slopes.item())
    assert real.summary().aic < found.aic - 5
    assert "penalised by normal priors" in found.methods and "known" not in found.methods
    assert found.covariance.determined["total sill"] and not found.covariance.determined.all()


def test_several_variables_have_rows_of_their_own():
    matrix = [[2.0, 0.6], [0.6, 0.5]]
    shared = arrays.Coregional(arrays.Exponential(3.0, (3.0, 2.0)), matrix)
    covariance = shared + arrays.Coregional(arrays.Nugget(), np.diag([0.3, 0.1]))
    table = TABLE[:30].assign(lead=np.where(np.arange(30) % 3, VALUES[30:], np.nan))
    model = jaxkrig.fit(table, ["zinc", "lead"], covariance=covariance)
    found, residuals = model.summary().covariance.estimate, model.residuals()
    assert_close(found["lead"][["sill", "nugget"]], [1.5, 0.1])
    assert_close(found["all"][["range[1]", "correlation of term 1[zinc, lead]"]], [2, 0.6])
    assert residuals["variable"].value_counts().to_dict() == {"zinc": 30, "lead": 20}
    result = model.predict(PLACES, weights=True)
    values = table.stack().loc[
        list(zip(result.source_site.values, result.source_variable.values, strict=True))
    ]
    assert_close(result.weights.values @ values.to_numpy(), result.estimate)


def test_the_methods_say_what_became_of_each_kind_of_outlier():
    kinds = [jaxkrig.hybrid.Reason[name].description for name in ("STUCK", "STUCK", "EXTREME")]
    reasons = [*kinds, "in other units: 1.8 × the network's +32"]
    table = pd.DataFrame({"value": [1, 1, 9, np.nan], "reason": reasons})
    assert distrusted(table[:0]) == [] and distrusted(table) == [
        "The screen for outliers left out 2 values (from a stuck sensor), kept 1 value as a local "
        "departure (a local extreme) and converted 1 site (in other units)."
    ]


def test_residuals_carry_the_rows_labels(model):
    found = model.residuals()
    assert list(found) == ["site", "x", "y", "observed", "estimate", "std_error", "z", "pit"]
    assert (found.site == TABLE.index).all() and (found.observed == VALUES).all()
    without = jaxkrig.fit(TABLE.drop(104), covariance=COVARIANCE).predict(TABLE.loc[[104]])
    assert_close(found.loc[4, ["estimate", "std_error"]], without.to_array()[:2, 0])


def test_a_depth_called_z_is_not_overwritten():
    table = TABLE.assign(z=POINTS[::-1, 0])
    found = jaxkrig.fit(table, "zinc", coords=["x", "y", "z"], covariance=COVARIANCE).residuals()
    assert (found.z_coordinate == table.z.values).all()
    assert_close(found.z, (found.observed - found.estimate) / found.std_error)


def test_places_beyond_a_distance_are_nan_and_weights_give_the_rest(model, tmp_path):
    whole, found = model.predict(PLACES), model.predict(PLACES, max_distance=0.6, weights=True)
    near = cdist(TARGETS, POINTS).min(axis=1) <= 0.6
    assert 0 < near.sum() < len(near) and found.isel(site=~near).to_array().isnull().all()
    xr.testing.assert_allclose(found[list(whole)].isel(site=near).estimate, whole.estimate[near])
    assert_close(found.weights[near].values @ TABLE.zinc[found.source_site], whole.estimate[near])
    lazy = model.predict(PLACES, max_distance=0.6, chunks=4).compute()
    xr.testing.assert_allclose(lazy.estimate, found.estimate)
    found.to_netcdf(tmp_path / "weights.nc")
    with pytest.warns(jaxkrig.FitWarning, match="No place lies within"):
        assert model.predict(PLACES, max_distance=1e-6, weights=True).weights.isnull().all()
    for wrong in (0, np.nan, "5 km"):
        with pytest.raises(ValueError, match="one positive number"):
            model.predict(PLACES, max_distance=wrong)
    with pytest.raises(ValueError, match="cannot be lazy"):
        model.predict(PLACES, weights=True, chunks=4)


def test_a_distance_on_the_earth_is_in_kilometres(fit, field):
    station = field.isel(site=field.lat.values.argmax())
    north = pd.DataFrame({"lon": float(station.lon), "lat": float(station.lat) + np.r_[0.89, 0.91]})
    found = fit(field).predict(north, max_distance=100)  # which is 0.899 degrees
    assert found.estimate.isnull().all("time").values.tolist() == [False, True]


def test_a_trend_is_the_slope_of_the_maps_for_each_year(model):
    days = np.resize([0, 200, 500, 1100], COUNT)
    table = TABLE.assign(date=pd.Timestamp("2001") + pd.to_timedelta(days, "D"))
    dated = jaxkrig.fit(table, covariance=arrays.Exponential(2.0, (3.0, 900)) + arrays.Nugget(0.3))
    found, maps = dated.trend(PLACES, slice(None, "2002")), dated.predict(PLACES).estimate
    assert_close(found.estimate, np.polyfit(days[:3] / 365.2425, maps[:3], 1)[0])
    assert found.estimate.dims == ("site",) and found.estimate.units == "per year"
    with pytest.raises(ValueError, match="no times"):
        model.trend(PLACES)


@pytest.mark.parametrize(
    ("times", "length"),
    [
        (pd.date_range("2001", periods=9, freq="6h"), 1 / 1461),
        (pd.date_range("2001", periods=9, freq="QS"), 1 / 4),
        (pd.date_range("2001", periods=9, freq="SMS"), 1 / 24),
        (pd.period_range("2001", periods=9, freq="M"), 1 / 12),
        (xr.date_range("2001", periods=9, freq="D", calendar="360_day", use_cftime=True), 1 / 360),
        (pd.Index(np.arange(1990, 2030, 5)), 5),
    ],
)
def test_the_length_of_a_step(times, length):
    np.testing.assert_allclose(years_per_step(Clock.infer(times, "time")), length, 1e-4)
