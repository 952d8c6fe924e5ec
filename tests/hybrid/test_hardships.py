"""What real networks suffer, planted in a known process. The shapes are those of the fixtures."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from jaxkrig import FitWarning, hybrid
from tests.hybrid.world import SITES, TIMES, World, fit
from tests.support import KEY, assert_close, mse


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def inside(model, prediction, truth, task):
    lower, upper = model.interval(prediction, task=task)
    return np.mean(((lower <= truth) & (truth <= upper))[~np.isnan(truth)])


def smooth_walks(world, rng, times=TIMES):
    """Sites that drift together, with changes that persist."""
    root = np.linalg.cholesky(world.covariance[:SITES, :SITES] + 3)
    return 500 + lfilter([1], [1, -1.6, 0.6], rng.normal(size=(times, SITES)) @ root.T, axis=0)


def test_long_outages_of_drifting_series(world, rng):
    errors, covers = np.mean([long_outages(world, rng) for _ in range(5)], axis=0)
    assert errors < 1 and 0.8 < covers < 0.97


def long_outages(world, rng):
    truth, out = smooth_walks(world, rng), np.zeros((TIMES, SITES), bool)
    out[:45, ::6], out[60:105, 3::6] = True, True
    model = fit(np.where(out, np.nan, truth), world.sites)
    filled, others = model.fill(), np.c_[np.ones(TIMES), truth[:, ~out.any(0)]]
    regression = np.column_stack(
        [others @ np.linalg.lstsq(others[k], y[k])[0] for y, k in zip(truth.T, ~out.T, strict=True)]
    )
    hidden = np.where(out, truth, np.nan)
    return mse(filled.mean, hidden) / mse(regression, hidden), inside(model, filled, hidden, "fill")


@pytest.mark.parametrize("count", [1, 12])
def test_knowing_a_little_is_no_worse_than_knowing_nothing(count):
    # Ten sites' levels are a matter of luck, so there are several worlds.
    errors, covers = np.mean([late_start(World(seed), count) for seed in range(4)], axis=0)
    assert errors < 1 and 0.85 < covers < 0.995  # wider than they need be, as the manual says


def late_start(world, count):
    truth, late = world.truth[:TIMES, :SITES], np.arange(SITES) % 4 == 0
    hidden = np.where(late & (np.arange(TIMES) < TIMES - count)[:, None], truth, np.nan)
    little = fit(np.where(np.isnan(hidden), truth, np.nan), world.sites)
    nothing = fit(np.where(late, np.nan, truth), world.sites).fill()
    filled = little.fill()
    return mse(filled.mean, hidden) / mse(nothing.mean, hidden), inside(
        little, filled, hidden, "fill"
    )


def test_spikes_are_listed_and_do_no_harm(world, model, rng):
    planted = (rng.random(world.y.shape) < 0.005) & ~np.isnan(world.y)
    y = world.y + planted * rng.choice([-15, 15, 1e6], world.y.shape)
    with pytest.warns(FitWarning, match=f"distrusts {planted.sum()} values"):
        robust = fit(y, world.sites)
    np.testing.assert_array_equal(robust.outliers().spikes, planted)
    np.testing.assert_array_equal(robust.outliers, planted)
    np.testing.assert_array_equal(jax.jit(lambda m: m.outliers().spikes)(robust), planted)
    np.testing.assert_array_equal(robust.fill().mean[planted], y[planted])
    truth = world.truth[:TIMES, SITES:]
    errors = [mse(m.predict(world.targets).mean, truth) for m in (robust, model)]
    assert errors[0] < 1.05 * errors[1]
    with pytest.warns(FitWarning, match="distrusts"):
        again = model.condition(y, start=0)
    assert mse(again.predict(world.targets).mean, truth) < 1.05 * errors[1]
    assert not fit(y, world.sites, robust=False).outliers().spikes.any()


def test_a_storm_that_neighbours_saw_is_no_outlier(world):
    y = world.y.copy()
    for time, centre in enumerate(world.sites[:10]):
        y[10 * time] += 15 * np.exp(-np.sum((world.sites - centre) ** 2, axis=1) / 30**2)
    assert not fit(y, world.sites).outliers().spikes.any()


def test_a_site_in_other_units_keeps_them_and_spares_the_map(world, model):
    y, odd = world.y.copy(), np.arange(SITES) == 7
    y[:, odd] = 1.8 * y[:, odd] + 32
    with pytest.warns(FitWarning, match="distrusts 1 site,"):
        robust = fit(y, world.sites)
    np.testing.assert_array_equal(robust.outliers().shift != 0, odd)
    assert float(robust.outliers().gain[7]) == pytest.approx(1.8, rel=0.15)
    truth = world.truth[:TIMES, SITES:]
    errors = [mse(m.predict(world.targets).mean, truth) for m in (robust, model)]
    assert errors[0] < 1.1 * errors[1]
    for own, right in ((robust.fill(), model.fill()), (robust.forecast(4), model.forecast(4))):
        np.testing.assert_allclose(own.mean[:, 7], 1.8 * right.mean[:, 7] + 32, atol=0.8)


def test_a_feature_that_neighbours_share_is_real(world):
    y = world.y.copy()
    three = np.argsort(np.linalg.norm(world.sites - world.sites[7], axis=1))[:3]
    level = np.nanmean(y[:, three], axis=0)
    y[:, three] = level - 10 + 2 * (y[:, three] - level)
    assert (fit(y, world.sites).outliers().gain == 1).all()
    y[:, three[1:]] = world.y[:, three[1:]]
    with pytest.warns(FitWarning, match="distrusts 1 site,"):
        fit(y, world.sites)


def test_forecasts_carry_a_trend_and_do_not_return_to_the_mean(world, rng):
    truth = smooth_walks(world, rng, TIMES + 4) + 4 * np.arange(TIMES + 4)[:, None]
    ahead = fit(truth[:TIMES], world.sites).forecast(4)
    assert mse(ahead.mean, truth[TIMES:]) < 0.6 * mse(
        truth[TIMES - 1] + 0 * ahead.mean, truth[TIMES:]
    )
    assert (np.diff(ahead.variance, axis=0) > 0).all()


def test_one_cycle_shows_the_season(world):
    season = 5 * np.cos(2 * np.pi * np.arange(TIMES + 4) / (TIMES + 0.25) + 1)[:, None]
    y = season[:TIMES] + world.anomalies[:TIMES, :SITES]
    model = hybrid.fit(y, world.sites, key=KEY, periods=(TIMES + 0.25,))
    assert float(model.variance_shares["mean"]) == pytest.approx(12.5 / 13.55, abs=0.04)
    later = np.roll(season[:TIMES], -50, axis=0) + world.anomalies[TIMES:, :SITES]
    assert abs(int(model.condition(later)._posterior.start) - 50) < 6


@pytest.fixture(scope="module")
def rain(world):
    return np.maximum(world.anomalies[:TIMES] - 0.2, 0) ** 1.5


def test_rain(world, rain):
    truth, model = rain[:, SITES:], fit(rain[:, :SITES], world.sites)
    assert model.bounds.tolist() == [0, np.inf]
    result, draws = model.predict(world.targets), model.sample(world.targets, 400, key=KEY)
    lower, upper = model.interval(result)
    assert min(result.mean.min(), lower.min(), draws.min(), model.forecast(4).mean.min()) >= 0
    assert float(result.mean.mean()) == pytest.approx(truth.mean(), rel=0.08)
    assert float(draws.mean()) == pytest.approx(float(result.mean.mean()), rel=0.04)
    assert float((draws == 0).mean()) == pytest.approx((truth == 0).mean(), abs=0.08)
    assert float((draws > model.quantile(result, 0.8)).mean()) < 0.21
    wet = result.mean > np.quantile(result.mean, 0.8)
    assert ((lower <= truth) & (truth <= upper))[wet].mean() > 0.82
    assert np.mean((upper - lower)[wet]) > 3 * np.mean((upper - lower)[~wet])


def test_a_rain_gauge_in_tenths_of_millimetres_differs_by_a_gain_alone(world, rain):
    y = rain[:, :SITES].copy()
    y[::8, 7], units = np.nan, np.where(np.arange(SITES) == 7, 254, 1)
    with pytest.warns(FitWarning, match="distrusts 1 site,"):
        model = fit(units * y, world.sites)
    assert not model.outliers().shift.any()
    assert float(model.fill().mean[::8, 7].mean()) == pytest.approx(254 * rain[::8, 7].mean(), 0.3)
    assert float(model.predict(world.targets).mean.mean()) == pytest.approx(rain.mean(), 0.2)


def test_each_horizon_has_its_own_shape(world, rng):
    # One shock is far more heavy-tailed than the sum of sixteen.
    size = (41 * TIMES, SITES)
    shocks = rng.normal(size=size) * np.where(rng.random(size) < 0.06, 8, 1)
    y, steps = lfilter([1], [1, -0.9], shocks, axis=0), np.arange(1, 17)
    model = fit(y[:TIMES], world.sites, robust=False, bounds=(None, None))
    covers = []
    for t in range(TIMES, len(y) - TIMES, TIMES):
        future, truth = model.condition(y[t - TIMES : t], start=0).forecast(16), y[t : t + 16]
        ends = (model.interval(future, 0.8, task="forecast", horizon=h) for h in (steps, 1))
        covers.append([((low <= truth) & (truth <= high)).mean(axis=1) for low, high in ends])
    own, borrowed = np.mean(covers, axis=0)
    assert np.abs(own - 0.8).max() < 0.07 and borrowed[-1] < 0.65

    high = model.quantile(future, 0.9, task="forecast", horizon=steps)
    assert_close(high[6], model.quantile(future, 0.9, task="forecast", horizon=7)[6])
    chance = model.exceedance(future, high[6, 0], task="forecast", horizon=steps)
    assert_close(chance[6, 0], 0.1)
    for wrong in (0, steps[1:]):
        with pytest.raises(ValueError, match="one for each row"):
            model.interval(future, task="forecast", horizon=wrong)


def test_amounts_may_turn_out_not_to_be(world, rain):
    model, lower = fit(rain[:, :SITES], world.sites), rain[:, :SITES] - 0.5
    assert model.condition(lower, start=0).predict(world.targets).mean.min() < -0.3
    assert fit(rain[:, :SITES], world.sites, bounds=(None, None)).bounds[0] == -np.inf


def test_stated_bounds(world):
    y = np.minimum(world.y, 22)
    model = fit(y, world.sites, bounds=(None, 22))
    results = {
        "predict": model.predict(world.targets),
        "fill": model.fill(),
        "forecast": model.forecast(4),
    }
    ends = [model.interval(result, task=task) for task, result in results.items()]
    assert max(x.max() for x in jax.tree.leaves(ends)) == 22
    y[5, np.argmax(y[5] == 22)] = 22.1
    with pytest.warns(FitWarning, match="1 value,"):
        assert fit(y, world.sites, bounds=(None, 22)).outliers().out_of_bounds[5].sum() == 1
    for options in ({"bounds": (None, 22), "robust": False}, {"bounds": (0, 20)}):
        with pytest.raises(ValueError, match="Widen the bounds"):
            fit(y, world.sites, **options)
