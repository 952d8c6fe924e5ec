"""The path for large networks, against the truth of a planted process."""

import re

import jax
import numpy as np
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from jaxkrig import hybrid, latent
from tests.support import KEY, cover, mse, with_gaps


def test_maps_gaps_and_forecasts_are_near_the_best():
    rng = np.random.default_rng(0)
    places = rng.random((360, 2))
    z = cdist(places, places) / 0.15
    covariance = (1 + z) * np.exp(-z) + 0.05 * np.eye(360)
    maps = rng.normal(size=(101, 360)) @ np.linalg.cholesky(covariance).T
    x = lfilter([0.6], [1, -0.8], maps[1:], axis=0)
    truth = 10 + maps[0] + x + np.sin(np.pi * np.arange(100) / 6)[:, None] * (1 + places[:, 0])
    y = with_gaps(truth[:99, :300], 0.1)
    y[:, 0], y[:, 1] = np.nan, 3.0
    model = hybrid.fit(y, places[:300], key=KEY, periods=(12,), large=True)

    def check(prediction, actual, task, limit):
        lower, upper = model.interval(prediction, task=task)
        assert mse(prediction.mean, actual) < limit
        assert 0.82 < np.mean(((lower <= actual) & (actual <= upper))[~np.isnan(actual)]) < 0.97

    far = cdist(places[300:], places[1:2])[:, 0] > 0.15  # from the site that is stuck
    weights = np.linalg.solve(covariance[2:300, 2:300], covariance[2:300, 300:])
    mean = truth[:99].mean(1, keepdims=True)
    best = mse((mean + (truth[:99, 2:300] - mean) @ weights)[:, far], truth[:99, 300:][:, far])
    check(
        model.predict(places[300:]), np.where(far, truth[:99, 300:], np.nan), "predict", 1.35 * best
    )
    gaps = np.where(np.isnan(y) & (np.arange(300) > 1), truth[:99, :300], np.nan)
    check(model.fill(), gaps, "fill", 0.4 * best)
    ahead = model.forecast(1)
    assert mse(ahead.mean[:, 2:], truth[99, 2:300] - 0.6 * maps[100, 2:300]) < 0.1
    assert np.isclose(ahead.mean[0, 1], 3) and 0.25 < np.median(ahead.variance) < 0.55

    # The levels' errors last the whole record, so each draw is only one case of them.
    draws = model.sample(places[300:], 3000, key=KEY)[..., far]
    errors = np.linalg.inv(np.linalg.inv(covariance)[300:, 300:])[np.ix_(far, far)]
    found = np.corrcoef((draws - draws.mean(0)).reshape(-1, far.sum()).T)
    exact = errors / np.outer(*[np.diag(errors) ** 0.5] * 2)
    assert np.corrcoef(*(x[np.triu_indices(len(x), 1)] for x in (found, exact)))[0, 1] > 0.7

    grown = model.condition(np.c_[y, truth[:99, 300:320]], start=0, new_sites=places[300:320])
    beside, near = places[300:320] + 0.003, np.where(far[:20], truth[:99, 300:320], np.nan)
    assert mse(grown.predict(beside).mean, near) < 0.8 * mse(model.predict(beside).mean, near)

    y[40:60] = np.nan  # neighbours that are missing together err together
    hole = np.where(far & (np.abs(np.arange(99) - 50) < 8)[:, None], truth[:99, 300:], np.nan)
    assert 0.8 < cover(model.condition(y, start=0).predict(places[300:]), hole) < 0.97


def test_no_program_holds_a_matrix_of_all_sites():
    y, sites = (jax.ShapeDtypeStruct(shape, float) for shape in ((40, 20_000), (20_000, 2)))
    for family in (hybrid, latent):
        program = str(
            jax.make_jaxpr(lambda y, s, f=family: f.fit(y, s, key=KEY).predict(s[:9]))(y, sites)
        )
        sizes = (
            np.prod(list(map(int, shape.split(","))))
            for shape in set(re.findall(r"f64\[([\d,]+)\]", program))
        )
        assert 40 * 20_000 <= max(sizes) < 20_000**2 / 30
