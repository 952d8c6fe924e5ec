"""Compiling, caching, blocks, meshes, threads, memory and progress."""

from ._blocks import map_blocks, sum_blocks
from ._cache import source_hash
from ._effort import repeated_for
from ._memory import check_memory, memory_limit
from ._mesh import across_devices
from ._precision import enable_x64, full_precision, keeps_float64
from ._programs import Numbers, compiled, each_of, repeat
from ._progress import counted, timed
from ._reuse import at_hand, crop, elementwise, on_host, pad, reusing, round_up
from ._threads import factorising
from ._tracing import (
    constant,
    each_replicate,
    in_any_replicate,
    is_split,
    known,
    one_replicate,
    only_if,
    where_present,
)

__all__ = [
    "Numbers",
    "across_devices",
    "at_hand",
    "check_memory",
    "compiled",
    "constant",
    "counted",
    "crop",
    "each_of",
    "each_replicate",
    "elementwise",
    "enable_x64",
    "factorising",
    "full_precision",
    "in_any_replicate",
    "is_split",
    "keeps_float64",
    "known",
    "map_blocks",
    "memory_limit",
    "on_host",
    "one_replicate",
    "only_if",
    "pad",
    "repeat",
    "repeated_for",
    "reusing",
    "round_up",
    "source_hash",
    "sum_blocks",
    "timed",
    "where_present",
]
