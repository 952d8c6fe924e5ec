"""Kriging systems: among all the sites, or among a few neighbours of one place."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...core.linalg import diagonal, epsilon, inverse_and_logdet, solve

Share = Float[Array, ""] | float

MOST_AROUND = 2048  # sites, whose covariance is factorised in a second or so


def jitter(count: Int[Array, ""] | int, like: Array) -> Float[Array, ""]:
    """The share of the variance that keeps `count` coincident sites apart in a factorisation."""
    return jnp.maximum(1e-8, 4 * epsilon(like) * count).astype(like.dtype)


def with_diagonal(
    matrix: Float[Array, "*batch site site"], extra: Float[Array, "*batch site"]
) -> Float[Array, "*batch site site"]:
    """`matrix` with `extra` added to its diagonal."""
    return matrix + jnp.eye(extra.shape[-1], dtype=extra.dtype) * extra[..., None]


def precision_on(
    covariance: Float[Array, "site site"], kept: Bool[Array, " site"], share: Share | None = None
) -> tuple[Float[Array, "site site"], Float[Array, ""]]:
    """The inverse and log-determinant among the `kept` sites; the inverse is 0 elsewhere.

    The diagonal is first raised by a `share` of itself, by default the `jitter`.
    """
    pairs = kept[:, None] & kept
    share = jitter(jnp.sum(kept), covariance) if share is None else share
    inverse, logdet = inverse_and_logdet(
        with_diagonal(pairs * covariance, jnp.where(kept, share * diagonal(covariance), 1))
    )
    return pairs * inverse, logdet


def invert(matrix: Float[Array, "term term"]) -> tuple[Float[Array, "term term"], Float[Array, ""]]:
    """`inverse_and_logdet`, without a factorisation for the one term of ordinary kriging."""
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
    """Each place's nearest site, then its next nearest and so on, as far as there is room.

    No site comes twice among those that are marked as real. Where room runs out, errors of kriging
    from them come out alike over too long a distance.
    """
    listed = jnp.where(real, near, -1).T.ravel()
    order = jnp.argsort(listed, stable=True)
    first = jnp.zeros(len(listed), bool).at[order].set(jnp.diff(listed[order], prepend=-1) > 0)
    chosen = jnp.argsort(~first, stable=True)[:most]
    return near.T.ravel()[chosen], first[chosen]


def krige_first(
    joint: Float[Array, "all all"],
    real: Bool[Array, " near"],
    trend: Float[Array, "all term"],
    share: Share | None = None,
) -> tuple[Float[Array, " near"], Float[Array, ""]]:
    """The weights for the first of some places from the `real` others, and its error variance.

    They solve Lagrange's system, without the terms of the `trend` that no real place has.
    """
    floor = (jitter(len(real), joint) if share is None else share) * joint[0, 0]
    border = joint[0, 0] * trend[1:] * real[:, None]  # at the covariance's size, for the pivots
    live = jnp.append(real, jnp.any(border != 0, axis=0))
    corner = jnp.zeros((trend.shape[1],) * 2, joint.dtype)
    system = jnp.block([[real[:, None] * real * joint[1:, 1:], border], [border.T, corner]])
    extra = jnp.where(live, floor * (jnp.arange(len(live)) < len(real)), 1)
    cross = live * jnp.append(joint[0, 1:], joint[0, 0] * trend[0])
    solution = solve(with_diagonal(system, extra), cross[:, None])[:, 0]
    return solution[: len(real)], jnp.maximum(joint[0, 0] - cross @ solution, floor)
