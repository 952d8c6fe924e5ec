"""Repeat visits: what lasts at a site is told from what changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxkrig
from jaxkrig import field
from jaxkrig.field.solve import Visits
from jaxkrig.labelled.models import _field, read_for
from tests.field.world import exponential, gaussian_field, scatter

WELLS, NEW = 40, 20
PLACES = scatter(WELLS + NEW, 5)
LEVELS = 50 * gaussian_field(exponential(PLACES, PLACES, 1.0) + 0.1 * np.eye(len(PLACES)))
SLOPES = -0.5 - PLACES[:, 0] / 20  # for each year
DATES = pd.date_range("2001-07-01", periods=10, freq="12MS")


def level(well, years):
    return LEVELS[well] + SLOPES[well] * years + np.cos(2 * np.pi * years)


def visits():
    """Each well is read 16 times, and most for only a part of the ten years."""
    rng, well = np.random.default_rng(0), np.repeat(np.arange(WELLS), 16)
    start, length = rng.uniform(0, 6, WELLS), np.where(np.arange(WELLS) % 3, 4, 10)
    years = (start * (length < 10))[well] + length[well] * rng.random(len(well))
    date = pd.Timestamp("2001") + pd.to_timedelta(np.round(365.2425 * years), "D")
    values = level(well, years) + 0.2 * rng.normal(size=len(well))
    return pd.DataFrame(PLACES[well], columns=["x", "y"]).assign(well=well, date=date, v=values)


TABLE, TARGETS = visits(), pd.DataFrame(PLACES, columns=["x", "y"])


def test_slopes_at_new_wells_and_seasons_at_old_ones_are_found_from_neighbours(tmp_path):
    model = jaxkrig.fit(TABLE, "v", site="well", neighbours=30)
    trend, truth = model.trend(TARGETS[WELLS:], DATES), SLOPES[WELLS:]
    assert np.abs(trend.estimate - truth).max() < 0.12 and not model.estimator.exact
    assert 0.3 < np.sqrt(np.mean((trend.estimate - truth) ** 2)) / trend.std_error.median() < 2
    dates = pd.date_range("2003-01-01", periods=10, freq="6MS")
    found = model.predict(TARGETS, times=dates)
    truth = level(np.arange(len(PLACES)), 2 + np.arange(10)[:, None] / 2)
    errors, inside = found.estimate - truth, (found.lower <= truth) & (truth <= found.upper)
    assert abs(errors[:, :WELLS]).mean() < 0.2 and 0.7 <= inside[:, WELLS:].mean() <= 1
    assert found.std_error[:, WELLS:].min() > 10 * found.std_error[:, :WELLS].median()
    summary = model.summary()
    assert summary.covariance.estimate["lasting total sill"] > 1000 and "annual" in summary.methods
    model.save(tmp_path / "model")
    again = jaxkrig.load(tmp_path / "model").condition(TABLE).predict(TARGETS, times=dates)
    np.testing.assert_allclose(again.estimate, found.estimate)


def test_a_sites_neighbours_include_its_reading_that_is_nearest_in_time():
    position = jnp.array(TABLE[["x", "y"]].assign(t=(TABLE.date - DATES[0]).dt.days), float)
    seen = np.arange(len(TABLE)) % 5 > 0

    @jax.jit
    def search(targets):
        index = Visits.of(position, jnp.array(TABLE.well), jnp.array(seen))
        return *jax.vmap(index.around)(targets), index.first_at(position, targets)

    times = np.linspace(-500.3, 4000.3, len(PLACES))
    rows, real, first = map(np.asarray, search(jnp.column_stack([PLACES, times])))
    for k, place in enumerate(PLACES):
        well = np.argmin(np.linalg.norm(PLACES[:WELLS] - place, axis=1))
        lags = np.where(seen & (TABLE.well == well), np.abs(position[:, 2] - times[k]), np.inf)
        kept = rows[k, real[k]]
        assert lags[kept[0]] == lags.min() and seen[kept].all() and len(set(kept)) == len(kept)
    assert (TABLE.well[first[:WELLS]] == np.arange(WELLS)).all() and (first[WELLS:] == -1).all()


def test_only_named_sites_that_stay_and_recur_are_revisited():
    def revisited(table, **names):
        return _field._is_revisited(read_for(table, "field", value="v", **names))

    assert revisited(TABLE, site="well") and not revisited(TABLE.drop(columns="well"))
    assert not revisited(TABLE.assign(x=TABLE.x + TABLE.index % 16), site="well")
    assert not revisited(TABLE.assign(well=TABLE.index), site="well")
    with pytest.raises(ValueError, match="one variable with `times`"):
        field.fit(TABLE.v, TABLE[["x", "y"]], sites=TABLE.well)
