"""A panel's coefficients, residuals, trends and weights, against planted truths and statsmodels."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy.spatial.distance import cdist

import jaxkrig
from tests.saved.write import HERE, PLACES
from tests.support import assert_close

TIMES, SITES, NEW = 96, 30, 30
AT = np.random.default_rng(0).uniform([-10, 40], [10, 55], (SITES + NEW, 2))
ROOT = np.linalg.cholesky(np.exp(-cdist(AT, AT) / 8) + 0.05 * np.eye(len(AT)))
YEARS = np.arange(TIMES) / 12
SLOPES = 0.1 + 0.003 * (AT[:, 0] - AT[:SITES, 0].mean())
HEIGHT = 500 + 100 * ROOT @ np.random.default_rng(1).normal(size=len(AT))


def world(seed):
    """A log-normal panel with AR(1) errors, a smooth wind, an event at one time, and a season."""
    rng = np.random.default_rng(seed)
    errors, wind = x = rng.normal(size=(2, TIMES, len(AT))) @ ROOT.T
    for t in range(1, TIMES):
        x[:, t] = 0.7 * x[:, t - 1] + 0.51**0.5 * x[:, t]
    event, season = np.arange(TIMES) == 40, np.sin(2 * np.pi * YEARS)
    levels = 2 + 1e-3 * HEIGHT + 0.1 * ROOT @ np.random.default_rng(2).normal(size=len(AT))
    logs = levels + SLOPES * (5 + wind) + (0.3 * event + 0.4 * season)[:, None] + 0.1 * errors
    variables = {
        "heat": (("time", "site"), np.exp(logs), {"units": "K"}),
        "height": ("site", HEIGHT),
        "event": ("time", 1.0 * event),
        "wind": (("time", "site"), 5 + wind),
    }
    coords = {"lon": ("site", AT[:, 0]), "lat": ("site", AT[:, 1]), "site": np.arange(len(AT))}
    data = xr.Dataset(variables, coords | {"time": pd.date_range("2001", periods=TIMES, freq="MS")})
    return data.isel(site=slice(SITES)), data.isel(site=slice(SITES, None))


@pytest.fixture(scope="module")
def model():
    options = {"covariates": ["height", "event", "wind"], "transform": "log", "robust": False}
    return jaxkrig.fit(world(0)[0], "heat", **options)


@pytest.fixture(scope="module")
def replicates(model):
    return [(model.condition(known), new) for known, new in map(world, range(1, 61))]


def test_the_networks_slope_is_the_mean_of_statsmodels_at_each_site(model):
    found, data = model.summary(), world(0)[0]
    rho = found.parameters["autocorrelation of the anomalies at one step"]
    angles = 2 * np.pi * np.outer(YEARS, range(1, 7))
    shared = np.c_[np.ones(TIMES), np.cos(angles), np.sin(angles[:, :5]), data.event]
    sigma = rho ** np.abs(np.subtract.outer(range(TIMES), range(TIMES)))
    pairs = zip(np.log(data.heat.values.T), data.wind.values.T, strict=True)
    each = np.array([sm.GLS(y, np.c_[shared, wind], sigma).fit().params[-2:] for y, wind in pairs])
    # The sites' weights are nearly equal, as their records are.
    np.testing.assert_allclose(found.coefficients.estimate[["event", "wind"]], each.mean(0), 3e-3)
    assert 0.6 < rho < 0.8 and found.spread.index.tolist() == ["event", "wind"]
    # Under the levels' true covariance, with the sites' mean errors, which have the same form.
    levels = np.log(data.heat).mean("time") - 0.1 * data.wind.mean("time")
    among = (0.01 + 0.01 * sigma.mean()) * (ROOT @ ROOT.T)[:SITES, :SITES]
    best = sm.GLS(levels.values, sm.add_constant(data.height.values), among).fit()
    ours = found.coefficients.loc[["intercept", "height"]]
    assert (abs(ours.estimate - best.params) < 0.5 * best.bse).all()
    assert (ours.std_error / best.bse).between(0.75, 1.35).all()
    sill = found.covariance.loc["total sill of anomalies"]
    assert sill.lower < 0.0105 < sill.upper < 0.03
    assert found.log_likelihood is None and found.scale == ("log(heat)",)
    assert (
        found.scores["at new sites, on the log scale"] == model.estimator.withheld_error["predict"]
    )
    for said in ("30 sites and 96 times", "log(heat)", "cycle of 12 steps", "AR(1) errors"):
        assert said in found.methods


def test_intervals_hold_the_planted_slopes_and_their_spread(replicates):
    each = [model.summary() for model, _ in replicates]
    truths = [("coefficients", "wind", 0.1), ("coefficients", "event", 0.3)]
    for table, name, truth in [*truths, ("spread", "wind", SLOPES[:SITES].std(ddof=1))]:
        rows = pd.DataFrame([getattr(found, table).loc[name] for found in each])
        assert 0.8 <= ((rows.lower < truth) & (truth < rows.upper)).mean() <= 0.97, (table, name)
        assert (
            0.8 < np.sqrt((rows.std_error**2).mean() / ((rows.estimate - truth) ** 2).mean()) < 1.3
        )


def test_a_trend_is_in_the_datas_units_and_holds_what_happened(replicates):
    contrast, inside = np.polyfit(YEARS, np.eye(TIMES), 1)[0], []
    for model, new in replicates[:12]:
        found, truth = model.trend(new, seasonal=False), contrast @ new.heat.values
        inside.append((found.lower < truth) & (truth < found.upper))
    assert 0.83 < np.mean(inside) < 0.96 and found.estimate.units == "K per year"
    maps = model.predict(new).estimate.values
    assert_close(found.estimate, contrast @ maps)
    angles = 2 * np.pi * np.outer(YEARS[12:48], range(1, 7))
    terms = np.c_[YEARS[12:48], np.ones(36), np.cos(angles), np.sin(angles[:, :5])]
    beside_seasons = np.linalg.lstsq(terms, maps[12:48])[0][0]
    assert_close(model.trend(new, slice("2002", "2004")).estimate, beside_seasons, 1e-4)
    januaries = model.trend(new, new.time[::12]).estimate
    assert_close(januaries, np.polyfit(YEARS[::12], maps[::12], 1)[0])
    with pytest.raises(ValueError, match="two different"):
        model.trend(new, "2003-01-01")


def test_residuals_are_as_large_as_the_errors_at_new_sites(model):
    found, (known, new) = model.residuals(), world(0)
    assert (known.heat.values.ravel() == found.observed).all()
    assert (found.site == np.tile(known.site, TIMES)).all()
    assert 0.85 < found.pit.between(0.05, 0.95).mean() < 0.95 and 0.85 < found.z.std() < 1.15
    ours = np.log(found.observed / found.estimate)
    elsewhere = np.log(new.heat / model.predict(new).estimate.values)
    assert 0.75 < ours.std() / elsewhere.std() < 1.3


def test_sites_at_one_location_are_left_out_together():
    known = world(0)[0]
    twin = known.isel(site=[3]).assign_coords(site=[99])
    twin["heat"] = 1.01 * twin.heat
    data = xr.concat([known, twin], "site", data_vars="minimal")
    options = {"covariates": ["height", "event", "wind"], "transform": "log", "robust": False}
    found = jaxkrig.fit(data, "heat", **options).residuals().set_index("site")
    assert_close(found.estimate[99], found.estimate[3])
    assert 0.5 < found.z[99].std() < 2


@pytest.mark.parametrize("kind", ["joint", "large"])
def test_weights_fall_on_the_nearest_sites_and_add_up_to_one(kind):
    model = jaxkrig.load(HERE / "v1" / f"{kind}.jk")
    weights = model.predict(pd.DataFrame(model.sites[[5, 2]], columns=list(PLACES)), weights=True)
    np.testing.assert_allclose(weights.weights.sum("source"), 1, 1e-3)
    heaviest = weights.weights.sel(band="factors").argmax("source")
    assert (heaviest.transpose(..., "site") == [5, 2]).all()


def test_sites_that_opened_later_have_residuals_and_no_weights():
    model = jaxkrig.load(HERE / "v2" / "grown.jk")
    found = model.residuals()
    assert found.site.nunique() == 14 and found.notna().all(axis=None)
    assert 0.5 < found.z[found.site > "011"].std() < 2
    with pytest.raises(ValueError, match="opened after the fit"):
        model.predict(PLACES, weights=True)


def test_the_array_layer_gives_the_same_under_jit_and_vmap(model):
    new = world(0)[1]
    z = np.stack(xr.broadcast(new.wind, new.height, new.event), axis=2)[..., [1, 2, 0]]

    def results(one):
        weights = one.weights(AT[SITES:], covariates=z[:1])
        return (
            one.summary().intercept,
            one.trend(AT[SITES:], covariates=z),
            one.residuals(),
            weights,
        )

    batch = jax.tree.map(lambda x: x[None], model.estimator)
    found = eqx.filter_jit(eqx.filter_vmap(results))(batch)
    intercept, trend, residuals, weights = jax.tree.map(lambda x: np.asarray(x[0]), found)
    assert_close(intercept, model.summary().coefficients.loc["intercept"])
    assert_close(12 * np.array(trend), model.trend(new).to_array())
    assert_close(residuals.z.ravel(), model.residuals().z)
    assert_close(weights.sum(axis=2), np.ones((NEW, 5)))
