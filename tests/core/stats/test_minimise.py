import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkrig.core.stats import argmin


@pytest.mark.parametrize("way", [jax.jacrev, jax.hessian, lambda f: jax.jacrev(jax.jacrev(f))])
def test_a_minimum_has_the_derivatives_of_its_closed_form(way):
    def loss(x, given):
        return jnp.exp(x[0]) - given["a"] * x[0] + (x[1] - x[0] ** given["power"]) ** 2

    def found(a):  # the loss ignores the third parameter
        limits = {"max_evaluations": 100, "tolerance": 1e-15}
        return argmin(loss, [jnp.zeros(3)], {"a": a, "power": 2}, **limits)

    def exact(a):
        return jnp.array([jnp.log(a), jnp.log(a) ** 2, 0])

    np.testing.assert_allclose(jax.jit(way(found))(2.0), way(exact)(2.0), atol=1e-6)
