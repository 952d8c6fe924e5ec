"""The variance of a forecast past the impulse responses that are computed."""

import jax.numpy as jnp
import numpy as np

from jaxkrig.hybrid._structure import MOST_RESPONSES, accumulated


def test_the_variance_goes_on_as_an_autoregressions_does():
    carry, steps = np.array([0, 0.5, 0.999, 0.9999, 1]), 20_000
    energy = carry ** (2 * np.arange(steps + 1)[:, None])
    found = accumulated(jnp.asarray(energy[: MOST_RESPONSES + 1]), jnp.zeros(5), steps)
    np.testing.assert_allclose(found, np.cumsum(energy[:-1], axis=0), rtol=2e-3)
