"""The trees of version 2, rebuilt at depths that no frozen file reaches."""

import jax
import numpy as np
import pytest

from jaxkrig.core.geometry import KDTree
from jaxkrig.core.storage._migrations import migrate


@pytest.mark.parametrize(("record", "leaf_size"), [("core.tiles", 8), ("field.tree", 1)])
def test_a_migrated_tree_equals_a_new_one(record, leaf_size):
    rng = np.random.default_rng(0)
    positions, present = rng.normal(size=(3, 100, 2)), rng.random((3, 100)) < 0.7
    tree = jax.jit(jax.vmap(lambda *given: KDTree(*given, leaf_size)))(positions, present)
    members, real, inside, boxes = map(np.asarray, jax.tree.leaves(tree))
    old = {"members": members[..., 0], "real": real[..., 0], "boxes": boxes}
    if record == "core.tiles":
        low = inside.min(axis=2, where=real[..., None], initial=np.inf)
        high = inside.max(axis=2, where=real[..., None], initial=-np.inf)
        old = {"members": members, "real": real, "positions": inside, "low": low, "high": high}

    arrays, fields = list(old.values()), {name: {"device": n} for n, name in enumerate(old)}
    name, fields = migrate({"record": [record, fields]}, arrays, 2)["record"]
    new = {field: arrays[node["device"]] for field, node in fields.items()}
    assert name == "core.kd_tree" and len(new) == 4
    for field in ("members", "real", "boxes"):
        np.testing.assert_array_equal(new[field], getattr(tree, field), strict=True)
    np.testing.assert_array_equal(new["positions"][real], inside[real])
