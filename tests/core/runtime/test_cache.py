"""Programs kept on disk: they spare tracing, and nothing wrong with them changes a result."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable

from jaxkrig import Prediction
from jaxkrig.core.runtime import (
    _progress,
    _source,
    compiled,
    enable_x64,
    known,
    repeated_for,
    reusing,
)
from jaxkrig.core.runtime.fast import _cache, _programs

X = np.arange(3.0)


def ours(fn):
    """`fn` as if it were the library's, since no other function's program is kept."""
    fn.__module__, fn.__qualname__ = "jaxkrig.test", fn.__name__
    return fn


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXKRIG_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(_programs, "_HELD", {})
    return tmp_path / "cache" / "programs"


@pytest.fixture
def run(folder):
    """Calls a function as a new process would, and says whether it was traced."""
    traces = []

    @compiled
    @ours
    def scaled(x, by):
        traces.append(by)
        return {
            "result": Prediction(x * (by() if callable(by) else by), x**2),
            "note": ("text", 3, None),
        }

    def run(x=X, by=2):
        _programs._HELD.clear(), traces.clear()
        with reusing():
            found = scaled(x, by)
        chex.assert_trees_all_close(
            found["result"], Prediction(x * (by() if callable(by) else by), x**2)
        )
        assert found["note"] == ("text", 3, None)
        return bool(traces)

    return run


def test_a_program_is_traced_once_for_all_that_it_depends_on(run, folder, monkeypatch):
    assert run() and not run() and not run(X + 1)
    assert run(by=3) and run(by=2.0) and run(X[:2]) and run(X.astype("float32"))
    with enable_x64(False):
        assert run(X.astype("float32"))
    with jax.numpy_rank_promotion("warn"):
        assert run()
    for name in ("loaded_source", "_machine"):
        with monkeypatch.context() as patch:
            patch.setattr(_cache, name, lambda: "other")
            assert run()
    assert not run()
    assert {path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())} == {0}


def test_a_users_function_is_never_kept(run, folder):
    assert run(by=lambda: 2) and run(by=lambda: 3) and not list(folder.iterdir())


def test_code_that_changed_since_it_was_imported_is_not_kept(monkeypatch):
    assert _source.loaded_source.__wrapped__() == _source.source_hash()
    monkeypatch.setattr(_source, "_IMPORTED", 0)
    assert _source.loaded_source.__wrapped__() is None


def test_the_array_layer_touches_no_file(folder):
    assert compiled(ours(lambda x: x + 1), effort="least")(X)[0] == 1 and not folder.parent.exists()


@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped", "not a program", "writable"])
def test_a_doubtful_program_is_compiled_again(run, folder, damage):
    run()
    (path,) = folder.iterdir()
    content = path.read_bytes()
    if damage == "swapped":
        run(by=3)
        path.write_bytes(next(p for p in folder.iterdir() if p != path).read_bytes())
    elif damage == "not a program":
        _cache.write(path.stem, b"whole, but useless")
    elif damage == "writable":
        path.chmod(0o666)
    else:
        middle = len(content) // 2
        rest = bytes([content[middle] ^ 1]) + content[middle + 1 :]
        path.write_bytes(content[:middle] + rest * (damage == "flipped"))
    assert run() and not run()


def test_a_program_that_does_not_load_is_compiled_again(run, monkeypatch):
    def refuse(*_):
        raise jax.errors.JaxRuntimeError("made for another processor")

    run()
    monkeypatch.setattr(serialize_executable, "deserialize_and_load", refuse)
    assert run()


def test_a_folder_that_is_off_shared_or_unusable_only_costs_time(run, folder, monkeypatch):
    run()
    folder.chmod(0o777)
    assert run()
    (file,) = folder.iterdir()
    for place in ("off", file / "under a file"):
        monkeypatch.setenv("JAXKRIG_CACHE", str(place))
        assert run() and run()


def test_a_read_only_cache_is_still_read(run, folder, monkeypatch):
    def refuse(*_, **__):
        raise OSError("Read-only file system")

    run()
    for name in ("utime", "open"):  # the modes alone would not stop root
        monkeypatch.setattr(_cache.os, name, refuse)
    assert not run() and run(by=3) and run(by=3) and len(list(folder.iterdir())) == 1


def test_the_least_recently_used_go_first(folder, monkeypatch):
    monkeypatch.setattr(_cache, "MAX_BYTES", 3 * 132)
    for age, name in enumerate("abc"):
        _cache.write(name, bytes(100))
        os.utime(folder / f"{name}.program", (age, age))
    (folder / "notes.txt").write_text("not ours")
    assert _cache.read("a") == bytes(100)
    _cache.write("d", bytes(100))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_readers_see_whole_files_while_others_write(folder):
    def work(number):
        _cache.write("one", bytes([number]) * 100_000)
        return _cache.read("one")

    with ThreadPoolExecutor(8) as pool:
        assert all(len(set(content)) == 1 for content in pool.map(work, range(200)))
    assert len(list(folder.iterdir())) == 1


def test_a_new_process_factorises_with_a_kept_program_whatever_its_default_device(tmp_path):
    script = """if True:
        import sys, jax, numpy as np
        from jaxkrig import latent
        from jaxkrig.core.runtime import reusing
        jax.monitoring.register_event_duration_secs_listener(lambda *_, **about: print(about))
        if sys.argv[1] != "cpu":  # what names no platform is lowered for the default device
            def lower(traced, *, lowering_platforms=sys.argv[1:], plain=jax.stages.Traced.lower):
                return plain(traced, lowering_platforms=tuple(lowering_platforms))
            jax.stages.Traced.lower = lower
        with reusing():
            print(round(float(latent.subspace_distance(np.eye(3)[:, :2], np.eye(3)[:, 1:])), 3))
    """
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    first, second = (
        subprocess.check_output([sys.executable, "-c", script, device], env=environment, text=True)
        for device in ("cpu", "tpu")
    )
    assert "subspace_distance" in first and "subspace_distance" not in second
    assert first.split()[-1] == second.split()[-1] == "0.707"


def test_the_user_is_told_of_compiling_and_only_then(run, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_DISABLE", False)  # as on a terminal
    run()
    assert "compiling, which happens once" in capsys.readouterr().err
    run()
    assert not capsys.readouterr().err


def test_a_rehearsal_starts_on_every_part_before_one_runs():
    chex.clear_trace_counter()
    order = []

    @compiled(effort="least")
    @chex.assert_max_traces(n=1)
    def first(x):
        return x + 1

    @compiled(effort="least")
    @chex.assert_max_traces(n=1)
    def second(x):
        order.append("second traced")
        return 2 * x

    @compiled(in_parts=True)
    def both(x):
        x = first(first(x))
        order.extend(["first ran"] * known(np.any, x))
        return second(x)

    chex.assert_trees_all_close(both(X), 2 * X + 4)
    assert order == ["second traced", "first ran"]


def test_parts_work_under_transforms():
    square = compiled(compiled(lambda x: jnp.sum(x**2), effort="least"), in_parts=True)
    with reusing():
        chex.assert_trees_all_close(jax.jit(jax.grad(square))(X), 2 * X)
        assert jax.jit(lambda: square(X))() == 5


def test_a_program_for_a_huge_result_is_optimised_and_kept_apart(folder, monkeypatch):
    def options(effort, *rest):
        efforts.append(effort)

    efforts, double = [], compiled(ours(lambda x: 2 * x), effort="least")
    monkeypatch.setattr(_programs, "compiler_options", options)
    for entries in (10**6, 10**7, 10**8, 10):
        with reusing(), repeated_for(entries):
            np.testing.assert_array_equal(double(X), 2 * X)
    assert efforts == ["least", "batches"]
