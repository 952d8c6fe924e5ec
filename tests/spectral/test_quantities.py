"""The GSTFM's densities, shocks and predictions, against plain formulas and a planted filter."""

import itertools

import jax
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.linalg import orthogonal_procrustes

import jaxkrig
from jaxkrig import plot, spectral
from tests.reference import spectral as plain
from tests.saved.write import HERE
from tests.support import assert_close, cover, mse, with_gaps

SERIES, LAGS = 16, list(itertools.product((0, 1), (-1, 0, 1)))
RNG = np.random.default_rng(0)
RESPONSES = {h: RNG.normal(size=(SERIES, 2)) * 0.5 ** np.abs(h).sum() for h in LAGS}
SHOCKS = RNG.normal(size=(120, 40, 2))
COMMON = sum(np.roll(SHOCKS, h, (0, 1)) @ a.T for h, a in RESPONSES.items())
X = COMMON + RNG.normal(size=COMMON.shape)
UNIT = 10.0 ** np.linspace(-3, 3, SERIES)


@pytest.fixture(scope="module")
def model():
    return spectral.fit(5 + UNIT * X[:60], rank=2, max_rank=3, bandwidth=6, standardise=True)


def test_densities_eigenvectors_and_filter_are_the_plain_sums():
    x, reach = 3 * X[:12, :9, :5], (3, 2)
    model = spectral.fit(x, rank=2, max_rank=3, bandwidth=reach, window="bartlett")
    centred, density, signal = x - x.mean((0, 1)), 0, np.zeros_like(x) + x.mean((0, 1))
    theta, taps = np.stack(np.meshgrid(*model.frequencies, indexing="ij"), -1), model.filter
    for lag in map(np.array, itertools.product(range(-3, 4), range(-2, 3))):
        ahead, behind = plain.overlap(x.shape, lag)
        gamma = np.einsum("tsi,tsj->ij", centred[ahead], centred[behind]) / (12 * 9)
        wave = np.prod(1 - np.abs(lag) / reach) * np.exp(-1j * theta @ lag)
        density = density + wave[..., None, None] * gamma
        signal[ahead] += centred[behind] @ np.asarray(taps)[*lag + reach].T
    values, vectors = np.linalg.eigh(density)
    common = vectors[..., -2:] * values[..., None, -2:] @ vectors[..., -2:].conj().mT
    assert_close(model.spectral_density, density)
    assert_close(model.common_density, common)
    assert_close(model.idiosyncratic_density, density - common)
    assert_close(signal, plain.fit(x, 2, reach, "bartlett").signal)
    ours = np.asarray(model.eigenvectors)
    assert_close(density @ ours[..., :2], ours[..., :2] * values[..., None, :-3:-1])
    assert not ours[..., 2].any() and (np.abs(ours.imag).max((0, 1)).min(0) < 1e-12).all()
    transfer = np.fft.fftshift(
        np.fft.fft2(np.fft.ifftshift(model.impulse_responses(), (0, 1)), axes=(0, 1)), (0, 1)
    )
    assert_close(transfer @ transfer.conj().mT, common)
    assert_close(model.condition(x[::-1]).spectral_density, density)

    growth = model.eigenvalue_growth()
    half = density.reshape(-1, 5, 5)[:18, :3, :3]
    assert_close(growth.spatiotemporal[2, :3], np.linalg.eigvalsh(half).mean(0)[::-1])
    in_time = np.linalg.eigvalsh(density.mean(1)[:4]).mean(0)[::-1]
    assert growth.sizes.tolist() == [1, 2, 3, 4, 5]
    assert_close(growth.temporal[-1], in_time)


def test_shocks_and_responses_are_the_planted_ones_up_to_one_rotation(model):
    responses = np.asarray(model.impulse_responses(1)) / UNIT[:, None]
    assert not responses[..., 2].any() and not model.impulse_responses((7, 0))[0].any()
    turn = orthogonal_procrustes(responses[1, 1, :, :2], RESPONSES[0, 0])[0]
    truth = np.zeros((3, 3, SERIES, 2))
    truth[1:] = np.reshape(list(RESPONSES.values()), (2, 3, SERIES, 2))
    assert mse(responses[..., :2] @ turn, truth) < 0.1 * np.mean(truth**2)
    shocks = np.asarray(model.shocks)[model.interior][:, :2] @ turn
    assert mse(shocks, SHOCKS[:60][model.interior]) < 0.15
    assert_close(np.cov(shocks.T), np.eye(2), 0.3)


def test_the_common_share_escapes_most_of_the_windows_bias(model):
    truth = COMMON.var((0, 1)) / X.var((0, 1))
    assert np.abs(model.common_share - truth).max() < 0.1
    assert abs(model.common_share.mean() - truth.mean()) < 0.04
    # The true autocovariances, under the same window, give the same low `variance_share`.
    narrow = spectral.fit(X, rank=2, bandwidth=2)
    theta = np.stack(np.meshgrid(*narrow.frequencies, indexing="ij"), -1)
    density = np.eye(SERIES)
    for (g, a), (h, b) in itertools.product(RESPONSES.items(), repeat=2):
        lag = np.subtract(g, h)
        wave = np.prod(1 - (lag / 2) ** 2) * np.exp(-1j * theta @ lag)
        density = density + wave[..., None, None] * (a @ b.T)
    values = np.linalg.eigvalsh(density)
    smoothed = np.mean(values[..., -2:].sum(-1) / values.sum(-1))
    assert narrow.variance_share.mean() == pytest.approx(smoothed, abs=0.015)
    assert smoothed < truth.mean() - 0.05


def test_forecasts_match_the_best_ridge_regression_and_cover(model):
    def design(x):
        padded = np.pad(x, ((0, 0), (1, 1), (0, 0)))
        near = [padded[t : t + len(x) - 2, s : s + 40] for t in (0, 1) for s in (0, 1, 2)]
        return np.concatenate(near, 2).reshape(-1, 6 * SERIES), x[2:].reshape(-1, SERIES)

    (a, b), (new, truth) = design(X[:60]), design(X[60:-1])
    ridges = (np.linalg.solve(a.T @ a + k * np.eye(96), a.T @ b) for k in np.logspace(0, 5, 11))
    best = min(mse(new @ slopes, truth) for slopes in ridges)
    windows = np.stack([5 + UNIT * X[t - 2 : t] for t in range(62, 119)])
    windows[0, :, 10:14], windows[1] = np.nan, with_gaps(windows[1], 0.5)
    ahead = jax.jit(jax.vmap(lambda x: model.condition(x).forecast(2)))(windows)
    mean, variance = (ahead.mean - 5) / UNIT, ahead.variance / UNIT**2
    assert mse(mean[:, 0], X[62:119]) < 1.05 * best < 0.95 * X.var()
    for step, future in enumerate((X[62:119], X[63:])):
        assert 0.88 < cover(jaxkrig.Prediction(mean[:, step], variance[:, step]), future) < 0.92
    assert variance[0, 0, 11].mean() == pytest.approx(X.var(), rel=0.1)
    assert variance[0, 0, 11].mean() > variance[1, 0].mean() > variance[2, 0].mean()
    lower, upper = model.interval(ahead, 0.5)
    assert_close((upper - lower) / np.sqrt(ahead.variance), np.full(mean.shape, 1.349), 1e-3)


def test_gaps_have_honest_variances_and_gain_from_the_values_nearby(model):
    x, hidden = 5 + UNIT * X[60:], np.zeros((3, 60, 40, SERIES), bool)
    hidden[0, :30], hidden[1, 35::6] = np.isnan(with_gaps(x[:30, :, :1], 0.1)), True
    hidden[2] = np.isnan(with_gaps(x, 0.1, 1)) & ~hidden.any((0, 3))[..., None]
    gappy = model.condition(np.where(hidden.any(0), np.nan, x))
    errors = []
    for filled in (gappy.fill(), gappy.fill(nearby=False)):
        scaled = jaxkrig.Prediction((filled.mean - 5) / UNIT, filled.variance / UNIT**2)
        for truth in np.where(hidden, X[60:], np.nan):
            assert 0.86 < cover(scaled, truth) < 0.94
            errors.append(mse(scaled.mean, truth))
    assert max(errors) < 0.5 * X.var() and errors[2] < errors[5]


def test_an_early_saved_model_changes_only_where_most_series_are_missing():
    model = jaxkrig.load(HERE / "v3" / "spectral.jk").estimator
    x = np.array(model.signal + model.idiosyncratic)
    x[3, 2, 1, 0] = x[7, 3, 2] = np.nan
    gappy = model.condition(x)
    mean, variance = gappy.fill()
    assert mean[3, 2, 1, 0] == pytest.approx(gappy.signal[3, 2, 1, 0])
    assert 0 < variance[7, 3, 2].mean() < 0.9 * np.nanvar(x)


def test_predicted_edges_lower_the_error_there_alone():
    x, truth = X[:60], COMMON[:60]
    zero, extended = (spectral.fit(x, rank=2, bandwidth=2, edges=e) for e in ("zero", "predict"))
    rim = np.pad(np.zeros((58, 38), bool), 1, constant_values=True)
    assert mse(extended.signal[rim], truth[rim]) < 0.9 * mse(zero.signal[rim], truth[rim])
    assert_close(extended.signal[zero.interior], zero.signal[zero.interior])


@pytest.mark.usefixtures("unchecked_annotations")
def test_bad_requests_name_their_remedy(model):
    with pytest.raises(ValueError, match="from 1 to 58, within the times fitted"):
        model.forecast(59)
    with pytest.raises(ValueError, match="each of 2 axes"):
        model.impulse_responses((1, 1, 1))
    with pytest.raises(ValueError, match="Fit it again"):
        jaxkrig.load(HERE / "v3" / "arrays.jk").impulse_responses()


def test_labels_and_pictures(tmp_path):
    x = X[:20, :20, :4].reshape(20, 4, 5, 4).copy()
    x[:, 0, 0] = np.nan
    coords = {"time": xr.date_range("2001", periods=20, freq="MS"), "y": np.arange(4.0)}
    coords["x"] = np.arange(5.0)
    data = xr.Dataset({k: (tuple(coords), x[..., i]) for i, k in enumerate("abcd")}, coords)
    jaxkrig.fit(data.isel(x=slice(None, None, -1)), method="spectral", rank=1).save(tmp_path / "m")
    model = jaxkrig.load(tmp_path / "m")
    arrays, future = spectral.fit(x, rank=1, standardise=True), model.forecast(2).sortby("x")
    assert (
        str(future.time.values[0])[:10] == "2002-09-01" and future.estimate[:, 0, 0].isnull().all()
    )
    assert_close(future.estimate[:, 1:], arrays.forecast(2).mean[:, 1:])
    assert_close(model.shocks().sortby("x")[:, 1:], arrays.shocks[:, 1:])
    responses = model.impulse_responses().responses.sel(variable="b", factor=1)
    assert responses.dims == ("time_lag", "y_lag", "x_lag")
    assert_close(responses.sel(x_lag=1), arrays.impulse_responses()[:, :, 2, 1, 0])
    assert_close(model.filter().sel(variable="a", other="c"), arrays.filter[..., 0, 2])
    spectra = model.spectra().sel(variable="d", other="d")
    assert spectra.spectral_density.mean().real == pytest.approx(data.d.var())

    shown = plot.impulse_response(model, "b", axis=2, ax=Figure().subplots()).collections[0]
    assert_close(shown.get_array(), responses.sel(y_lag=0))
    lines = plot.spectral_density(model, "d", ax=Figure().subplots()).lines
    at_zero = spectra.common_density.sel(time_frequency=0).mean().real
    assert lines[1].get_ydata()[0] == pytest.approx(at_zero)
    lines, growth = (
        plot.eigenvalue_growth(model, ax=Figure().subplots()).lines,
        arrays.eigenvalue_growth(),
    )
    assert_close(lines[0].get_ydata(), growth.spatiotemporal[:, 0])
    assert_close(lines[4].get_ydata(), growth.temporal[:, 0])
