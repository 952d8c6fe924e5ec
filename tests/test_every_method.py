"""Every method fits, predicts and saves. This also runs on the oldest and the newest versions."""

import numpy as np
import pytest
import xarray as xr

import jaxkrig
from tests.saved.write import lattice, stations
from tests.support import mse

OPTIONS = {
    "hybrid": {},
    "field": {},
    "latent": {"partitions": 3, "rank": 2},
    "multivariate": {},
    "functional": {"knots": (1, 1)},
    "kernel": {"bandwidth": 200.0, "landmarks": 10},
}


def check_summary(summary, method):
    """The report names what was fitted, and the tuning values that it was given."""
    assert " from 2001-01-01 to " in summary.methods
    assert summary.log_likelihood is None and "no likelihood" in repr(summary)
    given = {
        "latent": {"rank": 2},
        "functional": {"knots in space": 1, "knots in time": 1},
        "kernel": {"bandwidth 1": 200},
        "spectral": {"rank": 1},
    }.get(method, {})
    assert summary.parameters[list(given)].to_dict() == pytest.approx(given)
    assert len(summary.scores) == len(summary.scale) and "Withheld RMSE" in repr(summary)
    shares = summary.parameters.filter(like="share")
    assert shares.between(0, 1).all() and len(shares)


def reopened(model, folder):
    model.save(folder / "model.jk")
    return jaxkrig.load(folder / "model.jk")


@pytest.mark.parametrize("method", OPTIONS)
def test_new_sites_are_predicted_better_than_by_their_own_mean(method, tmp_path):
    data = stations(30)
    if method == "functional":  # it takes curves that are smooth in time
        data = data.rolling(time=9, min_periods=1).mean()
    if method == "field":
        data = data.isel(time=slice(7))
    data = data if method == "multivariate" else data["c"]
    known, truth = data.isel(site=slice(24)), data.isel(site=slice(24, None))
    model = jaxkrig.fit(known, method=method, **OPTIONS[method])
    places = truth.site.to_dataframe()[["lon", "lat"]]
    result = model.predict(
        places, **({"times": data.time.values} if method == "functional" else {})
    )
    estimate = result.estimate.sel(variable="c") if method == "multivariate" else result.estimate
    truth = truth["c"] if method == "multivariate" else truth
    assert mse(estimate.values, truth.values) < 0.5 * float(truth.var("time").mean())
    assert (result.lower < result.estimate).all() and (result.estimate < result.upper).all()
    xr.testing.assert_identical(reopened(model, tmp_path).predict(places), model.predict(places))
    if method not in ("hybrid", "field"):
        check_summary(summary := model.summary(), method)
        score = summary.scores.filter(regex="^(c: )?at new sites").item()
        assert 0.5 < score / mse(estimate.values, truth.values) ** 0.5 < 2


def test_a_lattice_is_split_into_its_parts(tmp_path):
    data = lattice()
    model = jaxkrig.fit(data, method="spectral", rank=1)
    parts = model.components()
    truth = data.to_dataarray().transpose(*parts["common"].dims).values
    assert mse(parts["common"].values, truth) < 0.7 * truth.var()
    xr.testing.assert_identical(reopened(model, tmp_path).components(), parts)
    check_summary(summary := model.summary(), "spectral")
    x = truth.copy()
    x[:, ::2, ::2, 0][::2] = np.nan
    errors = (model.estimator.condition(x).fill(nearby=False).mean - truth)[np.isnan(x)]
    assert 0.7 < summary.scores.iloc[0] / np.mean(errors**2) ** 0.5 < 1.4
