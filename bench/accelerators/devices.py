"""An A100 and a TPU v5e, described well enough for their compilers."""

import contextlib
import functools
import os
from unittest import mock

import jax
from jax.experimental import topologies

GIGABYTES = {"a100": 60, "v5e": 16}  # JAX takes three quarters of a GPU's memory

# NVIDIA's published figures for the A100 SXM with 80 GB.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "cuda_compute_capability": "{ major: 8 }",
}


@functools.cache
def device(name):
    if name == "v5e":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    hardware = " ".join(f"{key}: {value}" for key, value in A100.items())
    target = (
        'platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"'
        f" gpu_device_info {{ {hardware} }}"
        " runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 }"
    )
    found = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target)
    return found.devices[0]


@contextlib.contextmanager
def sized_for(name):
    """Have the library size its blocks for the device's memory, as it would if it ran there."""
    with (
        mock.patch.dict(os.environ, JAXKRIG_MEMORY_GB=str(GIGABYTES[name])),
        mock.patch("jaxkrig.core.runtime._blocks.device_in_use", lambda: device(name)),
    ):
        yield


def compile_for(name, fn, shapes, **options):
    """The program of `fn` for arrays of these shapes and dtypes on the device."""
    there = jax.sharding.SingleDeviceSharding(device(name))
    placed = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there) for x in shapes]
    return jax.jit(fn).lower(*placed).compile(options)
