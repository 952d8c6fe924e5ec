import numpy as np
import pytest

from jaxkrig import latent
from tests.support import KEY


@pytest.fixture(scope="session")
def design():
    """One shape for most tests, so that they share compiled programs: 90 times, 61 sites."""
    data = latent.simulate(KEY, 120, 81, noise=0.5)
    return latent.Simulation(*map(np.asarray, data))


@pytest.fixture(scope="session")
def y(design):
    return design.y[:90, :61] + 10 + design.sites[:61, 0]


@pytest.fixture(scope="session")
def sites(design):
    return design.sites[:61]


@pytest.fixture(scope="session")
def targets(design):
    return design.sites[61:]


@pytest.fixture(scope="session")
def halves():
    rng = np.random.default_rng(0)
    return np.array([rng.permutation(61) < 31 for _ in range(4)])
