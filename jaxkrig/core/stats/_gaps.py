"""Covariances from panels with gaps, and kriging of the gaps."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._prediction import Prediction
from ..linalg import Eigensystem, cholesky, divide, epsilon, masked_mean, root
from ..runtime import in_any_replicate, map_blocks

# Candidates for the least eigenvalue of a correlation matrix, as powers of ten.
_FLOORS = (-6.0, -4.0, -3.0, -2.5, -2.0, -1.5, -1.0, -0.5, 0.0, 0.5)
_TRIAL_TIMES = 128  # the most rows in which values are withheld to choose the floor
# Solves are compiled for these shares of a row missing, and each block of rows takes the smallest
# that holds its gaps. A size is dropped if the next is under 1.5 times as large.
_GAP_SHARES, _LEAST_WIDTH = (0.06, 0.2, 0.4, 1), 16
# Every replicate of a study has memory set aside for the widest solve, though few ever run it.
_SOLVED_TOGETHER = 2**20  # entries


def pairwise_covariance(
    x: Float[Array, "time site"], seen: Bool[Array, "time site"]
) -> Float[Array, "site site"]:
    """The covariance of centred series over the times that each pair shares; 0 if none."""
    x, count = jnp.where(seen, x, 0), seen.astype(x.dtype)
    return divide(x.T @ x, count.T @ count)


def floored_inverse(system: Eigensystem, floor: Float[Array, ""]) -> Float[Array, "site site"]:
    """The inverse of a symmetric matrix whose eigenvalues are first raised to `floor`."""
    return system.matrix(lambda values: 1 / jnp.maximum(values, floor))


def condition_on_seen(
    precision: Float[Array, "site site"],
    x: Float[Array, "time site"],
    seen: Bool[Array, "time site"],
) -> Prediction:
    """The Gaussian conditional of each row's gaps, given the values it has.

    With Q the precision, gaps m and seen values o, the mean −Q_mm⁻¹ Q_mo x_o equals
    C_mo C_oo⁻¹ x_o and the covariance is Q_mm⁻¹, so a row costs only the cube of its gaps.
    """
    size = len(precision)
    widths = [min(size, max(int(share * size), _LEAST_WIDTH)) for share in _GAP_SHARES]
    widths = [a for a, b in itertools.pairwise(widths) if 3 * a < 2 * b] + [size]

    def solve_row(width: int, x: Array, weighted: Array, seen: Array, listed: Array) -> Prediction:
        gaps = listed[:width]
        real, identity = ~seen[gaps], jnp.eye(width, dtype=x.dtype)
        block = jnp.where(real[:, None] & real, precision[gaps[:, None], gaps], identity)
        _, factor = cholesky(block)
        mean = x.at[gaps].add(-factor.T @ (factor @ (real * weighted[gaps])))
        return Prediction(mean, jnp.zeros_like(x).at[gaps].set(real * jnp.sum(factor**2, axis=0)))

    def solve_rows(width: int, *rows: Array) -> Prediction:
        each = jax.vmap(functools.partial(solve_row, width))
        return map_blocks(each, *rows, entries_per_row=width**2, entries=_SOLVED_TOGETHER)

    def solve_block(x: Array, seen: Array) -> Prediction:
        most = jnp.max(jnp.sum(~seen, axis=1))
        choice = sum(in_any_replicate(most > width).astype(int) for width in widths[:-1])
        branches = [functools.partial(solve_rows, width) for width in widths]
        return jax.lax.switch(choice, branches, x, x @ precision, seen, jnp.argsort(seen, axis=1))

    return map_blocks(solve_block, jnp.where(seen, x, 0), seen, entries_per_row=size**2)


def krige_gaps(
    history: Float[Array, "past site"],
    history_seen: Bool[Array, "past site"],
    x: Float[Array, "time site"],
    seen: Bool[Array, "time site"],
    floor: Float[Array, ""] | None,
) -> Prediction:
    """Krige the gaps of centred rows `x` with the pairwise covariance of `history`.

    That matrix is often indefinite, and singular when sites outnumber times, so the
    eigenvalues of its correlation form are raised to `floor`. None chooses the floor.
    """
    scale = root(masked_mean(history**2, history_seen, axis=0))
    history = divide(history, scale)
    floors = 10 ** jnp.array(_FLOORS, x.dtype) if floor is None else floor[None]
    floors = jnp.maximum(floors, 100 * len(scale) * epsilon(x))
    best, inflation = _trial(history, history_seen, floors)
    precision = floored_inverse(
        Eigensystem.of(pairwise_covariance(history, history_seen)), floors[best]
    )
    # A site without variation is its own mean: it neither needs a solve nor informs one.
    mean, variance = condition_on_seen(precision, divide(x, scale), seen | (scale == 0))
    return Prediction(jnp.where(seen, x, scale * mean), inflation * scale**2 * variance)


def _trial(
    x: Float[Array, "time site"], seen: Bool[Array, "time site"], floors: Float[Array, " floor"]
) -> tuple[Array, Float[Array, ""]]:
    """Choose among `floors` by how well each predicts a few withheld values.

    Returns the index of the best, and its mean squared error over its mean kriging variance.
    """
    times = jnp.arange(0, len(x), -(-len(x) // _TRIAL_TIMES))
    varies = jnp.any(x != 0, axis=0)
    usable = seen[times] & varies
    # Every `stride`th value, from a start that the golden ratio moves so no site is favoured.
    stride = jnp.maximum(jnp.sum(usable, axis=1, keepdims=True) // min(1 + x.shape[1] // 25, 8), 1)
    start = (np.arange(len(times))[:, None] * 0.6180339887 % 1 * stride).astype(int)
    hidden = usable & (jnp.cumsum(usable, axis=1) % stride == start)
    kept = seen.at[times].set(seen[times] & ~hidden)

    def score(precision: Array) -> tuple[Array, Array]:
        mean, variance = condition_on_seen(precision, x[times], kept[times] | ~varies)
        error = masked_mean((mean - x[times]) ** 2, hidden)
        return error, divide(error, masked_mean(variance, hidden))

    correlation = Eigensystem.of(pairwise_covariance(x, kept))
    errors, ratios = jax.lax.map(lambda floor: score(floored_inverse(correlation, floor)), floors)
    best = jnp.nanargmin(errors)
    return best, ratios[best]
