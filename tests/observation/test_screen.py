"""A panel's screening, on planted faults and on what is odd but real. Nothing is fitted."""

import chex
import jax
import numpy as np
import pytest

from jaxkrig import FitWarning
from jaxkrig.observation import Reason, Screen, Transform, learn_knee, neighbours_of
from tests.hybrid.world import SITES, TIMES, World

PLAIN = Transform.named(None)


def screened(y, world):
    y, sites = jax.device_put((y, world.sites))
    return Screen.of(y, neighbours_of(y, sites, "euclidean", False), PLAIN, None, False)


@pytest.fixture(scope="module")
def world():
    return World()


@pytest.fixture(scope="module")
def learned(world):
    return screened(world.y, world)


@pytest.fixture
def later(world):
    return world.truth[TIMES:, :SITES].copy()


def judged(learned, y):
    return learned.again(jax.device_put(y), PLAIN, jax.device_put(y))


def only(reasons, where, reason):
    expected = np.zeros(reasons.shape, int)
    expected[where] = reason
    np.testing.assert_array_equal(reasons, expected)


def test_clean_data_are_trusted(learned, later):
    assert not (learned.reasons.any() or learned.converted.any())
    assert not judged(learned, later).reasons.any()


@pytest.mark.parametrize("steps", [12, TIMES])
@pytest.mark.parametrize(("gain", "shift"), [(1.8, 32), (1, 273.15), (1000, 0), (25.4, 0)])
def test_a_switch_of_units_is_undone(learned, later, steps, gain, shift):
    bad = later.copy()
    bad[-steps:, 7] = gain * bad[-steps:, 7] + shift
    screen = judged(learned, bad)
    only(screen.reasons, np.s_[-steps:, 7], Reason.CONVERTED)
    np.testing.assert_allclose(screen.cleaned(jax.device_put(bad), PLAIN), later)
    with pytest.warns(FitWarning, match=f"{steps} values at site 7: in other units, converted"):
        screen.warn()


def test_a_switch_within_the_fitted_data(world, later):
    later[-40:, 7] = 1.8 * later[-40:, 7] + 32
    screen = screened(later, world)
    only(screen.reasons, np.s_[-40:, 7], Reason.CONVERTED)
    assert not screen.converted.any()


def test_a_real_tenfold_rise_is_no_conversion(learned, later):
    later[-20:, 7] += 9 * later[-20:, 7].mean()
    only(judged(learned, later).reasons, np.s_[-20:, 7], Reason.EXTREME)


@pytest.mark.parametrize("value", [0.0, 20.0])
def test_a_stuck_sensor(learned, later, value):
    later[30:60, 7] = value
    only(judged(learned, later).reasons, np.s_[30:60, 7], Reason.STUCK)


def test_dry_spells_and_a_constant_site_are_not_stuck(world):
    rain = np.maximum(world.anomalies[:TIMES, :SITES] - 0.2, 0)
    rain[20:100, 7], rain[:, 8] = 0, 0.3
    assert not (screened(rain, world).reasons == Reason.STUCK).any()


def test_the_next_reading_decides(learned, later):
    later[[20, 50, 52, -1], 7] += 15
    later[51, 7] = np.nan
    reasons = np.asarray(judged(learned, later).reasons)
    assert reasons[[20, 50, 52, -1], 7].tolist() == [Reason.SPIKE, *3 * [Reason.EXTREME]]
    assert np.count_nonzero(reasons) == 4


def test_a_site_that_drifts_away_is_left_to_the_model(learned, later):
    later[:, 7] += np.linspace(0, 25, TIMES)
    assert not judged(learned, later).reasons.any()


def test_a_cliff_is_real_and_a_lone_step_is_odd(world):
    assert not screened(world.y + 30 * (world.sites[:, 0] > 50), world).converted.any()
    screen = screened(world.y + 30 * (np.arange(SITES) == 7), world)
    assert np.flatnonzero(screen.converted).tolist() == np.flatnonzero(screen.lone).tolist() == [7]


def test_a_city_among_towns_is_not_odd(world):
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(3, 0.7, SITES) * np.where(np.arange(SITES) == 7, 12, 1)
    cases = rng.poisson(sizes * np.exp(0.3 * world.anomalies[:TIMES, :SITES])).astype(float)
    assert not screened(cases, world).converted.any()


def test_tracing_finds_the_same(world, later):
    later[-12:, 7], later[5, 3], later[40:70, 9] = 1000 * later[-12:, 7], 90, 0
    later[:, 11] = 2 * later[:, 11] + 9
    traced = jax.jit(lambda y: screened(y, world))(later)
    chex.assert_trees_all_close(traced, screened(later, world), atol=1e-9)


def test_only_amounts_that_gain_by_it_learn_a_transform(world):
    x = world.anomalies[:TIMES, :SITES]
    near = neighbours_of(*jax.device_put((x, world.sites)), "euclidean", False)
    amounts = np.exp(1.5 * x)
    blanks = amounts + np.random.default_rng(0).normal(0, 0.2, x.shape)
    assert blanks.min() < 0
    assert all(learn_knee(y, near) < 4 * y.mean() for y in (amounts, blanks))
    assert all(learn_knee(y, near) == np.inf for y in (x, 20 + x, x**3))
