"""What cross-validation withholds, and how it scores."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.integrate import quad
from scipy.stats import norm

import jaxkrig
from jaxkrig.labelled import Model
from jaxkrig.labelled.results import normal_crps
from tests.support import assert_close


def test_crps_against_its_definition():
    exact = (
        quad(lambda x: norm.cdf(x, 0, 2) ** 2, -50, 1.5)[0]
        + quad(lambda x: norm.sf(x, 0, 2) ** 2, 1.5, 50)[0]
    )
    assert_close(normal_crps(np.array([1.5, -3]), np.array([2.0, 0])), [exact, 3])


class Spy:
    """Stands in for the fit: it records its data and predicts 1 ± 1 with the interval [0, 12]."""

    def __init__(self, panel, log):
        self.panel, self.log = panel, log
        log.append(panel)

    def _conditioned(self, panel):
        return Spy(panel, self.log)

    _scope, _crps = contextlib.nullcontext, Model._crps

    def _forecast_here(self, steps, z, level):
        return np.multiply.outer([1, 1, 0, 12], np.ones((steps, len(self.panel.places), 1)))

    def _filled(self, level):
        return self._forecast_here(len(self.panel.times), None, level)


@pytest.fixture
def seen_by_fits(monkeypatch):
    log = []
    monkeypatch.setattr(Model, "_fit", lambda panel, _: Spy(panel, log))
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


def test_each_withheld_prediction_has_its_labels(field, seen_by_fits):
    gappy = field.where(field.site != field.site[2])
    for scheme, count in ("sites", 48 * 19), ("future", 24 * 19):
        scores, table = jaxkrig.cross_validate(gappy, scheme, 2, predictions=True)
        assert table.method.value_counts().to_dict() == {"hybrid": count, "naive": count}
        at = {name: table[name].to_xarray() for name in ("time", "site")}
        assert (field.sel(at).values == table.observed).all() and set(table.fold) == {0, 1}
        errors = (table.estimate - table.observed).abs().groupby(table.method).mean()
        assert_close(errors, scores.mae)


def test_standard_errors_are_statsmodels_clustered_ones(field, seen_by_fits):
    offsets = np.random.default_rng(0).normal(size=(2, 48))
    data = field + offsets[0, :20] + offsets[1].cumsum()[:, None] / 4
    scores, table = jaxkrig.cross_validate(data, compare=[], predictions=True)
    ours, naive = (rows for _, rows in table.groupby("method"))
    groups = np.c_[pd.factorize(ours.site)[0], ours.time.rank(method="dense").sub(1) * 7 // 48]

    def clustered(losses):
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups.astype(int)}}
        return sm.OLS(np.asarray(losses), np.ones(len(losses))).fit(**options).bse[0]

    assert_close(scores.crps_se["hybrid"], clustered(ours.crps))
    squares = (ours.estimate - ours.observed) ** 2
    assert_close(scores.rmse_se["hybrid"], clustered(squares) / (2 * scores.rmse["hybrid"]))
    assert_close(scores.crps_diff_se["naive"], clustered(naive.crps.values - ours.crps.values))
    assert_close(scores.crps_diff, scores.crps - scores.crps["hybrid"])


def test_values_are_paired_however_each_method_arranges_them(table):
    covariance = jaxkrig.field.Exponential(1.0, (900.0, 1.0)) + jaxkrig.field.Nugget(0.1)
    rows = table[table.time < "2001-04"].sample(frac=1, random_state=0)
    rivals = {"again": {"method": "field"}, "timeless": {"time": False, "value": "heat"}}
    rivals["timeless"]["covariance"] = covariance.terms[1]
    scores = jaxkrig.cross_validate(rows, folds=2, covariance=covariance, compare=rivals)
    assert scores.index.tolist() == ["field", "again", "timeless", "naive"]
    assert (scores.filter(like="diff").loc["again"] == 0).all()
    assert_close(scores.rmse_diff, scores.rmse - scores.rmse["field"])
    diffs = scores.filter(like="diff")
    assert_close(diffs.loc["timeless"][:4], diffs.loc["naive"][:4])  # both give the overall mean
    for wrong, message in ("field", "already have a row"), ({"a": "latent"}, "takes methods'"):
        with pytest.raises(ValueError, match=message):
            jaxkrig.cross_validate(rows, compare=wrong)


def test_a_real_method_beats_the_naive_one(table):
    scores = jaxkrig.cross_validate(
        table, folds=4, value="heat", method="latent", rank=3, partitions=4
    )
    assert isinstance(scores, pd.DataFrame)
    assert (scores.loc["latent"] < scores.loc["naive"])[["rmse", "mae", "crps"]].all()
