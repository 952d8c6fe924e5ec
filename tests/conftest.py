import os
import shutil
import tempfile
from pathlib import Path

import jax
import jaxtyping
import pytest

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="set XLA as users have it")
    parser.addoption("--exhaustive", action="store_true", help="take every derivative in every way")


def pytest_configure(config):
    if not config.getoption("optimised"):  # with small arrays, nearly all of the time is compiling
        jax.config.update("jax_disable_most_optimizations", True)
        if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows
            os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    # Set here, since naming the class any earlier imports jaxkrig ahead of the shape checks.
    config.addinivalue_line("filterwarnings", "error::jaxkrig.FitWarning")
    if not hasattr(config, "workerinput"):  # the workers share one cache, which starts empty
        folder = os.environ["JAXKRIG_CACHE"] = tempfile.mkdtemp(prefix="jaxkrig-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Free memory maps between modules, and never within one, whose tests may count programs."""
    import jaxkrig
    from jaxkrig.core.runtime import _process

    _process._next_count = float("inf")
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jaxkrig.clear_caches()


@pytest.fixture
def unchecked_annotations():
    """Users get the library's messages, not those of the suite's run-time type checker."""
    jaxtyping.config.update("jaxtyping_disable", True)
    yield
    jaxtyping.config.update("jaxtyping_disable", False)
