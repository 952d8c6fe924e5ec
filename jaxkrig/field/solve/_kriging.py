"""The linear algebra of kriging: one system for all places, or a small one for each place."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...core.linalg import diagonal, epsilon, inverse_and_logdet, solve

Share = Float[Array, ""] | float  # a jitter, as a share of the variance

MOST_AROUND = 2048  # the most sites in one local system, which takes about a second to factorise


def jitter(count: Int[Array, ""] | int, like: Array) -> Float[Array, ""]:
    """The share of each variance to add to a diagonal, so that `count` equal rows factorise."""
    return jnp.maximum(1e-8, 4 * epsilon(like) * count).astype(like.dtype)


def with_diagonal(
    matrix: Float[Array, "*batch site site"], extra: Float[Array, "*batch site"]
) -> Float[Array, "*batch site site"]:
    """`matrix` with `extra` added to its diagonal."""
    return matrix + jnp.eye(extra.shape[-1], dtype=extra.dtype) * extra[..., None]


def precision_on(
    covariance: Float[Array, "site site"], kept: Bool[Array, " site"], share: Share | None = None
) -> tuple[Float[Array, "site site"], Float[Array, ""]]:
    """The inverse and log-determinant of a covariance among the `kept` sites.

    The inverse is 0 in the other rows and columns. The diagonal is first raised by a `share` of
    itself, by default the `jitter`.
    """
    pairs = kept[:, None] & kept
    share = jitter(jnp.sum(kept), covariance) if share is None else share
    extra = jnp.where(kept, share * diagonal(covariance), 1)
    inverse, logdet = inverse_and_logdet(with_diagonal(pairs * covariance, extra))
    return pairs * inverse, logdet


def invert(matrix: Float[Array, "term term"]) -> tuple[Float[Array, "term term"], Float[Array, ""]]:
    """The inverse and log-determinant of a small matrix, with no factorisation if it is 1 × 1."""
    if len(matrix) <= 1:
        return 1 / matrix, jnp.sum(jnp.log(matrix))
    return inverse_and_logdet(matrix)


class Kriging(NamedTuple):
    """The solved equations of universal kriging, for a covariance K and a trend's terms F.

    Attributes:
        contrast: P = K⁻¹ − K⁻¹F V F′K⁻¹, the precision with the trend projected out. For data z,
            Pz are the dual weights, and (Pz)_i / P_ii is the leave-one-out error at site i.
        trend_weights: G = K⁻¹F V, so that G′z estimates the trend's coefficients.
        trend_covariance: V = (F′K⁻¹F + R)⁻¹, their error covariance under prior precisions R.
        logdet: log det K − log det V, as in the restricted likelihood.
    """

    contrast: Float[Array, "site site"]
    trend_weights: Float[Array, "site term"]
    trend_covariance: Float[Array, "term term"]
    logdet: Float[Array, ""]

    @staticmethod
    def ordinary(covariance: Float[Array, "site site"], kept: Bool[Array, " site"]) -> "Kriging":
        """Kriging from the `kept` sites with an unknown constant mean, so that F is all ones."""
        ones, ridge = jnp.ones_like(covariance[:, :1]), ~jnp.any(kept, keepdims=True)
        return Kriging.universal(*precision_on(covariance, kept), ones, ridge.astype(ones.dtype))

    @staticmethod
    def universal(
        inverse: Float[Array, "site site"],
        logdet: Float[Array, ""],
        trend: Float[Array, "site term"],
        ridge: Float[Array, " term"],
    ) -> "Kriging":
        """Kriging from K⁻¹ and log det K, with a `trend` F whose prior precisions are `ridge`."""
        moments = inverse @ trend
        covariance, information = invert(with_diagonal(trend.T @ moments, ridge))
        weights = moments @ covariance
        return Kriging(inverse - weights @ moments.T, weights, covariance, logdet + information)

    def solve(
        self, cross: Float[Array, "site place"], trend: Float[Array, "term place"] | None = None
    ) -> tuple[Float[Array, "site place"], Float[Array, " place"]]:
        """The kriging weights Pc + Gf at some places, and the diagonal of `explained`.

        A place has the covariances c with the sites, a column of `cross`, and the terms f, a column
        of `trend`. Those default to the constant of ordinary kriging.
        """
        trend = jnp.ones_like(cross[:1]) if trend is None else trend
        local = self.contrast @ cross
        shared = 2 * self.trend_weights.T @ cross - self.trend_covariance @ trend
        explained = jnp.sum(cross * local, axis=0) + jnp.sum(trend * shared, axis=0)
        return local + self.trend_weights @ trend, explained

    def explained(
        self, cross: Float[Array, "site place"], trend: Float[Array, "term place"] | None = None
    ) -> Float[Array, "place place"]:
        """The covariance among some places less that of their kriging errors.

        With c and f as in `solve`, it is c′Pc + f′G′c + c′Gf − f′Vf.
        """
        trend = jnp.ones_like(cross[:1]) if trend is None else trend
        local, shared = cross.T @ self.contrast @ cross, self.trend_weights.T @ cross
        return local + trend.T @ (shared - self.trend_covariance @ trend) + shared.T @ trend


def sites_around(
    near: Int[Array, "place near"], real: Bool[Array, "place near"], most: int
) -> tuple[Int[Array, " site"], Bool[Array, " site"]]:
    """One set of at most `most` sites from which to krige several places together.

    It takes every place's nearest site, then every place's second nearest, and so on. If it runs
    out of room, the errors of kriging from it are correlated over too long a distance. Returns the
    sites and a mask of the real ones, among which none comes twice.
    """
    listed = jnp.where(real, near, -1).T.ravel()
    order = jnp.argsort(listed, stable=True)
    is_first = jnp.zeros(len(listed), bool).at[order].set(jnp.diff(listed[order], prepend=-1) > 0)
    chosen = jnp.argsort(~is_first, stable=True)[:most]
    return near.T.ravel()[chosen], is_first[chosen]


def krige_first(
    joint: Float[Array, "all all"],
    real: Bool[Array, " near"],
    trend: Float[Array, "all term"],
    share: Share | None = None,
) -> tuple[Float[Array, " near"], Float[Array, ""]]:
    """Krige one place from its neighbours: their weights w, and the error variance.

    `joint` is the covariance of the place, which comes first, and its neighbours. With K among the
    `real` neighbours, c between them and the place, and their `trend` terms F and f, it solves

        K w + F λ = c,    F′w = f.

    Terms that are 0 at every neighbour are dropped, and with no terms this is simple kriging. The
    diagonal is raised by a `share` of the place's variance, by default the `jitter`.
    """
    floor = (jitter(len(real), joint) if share is None else share) * joint[0, 0]
    border = joint[0, 0] * trend[1:] * real[:, None]  # scaled like K, for stable pivots
    live = jnp.append(real, jnp.any(border != 0, axis=0))
    corner = jnp.zeros((trend.shape[1],) * 2, joint.dtype)
    system = jnp.block([[real[:, None] * real * joint[1:, 1:], border], [border.T, corner]])
    extra = jnp.where(live, floor * (jnp.arange(len(live)) < len(real)), 1)
    cross = live * jnp.append(joint[0, 1:], joint[0, 0] * trend[0])
    solution = solve(with_diagonal(system, extra), cross[:, None])[:, 0]
    return solution[: len(real)], jnp.maximum(joint[0, 0] - cross @ solution, floor)
