"""Finding a survey's outliers: values whose kriging errors dwarf those around them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.geometry import KDTree, smallest
from ..core.linalg import diagonal, divide, masked_mean, root
from ..core.runtime import map_blocks
from .covariance import AbstractCovariance
from .solve import AbstractSystem, Kriging, among, precision_on

_TILE = 64  # points, which are enough to know how rough the field is there
_REMOVED = 1 / 12  # the largest share of a tile's values that can be found wrong
_LEAST = 30  # fewer values cannot tell a wrong one from a rough field
# An outlier's standardised error must be so many times each of these.
_LOCAL = 9.0  # the root mean square of the rest of its tile
_GAP = 3.0  # the largest of that rest, a gap which heavy tails seldom leave
STANDS_OUT = 8.0  # the survey's mean absolute one, lest calm regions breed outliers


def screen(
    covariance: AbstractCovariance, system: AbstractSystem, z: Float[Array, " reading"]
) -> Bool[Array, " reading"]:
    """Which of a system's readings `z` are outliers, by their standardised kriging errors.

    Tiles name suspects, in time that grows linearly, and their true neighbours confirm them.
    """
    survey, variables = system.survey, covariance._variables
    position, seen = covariance._geometry(survey.points), survey.seen.reshape(-1, variables)
    tree = KDTree(position, jnp.any(seen, axis=1), 1)
    size = min(_TILE, len(tree.members))
    last = jnp.maximum(jnp.sum(tree.real) - size, 0)  # the last tile reaches back, to be full
    leaves = jnp.minimum(jnp.arange(0, len(position), size), last)[:, None] + jnp.arange(size)
    tiles = (tree.members[leaves] * variables + jnp.arange(variables)).reshape(len(leaves), -1)
    kept = survey.seen[tiles] & jnp.repeat(tree.real[leaves, 0], variables, axis=1)
    residuals = z - survey.trend @ system.coefficients

    def one(tile: Int[Array, " member"], kept: Bool[Array, " member"]) -> tuple[Array, Array]:
        points = survey.points.subset(tile)
        means = jax.nn.one_hot(points.variable, variables, dtype=z.dtype)
        parts = precision_on(among(covariance, points, survey.noise[tile]), kept)
        contrast = Kriging.universal(
            *parts, means, 1 * (kept @ means == 0).astype(z.dtype)
        ).contrast
        plain, worst = _strike_out(contrast, residuals[tile], kept)
        # Where most values are the least one, as on a dry day, the rest have no usual size.
        least = jnp.min(z[tile], where=kept, initial=jnp.inf)
        return plain, worst * (2 * jnp.sum(kept & (z[tile] == least)) < jnp.sum(kept))

    cost = 32 * tiles.shape[1] ** 2
    plain, worst = map_blocks(jax.vmap(one), tiles, kept, entries_per_row=cost)
    plain, worst = (jnp.zeros_like(z).at[tiles].max(kept * x) for x in (plain, worst))
    suspects = smallest(-worst, max(len(z) // 20, min(len(z), 64)))
    kriged = system.from_others(covariance, z[:, None], suspects)
    score = divide(jnp.abs(z[suspects] - system.estimate(kriged)), root(kriged.variance))
    confirmed = (worst[suspects] > 0) & (score > STANDS_OUT * masked_mean(plain, survey.seen))
    return jnp.zeros_like(survey.seen).at[suspects].set(confirmed)


def _strike_out(
    contrast: Float[Array, "member member"],
    z: Float[Array, " member"],
    kept: Bool[Array, " member"],
) -> tuple[Float[Array, " member"], Float[Array, " member"]]:
    """Each value's absolute score, and how far it stands out if it is a suspect.

    The worst are struck out one by one, so that none hides another or blames its neighbours.
    """

    def scores(contrast: Array, kept: Array) -> Array:
        return kept * divide(jnp.abs(contrast @ z), root(diagonal(contrast)))

    def strike(state: tuple[Array, Array], turn: Array) -> tuple[tuple, tuple]:
        (contrast, left), score = state, scores(*state)
        worst, live = jnp.argmax(score), turn < (_REMOVED * jnp.sum(kept)).astype(turn.dtype)
        row = live * contrast[worst]
        state = contrast - jnp.outer(row, divide(row, row[worst])), left.at[worst].min(~live)
        return state, (worst, live * score[worst])

    turns = jnp.arange(max(int(_REMOVED * len(z)), 1))
    rest, (worst, sizes) = jax.lax.scan(strike, (contrast, kept), turns)
    others = scores(*rest)
    scale = root(masked_mean(others**2, rest[1]))
    later = jax.lax.cummax(jnp.append(sizes, jnp.max(others)), reverse=True)[1:]
    apart = jnp.cumsum((sizes > _GAP * later)[::-1])[::-1] > 0
    found = apart & (sizes > _LOCAL * scale) & (scale > 0) & (jnp.sum(kept) >= _LEAST)
    return scores(contrast, kept), jnp.zeros_like(z).at[worst].max(found * divide(sizes, scale))
