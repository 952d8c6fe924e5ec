"""The covariance's bands, against a plain jackknife and a planted covariance."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import jaxkrig
from jaxkrig import kernel
from tests.support import assert_close

RNG = np.random.default_rng(0)
PLACES = np.linspace(0.2, 0.8, 4)[:, None]


def survey(*shape):
    """Φ_t(u) = a_t cos 2u + b_t sin 2u for AR(1) a and b, with covariance 0.5^lag cos 2(u − v)."""
    u = RNG.random((*shape, 1))
    a, b = lfilter([0.75**0.5], [1, -0.5], RNG.normal(size=(2, *shape[:-1])))[..., None]
    return a * np.cos(2 * u[..., 0]) + b * np.sin(2 * u[..., 0]) + RNG.normal(size=shape) / 2, u


def test_the_band_is_the_jackknife_over_blocks():
    y, u = survey(23, 6)
    options = {"bandwidth": 0.1, "center": False, "structure": "stationary"}
    band = kernel.fit(y, u, **options).covariance_band(PLACES[:1], PLACES, -1, 0.8, block=4)
    apart = (u[1:, :, None] - u[:-1, None]) - (PLACES - PLACES[0])[:, 0]
    weights = np.exp(-((apart / 0.1) ** 2) / 2)
    products = weights * (y[1:, :, None] * y[:-1, None])[..., None]
    kept = np.arange(22) // 4 != np.arange(6)[:, None]
    without = (kept @ products.sum((1, 2))) / (kept @ weights.sum((1, 2)))
    assert_close(band.estimate[0], products.sum((0, 1, 2)) / weights.sum((0, 1, 2)))
    assert_close(band.std_error[0], 5**0.5 * without.std(0))
    np.testing.assert_allclose(
        (band.upper - band.estimate) / band.std_error, stats.t.ppf(0.9, 5), 1e-3
    )

    time = np.repeat(np.arange(23), 6)
    table = pd.DataFrame({"time": time, "x": u.ravel(), "v": y.ravel()})
    model, places = (
        jaxkrig.fit(table, "v", method="kernel", coords="x", **options),
        pd.DataFrame({"x": PLACES[:, 0]}),
    )
    labelled = model.covariance(places, places[:1], 1, 0.8, block=4)
    assert_close(labelled.covariance_upper, band.upper[0])
    with pytest.raises(ValueError, match="leaves 4 blocks"):
        model.covariance(places, places[:1], block=6)


def test_bands_cover_the_planted_covariance():
    def bands(y, u):
        model = kernel.fit(y, u, bandwidth=0.06, center=False, refine=False, landmarks=4)
        return [model.covariance_band(PLACES, PLACES, lag) for lag in (0, 1)]

    for lag, band in enumerate(jax.jit(jax.vmap(bands))(*survey(80, 200, 12))):
        truth = 0.5**lag * np.cos(2 * (PLACES - PLACES.T))
        assert 0.84 < np.mean((band.lower < truth) & (truth < band.upper)) < 0.95
