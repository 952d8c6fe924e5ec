"""Progress on a terminal or in a notebook, shown only for work that turns out to be long."""

import contextlib
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")

# Without a terminal, only a notebook shows the bars.
_DISABLE = False if "ipykernel" in sys.modules else None
_STYLE: dict[str, Any] = {"delay": 2, "leave": False, "disable": _DISABLE}


def counted(items: Iterable[T], name: str, total: int) -> Iterable[T]:
    """`items`, with a progress bar once they have taken two seconds."""
    return tqdm(items, name, total, **_STYLE)


class Notice:
    """A line that says why the user is waiting, until it is closed."""

    def __init__(self) -> None:
        self._line: tqdm | None = None

    def compiling(self, *, once: bool) -> None:
        """Say that programs are being compiled, and whether they will be kept."""
        if self._line is None:
            when = "once for data of about this size" if once else "once in this process"
            text = f"jaxkrig is compiling, which happens {when}"
            self._line = tqdm(desc=text, bar_format="{desc}", leave=False, disable=_DISABLE)

    def close(self) -> None:
        """Clear the line."""
        if self._line is not None:
            self._line.close()


@contextlib.contextmanager
def timed(name: str) -> Iterator[None]:
    """A running clock, for compiled work that cannot say how far it has come."""
    done = threading.Event()
    with tqdm(desc=name, bar_format="{desc}: {elapsed}", **_STYLE) as bar:

        def tick() -> None:
            while not done.wait(1):
                bar.update()

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            done.set()
            clock.join()
