"""What compiled programs need of their process: JAX's threads, and room among its memory maps."""

import functools
import gc
import importlib
import logging
import os
import time
from pathlib import Path
from types import ModuleType

import jax

LOG = logging.getLogger("jaxkrig")

_MAPS, _MAP_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_USUAL_MAP_LIMIT = 65_530  # it is kept where the system allows more, to bound memory too
_SECONDS_BETWEEN_COUNTS = 1  # counting many maps takes as long as tracing a small function

_first_process: int | None = None
_next_count, _maps_in_other_use = 0.0, 0


def check_process() -> None:
    """Refuse a child that was forked after the library first computed, where JAX would hang."""
    global _first_process
    _first_process = _first_process or os.getpid()
    if _first_process != os.getpid():
        raise RuntimeError(
            "This process was forked after jaxkrig had run, and JAX's threads do not survive a "
            'fork. Start workers with "spawn": `multiprocessing.get_context("spawn").Pool()`, or '
            "pass that context to `ProcessPoolExecutor` as `mp_context`."
        )


@functools.cache
def load_fast() -> ModuleType | None:
    """The package `fast`, or None if it cannot be imported with this release of JAX."""
    try:
        return importlib.import_module(".fast", __package__)
    except Exception:
        LOG.info("First calls will be slower: every function is left to `jit`.", exc_info=True)
        return None


def clear_caches() -> None:
    """Free the memory of this process's compiled programs: jaxkrig's, and all others of JAX.

    Models stay usable, and the programs that are kept on disk stay there. On Linux this happens
    unasked before the process runs out of memory maps.
    """
    if fast := load_fast():
        fast.forget_programs()
    jax.clear_caches()
    gc.collect()


def make_room() -> None:
    """Clear the caches once programs hold half of the memory maps that are open to them.

    A fit's machine code takes about 2,000 maps, and XLA crashes at Linux's limit. Maps that a
    clearing does not free are set aside, lest every new program clear the caches again.
    """
    global _next_count, _maps_in_other_use
    if time.monotonic() < _next_count:
        return
    _next_count = time.monotonic() + _SECONDS_BETWEEN_COUNTS
    try:
        limit = min(int(_MAP_LIMIT.read_text()), _USUAL_MAP_LIMIT)
        if 2 * _count_maps() > limit + _maps_in_other_use:
            clear_caches()
            _maps_in_other_use = _count_maps()
    except OSError:  # only Linux has these files, and this limit
        return


def _count_maps() -> int:
    return _MAPS.read_bytes().count(b"\n")
