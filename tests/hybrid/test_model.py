"""The whole model against a planted truth. The tests share one shape, and so one compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkrig import FitWarning, hybrid
from tests.hybrid.world import CARRY, SITES, TIMES, fit
from tests.support import KEY, assert_close, compilations, mse, slope


def cover(model, prediction, truth, task):
    lower, upper = model.interval(prediction, 0.9, task=task)
    return np.asarray((lower <= truth) & (truth <= upper))


def test_maps_nearly_as_well_as_the_true_covariance(world, model):
    result, truth = model.predict(world.targets), world.truth[:TIMES, SITES:]
    assert mse(result.mean, truth) < 1.2 * mse(world.best_map(), truth)
    assert 0.85 < cover(model, result, truth, "predict").mean() < 0.95


def test_fills_nearly_as_well_as_the_true_process(world, model):
    result, truth, gaps = model.fill(), world.truth[:TIMES, :SITES], np.isnan(world.y)
    assert mse(result.mean[gaps], truth[gaps]) < 1.25 * mse(world.best_fill()[gaps], truth[gaps])
    assert 0.85 < cover(model, result, truth, "fill")[gaps].mean() < 0.95
    assert (result.mean[~gaps] == truth[~gaps]).all() and (result.variance[~gaps] == 0).all()


def test_forecasts_nearly_as_well_as_the_true_process(world, model):
    origins = np.arange(TIMES, 2 * TIMES - 4)
    ours, best, inside, inside_new = [], [], [], []
    for origin in origins:
        later = model.condition(world.truth[origin - TIMES : origin, :SITES], start=origin - TIMES)
        result, truth = later.forecast(4), world.truth[origin : origin + 4]
        ideal = world.mean[origin] + CARRY * world.anomalies[origin - 1]
        ours.append(mse(result.mean[0], truth[0, :SITES]))
        best.append(mse(ideal[:SITES], truth[0, :SITES]))
        inside.append(cover(model, result, truth[:, :SITES], "forecast").mean(1))
        inside_new.append(
            cover(model, later.forecast(4, world.targets), truth[:, SITES:], "forecast").mean(1)
        )
    assert np.mean(ours) < 1.15 * np.mean(best)
    np.testing.assert_allclose(np.mean([inside, inside_new], axis=1), 0.9, atol=0.06)


def test_variances_grow_with_the_horizon_the_distance_and_the_gap(world, model):
    assert (np.diff(model.forecast(4).variance, axis=0) > 0).all()
    away = np.c_[np.geomspace(110, 1e9, 60), np.full(60, 50)]
    far = model.predict(away)
    assert np.isfinite(far.mean).all()
    assert (
        model.predict(world.targets).variance.mean()
        < far.variance[:, 0].mean()
        < far.variance[:, 2].mean()
    )

    y = world.y.copy()
    y[50:60] = y[-3:] = np.nan
    holed = model.condition(y, start=0)
    variance = holed.fill().variance.mean(1)
    assert variance[50] < variance[54] > variance[59]
    assert (
        holed.predict(world.targets).variance[54] > 2 * model.predict(world.targets).variance[54]
    ).all()
    assert (holed.forecast(4).variance[0] > model.forecast(4).variance[0]).all()


def test_samples_have_the_predicted_margins_and_joint_errors(world, model):
    targets = np.r_[world.targets[:58], [[130, 50], [131, 50]]]
    draws, (mean, variance) = model.sample(targets, 400, key=KEY), model.predict(targets)
    z = np.asarray((draws - mean) / variance**0.5)
    assert abs(z.mean()) < 0.02 and np.abs(z.var(axis=(0, 1)) - 1).max() < 0.15
    assert np.mean(z[..., -1] * z[..., -2]) > 0.8
    actual = np.asarray((world.truth[:TIMES, SITES:-2] - mean[:, :58]) / variance[:, :58] ** 0.5)
    persistence = np.mean(actual[1:] * actual[:-1]) / np.mean(actual**2)
    assert np.mean(z[:, 1:, :58] * z[:, :-1, :58]) == pytest.approx(persistence, abs=0.1)


def test_units_origin_and_order_do_not_matter_nor_compile_again(world, model):
    order, base = np.random.default_rng(0).permutation(SITES), model.predict(world.targets)
    filled = fit(world.y, world.sites).fill()  # the fixture's programs may have been freed
    with compilations() as compiled:
        other = fit(1e6 * world.y[:, order] + 1e9, 1e3 * world.sites[order] + 5e6)
        result = other.predict(1e3 * world.targets + 5e6)
    assert not compiled
    assert_close((result.mean - 1e9) / 1e6, base.mean, 1e-4)
    assert_close(result.variance / 1e12, base.variance, 1e-3)
    assert_close((other.fill().mean - 1e9) / 1e6, filled.mean[:, order], 1e-4)


def test_empty_constant_sparse_and_coincident_sites(world):
    y, sites = world.y.copy(), world.sites.copy()
    y[:, 0] = y[1:, 1] = y[70] = np.nan
    y[:, 2] = 0 * y[:, 2] + 21
    y[:, 5] = np.where(np.arange(TIMES) < 40, 20, np.nan)  # too short a record to call constant
    y[:, 3], sites[3] = y[:, 4], sites[4]
    model = fit(y, sites)
    filled, future = model.fill(), model.forecast(4)
    assert all(np.isfinite(x).all() for x in (*filled, *future))
    assert (filled.variance[40:, 5] > 0).all()
    assert_close(filled.mean[:, 0], model.predict(np.resize(sites, (60, 2))).mean[:, 0])
    assert_close(np.r_[filled.mean[:, 2], future.mean[:, 2]], np.full(TIMES + 4, 21.0))
    assert mse(filled.mean[:, :2], world.truth[:TIMES, :2]) < 0.3 * world.truth[:TIMES, :2].var()


def test_copied_stations_do_not_flatter_the_intervals(world):
    twice = np.arange(SITES) // 2
    model = fit(world.y[:, twice], world.sites[twice])
    result, truth = model.predict(world.targets), world.truth[:TIMES, SITES:]
    assert 0.8 < cover(model, result, truth, "predict").mean() < 0.97
    assert float(model.withheld_error["predict"]) == pytest.approx(
        mse(result.mean, truth) ** 0.5, rel=0.35
    )


def test_trends_are_followed_and_do_not_explode(world):
    growth = np.exp(np.arange(TIMES + 4) / 40)[:, None] * (1 + world.sites[:, 0] / 100)
    y = growth + 0.02 * world.anomalies[: TIMES + 4, :SITES]
    model = fit(y[:TIMES], world.sites)
    assert mse(model.forecast(4).mean, y[TIMES:]) < 0.3 * mse(y[TIMES - 1], y[TIMES:])
    assert np.abs(model.forecast(1000).mean).max() < 100 * y.max()


def test_none_is_a_transform_as_for_surveys(world, model):
    plain = fit(world.y, world.sites, transform="none")
    assert plain.transform is None
    np.testing.assert_array_equal(plain.fill().mean, model.fill().mean)


def test_draws_at_some_times_are_those_rows_of_all_draws(world, model):
    whole, some = (model.sample(world.targets, 400, key=KEY, times=t) for t in (None, [70, 3, -1]))
    assert_close(some, whole[:, [70, 3, -1]])


def test_constant_data(world):
    with pytest.warns(FitWarning, match="constant in time"):
        model = fit(0 * world.y + 3, world.sites)
    for result in (model.predict(world.targets), model.fill(), model.forecast(4)):
        np.testing.assert_allclose(result.mean, 3)
        np.testing.assert_allclose(result.variance, 0, atol=1e-12)


def test_gradient_of_conditioning(world, model):
    push = np.random.default_rng(0).normal(size=world.y.shape)

    @jax.jit
    @jax.value_and_grad
    def score(e):
        return jnp.mean(jnp.sin(model.condition(world.y + e * push, start=0).forecast(4).mean))

    assert float(score(0.0)[1]) == pytest.approx(slope(lambda e: score(e)[0], 0.0, 1e-3), rel=1e-3)


@pytest.mark.usefixtures("unchecked_annotations")
def test_mistakes_are_named(world, model):
    y, sites = world.y, world.sites
    for call, message in [
        (lambda: fit(y[:7], sites), "at least 8 times"),
        (lambda: fit(np.where(np.arange(SITES) < 3, y, np.nan), sites), "Too few sites"),
        (lambda: fit(y, sites, rank=21), "`rank`"),
        (lambda: fit(y, sites, transform="exp"), "'sqrt', 'log'"),
        (lambda: fit(np.maximum(y - 20, 0), sites, transform="log"), 'Use transform="sqrt"'),
        (lambda: hybrid.fit(y, sites, key=KEY, periods=[1]), "at least 2"),
        (lambda: model.condition(y), "start="),
        (lambda: model.interval(model.fill(), 90), "probability"),
        (lambda: model.sample(np.zeros((6000, 2)), 1, key=KEY), "at most 5000"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
