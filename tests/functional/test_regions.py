"""Ω and the means by region, against plain integrals and regressions."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import simpson

import jaxkrig
from jaxkrig import functional
from tests.reference import functional as plain
from tests.saved.write import HERE
from tests.support import KEY, assert_close

from .test_formulas import GRID, OPTIONS


@pytest.fixture(scope="module")
def table():
    y, site, t, sites = map(np.asarray, functional.simulate(KEY, sites=150, readings=8)[:4])
    east = sites[site, 0] > 2
    columns = {
        "v": y + 20 * east * t,
        "site": site,
        "time": t,
        "x": sites[site, 0],
        "y": sites[site, 1],
    }
    return pd.DataFrame(columns | {"region": np.where(east, "east", "west")})


@pytest.fixture(scope="module")
def model(table, tmp_path_factory):
    path, regions = (
        tmp_path_factory.mktemp("regions") / "model",
        table.groupby("site")["region"].first(),
    )
    jaxkrig.fit(table, "v", method="functional", regions=regions, **OPTIONS).save(path)
    return jaxkrig.load(path)


def test_each_region_has_its_own_regression_and_the_rest_see_only_residuals(table, model):
    means = model.components(times=GRID).region_means
    for name, rows in table.groupby("region"):
        assert_close(
            means.sel(region=name), plain.curve(rows.v.values, rows.time.values, 2)(GRID), 1e-4
        )
    places = pd.DataFrame({"x": [0.5, 3.5], "y": 2.0})
    curves, fitted = model.predict(places, times=GRID).estimate.values, model.estimator
    local = places.values - model.origin
    shared = fitted.components(GRID) @ fitted.scores(local).mean.T
    assert_close(curves, means.sel(region=["west", "east"]) + shared)
    assert np.abs(shared).max() < 8 and fitted.variances.sum() < 10
    assert_close(fitted.predict(local, GRID, regions=[0, 1]).mean, means + shared)
    assert_close(model.condition(table).fill(times=GRID).estimate, model.fill(times=GRID).estimate)
    east = np.asarray(fitted.regions)[:, 0]
    last = model.fill(times=[1.0]).estimate.values[0]
    assert last[east].mean() - last[~east].mean() == pytest.approx(20, abs=5)


def test_bad_regions_name_their_remedy(table, model):
    with pytest.raises(ValueError, match="`regions` lacks"):
        jaxkrig.fit(table, "v", method="functional", regions={0: "east"})
    with pytest.raises(ValueError, match="from 0 to 1"):
        model.estimator.predict(np.zeros((1, 2)), GRID, regions=[2])
    with pytest.raises(ValueError, match="Fit it with `regions`"):
        jaxkrig.load(HERE / "v3" / "functional.jk").estimator.region_means(GRID)


def test_omega_is_the_integral_of_the_covariance(model):
    refined = jaxkrig.load(HERE / "v3" / "functional.jk").estimator
    labelled, t = model.weighted_covariance(times=GRID), GRID[:, None]
    for fitted, omega in (
        (model.estimator, labelled),
        (refined, refined.weighted_covariance(t, GRID)),
    ):
        u = np.linspace(0, 1 - 1e-9, 401) * fitted.max_distance
        assert_close(
            omega, simpson(fitted.covariance(u[:, None, None], t, GRID), x=u, axis=0), 1e-3
        )
