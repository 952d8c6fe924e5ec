"""Sites that open after the fit, against the truth and against a refit."""

import chex
import equinox as eqx
import jax
import numpy as np
import pytest

from jaxkrig import FitWarning
from jaxkrig.core.runtime import reusing
from tests.hybrid.world import SITES, TIMES, fit
from tests.support import KEY, assert_close, compilations, cover, mse, with_gaps

NEW = 20


@pytest.fixture(scope="module")
def y(world):
    added = with_gaps(world.truth[:TIMES, SITES : SITES + NEW], 0.1, 1)
    added[:48] = np.nan
    return np.hstack([world.y, added])


def grown(model, y, world):
    return model.condition(y, start=0, new_sites=world.targets[:NEW])


def test_they_do_nearly_what_a_refit_would(world, model, y):
    larger, places, truth = (
        grown(model, y, world),
        world.targets[NEW:],
        world.truth[:, SITES + NEW :],
    )
    refit = fit(y, world.places[: SITES + NEW])
    before, after, best = (m.predict(places) for m in (model, larger, refit))
    errors = [mse(x.mean[48:], truth[48:TIMES]) for x in (before, after, best)]
    assert errors[0] - errors[1] > 0.7 * (errors[0] - errors[2]) > 0
    assert 0.83 < cover(after, truth[:TIMES]) < 0.96
    assert mse(after.mean[:48], truth[:48]) < mse(before.mean[:48], truth[:48])  # by their levels

    filled, gaps = larger.fill(), np.where(np.isnan(y), world.truth[:TIMES, : SITES + NEW], np.nan)
    assert (filled.mean == y)[~np.isnan(y)].all() and 0.82 < cover(filled, gaps) < 0.97
    kriged = model.predict(world.targets[:NEW]).mean
    assert mse(filled.mean[48:, SITES:], gaps[48:, SITES:]) < 0.6 * mse(
        kriged[48:], gaps[48:, SITES:]
    )
    assert_close(larger.predict(places, times=[100, 3]).mean, after.mean[np.array([100, 3])])


def test_forecasts_samples_and_sites_include_them(world, model, y):
    larger = grown(model, y, world)
    assert_close(larger.sites, world.places[: SITES + NEW])
    last = world.mean[TIMES] + 0.7 * world.anomalies[TIMES - 1]
    ours, kriged = (
        larger.forecast(1).mean[0, SITES:],
        model.forecast(1, world.targets[:NEW]).mean[0],
    )
    assert mse(ours, last[SITES : SITES + NEW]) < 0.6 * mse(kriged, last[SITES : SITES + NEW])
    places = world.targets[NEW:]
    draws, mapped = larger.sample(places, 200, key=KEY), larger.predict(places)
    assert abs(draws.var(0).mean() / mapped.variance.mean() - 1) < 0.15
    assert_close(larger.condition(y, start=0).predict(places).mean, mapped.mean)


def test_padding_changes_no_result_and_nearby_counts_share_every_program(world, model, y):
    def results(count):
        larger = model.condition(y[:, : SITES + count], start=0, new_sites=world.targets[:count])
        return larger.predict(world.targets[NEW:]), larger.fill(), larger.forecast(1), larger.sites

    with reusing():
        padded = results(NEW)
        with compilations() as compiled:
            fewer = results(NEW - 2)
    assert not compiled and fewer[1].mean.shape == (TIMES, SITES + NEW - 2)
    chex.assert_trees_all_close(padded, results(NEW), rtol=0, atol=1e-6)


def test_a_wild_value_stays_where_it_is(world, model, y):
    wild = y.copy()
    wild[100, SITES] = 500
    with pytest.warns(FitWarning, match="1 value"):
        larger = grown(model, wild, world)
    assert np.argwhere(larger.outliers().spikes).tolist() == [[100, SITES]]
    maps = [m.predict(world.targets[NEW:]).mean for m in (larger, grown(model, y, world))]
    assert np.abs(maps[0] - maps[1]).max() < 1


def test_it_is_differentiable(world, model, y):
    def total(shift):
        moved = y + shift * (np.arange(SITES + NEW) >= SITES)
        return grown(model, moved, world).predict(world.targets[NEW:]).mean.mean()

    gradient = eqx.filter_jit(jax.grad(total))(np.array(0.0))
    assert 0.1 < gradient < 1
    assert_close(gradient, (total(np.array(1e-3)) - total(np.array(-1e-3))) / 2e-3, 1e-3)
