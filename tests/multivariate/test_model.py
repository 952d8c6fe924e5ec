"""Planted truths, gaps, transformations and bad input."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkrig
from jaxkrig import Status, multivariate
from jaxkrig.multivariate._panel import regress
from tests.support import KEY, assert_close, cover, mse, slope, with_gaps


def gappy(y):
    """Scattered gaps, an empty site, a variable absent at a third of the sites, and holes."""
    y = with_gaps(y, 0.15)
    y[:, 0] = y[:, ::3, 1] = y[20:60, :, 2] = y[70] = np.nan
    return y


@pytest.fixture(scope="module")
def model(y, sites):
    return multivariate.fit(gappy(y), sites, key=KEY)


def test_gaps_of_every_kind_are_filled_near_the_noise_level(model, data, y):
    assert model.ranks == (3, 2)
    assert multivariate.subspace_distance(model.variable_loadings, data.variable_loadings) < 0.05
    filled, gaps, signal = model.fill(), np.isnan(gappy(y)), data.signal[:100, :81]
    assert np.array_equal(filled.mean[~gaps], y[~gaps]) and not filled.variance[~gaps].any()
    for part in (np.s_[:, 3::3, 1], np.s_[20:60, :, 2]):
        assert mse(filled.mean[part], signal[part]) < 0.15 * np.var(
            signal[part] - signal[part].mean(0)
        )
    assert mse(filled.mean[70], signal[70]) < 0.8 * mse(signal.mean(0), signal[70])
    assert 0.87 < cover(filled, np.where(gaps, y, np.nan)) < 0.94


def test_new_sites_and_forecasts_are_accurate_and_calibrated(model, data):
    mapped = model.predict(data.sites[81:])
    assert mse(mapped.mean, data.signal[:100, 81:]) < 0.15 * np.var(
        data.signal - data.signal.mean(0)
    )
    assert 0.86 < cover(mapped, data.y[:100, 81:]) < 0.96
    ahead = [model.condition(data.y[t - 100 : t, :81]).forecast(2) for t in range(100, 198, 2)]
    ahead = jax.tree.map(lambda *x: np.concatenate(x), *ahead)
    assert 0.85 < cover(ahead, data.y[100:198, :81]) < 0.95
    assert (ahead.variance[1] > ahead.variance[0]).all()

    outside = model.predict(np.resize([[1.0, 0], [1.15, 0], [50, 0]], (59, 2)))
    assert np.abs(outside.mean).max() < 1.5 * np.abs(data.y).max()
    assert (outside.variance[0, 2] > 2 * outside.variance[0, 0]).all()


def test_rank_rules_units_covariates_and_the_date_line(data, y, sites):
    wave, unit = np.sin(np.arange(101.0))[:, None, None], 10.0 ** np.arange(-9, 9, 3)
    values = unit * (y + wave[:100] * (1 + sites[:, 1:]))
    places = 5 * data.sites
    places[:, 0] -= 180 * np.sign(places[:, 0])
    options = {"covariates": wave[:100], "metric": "great_circle", "standardise": True}
    model = multivariate.fit(values, places[:81], key=KEY, rank_rule="sites", **options)
    assert model.ranks == (3, 2)
    truth = data.signal[:100, 81:] + wave[:100] * (1 + data.sites[81:, 1:])
    assert mse(model.predict(places[81:], covariates=wave[:100]).mean / unit, truth) < 0.25


def test_vmap_chooses_each_rank_and_isolates_failures(data, y, sites):
    one = (
        data.signal[:100, :81]
        - data.site_loadings[:81, 1:] @ data.factors[:100, 1:] @ data.variable_loadings.T
    )
    first_gap = np.where(y == y[0, 0, 0], np.nan, y)
    flawed = [0 * y + 1, np.where(y > 12, np.inf, y), first_gap, y, y]
    batch = jnp.array([y, one + 0.01 * (y - data.signal[:100, :81]), *flawed])
    shares, stretch = np.r_[[0.9] * 5, 1.5, 0.9], np.r_[[1.0] * 6, 200]

    def fit(y, share, stretch):
        options = {"rank_rule": "variance", "metric": "great_circle", "complete": True}
        return multivariate.fit(y, stretch * sites, key=KEY, share=share, **options)

    models = eqx.filter_jit(jax.vmap(fit))(batch, shares, stretch)
    # The third site factor is the weakest.
    assert np.array(models.ranks)[:, :2].tolist() == [[2, 1], [2, 2]]
    assert models.status.tolist() == [0, 0, Status.CONSTANT] + 4 * [Status.INVALID_INPUT]
    assert_close(models.signal[1], one, 0.02)
    chex.assert_trees_all_close(models.fill().mean[:2], batch[:2])
    with pytest.raises(ValueError, match=r"jax.vmap\(lambda one: one.forecast"):
        models.forecast(2)


def test_gradients_match_finite_differences(y, sites):
    y, sites = y[:30, :24, :4], sites[:24]
    rng = np.random.default_rng(0)
    dy, ds = rng.normal(size=y.shape), 0.1 * rng.normal(size=sites.shape)

    @jax.jit
    @jax.value_and_grad
    def score(e):
        options = {"key": KEY, "ranks": (2, 2), "penalty": 1e-3 * (1 + e), "complete": True}
        model = multivariate.fit(y + e * dy, sites + e * ds, **options)
        parts = (*model.predict(sites[:3] / 2 + e), *model.forecast(2))
        loss = multivariate.cv_loss(y + e * dy, sites, folds=3, **options)
        return loss + sum(jnp.mean(jnp.sin(x)) for x in parts)

    assert float(score(0.0)[1]) == pytest.approx(slope(lambda e: score(e)[0], 0.0), rel=1e-4)


def test_standardising_has_a_gradient_beside_gaps(y):
    y, none = gappy(y), jnp.zeros((1, 1, 0))
    dy = np.random.default_rng(0).normal(size=y.shape)

    @jax.jit
    @jax.value_and_grad
    def score(e):
        regression = regress(y + e * dy, none, gaps=True, standardise=True)
        return jnp.sum(jnp.sin(regression.detrend(y + e * dy, none, True)[0]))

    assert float(score(0.0)[1]) == pytest.approx(slope(lambda e: score(e)[0], 0.0), rel=1e-5)


@pytest.mark.usefixtures("unchecked_annotations")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.zeros((9, 81))}, r"Reshape it to \(time, site, variable\)"),
        ({"y": np.zeros((9, 81, 2)) * [1, np.nan]}, "Variable 1 has no values"),
        ({"ranks": 3}, "Pass a pair"),
        ({"ranks": (3, 7)}, "from 1 to 6, the number of variables"),
        ({"order": (1, 60)}, "half of the times"),
        ({"period": 12}, 'for dynamics="arima"'),
        ({"dynamics": "arima", "order": 2}, "with `arima_order`"),
        ({"dynamics": "arima", "period": 51}, "from 2 to 50"),
        ({"dynamics": "arima", "arima_order": (2, 1, 0)}, r"p \+ d at most 2"),
        ({"dynamics": "arima", "arima_order": (1, 0, 0, 0, 0, 1)}, "its `period`"),
        ({"knots": 60}, "fewer knots"),
        ({"key": None}, "random key"),
    ],
)
def test_bad_input_names_its_remedy(y, sites, change, message):
    with pytest.raises(ValueError, match=message):
        multivariate.fit(**{"y": y, "sites": sites, "key": KEY} | change)


def test_missing_times_widen_intervals_and_a_remote_site_does_no_harm(model, data, y, sites):
    holed, moved = gappy(y), sites.copy()
    holed[50:], moved[1] = np.nan, 300
    own = multivariate.fit(holed, moved, key=KEY)
    mapped = own.predict(data.sites[81:])
    for times in (np.s_[:50], np.s_[55:]):
        part = jax.tree.map(lambda x, t=times: x[t], mapped)
        assert 0.85 < cover(part, data.y[:100, 81:][times]) < 0.97
    assert mapped.variance[55:].mean() > 1.5 * mapped.variance[:50].mean()
    assert own.forecast(2).variance[0].mean() > model.forecast(2).variance[0].mean()


def test_a_variable_absent_at_half_the_sites_is_no_factor(y, sites):
    y = y.copy()
    y[:, :40, 0] = np.nan
    assert multivariate.fit(y, sites, key=KEY).ranks == (3, 2)


def test_a_study_can_hold_the_variable_loadings_fixed(data):
    other = multivariate.simulate(KEY, 200, 140, 6, variable_key=jax.random.key(2))
    assert np.array_equal(other.variable_loadings, data.variable_loadings)
    assert not np.allclose(other.sites, data.sites)


def test_kernel_smoothing_averages_the_signal(data, y, sites, tmp_path):
    options = {"key": KEY, "ranks": (3, 2), "smoother": "constant", "knots": 0}
    multivariate.fit(y, sites, **options).save(tmp_path / "model")
    model, targets = jaxkrig.load(tmp_path / "model"), data.sites[81:]
    squares = np.sum((targets[:, None] - sites) ** 2, axis=2)

    def smoothed(bandwidth):
        weights = np.exp(-squares / (2 * bandwidth**2))
        return weights / weights.sum(axis=1, keepdims=True) @ model.signal

    found, truth = model.predict(targets), data.y[:100, 81:]
    assert_close(found.mean, smoothed(model.bandwidth))
    assert mse(found.mean, truth) < min(mse(smoothed(model.bandwidth * k), truth) for k in (0.3, 3))
    assert 0.85 < cover(found, truth) < 0.95
    with pytest.raises(ValueError, match="is a kernel's"):
        multivariate.fit(y, sites, key=KEY, bandwidth=0.1)
