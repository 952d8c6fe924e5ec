"""Programs that need a process of their own: python -m tests.parallel.on_devices NAME ..."""

import functools
import os
import signal
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxkrig
from jaxkrig import latent, spectral
from jaxkrig.parallel._batches import Batches


def replicate(key):
    data = spectral.simulate(key, (30,), 5)
    return ((spectral.fit(data.x, rank=2, complete=True).signal - data.signal) ** 2).mean()


def assert_same(a, b):
    jax.tree.map(lambda x, z: np.testing.assert_allclose(x, z, rtol=0, atol=1e-6), a, b)


def four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    key, mesh = jax.random.key(0), Mesh(np.reshape(jax.devices(), (2, 2)), ("a", "b"))
    assert_same(
        jaxkrig.monte_carlo(replicate, key, 10, 6, mesh), jaxkrig.monte_carlo(replicate, key, 10)
    )

    rng = np.random.default_rng(0)
    sites = rng.random((4000, 2))
    y = rng.normal(size=(300, 2)) @ sites.T + rng.normal(size=(300, 4000))

    def work(y, **options):
        model = latent.fit(
            y, sites[: y.shape[1]], key=key, rank=2, bandwidth=0.2, complete=True, **options
        )
        return model.signal, model.predict(sites[:7])

    def shared(y):
        return work(y, partitions=6, tau=0.1), spectral.fit(y, rank=2).signal

    alone = jax.jit(shared)(y[:40, :30])
    with jax.set_mesh(mesh):
        program = jax.jit(shared).lower(y[:40, :30]).compile()
        assert_same(program(y[:40, :30]), alone)
    assert program.as_text().count("all-gather") >= 3

    split = jax.device_put(y, NamedSharding(mesh, PartitionSpec(None, ("a", "b"))))
    blocks = jax.jit(functools.partial(work, partitions=1, block_size=50))
    programs = [blocks.lower(data).compile() for data in (y, split)]
    assert_same(programs[1](split), programs[0](y))
    whole, part = (p.memory_analysis() for p in programs)
    sizes = [
        m.temp_size_in_bytes + m.argument_size_in_bytes + m.output_size_in_bytes
        for m in (whole, part)
    ]
    assert sizes[1] < 0.5 * sizes[0], sizes


def one_of_two(port, rank, checkpoint, fatal):
    """Run the study as process `rank`, and die on reaching replicate `fatal`."""
    from jaxlib import _jax

    # JAX has no option for the address that its CPU collectives listen on.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    run = Batches.run

    def logged(self, numbers):
        if numbers[0] == int(fatal):
            os.kill(os.getpid(), signal.SIGKILL)
        print("ran", numbers[0], flush=True)
        return run(self, numbers)

    Batches.run = logged
    results = jaxkrig.monte_carlo(
        replicate, jax.random.key(0), 14, 4, Mesh(jax.devices(), "device"), checkpoint
    )
    np.save(f"{checkpoint}.{rank}.npy", results)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    globals()[sys.argv[1]](*sys.argv[2:])
