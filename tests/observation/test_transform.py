"""Transforms against known distributions."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import lognorm

from jaxkrig import Prediction
from jaxkrig.observation import Scale, Transform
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
