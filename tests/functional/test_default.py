"""The default fit, with everything chosen from the data, against planted truths."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

from jaxkrig import functional
from jaxkrig.core.stats import GroupSums
from jaxkrig.functional._process import Process
from jaxkrig.functional._refine import block_deviance
from jaxkrig.functional._spatial import Mixture
from tests.support import KEY, cover, mse

GRID = (np.arange(50) + 0.5) / 50


@pytest.fixture(scope="module")
def data():
    return functional.simulate(KEY, sites=250)


def test_refined_estimates_find_the_truth(data):
    model = functional.fit(*data[:4])
    assert 3 <= model.rank <= 5 and 0.5 < model.max_distance < 4
    assert float(model.noise_variance) == pytest.approx(0.25, abs=0.04)
    np.testing.assert_allclose(model.nugget_variances[:3], [2, 1, 0], atol=0.5)
    psi = np.asarray(model.components(GRID))
    np.testing.assert_allclose(psi.T @ psi / 50, np.eye(int(model.rank)), atol=0.03)
    assert np.linalg.svd(psi[:, :3].T @ data.components(GRID) / 50)[1].min() > 0.95

    curves = model.predict(data.new_sites, GRID, signal=True)
    assert mse(curves.mean, data.new_curves(GRID)) < 0.7
    assert 0.8 < cover(curves, np.asarray(data.new_curves(GRID))) < 0.97
    own = data.mean(GRID)[:, None] + data.components(GRID) @ data.scores.T
    assert (
        mse(model.smooth(GRID).mean, own + data.nugget_components(GRID) @ data.nugget_scores.T)
        < 0.25
    )
    assert np.abs(np.corrcoef(model.scores().mean.T, data.scores.T)[-3:, :3]).max(1).min() > 0.7


def test_shapes_that_change_with_distance_are_kriged_nearly_as_well_as_possible():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 12)
    sites = rng.random((300, 2))
    apart = np.linalg.norm(sites[:, None] - sites, axis=2)
    shapes = np.c_[np.ones(12), 1 + 0.5 * np.cos(np.pi * t)]
    fields = [(1 + apart / reach) * np.exp(-apart / reach) for reach in (0.15, 0.02)]
    joint = sum(np.kron(np.outer(a, a), k) for a, k in zip(shapes.T, fields, strict=True))
    joint += 0.01 * np.eye(len(joint))
    y = np.linalg.cholesky(joint) @ rng.normal(size=len(joint))
    time, site = np.indices((12, 300)).reshape(2, -1)
    kept = site < 200
    best = joint[~kept][:, kept] @ np.linalg.solve(joint[kept][:, kept], y[kept])

    options = {"knots": (2, 1), "components": 2, "center": False, "weight_distance": 0.04}
    model = functional.fit(y[kept], site[kept], t[time[kept]], sites[:200], **options)
    curves, scores = model.predict(sites[200:], t).mean, model.scores(sites[200:]).mean
    assert mse(curves.ravel(), best) < 0.05 * mse(best, y[~kept])
    np.testing.assert_allclose(curves, model.components(t) @ scores.T, atol=0.02)
    # (12): the C_j are the diagonal of R in the components' basis.
    psi, surface = model.components(GRID), model.covariance(0.03, GRID[:, None], GRID)
    diagonal = np.diag(psi.T @ surface @ psi) / 50**2
    np.testing.assert_allclose(model.spatial_covariance(0.03), diagonal, rtol=0.01)
    # (10, 11), for the refined covariance up to `weight_distance`.
    omega = 0.04 * model.covariance(0.04 * GRID[:, None, None], GRID[:, None], GRID).mean(axis=0)
    sizes = model.eigenvalues[:2]
    np.testing.assert_allclose(omega @ psi / (50 * sizes), psi, atol=0.02)


def test_lone_readings_twins_a_hole_in_time_and_odd_units(data):
    y, site, t, sites = map(np.array, data[:4])
    y[(t > 0.4) & (t < 0.65)] = np.nan
    y[1:][(site[1:] == site[:-1]) & (site[1:] % 3 == 0)] = np.nan
    sites[1:20] = sites[0]
    model = functional.fit(1e9 + 1e-3 * y, site, 1e3 * t, 5e6 + 1e3 * sites)
    curves = model.predict(5e6 + 1e3 * data.new_sites, 1e3 * GRID)
    errors = np.mean((1e3 * (curves.mean - 1e9) - data.new_curves(GRID)) ** 2, axis=1)
    assert errors[np.abs(GRID - 0.52) > 0.15].mean() < 1.6 and errors.max() < 10
    assert (curves.variance > 0).all()


def test_a_long_stretch_without_readings_is_bridged_and_uncertain(data):
    y, site, t, sites = map(np.array, data[:4])
    y[(t > 0.6) & (t < t.max())] = np.nan
    curves = functional.fit(y, site, t, sites).predict(data.new_sites, GRID, signal=True)
    truth, late = np.asarray(data.new_curves(GRID)), GRID[:, None] > 0.7
    assert np.abs(curves.mean[GRID > 0.6]).max() < np.nanmax(np.abs(y))
    assert mse(curves.mean[GRID < 0.6], truth[GRID < 0.6]) < 0.25 * truth[GRID < 0.6].var()
    assert 0.75 < cover(curves, np.where(late, truth, np.nan)) < 0.98


def test_sites_with_many_exact_readings_have_a_finite_likelihood():
    """Their precisions are small differences of large terms, which rounding makes indefinite."""
    rng = np.random.default_rng(0)
    basis = rng.normal(size=(32, 400, 8)) @ np.diag([1, 1, 1, 0, 0, 0, 0, 0])
    sums = GroupSums(*map(jnp.asarray, (basis.mT @ basis, basis.sum(1), *np.full((2, 32), 400.0))))
    process = Process(
        jnp.asarray(rng.normal(size=(8, 6))),
        Mixture(jnp.ones((4, 6)), jnp.ones((4, 6))),
        jnp.eye(8),
        jnp.array(1e-4),
    )
    covariance = process.spatial(jnp.abs(jnp.arange(32.0)[:, None] - jnp.arange(32.0)))
    likelihood = process.likelihood(sums)
    assert np.linalg.eigvalsh(likelihood.precision).min() < -1e-10
    fields = np.einsum("stj,jk->sjtk", covariance, np.eye(6)).reshape(192, 192)
    system = np.eye(192) + block_diag(*likelihood.precision) @ fields
    h = np.ravel(likelihood.information)
    plain = np.linalg.slogdet(system)[1] - h @ fields @ np.linalg.solve(system, h)
    found = block_deviance(likelihood, covariance) - likelihood.deviance.sum()
    assert found == pytest.approx(plain, rel=1e-4)
