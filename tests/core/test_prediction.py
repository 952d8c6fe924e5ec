"""A prediction is a plain pair to JAX, and remembers its origin only where that is safe."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxkrig import Prediction
from jaxkrig.core import made_by, origin_of


def forecast(x):
    return made_by("forecast", Prediction(x, x**2))


def test_predictions_of_any_origin_combine():
    x = jnp.arange(3.0)
    mean, variance = jax.tree.map(jnp.add, forecast(x), Prediction(x, x))
    np.testing.assert_array_equal([mean, variance], [2 * x, x**2 + x])
    assert len(jax.tree.leaves(forecast(x))) == 2


def test_the_origin_leaves_a_transformation_with_its_prediction():
    x = jnp.ones((2, 3))
    for made in (jax.jit(forecast), eqx.filter_jit(forecast), jax.vmap(forecast)):
        assert origin_of(made(x)).task == "forecast"
    for copy in (pickle.loads(pickle.dumps(forecast(x))), forecast(x)._replace(mean=2 * x)):
        assert origin_of(copy).task == "forecast"


def test_jit_never_lends_one_argument_the_origin_of_another():
    x, same = jnp.ones(3), jax.jit(lambda prediction: prediction)
    assert origin_of(same(forecast(x))).task is None
    assert origin_of(same(made_by("fill", Prediction(x, x)))).task is None
