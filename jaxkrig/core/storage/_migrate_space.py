"""Migration of saved k-d trees and kriging systems to format version 3, which has one of each."""

import numpy as np

from ._nodes import Fields, add_array, array_of


def to_version_3(name: str, fields: Fields, arrays: list[np.ndarray]) -> tuple[str, Fields]:
    """A record's new name and fields. Arrays may have leading axes of replicates."""
    if name not in ("core.tiles", "field.tree", "hybrid.kriging"):
        return name, fields
    parts = {field: array_of(arrays, node) for field, node in fields.items()}
    if name == "core.tiles":  # it had boxes for its leaves alone
        # A parent's box spans its two children's. With the upper corners negated, that is one
        # minimum. The levels are listed from the root down, after an empty node 0.
        levels = [np.stack([parts.pop("low"), -parts.pop("high")], axis=-2)]
        while levels[0].shape[-3] > 1:
            levels.insert(0, np.minimum(levels[0][..., ::2, :, :], levels[0][..., 1::2, :, :]))
        parts["boxes"] = np.concatenate([np.full_like(levels[0], np.inf), *levels], axis=-3)
        parts["boxes"][..., 1, :] *= -1
    elif name == "field.tree":  # it had one point in each leaf, and no axis for them
        parts["positions"] = parts["boxes"][..., parts["real"].shape[-1] :, :1, :]
        parts |= {field: parts[field][..., None] for field in ("members", "real")}
    elif parts["average"].ndim < parts["contrast"].ndim:
        # An ordinary kriging system, which had no axis for the terms of a trend.
        parts["average"] = parts["average"][..., None]
        parts["average_variance"] = parts["average_variance"][..., None, None]
    nodes = {field: add_array(arrays, x) for field, x in parts.items()}
    return name if name == "hybrid.kriging" else "core.kd_tree", nodes
