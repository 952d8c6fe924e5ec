"""Kriging and its criterion against dense formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkrig.field.solve import Kriging
from jaxkrig.hybrid.space._criterion import misfit
from tests.support import assert_close, slope

RNG = np.random.default_rng(0)
SITES = 5
EVERY = jnp.ones(SITES, bool)


def random_covariance(size=SITES):
    return np.cov(RNG.normal(size=(size, 3 * size)))


def test_kriging_against_the_lagrange_system():
    covariance = random_covariance(SITES + 2)
    own, cross = covariance[:SITES, :SITES], covariance[:SITES, SITES:]
    rhs = np.r_[cross, np.ones((1, 2))]
    solution = np.linalg.solve(np.block([[own, np.ones((SITES, 1))], [np.ones(SITES), 0]]), rhs)
    weights, removed = jax.jit(lambda k, c: Kriging.ordinary(k, EVERY).solve(c))(own, cross)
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
