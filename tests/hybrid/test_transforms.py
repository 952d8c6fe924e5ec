"""The whole fit under jit, vmap and grad at once, in float32, since each program is long."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkrig import Status, hybrid
from tests.support import KEY


def test_jit_vmap_and_grad(world):
    y, sites = world.y[:24, :8].astype("float32"), world.sites[:8].astype("float32")

    def average(y):
        model = hybrid.fit(y, sites, key=KEY)
        result = model.predict(sites + 1)
        return jnp.mean(result.mean), (result, model.status)

    batch = jnp.array([y, 1e9 * y, np.where(np.eye(24, 8), np.inf, y), np.nan * y])
    gradient, (result, status) = eqx.filter_jit(jax.vmap(jax.grad(average, has_aux=True)))(batch)
    assert status.tolist() == [0, 0, Status.INVALID_INPUT, Status.TOO_FEW_VALUES]
    assert result.mean.dtype == result.variance.dtype == gradient.dtype == "float32"
    assert np.nanmean((result.mean[0] - y) ** 2) < 0.1 * np.nanvar(y)
    np.testing.assert_allclose(result.mean[1] / 1e9, result.mean[0], rtol=1e-2)
    # Kriging weights sum to one, so raising every value raises the map by about as much.
    np.testing.assert_allclose(gradient[:2].sum(axis=(1, 2)), 1, atol=0.05)
    assert (gradient[0][np.isnan(y)] == 0).all()


def test_a_gradient_in_the_sites_is_refused(world):
    with pytest.raises(ValueError, match="no gradient in `sites`"):
        jax.grad(lambda sites: hybrid.fit(world.y, sites, key=KEY).fill().mean.sum())(world.sites)
