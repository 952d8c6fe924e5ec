"""The default model and cross-validation, through labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.stats import norm

import jaxkrig
from jaxkrig.labelled import _cross_validate
from jaxkrig.labelled._scores import gaussian_crps
from tests.support import assert_close


def test_covariates_of_every_kind_a_season_and_a_transform(field):
    rng = np.random.default_rng(0)
    data = field.to_dataset().assign(
        height=("site", rng.uniform(0, 2000, 20)),
        index=("time", rng.normal(size=48)),
        wind=(field.dims, rng.normal(5, 1, (48, 20))),
    )
    season = np.cos(np.pi * data.time.dt.month / 6)
    effects = season - data.height / 1000 + 0.6 * data["index"] + (0.5 + data.lon / 50) * data.wind
    data["heat"] = np.exp(0.1 * field + effects)
    known, new = data.isel(site=slice(16), time=slice(44)), data.isel(site=slice(16, None))
    model = jaxkrig.fit(known, "heat", covariates=["height", "index", "wind"], transform="log")

    def error(result, truth):
        assert (result.lower > 0).all() and (result.lower < result.upper).all()
        return float(np.log(result.estimate / truth.heat).std())

    assert error(model.predict(new), new) < 0.15
    assert error(model.forecast(4, covariates=data), data) < 0.25
    assert error(model.forecast(4, new), new) < 0.3
    # Conditioning on a window that starts in another month must keep the season's phase.
    later = model.condition(data.isel(site=slice(16), time=slice(3, 47)))
    assert error(later.forecast(1, covariates=data), data) < 0.25

    draws = model.sample(new, 50, seed=1)
    assert draws.dims == ("sample", "time", "site") and (draws > 0).all()
    assert np.abs(np.log(draws.mean("sample") / model.predict(new).estimate)).max() < 0.1
    assert "withheld RMSE of the log" in repr(model)


def test_crps_against_its_definition():
    exact = (
        quad(lambda x: norm.cdf(x, 0, 2) ** 2, -50, 1.5)[0]
        + quad(lambda x: norm.sf(x, 0, 2) ** 2, 1.5, 50)[0]
    )
    assert_close(gaussian_crps(np.array([1.5, -3]), np.array([2.0, 0])), [exact, 3])


class Spy:
    """Stands in for the fit: it records its data and predicts 1 ± 1 with the interval [0, 12]."""

    def __init__(self, panel, log):
        self.panel, self.log = panel, log
        log.append(panel)

    def _conditioned(self, panel):
        return Spy(panel, self.log)

    def _result(self, times):
        ones = np.ones((times, len(self.panel.places)))
        values = {"estimate": 1, "std_error": 1, "lower": 0, "upper": 12}
        return xr.Dataset({name: (("time", "site"), x * ones) for name, x in values.items()})

    def fill(self, level):
        return self._result(len(self.panel.times))

    def forecast(self, steps, **_):
        return self._result(steps)


@pytest.fixture
def seen_by_fits(monkeypatch):
    log = []
    monkeypatch.setattr(_cross_validate, "fit_read", lambda panel, *_, **__: Spy(panel, log))
    return log


@pytest.mark.parametrize("scheme", ["sites", "blocks"])
def test_each_site_is_withheld_once_and_scored(field, seen_by_fits, scheme):
    table = jaxkrig.cross_validate(field, scheme, 4)
    withheld = np.array([~panel.has_data for panel in seen_by_fits])
    assert (withheld.sum(0) == 1).all() and (withheld.sum(1) == 5).all()
    error = field.values - 1
    expected = [np.sqrt(np.mean(error**2)), np.abs(error).mean(), np.mean(field.values <= 12), 960]
    assert_close(table.loc["hybrid", ["rmse", "mae", "cover", "count"]].to_numpy(float), expected)
    naive = [
        field.values[:, out] - field.values[:, ~out].mean(1, keepdims=True) for out in withheld
    ]
    assert_close(table.rmse["naive"], np.sqrt(np.mean(np.square(naive))))
    points = np.c_[0.7 * field.lon, field.lat]
    spread = np.mean([points[out].var(0).sum() for out in withheld]) / points.var(0).sum()
    assert (spread < 0.5) == (scheme == "blocks")


def test_the_future_is_never_seen(field, seen_by_fits):
    table = jaxkrig.cross_validate(field, "future", 2, horizon=2)
    ends = [panel.start + len(panel.times) for panel in seen_by_fits]
    assert ends == [24, *range(24, 36), 36, *range(36, 47)]
    assert_close(table.mae["hybrid"], np.abs(field.values[25:] - 1).mean())
    assert_close(table.mae["naive"], np.abs(field.values[25:] - field.values[23:-2]).mean())


def test_a_real_method_beats_the_naive_one(table):
    scores = jaxkrig.cross_validate(
        table, folds=4, value="heat", method="latent", rank=3, partitions=4
    )
    assert isinstance(scores, pd.DataFrame)
    assert (scores.loc["latent"] < scores.loc["naive"])[["rmse", "mae", "crps"]].all()
