"""The designs of a study: the settings at which it is repeated."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PyTree

Design = dict[str, Any]
Designs = Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]]


class Study(dict[Hashable, PyTree]):
    """The results of `monte_carlo` for each design.

    A key is the tuple of a design's settings, as in `study[80, 50]`, or its only setting.

    Attributes:
        names: The names of those settings.
    """

    def __init__(self, names: Sequence[str] = ()):
        self.names = tuple(names)

    def designs(self) -> list[Design]:
        """The settings of each design.

        Returns:
            A dictionary of settings for each key, in order.
        """
        settings = [(key,) for key in self] if len(self.names) == 1 else list(self)
        return [dict(zip(self.names, each, strict=True)) for each in settings]  # pyright: ignore[reportArgumentType]


def label(design: Design) -> Hashable:
    """A design's key in a `Study`."""
    settings = tuple(map(_hashable, design.values()))
    return settings[0] if len(settings) == 1 else settings


def _hashable(setting: Any) -> Any:
    plain = setting.tolist() if hasattr(setting, "tolist") else setting
    return tuple(map(_hashable, plain)) if isinstance(plain, (list, tuple)) else plain


def check_designs(designs: Designs) -> list[Design]:
    """Each design, with its settings in one order. A mapping of lists is a full grid."""
    if isinstance(designs, Mapping):
        axes = [x if np.iterable(x) and not isinstance(x, str) else [x] for x in designs.values()]
        designs = [dict(zip(designs, cell, strict=True)) for cell in itertools.product(*axes)]
    listed = list(designs) if np.iterable(designs) else []
    names = list(listed[0]) if listed and isinstance(listed[0], Mapping) else []
    if not names or any(not isinstance(d, Mapping) or set(d) != set(names) for d in listed):
        raise ValueError(
            "`designs` must map each setting's name to a list of its values, or be a list of "
            'dictionaries with the same names, such as [{"times": 80}, {"times": 160}].'
        )
    checked = [
        {name: d[name].item() if isinstance(d[name], np.generic) else d[name] for name in names}
        for d in listed
    ]
    try:
        distinct = len(set(map(label, checked)))
    except TypeError:
        raise ValueError(
            "A setting in `designs` cannot label a result. Pass a name for it, and look it up in "
            "`fn`."
        ) from None
    if distinct < len(checked):
        raise ValueError("`designs` has one design twice. List each once.")
    return checked
