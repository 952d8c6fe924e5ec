"""What only one site sees: its series follows, intervals beside it widen, and the map does not."""

import jax
import numpy as np
import pytest

from jaxkrig import FitWarning, load
from jaxkrig.hybrid import Reason
from tests.hybrid.world import SITES, TIMES, fit
from tests.support import KEY, mse

RISE = 15


@pytest.fixture(scope="module")
def places(world):
    """As many as the targets: the site's own place, one beside it, and the rest far away."""
    far = world.targets[np.linalg.norm(world.targets - world.sites[7], axis=1) > 25]
    return np.resize(np.r_[world.sites[7] + [[0, 0], [1, 0]], far], world.targets.shape)[
        np.r_[0, 1, 2 + np.arange(len(world.targets) - 2) % len(far)]
    ]


@pytest.fixture(scope="module")
def calm(world, model):
    return model.condition(world.truth[TIMES:, :SITES], start=TIMES)


@pytest.fixture(scope="module")
def plume(world, model):
    y = world.truth[TIMES:, :SITES].copy()
    y[-10:, 7] += RISE
    y[-5, 7] = np.nan
    with pytest.warns(FitWarning, match="9 values at site 7: a local extreme, kept"):
        return model.condition(y, start=TIMES)


def test_the_sites_own_series_follows(world, calm, plume):
    assert (plume.reasons == Reason.EXTREME).sum() == 9 and not plume.outliers.any()
    assert float(plume.fill().mean[-5, 7]) == pytest.approx(world.truth[-5, 7] + RISE, abs=1.5)
    usual, raised = calm.forecast(4), plume.forecast(4)
    gain = np.asarray(raised.mean - usual.mean)
    assert 0.85 * RISE < gain[0, 7] < RISE and (np.diff(gain[:, 7]) < 0).all()
    assert np.abs(np.delete(gain, 7, axis=1)).max() < 0.5
    assert 0.8 < plume.exceedance(raised, float(usual.mean[0, 7]) + RISE / 2)[0, 7] < 0.995


def test_the_map_follows_only_beside_it(calm, plume, places):
    usual, raised = calm.predict(places), plume.predict(places)
    gain, wider = np.asarray(raised.mean - usual.mean), np.sqrt(raised.variance / usual.variance)
    np.testing.assert_allclose(gain[-4:, 0], RISE, atol=1)
    assert (gain[-4:, 1] > RISE / 3).all() and (wider[-4:, 1] > 5).all()
    assert np.abs(gain[:, 2:]).max() < 0.3 and np.abs(wider[:, 2:] - 1).max() < 0.2
    assert np.abs(gain[:-20]).max() < 0.05
    lower, upper = plume.interval(raised)
    truth = usual.mean[-4:, 1] + 0.95 * RISE
    assert ((lower[-4:, 1] < truth) & (truth < upper[-4:, 1])).all()


def test_draws_include_it(plume, places):
    stated, draws = plume.predict(places), plume.sample(places, 400, key=KEY)
    np.testing.assert_allclose(draws[:, -1, :2].mean(0), stated.mean[-1, :2], atol=0.8)
    np.testing.assert_allclose(draws[:, -1, :2].std(0), stated.variance[-1, :2] ** 0.5, rtol=0.12)
    assert np.corrcoef(draws[:, -1, 1], draws[:, -3, 1])[0, 1] > 0.9


def test_it_is_saved(plume, places, tmp_path):
    plume.save(tmp_path / "plume.jk")
    again = load(tmp_path / "plume.jk")
    np.testing.assert_array_equal(again.predict(places), plume.predict(places))


def test_a_perched_well_is_mapped_where_it_is(world, model, places):
    with pytest.warns(FitWarning, match="site 7: unlike its neighbours, kept"):
        perched = fit(world.y + 40 * (np.arange(SITES) == 7), world.sites)
    assert np.flatnonzero(perched.lone_sites).tolist() == [7]
    usual, found = model.predict(places), perched.predict(places)
    np.testing.assert_allclose((found.mean - usual.mean)[:, 0], 40, atol=1.5)
    assert found.variance[:, 1].min() > 20**2
    assert np.abs(found.mean - usual.mean)[:, 2:].max() < 0.7


@pytest.mark.parametrize("fault", [lambda v: 1.8 * v + 32, lambda v: 1000 * v, lambda v: 0 * v])
def test_a_station_that_fails_after_the_fit_spares_the_map(world, model, calm, places, fault):
    y = world.truth[TIMES:, :SITES].copy()
    y[-15:, 7] = fault(y[-15:, 7])
    with pytest.warns(FitWarning, match="15 values at site 7"):
        found = model.condition(y, start=TIMES).predict(places)
    usual = calm.predict(places)
    assert mse(found.mean[-15:], usual.mean[-15:]) < 0.05
    assert (found.variance < 5 * usual.variance).all()


def test_the_gradient_reaches_the_extreme(model, plume, places):
    def beside(y):
        return model.condition(y, start=TIMES).predict(places).mean[-1, 0]

    y = np.asarray(plume._y)
    with pytest.warns(FitWarning, match="a local extreme"):
        gradient = jax.grad(beside)(y)
    assert float(gradient[-1, 7]) == pytest.approx(1, abs=0.05) and np.isfinite(gradient).all()
