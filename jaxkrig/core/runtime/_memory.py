"""Refusing work that cannot fit in memory, before any of it is allocated."""

import importlib
import os
from pathlib import Path

from ._device import Device, device_in_use

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit(device: Device = None, *, host: bool = False) -> int:
    """The bytes of a device, by default that in use, or the host's; or else JAXKRIG_MEMORY_GB."""
    if given := os.environ.get("JAXKRIG_MEMORY_GB"):
        return int(float(given) * 1e9)
    statistics = None if host else (device or device_in_use()).memory_stats()
    if limit := (statistics or {}).get("bytes_limit"):
        return limit
    texts = (path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.is_file())
    limits = [int(text) for text in texts if text.isdigit()]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        resource = importlib.import_module("resource")  # which Windows lacks, like `sysconf`
        limits += [cap for cap in resource.getrlimit(resource.RLIMIT_AS)[:1] if cap > 0]
    return min(limits, default=2**40)


def check_memory(size: int | float, what: str, remedy: str, *, host: bool = False) -> None:
    """Refuse `what` if its `size` in bytes is more than there is."""
    limit = memory_limit(host=host)
    if size > limit:
        raise ValueError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. {remedy}."
        )
