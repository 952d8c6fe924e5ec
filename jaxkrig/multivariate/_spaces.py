"""The loading spaces of sections 3.1, 3.2 and 3.4."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.linalg import descending_eigh
from ..core.runtime import across_devices, map_blocks
from ._panel import Cube

Ranks = tuple[Int[Array, ""], Int[Array, ""]]
Factors = Float[Array, "time site_factor variable_factor"]
Half = Float[Array, "member variable time"]

_MOST_GRAM_TIMES = 2**12  # a matrix of times × times then takes 128 MB


class Halves(NamedTuple):
    """The sites of each half, padded to one length with ones that are not `real`."""

    members: Int[Array, "partition 2 member"]
    real: Bool[Array, "partition 2 member"]
    first: Bool[Array, "partition site"]

    @staticmethod
    def of(first: Bool[Array, "partition site"], size: int) -> "Halves":
        """The halves of partitions, none of which has more than `size` sites."""
        inside = jnp.stack([first, ~first], axis=1)
        members = jnp.argsort(~inside, axis=2, stable=True)[..., :size]
        return Halves(members, jnp.take_along_axis(inside, members, axis=2), first)


class Spaces(NamedTuple):
    """The eigenanalysis of (20) and (23), with eigenvalues averaged over partitions."""

    partitions: Bool[Array, "partition site"]
    site_values: Float[Array, "2 value"]
    site_vectors: Float[Array, "site partition 2 site_factor"]  # zero outside their half
    variable_values: Float[Array, " variable"]
    variable_vectors: Float[Array, "variable variable_factor"]


class FirstStage(NamedTuple):
    """The estimates from each half of the sites, before section 3.4 joins them.

    Attributes:
        partitions: Shape (partition, site), and True for the first half.
        site_loadings: Q_A,1 and Q_A,2 of (21), with shape (partition, site, d). A site's row is
            from its own half.
        factors: Z_1t and Z_2t of (25), with shape (partition, 2, time, d, r).
        signal: (26), averaged over the partitions, plus the regression.
    """

    partitions: Bool[Array, "*batch partition site"]
    site_loadings: Float[Array, "*batch partition site site_factor"]
    factors: Float[Array, "*batch partition 2 time site_factor variable_factor"]
    signal: Float[Array, "*batch time site variable"]


class Loadings(NamedTuple):
    """Q_A and Q_B, with columns past the ranks set to zero, and the sites' weights in Z_t."""

    sites: Float[Array, "site site_factor"]
    variables: Float[Array, "variable variable_factor"]
    weights: Float[Array, "site site_factor"]

    def factors(self, x: Cube) -> Factors:
        """Z_t of (27)."""
        return jnp.einsum("dvt,vr->tdr", jnp.tensordot(self.weights.T, x, 1), self.variables)

    def load(self, factors: Factors, sites: Float[Array, "place site_factor"]) -> Cube:
        """The signal (14) at places with these site loadings."""
        return jnp.tensordot(sites, jnp.einsum("tdr,vr->dvt", factors, self.variables), 1)


def cross_squares(
    half: Half, other: Half
) -> tuple[Float[Array, "member member"], Float[Array, "variable variable"]]:
    """Σ Ω_ij Ω_ij′ over pairs of variables (20), and over pairs of sites (23).

    With a row of X for each site and variable, the Ω_ij are blocks of X₁X₂′ / T. So both sums
    are partial traces of X₁X₂′X₂X₁′ / T², whose product runs in the cheaper order.
    """
    members, variables, times = half.shape
    b = other.reshape(-1, times)
    gram = b.T @ b / times**2 if times <= min(len(b), _MOST_GRAM_TIMES) else None

    def block(sites: Float[Array, "block variable time"]) -> tuple[Array, Array]:
        rows = sites.reshape(-1, times)
        image = rows @ b.T / times**2 @ b if gram is None else rows @ gram
        by_variable = image.reshape(sites.shape) @ sites.mT
        return image.reshape(len(sites), -1) @ half.reshape(members, -1).T, by_variable

    entries = variables * (len(b) if gram is None else 8 * times)
    by_site, by_variable = map_blocks(block, half, entries_per_row=entries)
    return by_site, jnp.sum(by_variable, axis=0)


def half_spaces(x: Cube, halves: Halves, max_ranks: tuple[int, int]) -> Spaces:
    """Q_A,1 and Q_A,2 (21) for every partition, and Q_B from the average of their M_B (23)."""

    def analyse(half: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        members, real = half
        first, second = x[members[0]], x[members[1]]
        if members.size > len(x):
            first, second = first * real[0, :, None, None], second * real[1, :, None, None]
        (one, by_variable), (two, _) = cross_squares(first, second), cross_squares(second, first)
        values, vectors = descending_eigh(jnp.stack([one, two]))
        vectors = vectors[..., : max_ranks[0]] * real[..., None]
        placed = jnp.zeros((len(x), 2, max_ranks[0]), x.dtype)
        placed = placed.at[members, jnp.arange(2)[:, None]].add(vectors)
        return values, placed, by_variable

    values, vectors, variable_matrices = across_devices(
        lambda *parts: jax.lax.map(analyse, parts), *halves[:2]
    )
    variable_values, variable_vectors = descending_eigh(jnp.mean(variable_matrices, axis=0))
    return Spaces(
        halves.first,
        jnp.maximum(jnp.mean(values, axis=0), 0),
        vectors.swapaxes(0, 1),
        jnp.maximum(variable_values, 0),
        variable_vectors[:, : max_ranks[1]],
    )


def reestimate(x: Cube, spaces: Spaces, ranks: Ranks) -> Loadings:
    """One Q_A for all sites (section 3.4), from the signal (26) averaged over partitions."""
    count, partitions, _, size = spaces.site_vectors.shape
    wanted = jnp.arange(size) < ranks[0]
    variables = spaces.variable_vectors * (jnp.arange(spaces.variable_vectors.shape[1]) < ranks[1])
    # With L the halves' vectors side by side, Ψ_t = L L′ Y_t Q_B / J.
    halves = (spaces.site_vectors * wanted).reshape(count, -1)
    scores = (variables.T @ jnp.tensordot(halves.T, x, 1)).reshape(halves.shape[1], -1)
    moments = scores @ scores.T
    if partitions == 1:  # L is orthonormal, so M_A's eigenvectors lie among its few columns
        sites = halves @ descending_eigh(moments)[1][:, :size]
    else:
        sites = descending_eigh(halves @ moments @ halves.T)[1][:, :size]
    sites *= wanted * jnp.where(jnp.sum(sites**3, axis=0) < 0, -1, 1)
    return Loadings(sites, variables, halves @ (halves.T @ sites) / partitions)
