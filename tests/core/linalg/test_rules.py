import jax
import jax.numpy as jnp
import pytest

from jaxkrig.core.linalg import custom_jvp, without_derivative, without_second_derivative


@custom_jvp
def sine(x):
    return jnp.sin(jax.lax.stop_gradient(x))  # like a solver, it has no derivative but its rule


@sine.defjvp
def _(primals, tangents):
    return sine(*primals), sine(primals[0] + jnp.pi / 2) * tangents[0]


def in_a_loop(function):
    return lambda x, y: jnp.sum(jax.lax.map(lambda k: y * function(k * x) ** 2, jnp.arange(1.0, 3)))


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [0, 1], ids=["the same argument", "another argument"])
def test_a_rule_inside_a_scan_holds_for_a_second_derivative(outer, inner):
    found, expected = (outer(jax.grad(in_a_loop(f), inner))(0.3, 2.0) for f in (sine, jnp.sin))
    assert float(found) == pytest.approx(float(expected), rel=1e-12)


def test_only_the_derivatives_that_are_not_offered_are_refused():
    never = in_a_loop(lambda x: without_derivative(x, "never"))
    once = in_a_loop(lambda x: without_second_derivative(x, "only once"))
    assert jax.grad(never, 1)(3.0, 2.0) == 45
    assert jax.grad(once)(3.0, 2.0) == 60
    assert jax.grad(jax.grad(once), 1)(3.0, 2.0) == jax.grad(jax.grad(once, 1))(3.0, 2.0) == 30
    with pytest.raises(ValueError, match="never"):
        jax.grad(never)(3.0, 2.0)
    with pytest.raises(ValueError, match="only once"):
        jax.hessian(once)(3.0, 2.0)
