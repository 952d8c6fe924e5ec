"""Derivatives of full decompositions, at repeated eigenvalues that a change splits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkrig.core.linalg import Eigensystem, descending_eigh
from tests.support import assert_close, slope

RNG = np.random.default_rng(0)
BASIS = np.linalg.qr(RNG.normal(size=(6, 6)))[0]
MATRIX = BASIS * [3, 3, 1, 0, 0, -1] @ BASIS.T
PUSH, BEND = (np.cov(RNG.normal(size=(6, 9))) for _ in range(2))
ROWS = RNG.normal(size=(4, 6))


def ours(kind, e):
    matrix = MATRIX + e * PUSH + e**2 * BEND
    if kind == "projector":
        leading = descending_eigh(matrix)[1][:, :2]
        return leading @ leading.T
    system, gain = Eigensystem.of(matrix), lambda values: 1 / jnp.maximum(values, 0.5 + e)
    if kind == "matrix":
        return system.matrix(gain)
    return system.quadratic(gain, ROWS @ system.vectors)[:, 0]


def plain(kind, e):
    values, vectors = np.linalg.eigh(MATRIX + e * PUSH + e**2 * BEND)
    gain = values > 2 if kind == "projector" else 1 / np.maximum(values, 0.5 + e)
    matrix = vectors * gain @ vectors.T
    return np.diag(ROWS @ matrix @ ROWS.T) if kind == "quadratic" else matrix


@pytest.mark.parametrize("kind", ["projector", "matrix", "quadratic"])
def test_a_function_of_a_matrix_to_the_second_order(kind):
    def function(e):
        return jax.vmap(ours, (None, 0))(kind, jnp.stack([e, e + 1]))[0]

    ways = function, jax.jacrev(function), jax.hessian(function), jax.jacrev(jax.jacrev(function))
    value, first, *second = jax.jit(lambda e: [way(e) for way in ways])(0.0)
    assert_close(value, plain(kind, 0))
    assert_close(first, slope(lambda e: plain(kind, e), 0.0))
    for found in second:
        assert_close(
            found, slope(lambda x: slope(lambda e: plain(kind, e), x, 1e-4), 0, 1e-4), 1e-5
        )
