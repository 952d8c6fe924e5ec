from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkrig.core.runtime import _blocks, map_blocks, memory_limit
from tests.support import assert_close


def test_blocks_cover_every_row_once():
    shapes = []

    def double(x):
        shapes.append(x.shape)
        return 2 * x

    assert_close(map_blocks(double, jnp.arange(11.0), entries_per_row=2**20), 2 * np.arange(11.0))
    assert shapes == [(4,)]


@pytest.mark.parametrize(
    ("backend", "gigabytes", "blocks"),
    [("cpu", 80, 256), ("gpu", 0.5, 256), ("gpu", 12, 32), ("gpu", 15, 32), ("gpu", 60, 8)],
)
def test_an_accelerator_gets_blocks_that_suit_its_memory(backend, gigabytes, blocks, monkeypatch):
    monkeypatch.setattr(_blocks, "device_in_use", lambda: SimpleNamespace(platform=backend))
    monkeypatch.setenv("JAXKRIG_MEMORY_GB", str(gigabytes))
    assert _blocks._layout(2**20, 2**10)[0] == blocks


def test_the_memory_is_that_of_the_device_in_use(monkeypatch):
    def device(size):
        return SimpleNamespace(memory_stats=lambda: {"bytes_limit": size})

    cpu, host = jax.devices("cpu")[0], memory_limit(host=True)
    monkeypatch.setattr(jax, "local_devices", lambda backend: [cpu if backend else device(7)])
    assert (memory_limit(), memory_limit(device(9))) == (7, 9)
    for chosen in (cpu, "cpu"):
        with jax.default_device(chosen):
            assert memory_limit() == host
