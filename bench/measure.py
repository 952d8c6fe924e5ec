"""Timing and memory, measured alike in every benchmark."""

import itertools
import json
import os
import platform
import resource
import subprocess
import sys
import time

import numpy as np


def seconds(work, repeats=1):
    """The median time of `work`, which must wait for its own result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def peak_gigabytes():
    """The most resident memory that this process has had."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_new_process(module, *arguments):
    """Run a benchmark module on its own and return the JSON on its last line."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def describe_machine():
    import jax

    device = jax.devices()[0].device_kind
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__} on {device}\n")


def print_table(header, rows):
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def against_numpy(ours, theirs, result=lambda x: x, *, repeats=5, their_result=None, share=1):
    """Print both times, with NumPy's, for its `share` of the work, at one or two BLAS threads.

    The two take turns, so that a machine whose speed drifts favours neither.
    """
    import jax
    from threadpoolctl import threadpool_limits

    def wait():
        return jax.block_until_ready(ours())

    first, results, turns = seconds(wait), [None], []
    seconds(wait, 3)
    peak = peak_gigabytes()
    for _ in range(repeats):
        turns.append([seconds(wait, 5)])
        for threads in (2, 1):  # in this order, no idle BLAS thread spins during our turn
            with threadpool_limits(threads):
                turns[-1].append(seconds(lambda: results.__setitem__(0, theirs())) / share)
    warm, *times = np.median(turns, axis=0)
    difference = np.abs(result(ours()) - (their_result or result)(results[0])).max()
    describe_machine()
    figures = [f"{min(times):.3g} s", f"{warm:.3g} s", f"{min(times) / warm:.1f}"]
    print_table(
        ["NumPy", "jaxkrig", "ratio", "first call", "peak", "difference"],
        [[*figures, f"{first:.1f} s", f"{peak:.2f} GB", f"{difference:.0e}"]],
    )
