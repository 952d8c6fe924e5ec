import jax
import numpy as np
import pytest

from jaxkrig import multivariate


@pytest.fixture(scope="session")
def data():
    """The paper's design with levels added. The first 81 sites and 100 times are for fitting."""
    data = jax.tree.map(np.asarray, multivariate.simulate(jax.random.key(2), 200, 140, 6))
    level = 3 + data.sites[:, :1] * np.arange(6)
    return data._replace(y=data.y + level, signal=data.signal + level)


@pytest.fixture(scope="session")
def y(data):
    return data.y[:100, :81]


@pytest.fixture(scope="session")
def sites(data):
    return data.sites[:81]
