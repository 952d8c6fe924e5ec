"""Loading functions, nuggets, covariances and coefficients, and stages that a user gives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import jaxkrig
from jaxkrig import latent
from tests.support import KEY, assert_close, mse


@pytest.fixture(scope="module")
def model(y, sites, halves):
    return latent.fit(y, sites, partitions=halves, rank=3, bandwidth=0.2)


def test_loading_functions_carry_the_factors_to_new_sites(model, sites, targets):
    weights = np.exp(-cdist(targets, sites, "sqeuclidean") / (2 * 0.2**2))
    expected = weights / weights.sum(1, keepdims=True) @ model.site_loadings
    assert_close(model.loading_functions(targets), expected)
    mean = model.predict(targets).mean
    # An average over partitions is only nearly of rank 3.
    assert mse(model.factors @ expected.T, mean - mean.mean(0)) < 0.01 * mean.var(0).mean()


def test_forecast_coefficients_rebuild_the_forecast(model, y, halves):
    x, phi, ahead = y - y.mean(0), np.asarray(model.forecast_coefficients(2, order=3)), 0
    assert phi.shape == (4, 2, 2, 3, 3, 3)
    for first, loadings, both in zip(halves, model.loadings, phi, strict=True):
        for inside, matrices in zip((first, ~first), both, strict=True):
            basis = inside[:, None] * loadings
            ahead += np.einsum("jlab,lb,sa->js", matrices, x[:-4:-1] @ basis, basis) / 4
    assert_close(y.mean(0) + ahead, model.forecast(2, order=3).mean)


def test_nugget_variances_and_covariances_are_the_planted_ones():
    data = latent.simulate(KEY, 4000, 40, noise=0.0)
    rng, sites, sd = np.random.default_rng(0), np.asarray(data.sites), np.linspace(0.3, 1, 40)
    y = np.asarray(data.signal) + sd * rng.normal(size=(4000, 40))
    y[1:] += np.asarray(data.signal[:-1, :1]) * sites[:, 1] / 2  # so that lags k and −k differ
    signal = y - sd * np.random.default_rng(0).normal(size=(4000, 40))
    coords = {"time": np.arange(4000), "x": ("site", sites[:, 0]), "y": ("site", sites[:, 1])}
    options = {"method": "latent", "rank": 3, "partitions": 4, "bandwidth": 1e-3}
    model = jaxkrig.fit(xr.DataArray(y, coords, ("time", "site"), "v"), **options)
    parts, places = model.components(), pd.DataFrame(sites, columns=["x", "y"])
    np.testing.assert_allclose(parts.noise_variance, sd**2, rtol=0.1, atol=0.02)
    assert_close(model.loading_functions(places), parts.loadings)
    signal, local = signal - signal.mean(0), sites - model.origin
    for lag in (0, 1):
        truth = signal[lag:].T @ signal[: 4000 - lag] / 4000
        assert_close(model.estimator.covariance(local, local, lag), truth, 0.2)
    assert_close(model.estimator.covariance(local, local, -1), truth.T, 0.2)
    assert np.abs(truth - truth.T).max() > truth.std()
    assert_close(
        model.covariance(places, places[5:6], 1).covariance,
        model.estimator.covariance(local, local[5], 1),
    )


def test_delta_weakens_the_factors_alone():
    strong, weak = (latent.simulate(KEY, 120, 81, delta=delta) for delta in (0, 0.5))
    assert_close(weak.loadings, strong.loadings / 3)
    assert_close(weak.y - weak.signal, strong.y - strong.signal)


def projected(x, halves, basis_of):
    signal = np.zeros_like(x)
    for inside in np.r_[halves, ~halves]:
        basis = basis_of(inside)
        signal[:, inside] += x[:, inside] @ basis @ basis.T / len(halves)
    return signal


@pytest.mark.usefixtures("unchecked_annotations")
def test_a_given_covariance_or_loadings_replace_that_stage(design, y, sites, halves):
    x, options = y - y.mean(0), {"partitions": halves, "bandwidth": 0.2}
    robust = np.sign(x).T @ np.sign(x) / len(x)
    model = latent.fit(y, sites, rank=3, covariance=robust, **options)
    expected = projected(x, halves, lambda m: np.linalg.svd(robust[m][:, ~m])[0][:, :3])
    assert_close(model.signal - y.mean(0), expected, 1e-5)

    known = design.loadings[:61]
    model = latent.fit(y, sites, loadings=known, **options)
    assert model.rank == 3
    assert_close(
        model.signal - y.mean(0), projected(x, halves, lambda m: np.linalg.qr(known[m])[0])
    )
    for change, message in (
        ({"loadings": known[1:]}, r"shape \(61, factor\)"),
        ({"loadings": known, "tau": 1.0}, "replace the eigenanalysis"),
        ({"loadings": known, "rank": 4}, "the columns of `loadings`"),
        ({"covariance": robust * np.nan}, "finite matrix"),
    ):
        with pytest.raises(ValueError, match=message):
            latent.fit(y, sites, **options, **change)
