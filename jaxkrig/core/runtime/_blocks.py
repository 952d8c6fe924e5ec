"""Work over many rows in blocks of bounded memory."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ._device import device_in_use
from ._memory import memory_limit
from ._mesh import across_devices

T = TypeVar("T")

BLOCK_ENTRIES = 2**22  # on a CPU: 32 MB in float64, against which a block's overhead is small
_BYTES_PER_ENTRY = 256  # of an accelerator's memory, which leaves room for copies and replicates


def map_blocks(
    fn: Callable[..., T],
    *arrays: PyTree,
    entries_per_row: int,
    axis: int = 0,
    entries: int | None = None,
) -> T:
    """Apply `fn` to blocks of the arrays' rows, and join its results along `axis`.

    `entries_per_row` is the working memory that one row needs, and `entries` that of a block, which
    by default suits the device. The last block is padded with copies of the last row, so that `fn`
    is compiled once. The devices of a mesh share the rows.
    """
    each = functools.partial(_map_blocks, fn, (entries_per_row, entries), axis)
    return across_devices(each, *arrays, axis=axis)


def _map_blocks(
    fn: Callable[..., T], sizes: tuple[int, int | None], axis: int, *arrays: PyTree
) -> T:
    rows = len(arrays[0])
    blocks, size = _layout(rows, *sizes)
    if blocks <= 1:
        return fn(*arrays)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def block(index: jax.Array) -> T:
        chosen = jnp.minimum(index * size + jnp.arange(size), rows - 1)
        return fn(*(array[chosen] for array in arrays))

    def join(x: jax.Array) -> jax.Array:
        x = jnp.moveaxis(x, 0, axis)
        x = x.reshape(*x.shape[:axis], blocks * size, *x.shape[axis + 2 :])
        return jax.lax.slice_in_dim(x, 0, rows, axis=axis)

    return jax.tree.map(join, jax.lax.map(block, jnp.arange(blocks)))


def sum_blocks(fn: Callable[..., T], *arrays: PyTree, entries_per_row: int) -> T:
    """The sum of `fn(real, *rows)` over blocks of rows, where `real` is False for padding."""
    rows = len(arrays[0])
    blocks, size = _layout(rows, entries_per_row)
    if blocks <= 1:
        return fn(jnp.ones(rows, bool), *arrays)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def block(index: jax.Array) -> T:
        chosen = index * size + jnp.arange(size)
        return fn(chosen < rows, *(array[jnp.minimum(chosen, rows - 1)] for array in arrays))

    def add(total: T, index: jax.Array) -> tuple[T, None]:
        return jax.tree.map(jnp.add, total, block(index)), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, jnp.zeros((), int)))
    return jax.lax.scan(add, zeros, jnp.arange(blocks))[0]


def _layout(rows: int, entries_per_row: int, given: int | None = None) -> tuple[int, int]:
    """The number of blocks, and the rows in each."""
    entries = given or BLOCK_ENTRIES
    if not given and device_in_use().platform != "cpu":
        # A power of two, on which like devices agree.
        entries = max(entries, 2 ** (memory_limit() // _BYTES_PER_ENTRY).bit_length() // 2)
    blocks = -(-rows // max(entries // max(entries_per_row, 1), 1))
    return blocks, -(-rows // max(blocks, 1))
