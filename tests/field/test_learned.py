"""The default model finds what was planted, and nothing that was not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxkrig
from jaxkrig import field
from jaxkrig.core.runtime import reusing
from jaxkrig.core.runtime.fast import _programs
from jaxkrig.field.learn import _learn
from tests.field.world import gaussian_field, lagrange, scatter, smooth
from tests.support import KEY, assert_close, compilations, cover, mse

KNOWN = 150
EVERY = scatter(KNOWN + 512)
POINTS, TARGETS = EVERY[:KNOWN], EVERY[KNOWN:]
STRETCHED = EVERY @ np.array([[0.3, 1.0], [0.3, -1.0]])  # long toward the north-east
MATRIX = smooth(STRETCHED, STRETCHED) + 0.02 * np.eye(len(EVERY))
TRUTH = gaussian_field(MATRIX)
VALUES = TRUTH[:KNOWN]


def fit(values=VALUES, points=POINTS, **options):
    return field.fit(values, points, key=KEY, **options)


def oracle(matrix, truth, known):
    """The mean squared error of kriging with the true covariance."""
    estimate = lagrange(matrix[:known, :known], matrix[:known, known:], 0, truth[:known])[0]
    return mse(estimate, truth[known:])


@pytest.fixture(scope="module")
def model():
    return fit()


def test_it_is_nearly_as_good_as_the_true_covariance(model):
    found = model.predict(TARGETS)
    assert mse(found.mean, TRUTH[KNOWN:]) < 1.1 * oracle(MATRIX, TRUTH, KNOWN)
    assert 0.85 < cover(found, TRUTH[KNOWN:]) < 0.95
    along, across = (model.covariance(jnp.zeros(2), jnp.array([1.0, sign])) for sign in (1, -1))
    assert along > 1.15 * across and model.transform == "none" and not model.outliers.any()


def test_what_was_learned_serves_as_a_given_covariance(model):
    again = field.fit(VALUES, POINTS, covariance=model.covariance)
    assert_close(again.predict(TARGETS).mean, model.predict(TARGETS).mean, 1e-5)


def test_units_origin_and_order_change_nothing(model):
    other = fit(1e6 * VALUES[::-1] - 7, 1e3 * POINTS[::-1] + 5e6)
    (mean, variance), expected = other.predict(1e3 * TARGETS + 5e6), model.predict(TARGETS)
    assert_close([(mean + 7) / 1e6, variance / 1e12], expected, 1e-5)
    # Turned, the search takes another path, and stops elsewhere within its tolerance.
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    assert_close(fit(VALUES, POINTS @ turn).predict(TARGETS @ turn), expected, 0.01)


def test_padding_changes_nothing_and_nearby_sizes_share_two_programs(model, monkeypatch):
    monkeypatch.setattr(_programs, "_HELD", {})
    with reusing():
        padded = fit()
        assert len([held for held in _programs._HELD.values() if held]) == 2
        assert_close(padded.predict(TARGETS), model.predict(TARGETS), 1e-5)
        with compilations() as compiled:
            fit(VALUES[9:], POINTS[9:]).predict(TARGETS)
    assert len(padded._posterior.z) > KNOWN and not compiled


def test_skewed_amounts_get_a_transform_and_unbiased_means():
    amounts = np.exp(1.5 * TRUTH)
    model, plain = fit(amounts[:KNOWN]), fit(amounts[:KNOWN], transform="none")
    found, truth = model.predict(TARGETS), amounts[KNOWN:]
    lower, upper = model.interval(found)
    assert model.transform != "none" and abs(found.mean.mean() / truth.mean() - 1) < 0.05
    assert mse(found.mean, truth) < mse(plain.predict(TARGETS).mean, truth)
    assert lower.min() >= 0 and 0.85 < np.mean((lower <= truth) & (truth <= upper)) < 0.96
    assert model.predict(TARGETS + 100).mean.max() < 1.5 * amounts.mean()
    assert plain.interval(plain.predict(TARGETS))[0].min() == 0
    assert plain.condition(VALUES, POINTS).predict(TARGETS).mean.min() < 0


def test_a_mass_at_zero_is_learned():
    rain = np.maximum(TRUTH - np.quantile(TRUTH, 0.6), 0) ** 2
    model, wet = fit(rain[:KNOWN]), rain[KNOWN:] > 0
    found = model.predict(TARGETS)
    chance = np.asarray(model.exceedance(found, 0.0))
    for group in (chance < 0.2, chance > 0.8):
        assert group.mean() > 0.2 and abs(chance[group].mean() - wet[group].mean()) < 0.06
    assert np.abs((model.sample(TARGETS, 400, key=KEY) > 0).mean(0) - chance).max() < 0.12
    high = np.asarray(model.quantile(found, 0.8))
    assert ((high > 0) == (chance > 0.2)).all()
    assert_close(model.exceedance(found, high.max())[high.argmax()], 0.2, 1e-4)


def test_stated_bounds_hold_everywhere_with_the_mass_on_each():
    low, high = np.quantile(VALUES, [0.2, 0.7])
    model = fit(np.clip(VALUES, low, high), bounds=(low, high))
    found, draws = model.predict(TARGETS), model.sample(TARGETS, 400, key=KEY)
    for result in (found.mean, *model.interval(found), draws):
        assert low <= result.min() and result.max() <= high
    assert np.mean(draws == low) == pytest.approx(np.mean(TRUTH[KNOWN:] <= low), abs=0.05)
    assert np.mean(draws == high) == pytest.approx(np.mean(TRUTH[KNOWN:] >= high), abs=0.05)


KINDS_OF_DATA = {
    "none": lambda z: 1.0 * (z > 0.3),
    "sqrt": lambda z: np.maximum(z - 0.3, 0) ** 2,
    "log": lambda z: np.exp(4 * z),
    "asinh": lambda z: np.exp(2 * z) - 0.3,
}


@pytest.mark.parametrize("transform", KINDS_OF_DATA)
def test_estimates_intervals_chances_and_draws_agree_with_each_other_and_the_truth(transform):
    values = KINDS_OF_DATA[transform](TRUTH)
    model, truth = fit(values[:KNOWN]), values[KNOWN:]
    found, draws = model.predict(TARGETS), model.sample(TARGETS, 400, key=KEY)
    assert model.transform == transform
    assert draws.mean() == pytest.approx(found.mean.mean(), rel=0.03)
    assert np.median((draws.std(axis=0) / found.variance**0.5)[found.mean > 0.1]) == pytest.approx(
        1, abs=0.05
    )
    chance = model.exceedance(found, 0.0)
    np.testing.assert_allclose(np.mean(draws > 0, axis=0), chance, atol=0.1)
    assert chance.mean() == pytest.approx(np.mean(truth > 0), abs=0.05)
    lower, upper = model.interval(found, 0.8)
    stated, real = (np.mean((lower <= x) & (x <= upper)) for x in (draws, truth))
    assert stated > 0.79 and real == pytest.approx(stated, abs=0.07)
    if transform == "none":
        np.testing.assert_allclose(found.mean, chance, atol=0.01)
    if transform == "log":
        assert chance.min() == 1


def test_lone_extremes_are_kept_and_listed_and_stay_local(model):
    spikes = np.isin(np.arange(KNOWN), [3, 70, 71])
    values = VALUES + 8 * spikes
    with pytest.warns(jaxkrig.FitWarning, match="at row 3, .* at row 71. .* it was kept"):
        robust, later = fit(values), model.condition(values, POINTS)
    naive, clean = fit(values, robust=False), model.predict(TARGETS)
    assert (robust.outliers == spikes).all() and not naive.outliers.any()
    assert (later.outliers().spikes == spikes).all() and not later.outliers().out_of_bounds.any()
    assert (jax.jit(lambda model: ~model.outliers)(later) == ~spikes).all()
    distance = cdist(TARGETS, POINTS[spikes]).min(axis=1)
    far, beside, truth = distance > 2, (distance > 0.1) & (distance < 0.4), TRUTH[KNOWN:]
    for one in (robust, later):
        np.testing.assert_allclose(one.predict(POINTS).mean[spikes], values[spikes], atol=0.5)
        mean, variance = one.predict(TARGETS)
        assert mse(mean[far], truth[far]) < 1.1 * mse(clean.mean[far], truth[far])
        assert 0.8 < np.mean(variance[far]) / np.mean(clean.variance[far]) < 1.25
        assert np.median(variance[beside] / clean.variance[beside]) > 20
    assert mse(naive.predict(TARGETS).mean[far], truth[far]) > 1.5 * mse(mean[far], truth[far])


def test_a_plume_that_two_readings_see_stays_on_the_map(model):
    pair = POINTS[[52, 95]]

    def plume(points):
        return 30 * np.exp(-(cdist(points, pair).min(axis=1) ** 2) / 0.15)

    with pytest.warns(jaxkrig.FitWarning, match="it was kept"):
        robust = fit(VALUES + plume(POINTS))
    assert robust.outliers[[52, 95]].all() and robust.outliers.sum() <= 3
    np.testing.assert_allclose(robust.predict(POINTS).mean[np.array([52, 95])], 30, atol=5)
    beside, truth = plume(TARGETS) > 1, TRUTH[KNOWN:] + plume(TARGETS)
    found, trusting = robust.predict(TARGETS), fit(VALUES + plume(POINTS), robust=False)
    assert mse(found.mean, truth) < 1.1 * mse(trusting.predict(TARGETS).mean, truth)
    lower, upper = robust.interval(found)
    inside = (lower <= truth) & (truth <= upper)
    assert inside[beside].mean() > 0.7 and 0.85 < inside.mean() < 0.99
    storm = 8 * np.exp(-np.sum((POINTS - 5) ** 2, axis=1) / 2)
    assert not fit(VALUES + storm).outliers.any()


def test_a_useful_covariate_is_found_among_useless_ones_with_known_errors():
    rng = np.random.default_rng(2)
    covariates, errors = rng.normal(size=(len(EVERY), 8)), np.where(np.arange(KNOWN) % 3, 0, 2.0)
    truth = TRUTH + 3 * covariates[:, 0]
    values = truth[:KNOWN] + errors * rng.normal(size=KNOWN)
    model = fit(values, covariates=covariates[:KNOWN], measurement_error=errors)
    np.testing.assert_allclose(model.slopes, 3 * np.eye(8)[0], atol=0.08)
    found = model.predict(TARGETS, covariates=covariates[KNOWN:])
    assert mse(found.mean, truth[KNOWN:]) < 1.6 * oracle(MATRIX, TRUTH, KNOWN)


def test_one_value_everywhere_warns_and_is_kept():
    with pytest.warns(jaxkrig.FitWarning, match="one value everywhere"):
        found = fit(np.full(KNOWN, 4.0)).predict(TARGETS)
    np.testing.assert_allclose(found, [np.full(512, 4), np.zeros(512)], atol=1e-9)


@pytest.mark.parametrize("contrast", [1, 8])
def test_nonstationarity_is_used_only_where_it_is(contrast):
    size = contrast ** (EVERY[:, 0] / 10)
    truth = size * gaussian_field(smooth(EVERY, EVERY, 0.7) + 0.02 * np.eye(len(EVERY)), 1)
    model = fit(truth[:450], EVERY[:450])
    variance = model.predict(EVERY[450:]).variance
    ratio = variance[EVERY[450:, 0] > 7].mean() / variance[EVERY[450:, 0] < 3].mean()
    assert ratio > 6 if contrast > 1 else not model.covariance.warp.amplitudes.any()


def test_many_readings_in_space_and_time_teach_a_rare_variable(monkeypatch):
    monkeypatch.setattr(_learn, "BLOCKS", 300)
    points, times = scatter(520), np.random.default_rng(1).uniform(0, 400, 520)
    scaled = np.c_[points, times / 60]
    matrix = smooth(scaled, scaled) + 0.02 * np.eye(520)
    common, own = gaussian_field(matrix), gaussian_field(matrix, 1)
    rare, row = 10 * (0.25 * own - common), np.arange(320)
    values = np.c_[np.where(row < 30, rare[:320], np.nan), np.where(row < 30, np.nan, common[:320])]
    found = fit(values, points[:320], times=times[:320]).predict(points[320:], times=times[320:])
    assert mse(found.mean[:, 1], common[320:]) < 1.15 * oracle(matrix[30:, 30:], common[30:], 290)
    alone = np.r_[:30, 320:520]
    assert mse(found.mean[:, 0], rare[320:]) < 0.5 * oracle(
        matrix[alone][:, alone], rare[alone], 30
    )


def test_it_runs_under_jit_vmap_and_grad_in_float32(model):
    def total(values):
        own = fit(values, POINTS.astype("float32"), robust=False)
        mean = own.predict(TARGETS[:8]).mean
        return mean.sum(), (mean, own.status)

    values = np.array([VALUES, VALUES * np.nan], "float32")
    gradient, (mean, status) = eqx.filter_jit(jax.vmap(jax.grad(total, has_aux=True)))(values)
    assert mean.dtype == np.float32 and status.tolist() == [0, jaxkrig.Status.TOO_FEW_VALUES]
    np.testing.assert_allclose(mean[0], model.predict(TARGETS).mean[:8], atol=0.02)
    # Kriging is linear in the values, with weights that sum to one.
    np.testing.assert_allclose([gradient[0].sum(), gradient[0] @ VALUES], [8, mean[0].sum()], 5e-3)
