"""The process in time against dense formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

from jaxkrig.hybrid.time import Dynamics, TemporalProcess, withheld_ridge
from tests.reference.latent import krige_gaps
from tests.support import assert_close, with_gaps

RNG = np.random.default_rng(0)
TIMES, SITES = 14, 5
EVERY, LENGTH = jnp.ones(SITES, bool), jnp.array(TIMES)


def random_covariance(size=SITES):
    return np.cov(RNG.normal(size=(size, 3 * size)))


def random_process():
    scales, ar, transition = (0.2 * RNG.normal(size=s) for s in ((3, SITES, SITES), (3, 4), (4, 2)))
    parts = scales, ar, np.linalg.qr(RNG.normal(size=(SITES, 2)))[0], transition
    precisions = np.linalg.inv([random_covariance(), random_covariance()])
    return TemporalProcess.of(Dynamics(*map(jnp.asarray, parts)), jnp.asarray(precisions), EVERY)


def plain_shocks(dynamics, x):
    scales, ar, basis, transition = map(np.asarray, jax.tree.leaves(dynamics))
    u, e = np.zeros_like(x), x.copy()
    for t in range(1, len(x)):
        u[t] = x[t] - sum(
            ar[c, k] * x[max(t - 1 - k, 0)] @ scales[c] for c, k in np.ndindex(ar.shape)
        )
        e[t] = u[t] - np.r_[u[t - 1] @ basis, u[max(t - 2, 0)] @ basis] @ transition @ basis.T
    return e


def dense_covariance(process, times):
    units = np.eye(times * SITES).reshape(-1, times, SITES)
    whiten = np.array([plain_shocks(process.dynamics, unit).ravel() for unit in units])
    first, later = process.precisions
    return np.linalg.inv(whiten @ block_diag(first, *[later] * (times - 1)) @ whiten.T)


def test_imputation_and_forecast_are_the_gaussian_conditionals():
    process, x = random_process(), with_gaps(RNG.normal(size=(TIMES, SITES)), 0.3)
    imputed, converged = jax.jit(
        lambda p: p.impute(
            jnp.nan_to_num(x), jnp.asarray(x == x), LENGTH, jnp.array(1e-12), jnp.zeros(x.shape)
        )
    )(process)
    future = jax.jit(lambda d: d.forecast(imputed, TIMES, 3))(process.dynamics)
    covariance, blank = dense_covariance(process, TIMES + 3), np.full(3 * SITES, np.nan)
    expected, _ = krige_gaps(np.r_[x.ravel(), blank][None], covariance)
    assert converged
    assert_close(np.r_[imputed, future].ravel(), expected[0])

    _, variance = krige_gaps(np.r_[np.zeros(x.size), blank][None], covariance)
    responses = jax.jit(lambda p: p.responses(2))(process)
    assert_close(np.cumsum(np.sum(responses**2, axis=1), axis=0).ravel(), variance[0, x.size :])


def test_perturbed_imputation_draws_from_the_conditional():
    process, x = random_process(), with_gaps(np.zeros((TIMES, SITES)), 0.4)

    @jax.jit
    def draws(keys):
        noise = jax.vmap(lambda key: process.noise(jax.random.normal(key, x.shape)))(keys)
        return jax.vmap(
            lambda z: process.impute(0 * z, jnp.asarray(x == x), LENGTH, jnp.array(1e-6), z)[0]
        )(noise)

    _, variance = krige_gaps(x.reshape(1, -1), dense_covariance(process, TIMES))
    found = draws(jax.random.split(jax.random.key(0), 4000)).var(0).ravel()
    np.testing.assert_allclose(found, variance[0], rtol=0.1)


def test_gap_variance_is_exact_for_independent_autoregressions():
    scales, identity = jnp.eye(SITES)[None], jnp.eye(SITES)
    dynamics = Dynamics(scales, jnp.array([[0.8, 0]]), jnp.zeros((SITES, 1)), jnp.zeros((2, 1)))
    process = TemporalProcess.of(dynamics, jnp.stack([identity, identity / 0.36]), EVERY)
    x = with_gaps(np.zeros((TIMES, SITES)), 0.6)
    _, variance = krige_gaps(x.reshape(1, -1), dense_covariance(process, TIMES))
    assert_close(
        jax.jit(lambda p: p.gap_variance(jnp.asarray(x == x), LENGTH))(process).ravel(), variance[0]
    )


def test_ridge_penalty_is_the_best_for_withheld_folds():
    x = RNG.normal(size=(5, 6, 12)) * np.geomspace(1, 1e3, 12)
    y = x @ (RNG.normal(size=12) / np.geomspace(1, 1e3, 12)) + 3 * RNG.normal(size=(5, 6))
    table = np.dstack([x, y])

    def ridge(x, y, share):
        x = x.reshape(-1, 12)
        squares = np.sum(table[..., :12] ** 2, axis=(0, 1))
        return np.linalg.solve(x.T @ x + share * np.diag(squares), x.T @ y.ravel())

    def left(share):
        fits = [ridge(np.delete(x, k, 0), np.delete(y, k, 0), share) for k in range(5)]
        return np.sum((y - np.einsum("fti,fi->ft", x, fits)) ** 2) / np.sum(y**2)

    best = min(np.geomspace(1e-3, 1e2, 400), key=left)
    slopes, error = jax.jit(lambda m: withheld_ridge(m, 12, lambda k: jnp.exp(2 * k), 1))(
        table.mT @ table
    )
    assert float(error) == pytest.approx(left(best), rel=1e-4)
    np.testing.assert_allclose(x @ slopes[:, 0], x @ ridge(x, y, best), atol=0.05)
