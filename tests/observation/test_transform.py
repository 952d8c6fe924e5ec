"""Transforms against known distributions."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import johnsonsu, lognorm

from jaxkrig import Prediction
from jaxkrig.observation import ASINH, Scale, Transform
from tests.support import assert_close

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_transforms_give_the_right_moments(transform):
    y = jnp.array([[1.0, 9.0]])
    scale = Scale(y, Transform.named(transform))
    centre, unit = (np.log(3), np.log(3)) if transform == "log" else (2, 1)
    mean, sd = centre + 0.5 * unit, 0.4 * unit
    latent = scale.unscaled(Prediction(jnp.array(0.5), jnp.array(0.16)))
    result, learned = scale.transform.moments(latent), Transform(jnp.array(scale.transform.kind))
    assert_close(learned.moments(latent), result)
    for either in (scale.transform, learned):
        assert_close(either.latent(result), [mean, sd**2])
    if transform == "log":
        assert_close(result, lognorm(sd, scale=np.exp(mean)).stats("mv"))
    else:
        squares = RNG.normal(mean, sd, 10**6) ** 2
        np.testing.assert_allclose(result, [squares.mean(), squares.var()], rtol=0.01)


@pytest.mark.parametrize("kind", [ASINH, np.array(ASINH)], ids=["known", "learned"])
def test_asinh_is_johnsons_unbounded_distribution(kind):
    transform, y = Transform(kind, 0.3, 0.5), jnp.array([-2.0, 0.0, 40.0])
    latent = Prediction(jnp.array([-2.0, -0.5, 4.0]), jnp.array([0.5, 2.0, 1e-3]))
    sd = np.sqrt(latent.variance)
    expected = johnsonsu(-(latent.mean + 0.5) / sd, 1 / sd, scale=0.3).stats("mv")
    assert_close(transform.moments(latent), expected)
    assert_close(transform.latent(Prediction(*jnp.array(expected))), latent)
    assert_close(transform.forward(y), np.arcsinh(y / 0.3) - 0.5)
    assert_close(transform.inverse(transform.forward(y)), y)
    assert_close(transform.slope(y), 1 / np.sqrt(y**2 + 0.09))
    assert not transform.refuses(y).any()
