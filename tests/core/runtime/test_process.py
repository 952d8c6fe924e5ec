"""Memory maps that never run out, and a forked child that fails instead of hanging."""

import itertools
import subprocess
import sys

import pytest

from jaxkrig.core.runtime import _process

linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's /proc and fork")


def output(script):
    """What a new process prints. In this one, clearing the caches would slow every later test."""
    command = [sys.executable, "-W", "ignore", "-c", f"if True:{script}"]
    return subprocess.check_output(command, text=True, timeout=300).splitlines()


@linux
def test_programs_of_either_kind_stay_within_the_limit_on_maps():
    script = """
        import numpy as np, jaxkrig
        from jaxkrig.core.runtime import _process, compiled

        def grow(effort, sizes):
            fn, counts = compiled(lambda x: (x + 1).sum(), effort=effort), []
            for size in sizes:
                assert fn(np.ones(size)) == 2 * size
                counts.append(_process._count_maps())
            return counts

        _process._SECONDS_BETWEEN_COUNTS = _process._next_count = 0
        for effort in ("full", "least"):
            _process._USUAL_MAP_LIMIT = 65_530
            start, *_, unbounded = grow(effort, range(2, 18))
            jaxkrig.clear_caches()
            cleared = _process._count_maps()
            _process._USUAL_MAP_LIMIT = start + unbounded  # half of it is reached halfway
            _process._maps_in_other_use = 0
            most = max(grow(effort, range(2, 18)))
            jaxkrig.clear_caches()
            print(unbounded - start, cleared - start, most - start)
    """
    rows = [[*map(int, line.split())] for line in output(script)]
    assert len(rows) == 2
    for unbounded, cleared, most in rows:
        assert unbounded >= 15 and cleared < 0.2 * unbounded < most < 0.8 * unbounded


@linux
def test_maps_in_other_use_do_not_clear_the_caches_again_and_again(monkeypatch):
    counts, cleared = iter([400, 700, 700, 710, 840, 860, 700]), itertools.count()
    for name, value in {
        "_USUAL_MAP_LIMIT": 1000,
        "_SECONDS_BETWEEN_COUNTS": 0,
        "_next_count": 0,
        "_maps_in_other_use": 0,
        "_count_maps": counts.__next__,
        "clear_caches": cleared.__next__,
    }.items():
        monkeypatch.setattr(_process, name, value)
    for _ in range(5):
        _process.make_room()
    assert next(cleared) == 2 and next(counts, None) is None


@linux
def test_only_a_child_forked_after_a_fit_is_refused():
    script = """
        import multiprocessing, subprocess, sys, numpy as np, jaxkrig
        from jaxkrig import field

        def fit():
            points, covariance = np.arange(5.0)[:, None], field.Exponential(1.0, 1.0)
            return field.fit(np.arange(5.0), points, covariance=covariance)

        def fitted(_):
            return int(fit().status)

        def predict(model):
            return model.predict(np.zeros((1, 1)))

        def in_child(fn, argument=None):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                try:
                    print(pool.apply_async(fn, [argument]).get(120), flush=True)
                except RuntimeError as error:
                    print(error, flush=True)

        in_child(fitted)
        model = fit()
        in_child(fitted), in_child(predict, model), in_child(abs, -1)
        print(subprocess.check_output(["echo", "run"], text=True, preexec_fn=int), end="")
        print(fitted(None))
    """
    before, *refused, other_work, command, parent = output(script)
    assert (before, other_work, command, parent) == ("0", "1", "run", "0")
    assert len(refused) == 2 and all('"spawn"' in message for message in refused)
