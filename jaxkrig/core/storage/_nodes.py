"""Reading and making the nodes of a saved tree, for migrations."""

from typing import Any

import numpy as np

Fields = dict[str, Any]


def record(name: str, **fields: object) -> Fields:
    """The node of a record with these fields."""
    return {"record": [name, fields]}


def fields_of(node: Fields) -> Fields:
    """The fields of a record's node, which may be changed in place."""
    return node["record"][1]


def array_of(arrays: list[np.ndarray], node: Fields) -> np.ndarray:
    """The array that a node points at."""
    return arrays[next(iter(node.values()))]


def add_array(arrays: list[np.ndarray], array: np.ndarray | np.generic) -> Fields:
    """The node of a new array, which is added to `arrays`."""
    arrays.append(np.array(array))
    return {"device": len(arrays) - 1}
