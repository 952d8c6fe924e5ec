"""Estimates, errors, quantiles, chances and draws are views of one distribution, at any time."""

import numpy as np
import pytest

from tests.hybrid.world import CARRY, SITES, TIMES, fit
from tests.support import KEY, assert_close, mse

KINDS = {
    "plain": (lambda x: x, {}),
    "rain": (lambda x: 5 * np.maximum(x - 0.25, 0) ** 2, {}),
    "orders of magnitude": (lambda x: np.exp(1.2 * x), {}),
    "percent": (lambda x: np.clip(70 + 40 * x, 0, 100), {"bounds": (0, 100)}),
    "presence": (lambda x: 1.0 * (x > 0.3), {"bounds": (0, 1)}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_views_agree(world, kind):
    observe, options = KINDS[kind]
    truth = observe(world.anomalies[:TIMES])
    model = fit(truth[:, :SITES], world.sites, robust=False, **options)
    stated = model.predict(world.targets)
    draws, sd = np.asarray(model.sample(world.targets, 400, key=KEY)), np.sqrt(stated.variance)
    assert model.bounds[0] <= draws.min() and draws.max() <= model.bounds[1]
    for group in np.split(np.argsort(np.ravel(stated.mean)), 3):
        some, mean, spread = (
            draws.reshape(400, -1)[:, group],
            *(np.ravel(x)[group] for x in (stated.mean, sd)),
        )
        assert abs(some.mean() - mean.mean()) < 0.04 * spread.mean()
        assert some.var(0).mean() ** 0.5 == pytest.approx(np.mean(spread**2) ** 0.5, rel=0.1)
    for threshold in np.quantile(truth, [0.3, 0.8]):
        chance = model.exceedance(stated, threshold)
        assert np.mean(((draws > threshold).mean(0) - chance) ** 2) ** 0.5 < 0.03
        assert float(chance.mean()) == pytest.approx(
            (truth[:, SITES:] > threshold).mean(), abs=0.07
        )
    high = model.quantile(stated, 0.8)
    assert (draws > high).mean() < 0.21 and (draws >= high).mean() > 0.19
    lower, upper = model.interval(stated)
    real, drawn = (np.mean((lower <= x) & (x <= upper)) for x in (truth[:, SITES:], draws))
    assert 0.89 < drawn < 0.99 and real == pytest.approx(drawn, abs=0.05)


def test_a_learned_transform_gains_and_takes_negative_values(world):
    truth = np.exp(1.2 * world.anomalies[:TIMES])
    y = truth[:, :SITES] + np.random.default_rng(0).normal(0, 0.1, (TIMES, SITES))
    learned, plain = (fit(y, world.sites, robust=False, transform=t) for t in (None, "none"))
    assert y.min() < 0 and (learned.transform, plain.transform) == ("asinh", None)
    errors = [mse(m.predict(world.targets).mean, truth[:, SITES:]) for m in (learned, plain)]
    assert errors[0] < errors[1]
    assert 0.7 < learned.withheld_error["predict"] / plain.withheld_error["predict"] < 1.02


def test_empty_rows_at_the_end_are_a_forecast(world, model):
    longer = model.condition(np.r_[world.y, np.full((4, SITES), np.nan)], start=0)
    for whole, ahead in (
        (longer.fill(), model.forecast(4)),
        (longer.predict(world.targets), model.forecast(4, world.targets)),
    ):
        for a, b in zip(
            (*whole, *longer.interval(whole)), (*ahead, *model.interval(ahead)), strict=True
        ):
            assert_close(a[TIMES:], b)
    assert_close(longer.fill().mean[:TIMES], model.fill().mean)
    later, farther = longer.forecast(4), model.forecast(8)
    assert_close(longer.quantile(later, 0.9), model.quantile(farther, 0.9)[4:])


def test_draws_reach_the_future(world, model):
    times = np.arange(TIMES - 4, TIMES + 4)
    draws = np.asarray(model.sample(world.targets, 1500, key=KEY, times=times))
    ahead = model.forecast(4, world.targets)
    assert np.abs((draws[:, 4:].mean(0) - ahead.mean) / ahead.variance**0.5).max() < 0.12
    np.testing.assert_allclose(np.mean(draws[:, 4:].var(0) / ahead.variance, 1), 1, atol=0.08)
    # The mean over the places errs as the planted process's would from a known last time.
    regional = draws[:, 4:].mean(2)
    planted = world.covariance[SITES:, SITES:].mean() * (1 - CARRY ** (2 * np.arange(1, 5)))
    np.testing.assert_allclose(regional.std(0), planted**0.5, rtol=0.25)
    assert np.corrcoef(regional[:, 2], regional[:, 3])[0, 1] == pytest.approx(CARRY, abs=0.15)
    with pytest.raises(ValueError, match="rows of the data"):
        model.predict(world.targets, times=times)


def test_the_spread_of_levels_stays_out_of_a_change(world):
    levels = 100 * np.sin(world.places[:, 0] / 12) * np.cos(world.places[:, 1] / 17)
    truth = (levels + world.anomalies)[:TIMES]
    model = fit(truth[:, :SITES], world.sites, robust=False)

    def change(x):
        return x[..., TIMES // 2 :, :].mean(-2) - x[..., : TIMES // 2, :].mean(-2)

    stated = change(model.sample(world.targets, 400, key=KEY)).var(0).mean()
    real = mse(change(model.predict(world.targets).mean), change(truth[:, SITES:]))
    assert 0.7 < (stated / real) ** 0.5 < 1.5


def test_growth_that_speeds_up_is_carried(world):
    steps = np.arange(TIMES + 8)[:, None]
    truth = 100 * np.exp(steps / 40) + np.cumsum(world.anomalies[: TIMES + 8, :SITES], axis=0)
    ahead = fit(truth[:TIMES], world.sites, transform="none", robust=False).forecast(8)
    drift = truth[TIMES - 1] + (1 + steps[:8]) * (truth[TIMES - 1] - truth[TIMES - 17]) / 16
    assert mse(ahead.mean, truth[TIMES:]) < mse(drift, truth[TIMES:])


def test_known_errors_weigh_values_and_leave_the_results(world, model):
    rng, truth = np.random.default_rng(0), world.truth[:TIMES, SITES:]
    sd = np.where(rng.random(world.y.shape) < 0.2, 2.0, 0.3)
    y = world.y + sd * rng.normal(size=sd.shape)
    told, untold = (fit(y, world.sites, robust=False, measurement_error=x) for x in (sd, None))
    found = told.predict(world.targets)
    clean, ours, theirs = (
        mse(x.mean, truth)
        for x in (model.predict(world.targets), found, untold.predict(world.targets))
    )
    assert ours - clean < 0.6 * (theirs - clean)
    assert 0.7 < ours / found.variance.mean() < 1.3
    again = told.condition(y, start=0, measurement_error=sd).predict(world.targets)
    assert_close(again.mean, found.mean)
    for wrong, message in ((-sd, "not negative"), (sd[:, :3], "broadcasts")):
        with pytest.raises(ValueError, match=message):
            told.condition(y, start=0, measurement_error=wrong)
