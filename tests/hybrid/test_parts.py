"""The model's algebra against dense formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import lognorm

from jaxkrig import Prediction
from jaxkrig.hybrid._calibration import Withheld
from jaxkrig.hybrid._criterion import misfit
from jaxkrig.hybrid._dynamics import Dynamics
from jaxkrig.hybrid._field import Kriging
from jaxkrig.hybrid._process import Process
from jaxkrig.hybrid._scale import Scale
from tests.reference.latent import krige_gaps
from tests.support import assert_close, slope, with_gaps

RNG = np.random.default_rng(0)
TIMES, SITES = 14, 5
EVERY = jnp.ones(SITES, bool)


def random_covariance(size=SITES):
    return np.cov(RNG.normal(size=(size, 3 * size)))


def random_process():
    scales, taps, transition = (
        0.2 * RNG.normal(size=s) for s in ((3, SITES, SITES), (3, 4), (4, 2))
    )
    parts = scales, taps, np.linalg.qr(RNG.normal(size=(SITES, 2)))[0], transition
    precisions = np.linalg.inv([random_covariance(), random_covariance()])
    return Process(Dynamics(*map(jnp.asarray, parts)), jnp.asarray(precisions), EVERY)


def plain_shocks(dynamics, x):
    scales, taps, basis, transition = map(np.asarray, jax.tree.leaves(dynamics))
    u, e = np.zeros_like(x), x.copy()
    for t in range(1, len(x)):
        u[t] = x[t] - sum(
            taps[c, k] * x[max(t - 1 - k, 0)] @ scales[c] for c, k in np.ndindex(taps.shape)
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
            jnp.asarray(x), jnp.asarray(x == x), jnp.array(1e-12), jnp.zeros(x.shape)
        )
    )(process)
    future = jax.jit(lambda d: d.run(d.state(imputed), 3))(process.dynamics)
    covariance, blank = dense_covariance(process, TIMES + 3), np.full(3 * SITES, np.nan)
    expected, _ = krige_gaps(np.r_[x.ravel(), blank][None], covariance)
    assert converged
    assert_close(np.r_[imputed, future].ravel(), expected[0])

    _, variance = krige_gaps(np.r_[np.zeros(x.size), blank][None], covariance)
    responses = jax.jit(lambda p: p.responses(2))(process)
    assert_close(np.cumsum(np.sum(responses**2, axis=1), axis=0).ravel(), variance[0, x.size :])


def test_jolted_imputation_draws_from_the_conditional():
    process, x = random_process(), with_gaps(np.zeros((TIMES, SITES)), 0.4)

    @jax.jit
    def draws(keys):
        jolts = jax.vmap(lambda key: process.noise(key, TIMES))(keys)
        return jax.vmap(
            lambda z: process.impute(0 * z, jnp.asarray(x == x), jnp.array(1e-6), z)[0]
        )(jolts)

    _, variance = krige_gaps(x.reshape(1, -1), dense_covariance(process, TIMES))
    found = draws(jax.random.split(jax.random.key(0), 4000)).var(0).ravel()
    np.testing.assert_allclose(found, variance[0], rtol=0.1)


def test_gap_variance_is_exact_for_independent_autoregressions():
    scales, identity = jnp.eye(SITES)[None], jnp.eye(SITES)
    dynamics = Dynamics(scales, jnp.array([[0.8, 0]]), jnp.zeros((SITES, 1)), jnp.zeros((2, 1)))
    process = Process(dynamics, jnp.stack([identity, identity / 0.36]), EVERY)
    x = with_gaps(np.zeros((TIMES, SITES)), 0.6)
    _, variance = krige_gaps(x.reshape(1, -1), dense_covariance(process, TIMES))
    assert_close(
        jax.jit(lambda p: p.gap_variance(jnp.asarray(x == x)))(process).ravel(), variance[0]
    )


def test_kriging_against_the_lagrange_system():
    covariance = random_covariance(SITES + 2)
    own, cross = covariance[:SITES, :SITES], covariance[:SITES, SITES:]
    rhs = np.r_[cross, np.ones((1, 2))]
    solution = np.linalg.solve(np.block([[own, np.ones((SITES, 1))], [np.ones(SITES), 0]]), rhs)
    weights, removed = jax.jit(lambda k, c: Kriging.of(k, EVERY).solve(c))(own, cross)
    assert_close(weights, solution[:SITES])
    assert_close(removed, np.sum(solution * rhs, axis=0))


@pytest.mark.parametrize("one_size", [False, True])
def test_misfit_and_its_written_out_gradient(one_size):
    covariances, scatters, push = (
        np.array([random_covariance(), random_covariance()]) for _ in range(3)
    )

    def plain(e):
        q = np.linalg.inv(covariances + e * push)
        size = np.einsum("bij,bij->b", q, scatters) / SITES
        error = np.sum(
            np.einsum("bij,bjk,bik->bi", q, scatters, q) / np.einsum("bii->bi", q) ** 2, axis=1
        )
        if one_size:
            size, error = size.mean(), error.mean()
        return np.sum(0.7 * (np.log(size) - np.linalg.slogdet(q)[1] / SITES) + 0.3 * np.log(error))

    def ours(e):
        def invert(k):
            return jnp.linalg.inv(k), jnp.linalg.slogdet(k)[1]

        return misfit(
            covariances + e * push,
            invert,
            jnp.asarray(scatters),
            jnp.array(5.0),
            0.3,
            one_size=one_size,
        )[0].sum()

    assert_close(jax.jit(jax.value_and_grad(ours))(0.0), np.array([plain(0), slope(plain, 0.0)]))


def test_interval_widths_follow_heavy_tails():
    errors = jnp.asarray(RNG.laplace(size=(400, 50)))
    withheld = Withheld(errors, jnp.full((1, 50), 2.0), errors == errors)
    for level in (0.5, 0.9, 0.99):
        assert float(withheld.width(jnp.array(level))) == pytest.approx(
            -np.log(1 - level) / 2**0.5, rel=0.04
        )


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_transforms_give_the_right_moments_and_bounds(transform):
    y = jnp.array([[1.0, 9.0]])
    scale = Scale(y, transform)
    centre, unit = (np.log(3), np.log(3)) if transform == "log" else (2, 1)
    mean, sd = centre + 0.5 * unit, 0.4 * unit
    result = scale.outward(Prediction(jnp.array(0.5), jnp.array(0.16)))
    bounds = scale.interval(result, jnp.array(2.0))
    if transform == "log":
        assert_close(result, lognorm(sd, scale=np.exp(mean)).stats("mv"))
        assert_close(bounds, np.exp([mean - 2 * sd, mean + 2 * sd]))
    else:
        squares = RNG.normal(mean, sd, 10**6) ** 2
        np.testing.assert_allclose(result, [squares.mean(), squares.var()], rtol=0.01)
        assert_close(bounds, np.square([mean - 2 * sd, mean + 2 * sd]))
