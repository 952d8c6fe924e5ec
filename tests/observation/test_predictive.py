"""The learned predictive distribution against planted ones."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from jaxkrig import Prediction
from jaxkrig.observation import Predictive, check_bounds, natural_bounds

SHAPE = (500, 60)
OPEN = (-np.inf, np.inf)


def learn(mean, variance, truth, bounds=OPEN, scored=None, fit=Predictive.fit):
    own = Prediction(*(jnp.asarray(np.broadcast_to(x, truth.shape)) for x in (mean, variance)))
    scored = np.ones(truth.shape, bool) if scored is None else scored
    learned = fit(own, jnp.asarray(truth), jnp.asarray(scored), jnp.array(bounds, float))
    return learned, learned.moments(own)


def quantile(learned, moments, share):
    return np.asarray(learned.quantile(moments, jnp.array(norm.ppf(share))))


def rain(rng):
    """A censored square of a normal, with a Gaussian model's estimate that can be negative."""
    signal = rng.normal(-0.3, 1, SHAPE)
    truth = np.maximum(signal + 0.6 * rng.normal(size=SHAPE), 0) ** 2
    return signal, np.maximum(signal, 0) ** 2 + 0.1 * signal + 0.1, truth


def test_heavy_tails_and_a_wrong_variance():
    truth = np.random.default_rng(0).laplace(size=SHAPE)
    learned, moments = learn(0.0, 5.0, truth)
    np.testing.assert_allclose(moments.variance, 2, rtol=0.05)
    assert not moments.mean.any()
    for share in (0.75, 0.95, 0.995):
        ends = [quantile(learned, moments, p)[0, 0] for p in (share, 1 - share)]
        np.testing.assert_allclose(np.abs(ends), -np.log(2 - 2 * share), rtol=0.07)


def test_a_right_model_is_left_alone():
    rng = np.random.default_rng(1)
    mean, variance = rng.normal(size=SHAPE), rng.uniform(1, 3, SHAPE)
    _, moments = learn(mean, variance, rng.normal(mean, variance**0.5))
    np.testing.assert_array_equal(moments.mean, mean)
    np.testing.assert_allclose(moments.variance, variance, rtol=0.04)


def test_rain_has_a_mass_at_zero_and_a_spread_that_follows_its_level():
    rng = np.random.default_rng(2)
    signal, estimate, truth = rain(rng)
    learned, moments = learn(estimate, np.mean((estimate - truth) ** 2), truth, (0, np.inf))
    assert estimate.min() < 0 <= moments.mean.min()
    assert float(moments.mean.mean()) == pytest.approx(truth.mean(), rel=0.02)
    lower, upper = (quantile(learned, moments, share) for share in (0.05, 0.95))
    draws = np.asarray(learned.quantile(moments, jnp.asarray(rng.normal(size=SHAPE))))
    assert draws.min() == 0
    for low, high in ((-1, 0), (0, 1), (1, 2)):
        some = (low < signal) & (signal < high)
        assert (truth > upper)[some].mean() == pytest.approx(0.05, abs=0.025)
        assert (truth < lower)[some].mean() < 0.07
        assert (draws == 0)[some].mean() == pytest.approx((truth == 0)[some].mean(), abs=0.08)
        assert draws[some].mean() == pytest.approx(float(moments.mean[some].mean()), rel=0.1)


def test_two_bounds():
    rng = np.random.default_rng(3)
    signal = rng.uniform(-10, 110, SHAPE)
    truth = np.clip(rng.normal(signal, 10), 0, 100)
    learned, moments = learn(signal, 100.0, truth, (0, 100))
    lower, upper = (quantile(learned, moments, share) for share in (0.05, 0.95))
    assert (lower.min(), upper.max()) == (0, 100)
    assert ((lower <= moments.mean) & (moments.mean <= upper)).all()
    middle = np.abs(signal - 50) < 25
    assert ((lower <= truth) & (truth <= upper))[middle].mean() == pytest.approx(0.9, abs=0.02)
    assert np.mean((moments.mean - truth) ** 2) < np.mean((signal - truth) ** 2)


def test_with_nothing_scored_it_is_the_gaussian():
    learned, moments = learn(1.0, 4.0, np.full((5, 4), np.nan), scored=np.zeros((5, 4), bool))
    np.testing.assert_allclose(quantile(learned, moments, 0.95), 1 + 2 * norm.ppf(0.95))


def test_tracing_learns_the_same():
    _, estimate, truth = rain(np.random.default_rng(4))
    given = estimate[:50], 0.3, truth[:50], (0, np.inf), truth[:50] != truth[:50].max()
    chex.assert_trees_all_close(learn(*given), learn(*given, jax.jit(Predictive.fit)), atol=1e-9)


def test_which_data_are_amounts():
    rng = np.random.default_rng(5)
    warm = rng.normal(size=2000)
    amounts = rng.poisson(3, 2000), rng.lognormal(3, 0.3, 2000), np.r_[rng.random(99), np.nan]
    for y in amounts:
        assert natural_bounds(np, 1e30 * y.astype("float32")).tolist() == [0, np.inf]
    for y in (warm, warm - warm.min() + 0.1, np.full(3, np.nan)):
        assert natural_bounds(np, y).tolist() == list(OPEN)


@pytest.mark.parametrize("bounds", [0, (1, 1), (2, 1), (0, 1, 2), "01", (np.nan, 1), ("a", 1)])
def test_bad_bounds(bounds):
    with pytest.raises(ValueError, match=r"as in \(0, 100\)"):
        check_bounds(bounds, 1)
