"""Arithmetic that stays finite, with finite gradients, at zero."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ._rules import custom_jvp


def epsilon(x: Float[Array, "..."]) -> float:
    """The relative rounding error of `x`'s dtype."""
    return float(jnp.finfo(x.dtype).eps)


def divide(top: ArrayLike, bottom: Array) -> Float[Array, "..."]:
    """`top / bottom` where `bottom` is positive, and 0 elsewhere."""
    positive = bottom > 0
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), 0)


def root(x: Float[Array, "*shape"], noise: Array | None = None) -> Float[Array, "*shape"]:
    """The square root, or 0 where `x` is negative. Its derivatives are 0 where `x` ≤ `noise`.

    XLA may compute `x` twice and round it two ways, so a test of `x` against 0 can give one answer
    for the value and another for the derivative. The derivative is therefore computed from the root
    alone. If exact zeros may come out as rounding errors, pass a bound on those as `noise`.
    """
    return _root(x, jnp.zeros((), x.dtype) if noise is None else noise)


@custom_jvp
def _root(x: Array, noise: Array) -> Array:
    return jnp.sqrt(jnp.maximum(x, 0))


@_root.defjvp
def _root_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = _root(*primals)
    clear = value * value > primals[1]
    return value, jnp.where(clear, 0.5 / jnp.where(clear, value, 1), 0) * tangents[0]


def exceeds_rounding(change: Array, level: Array) -> Bool[Array, "..."]:
    """Whether a `change` is larger than a few roundings of numbers the size of `level`."""
    return jnp.abs(change) > 4 * epsilon(change) * jnp.abs(level)


def masked_mean(
    x: Float[Array, "..."], mask: Bool[Array, "..."], axis: int | tuple[int, ...] | None = None
) -> Float[Array, "..."]:
    """The mean of `x` where `mask` holds, and 0 where it holds nowhere."""
    if isinstance(axis, int) and mask.ndim == x.ndim and mask.shape[axis] == 1:  # spares a pass
        return jnp.where(jnp.squeeze(mask, axis), jnp.mean(x, axis), 0)
    x, mask = jnp.broadcast_arrays(x, mask)
    return divide(jnp.sum(jnp.where(mask, x, 0), axis), jnp.sum(mask, axis, dtype=x.dtype))
