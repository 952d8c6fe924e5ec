"""What messages call the data: an argument's name, or the name that it has in a user's table."""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator, Sequence

_VALUES, _COORDINATES = ("y", "x", "values"), ("sites", "new_sites", "locations")
_LABELS: contextvars.ContextVar[tuple[Sequence[Hashable], Sequence[Hashable]] | None] = (
    contextvars.ContextVar("labels", default=None)
)
_PLACES = contextvars.ContextVar[Callable[[int], str] | None]("places", default=None)


@contextlib.contextmanager
def naming(variables: Sequence[Hashable], coordinates: Sequence[Hashable]) -> Iterator[None]:
    """A scope in which messages use these names for the variables and the coordinates."""
    token = _LABELS.set((variables, coordinates))
    try:
        yield
    finally:
        _LABELS.reset(token)


def argument_name(name: str) -> str:
    """What a message calls the argument `name`."""
    if (labels := _LABELS.get()) is None or name not in _VALUES + _COORDINATES:
        return f"`{name}`"
    return " and ".join(map(repr, labels[0])) if name in _VALUES else str(list(labels[1]))


def variable_name(index: int) -> str:
    """What a message calls the variable with this number, at the start of a sentence."""
    labels = _LABELS.get()
    return f"Variable {index}" if labels is None else f"The variable {labels[0][index]!r}"


@contextlib.contextmanager
def naming_places(describe: Callable[[int], str]) -> Iterator[None]:
    """A scope in which messages call a site or a row, by its number, what `describe` returns."""
    token = _PLACES.set(describe)
    try:
        yield
    finally:
        _PLACES.reset(token)


def place_name(index: int, noun: str) -> str:
    """What a message calls the "site" or the "row" with this number."""
    return describe(index) if (describe := _PLACES.get()) else f"{noun} {index}"
