"""Sweeps along a first axis: step by step on a CPU, and as an associative scan elsewhere."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..runtime import by_platform
from ._guards import divide

T = TypeVar("T")
Rows = Float[Array, " size *batch"]


def _prefixes(compose: Callable[[T, T], T], maps: T, reverse: bool = False) -> T:
    """Each of the `maps` composed with all before it, by log₂ rounds that double the reach.

    This has half the rounds of `jax.lax.associative_scan`, and they share one trace.
    """
    like = jax.tree.leaves(maps)[0]
    row = jnp.arange(len(like)).reshape(-1, *[1] * (like.ndim - 1))

    def double(maps: T, reach: Array) -> tuple[T, None]:
        earlier = row + (reach if reverse else -reach)
        joined = compose(jax.tree.map(lambda x: x.at[earlier.ravel()].get(mode="clip"), maps), maps)
        inside = (earlier >= 0) & (earlier < len(like))
        joined = jax.tree.map(lambda a, b: jnp.where(inside, a, b), joined, maps)
        # Fused into one expression, the rounds would double its size each time.
        return jax.lax.optimization_barrier(joined), None

    return jax.lax.scan(double, maps, 2 ** jnp.arange((len(like) - 1).bit_length()), unroll=True)[0]


def _sweep(step: Callable[..., Array], *rows: Array, reverse: bool = False) -> Array:
    start = jnp.zeros(rows[0].shape[1:], jnp.result_type(*rows))
    return jax.lax.scan(lambda x, row: (step(x, *row),) * 2, start, rows, reverse=reverse)[1]  # pyright: ignore[reportArgumentType]


@functools.partial(jax.jit, static_argnames="reverse")
def linear_recurrence(carry: Rows, values: Rows, reverse: bool = False) -> Rows:
    """x_t = carry_t × x_{t−1} + values_t, starting from 0. In `reverse`, t + 1 leads to t."""

    def compose(first: tuple[Rows, Rows], then: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
        return then[0] * first[0], then[0] * first[1] + then[1]

    dtype = jnp.result_type(carry, values)
    return by_platform(
        carry.astype(dtype),
        values.astype(dtype),
        cpu=functools.partial(_sweep, lambda x, a, b: a * x + b, reverse=reverse),
        accelerator=lambda *maps: _prefixes(compose, maps, reverse)[1],
    )


def _inverse_pivots(main: Rows, below: Rows) -> Rows:
    """p_t = 1 / (main_t − below_t² p_{t−1}), by composing maps p ↦ (ap + b) / (cp + 1)."""

    def compose(first: tuple[Rows, ...], then: tuple[Rows, ...]) -> tuple[Rows, ...]:
        (a, b, c), (e, f, g) = first, then
        scale = 1 / (g * b + 1)
        return scale * (e * a + f * c), scale * (e * b + f), scale * (g * a + c)

    inverse = divide(1, main)
    return _prefixes(compose, (jnp.zeros_like(main), inverse, -below * inverse * below))[1]


def tridiagonal_inverse(
    main: Float[Array, "size batch"], below: Float[Array, "size batch"]
) -> Callable[[Float[Array, "size batch"]], Float[Array, "size batch"]]:
    """A solver for each column's symmetric, diagonally dominant system, by Thomas's algorithm.

    `below[i]` joins rows i − 1 and i. A row that is all zero gets the solution 0.
    """
    in_turn = functools.partial(_sweep, lambda last, a, b: divide(1, a - b * b * last))
    pivots = by_platform(main, below, cpu=in_turn, accelerator=_inverse_pivots)  # inverted
    down, up = -below * pivots, -jnp.roll(below, -1, axis=0) * pivots
    return lambda rhs: linear_recurrence(up, linear_recurrence(down, rhs * pivots), reverse=True)
