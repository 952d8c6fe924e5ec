"""Sharing independent work among the devices of the mesh that `jax.set_mesh` has set."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

T = TypeVar("T")


def across_devices(fn: Callable[..., T], *arrays: Any, axis: int = 0) -> T:
    """`fn` of the arrays, each device taking some of their rows. Results are joined along `axis`.

    Every device holds all the input and gets all the results. Work that is nested in other shared
    work, or has no mesh, stays where it is.
    """
    mesh, rows = jax.sharding.get_abstract_mesh(), len(jax.tree.leaves(arrays)[0])
    if mesh.empty or mesh.size == 1 or mesh.manual_axes or rows < 2:
        return fn(*arrays)
    each = -(-rows // mesh.size)

    def own() -> T:
        chosen = jnp.minimum(
            jax.lax.axis_index(mesh.axis_names) * each + jnp.arange(each), rows - 1
        )
        result = fn(*jax.tree.map(lambda x: jnp.asarray(x)[chosen], arrays))
        return jax.tree.map(
            lambda x: jax.lax.all_gather(x, mesh.axis_names, axis=axis, tiled=True), result
        )

    joined = jax.shard_map(own, in_specs=(), out_specs=PartitionSpec(), check_vma=False)()
    return jax.tree.map(lambda x: jax.lax.slice_in_dim(x, 0, rows, axis=axis), joined)
