"""Sharing independent work among the devices of the mesh that `jax.set_mesh` has set.

Every device runs a compiled function on all of its input. Where that comes to independent rows of
work, each takes its share of them, and they exchange the results.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from ._context import setting

P = ParamSpec("P")
T = TypeVar("T")

# While a function is traced for a mesh: True where all devices hold the same arrays, and False
# where each has its share of the rows. None at any other time.
_ALIKE: contextvars.ContextVar[bool | None] = contextvars.ContextVar("alike", default=None)


def is_sharing() -> bool:
    """Whether a function is being traced for a mesh, when `jit`'s cached traces do not apply."""
    return _ALIKE.get() is not None


def on_mesh(fn: Callable[P, T]) -> Callable[P, T]:
    """Run `fn` on every device of the mesh, if one is set and no caller has mapped its axes."""

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.empty or mesh.size == 1 or mesh.manual_axes:
            return fn(*args, **kwargs)
        arrays, options = eqx.partition((args, kwargs), eqx.is_array)

        def each(arrays: PyTree) -> T:
            given: PyTree = eqx.combine(arrays, options)
            with setting(_ALIKE, True):
                return fn(*given[0], **given[1])  # pyright: ignore[reportCallIssue]

        whole = PartitionSpec()
        return jax.shard_map(each, in_specs=whole, out_specs=whole, check_vma=False)(arrays)

    return wrapped


def across_devices(fn: Callable[..., T], *arrays: PyTree, axis: int = 0) -> T:
    """`fn` of the arrays, each device taking some of their rows. Results join along `axis`."""
    mesh, rows = jax.sharding.get_abstract_mesh(), len(jax.tree.leaves(arrays)[0])
    if not _ALIKE.get() or rows < 2:
        return fn(*arrays)
    each = -(-rows // mesh.size)
    chosen = jnp.minimum(jax.lax.axis_index(mesh.axis_names) * each + jnp.arange(each), rows - 1)

    def join(x: jax.Array) -> jax.Array:
        whole = jax.lax.all_gather(x, mesh.axis_names, axis=axis, tiled=True)
        return jax.lax.slice_in_dim(whole, 0, rows, axis=axis)

    with setting(_ALIKE, False):
        share = fn(*jax.tree.map(lambda x: x[chosen], arrays))
    return jax.tree.map(join, share)
