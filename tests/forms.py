"""Running an accelerator's forms on the CPU."""

import contextlib
from unittest import mock

import jaxkrig


@contextlib.contextmanager
def accelerator_forms():
    def choose(*arrays, cpu, default):
        return default(*arrays)

    jaxkrig.clear_caches()
    with mock.patch("jaxkrig.core.runtime._platform._choose", choose):
        yield
    jaxkrig.clear_caches()
