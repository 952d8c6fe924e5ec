import pytest

from tests.hybrid.world import World, fit


@pytest.fixture(scope="session")
def world():
    return World()


@pytest.fixture(scope="session")
def model(world):
    return fit(world.y, world.sites)
