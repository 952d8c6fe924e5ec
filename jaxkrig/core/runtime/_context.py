"""Settings that hold for the length of a `with` block, in the calling thread alone."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar


@contextlib.contextmanager
def setting(variable: ContextVar, value: object) -> Iterator[None]:
    """Give a context `variable` this `value`, and afterwards its earlier one."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
