"""Compiling for accelerators that this machine need not have."""

import os

# Without these, libtpu asks a cloud's metadata server about its hardware. JAX reads them on import.
os.environ.update(
    JAX_PLATFORMS="cpu",
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    ENABLE_RUNTIME_UPTIME_TELEMETRY="0",
)
