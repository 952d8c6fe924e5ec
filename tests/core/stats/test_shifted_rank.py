"""The rank test against planted ranks, and the models that have no factor."""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import jaxkrig
from jaxkrig import multivariate
from jaxkrig.core import stats
from tests.support import KEY, assert_close, cover, with_gaps

SITES, TIMES = 30, 100
RNG = np.random.default_rng(0)


@jax.jit
@jax.vmap
def ranks(x, seen):
    order = jax.numpy.arange(SITES)
    return stats.tested_rank(x, seen, order % 2 == 0, order, SITES // 2, 6)


def noise(carry=0.0):
    return lfilter([1], [1, -carry], RNG.normal(size=(60, SITES, 1, TIMES)))


@pytest.mark.parametrize("kind", ["white", "persistent", "uneven", "volatile", "outages"])
def test_noise_seldom_has_a_factor(kind):
    x, seen = noise(0.8 * (kind == "persistent")), np.ones((60, SITES, 1, TIMES), bool)
    x *= np.exp(RNG.normal(size=(SITES, 1, 1)) / 2) if kind == "uneven" else 1
    x *= np.exp(RNG.normal(size=TIMES) / 4) if kind == "volatile" else 1
    seen[..., 20:70] = kind != "outages"
    x = seen * (x - np.mean(x, axis=3, where=seen, keepdims=True))
    assert np.mean(ranks(x, seen) > 0) <= 0.1


def test_a_strong_factor_hides_no_weak_one():
    loadings = RNG.normal(size=(60, SITES, 1, 3)) * [30, 2, 0.6]
    signal, seen = (
        loadings @ RNG.normal(size=(60, 1, 3, TIMES)),
        np.ones((60, SITES, 1, TIMES), bool),
    )
    assert np.mean(ranks(signal + noise(), seen) == 3) > 0.95
    assert (ranks(signal, seen) == 3).all()


def test_errors_that_fill_the_gaps_are_no_factor():
    signal = 3 * RNG.normal(size=(60, SITES, 1, 2)) @ RNG.normal(size=(60, 1, 2, TIMES))
    seen, shared = RNG.random(signal.shape) > 0.2, 1 + 0.2 * RNG.normal(size=(60, 1, 1, TIMES))
    assert np.mean(ranks(np.where(seen, signal + noise(), shared * signal), seen) == 2) > 0.9


def test_models_find_planted_ranks_and_work_without_a_factor():
    data = multivariate.simulate(KEY, times=80, sites=SITES, variables=6)
    y, sites = 7 + RNG.normal(size=(81, SITES, 6)), np.asarray(data.sites)
    options = {"key": KEY, "rank_rule": "test", "knots": 0, "max_ranks": (5, 4)}
    strong = np.asarray(5 * data.signal) + y[:80]
    assert tuple(map(int, multivariate.fit(strong, sites, **options).ranks)) == (3, 2)
    model = multivariate.fit(y[:80], sites, **options)
    assert tuple(map(int, model.ranks)) == (0, 0) and model.status == 0
    assert_close(model.forecast(1).mean[0], y[:80].mean(0))
    assert 0.84 < cover(model.forecast(1), y[80:]) < 0.96

    coords = {"time": np.arange(80), "x": ("site", sites[:, 0]), "y": ("site", sites[:, 1])}
    panels = (
        xr.DataArray(with_gaps(z[:80, :, 0], 0.05), coords, ("time", "site"), "v")
        for z in (y, strong)
    )
    none, some = (jaxkrig.fit(z, method="latent", rank_rule="test", partitions=2) for z in panels)
    assert (none.estimator.rank, some.estimator.rank) == (0, 3) and none.estimator.status == 0
    assert none.components(0.9).loadings_lower.shape == (0, SITES)
    assert 0.8 < float(none.forecast(1).std_error.mean()) < 1.2
