"""Whatever JAX does to the interfaces that it does not promise, results stay right."""

import logging
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable

from jaxkrig.core.runtime import _compile, compiled, reusing
from jaxkrig.core.runtime.fast import _effort, _programs
from tests.core.runtime.test_cache import X, folder, ours  # noqa: F401


def refuse(*_, **__):
    raise NotImplementedError("This release of JAX has changed.")


def refuse_options(lowered, options=None, compile=jax.stages.Lowered.compile):
    return refuse() if options else compile(lowered)


def settings(values):
    return lambda patch: patch.setattr(type(jax.config), "values", property(values), raising=False)


def replaced(owner, name, value=refuse):
    return lambda patch: patch.setattr(owner, name, value)


BREAKAGES = {
    "no fast package": replaced(_compile, "load_fast", lambda: None),
    "no serialiser": lambda patch: patch.setitem(sys.modules, serialize_executable.__name__, None),
    "serialize": replaced(serialize_executable, "serialize"),
    "deserialize": replaced(serialize_executable, "deserialize_and_load"),
    "a load of something else": replaced(serialize_executable, "deserialize_and_load", print),
    "an option, when tried": replaced(_effort, "_is_known"),
    "an option, when used": replaced(jax.stages.Lowered, "compile", refuse_options),
    "lowering": replaced(jax.stages.Traced, "lower"),
    "the shapes of results": replaced(jax.stages.Lowered, "out_info", property(refuse)),
    "compiling": replaced(jax.stages.Lowered, "compile"),
    "running": replaced(jax.stages.Compiled, "__call__"),
    "no settings": settings(refuse),
    "other settings": settings(lambda _: {}),
}


@pytest.fixture
def job(folder):  # noqa: F811
    """A function that uses every option of `compiled`, and a list that grows with its traces."""
    traces = []

    @compiled(effort="least")
    @ours
    def inner(x):
        return x + 1

    @compiled(effort="batches")
    @ours
    def outer(x):
        traces.append(x)
        return 2 * inner(x)

    @compiled(in_parts=True)
    def parts(x):
        return inner(outer(x))

    @compiled(numpy=True)
    def descending(xp, x):
        return xp.sort(x)[::-1]

    def job():
        with reusing():
            np.testing.assert_array_equal(descending(parts(X)), [7, 5, 3])

    return job, traces


@pytest.mark.parametrize("name", BREAKAGES)
def test_a_broken_interface_only_costs_time(name, job, monkeypatch, caplog):
    run, traces = job
    BREAKAGES[name](monkeypatch)
    with caplog.at_level(logging.INFO, "jaxkrig"):
        for _ in range(2):  # as in two processes, the second of which finds what the first kept
            _programs.forget_programs()
            run()
    assert caplog.records or name == "no fast package"
    traces.clear()
    run()
    assert not traces


def test_nothing_is_skipped_with_this_release(job, caplog):
    run, traces = job
    with caplog.at_level(logging.INFO, "jaxkrig"):
        for _ in range(2):
            _programs.forget_programs()
            run()
    assert len(traces) == 1 and not caplog.records


def test_a_function_left_to_jit_in_a_rehearsal_keeps_none_of_its_zeros():
    inner = compiled(lambda x: x + 1, effort="least")
    outer = compiled(lambda x: 2 * inner(x))
    both = compiled(lambda x: outer(x), in_parts=True)
    np.testing.assert_array_equal(both(jnp.asarray(X)), [2, 4, 6])


def test_a_functions_own_error_is_raised():
    @compiled(effort="least")
    def refusing(x):
        raise ValueError("Pass something else.")

    for fn in (refusing, refusing, compiled(refusing, in_parts=True)):
        with pytest.raises(ValueError, match="something else"):
            fn(X)


def test_the_library_imports_and_fits_without_any_of_them():
    script = """if True:
        import builtins, sys, jax, numpy as np, pandas as pd

        def without(name, scope=None, *rest, plain=builtins.__import__, **named):
            ours = (scope or {}).get("__name__", "").startswith("jaxkrig")
            if ours and name.startswith(("jax.experimental.", "jax.extend", "jax.stages")):
                raise ImportError(name)
            return plain(name, scope, *rest, **named)

        builtins.__import__ = without
        type(jax.config).values = property(lambda _: {}, lambda *_: None)
        jax.config.update("jax_disable_most_optimizations", True)
        import jaxkrig
        assert "jaxkrig.core.runtime.fast" not in sys.modules
        x, y = np.random.default_rng(0).uniform(0, 3, (2, 80))
        table = pd.DataFrame({"x": x, "y": y, "z": np.sin(x) * np.cos(y)})
        result = jaxkrig.fit(table[:60]).predict(table[60:][["x", "y"]])
        assert "jaxkrig.core.runtime.fast" not in sys.modules
        print(np.mean((result.estimate.values - table.z[60:]) ** 2) / table.z.var())
    """
    assert float(subprocess.check_output([sys.executable, "-c", script])) < 0.02
