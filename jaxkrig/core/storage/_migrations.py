"""From each version of the format to the next. Steps see saved trees, never the classes."""

import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from . import _migrate_hybrid, _migrate_labelled, _migrate_panels, _migrate_space
from ._nodes import Fields

FORMAT_VERSION = 3


def _to_version_2(
    arrays: list[np.ndarray], package: str, cls: str, fields: Fields
) -> tuple[str, Fields]:
    """Version 1 had the code's names, most of which became the saved ones by this rule."""
    record = re.sub("(?<=[a-z])(?=[A-Z])", "_", cls).lower()
    fields = {field.lstrip("_"): value for field, value in fields.items()}
    if package == "hybrid":
        return _migrate_hybrid.to_version_2(record, fields, arrays)
    return _migrate_labelled.to_version_2(f"{package}.{record}", fields)


def _to_version_3(arrays: list[np.ndarray], name: str, fields: Fields) -> tuple[str, Fields]:
    """Version 2 had two kinds of k-d tree, and of kriging system, and models that lacked parts."""
    _migrate_panels.to_version_3(name, fields, arrays)
    return _migrate_space.to_version_3(name, fields, arrays)


# A step returns one record's new name and fields. The records inside it are already migrated.
_STEPS: dict[int, Callable[..., tuple[str, Fields]]] = {1: _to_version_2, 2: _to_version_3}


def migrate(content: Any, arrays: list[np.ndarray], version: int) -> Any:
    """A model's tree in the present version. New arrays are added to the `arrays`."""
    for old in range(version, FORMAT_VERSION):
        content = _rewritten(content, functools.partial(_STEPS[old], arrays))
    return content


def _rewritten(node: Any, step: Callable[..., tuple[str, Fields]]) -> Any:
    if isinstance(node, list):
        return [_rewritten(item, step) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, body),) = node.items()
    if tag != "record":
        return {tag: _rewritten(body, step)}
    *head, fields = body
    return {tag: list(step(*head, {name: _rewritten(x, step) for name, x in fields.items()}))}
