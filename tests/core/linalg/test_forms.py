"""The CPU's and the accelerators' forms of each routine, against the plain formula."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_banded
from scipy.signal import lfilter

from jaxkrig import latent
from jaxkrig.core.linalg import linear_recurrence, orthonormalise, tridiagonal_inverse
from jaxkrig.core.runtime import map_few
from tests.forms import accelerator_forms
from tests.reference import latent as plain
from tests.support import KEY, assert_close, slope

PRECISIONS = pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-11), ("float32", 3e-5)])


@pytest.fixture(autouse=True, scope="module", params=["cpu", "accelerator"])
def form(request):
    with accelerator_forms() if request.param == "accelerator" else contextlib.nullcontext():
        yield request.param


def test_the_form_is_the_one_asked_for(form):
    text = jax.jit(lambda x: map_few(jnp.sin, x)).lower(np.ones(3)).as_text()
    assert ("while" in text) == (form == "cpu")


@PRECISIONS
def test_orthonormal_rows_are_those_of_qr_and_dependent_ones_vanish(dtype, error):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(50, 4)))[0].T
    rows = rng.normal(size=(7, 50)) * 10.0 ** rng.integers(-6, 6, (7, 1))
    rows[2], rows[4], rows[5] = 0, 3 * rows[0] + rows[3] * rows[0, 0] / rows[3, 0], 0
    kept = [0, 1, 3, 6]
    q, r = np.linalg.qr(np.vstack([basis, rows[kept]]).T)
    found = np.asarray(orthonormalise(*(jnp.asarray(x[None], dtype) for x in (rows, basis))))[0]
    assert_close(found[kept[:3]], (q * np.sign(np.diag(r))).T[4:7], error)
    # A dependent row is zero, or else its rounding error has become one more orthonormal row.
    whole, present = np.vstack([basis, found]), np.r_[[True] * 4, found.any(axis=1)]
    assert_close(whole @ whole.T, np.diag(1.0 * present), error)
    assert not found[[2, 5]].any()
    assert_close(rows[6] @ whole.T @ whole / rows[6, 0], rows[6] / rows[6, 0], 100 * error)


@PRECISIONS
def test_rows_that_are_far_from_dependent_need_one_pass(dtype, error):
    rows = np.eye(4, 12) + 0.2 * np.random.default_rng(0).normal(size=(4, 12))
    (q, r), rows[3] = np.linalg.qr(rows.T), 0
    found = orthonormalise(jnp.asarray(rows[None], dtype), mild=True)[0]
    assert_close(found, (q * np.sign(np.diag(r)) * [1, 1, 1, 0]).T, error)


@pytest.mark.parametrize("size", [1, 2, 64, 365])
def test_a_recurrence_either_way_and_its_gradient(size):
    shocks, carry = np.random.default_rng(0).normal(size=(size, 2)), np.full((size, 2), -0.95)
    assert_close(linear_recurrence(carry, shocks), lfilter([1], [1, 0.95], shocks, 0))
    backward = linear_recurrence(carry, shocks, reverse=True)
    assert_close(backward[::-1], lfilter([1], [1, 0.95], shocks[::-1], 0))

    def last(c):
        return linear_recurrence(c + 0 * carry, shocks)[-1, 0]

    np.testing.assert_allclose(jax.grad(last)(0.5), slope(last, 0.5), atol=1e-6)


@PRECISIONS
def test_a_tridiagonal_system_with_empty_rows_in_any_unit(dtype, error):
    rng = np.random.default_rng(0)
    used, rhs = rng.random((300, 3)) < [0.3, 0.9, 1], rng.normal(size=(300, 3))
    unit = np.array([1e-6, 1, 1e6])
    main, below = used * 2.1 * unit, -1.0 * (used & np.roll(used, 1, 0)) * unit
    below[0] = 0
    found = tridiagonal_inverse(*(jnp.asarray(x, dtype) for x in (main, below)))(rhs.astype(dtype))
    for i in range(3):
        bands = below[:, i], np.where(used[:, i], main[:, i], 1), np.roll(below[:, i], -1)
        expected = solve_banded((1, 1), bands, rhs[:, i] * used[:, i])
        assert_close(found[:, i] * unit[i], expected * unit[i], error)


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-7), ("float32", 1e-4)])
def test_a_latent_fit_that_iterates(dtype, error):
    y, sites = (np.asarray(x) for x in latent.simulate(KEY, 60, 90)[:2])
    given = {"rank": 3, "tau": 1.0, "partitions": 3, "bandwidth": 0.2}
    model = latent.fit(y.astype(dtype), sites.astype(dtype), key=KEY, **given)
    assert_close(model.signal, plain.signal(y, sites, np.asarray(model.partitions), 3, 1.0), error)
