"""Compiling, caching, blocks, meshes, threads, memory and progress."""

from ._blocks import map_blocks, sum_blocks
from ._compile import Numbers, compiled
from ._device import cores, device_in_use
from ._memory import check_memory, memory_limit
from ._mesh import across_devices
from ._platform import by_platform, map_few
from ._precision import enable_x64, full_precision, keeps_float64
from ._process import check_process, clear_caches, make_room
from ._progress import counted, timed
from ._reuse import at_hand, crop, elementwise, on_host, pad, repeated_for, reusing, round_up
from ._source import source_hash
from ._threads import factorising
from ._tracing import (
    constant,
    each_of,
    each_replicate,
    in_any_replicate,
    is_split,
    known,
    one_replicate,
    only_if,
    repeat,
    where_present,
)
