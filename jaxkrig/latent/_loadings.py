"""The eigenanalysis of section 3.1: the rank (3.7) and the loadings (3.8) of every half."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.geometry import distances
from ..core.linalg import (
    Eigenspace,
    PackedOperator,
    dense_eigenspace,
    gram_schmidt,
    leading_eigenspace,
    orthonormalise,
)
from ..core.runtime import across_devices, only_if
from ..core.stats import tested_rank
from ._operator import Covariance, CrossCovariance, Laplacian
from ._panel import ResidualPanel
from ._splits import Splits

Weights = Callable[[Array], Array] | Array

# The spectrum varies little between partitions, so this many are enough to average it.
_SPECTRUM_PARTITIONS = 8
# Eigenvalues need the looser tolerance only, since their error is the square of the vectors'.
_TOLERANCE, _SPECTRUM_TOLERANCE, _RATIO_TOLERANCE = 3e-8, 1e-5, 1e-3
# A full decomposition is cheaper if a half has at most this many sites per vector, or in all.
_DENSE_EACH, _DENSE_SIZE = 6, 32
_POWER_STEPS, _START_NOISE = 4, 1e-3  # the noise gives the start a part in every direction


def inverse_distance(distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The paper's graph weights, 1 / (1 + distance)."""
    return 1 / (1 + distance)


class Eigenproblem(eqx.Module):
    """The residuals and their partitions, which with τ and the rank define the loadings."""

    panel: ResidualPanel
    splits: Splits
    lags: int = eqx.field(static=True)
    gaps: bool = eqx.field(static=True)
    half_size: int = eqx.field(static=True)  # the number of sites in the largest half
    brief: bool = eqx.field(static=True, default=False)  # `leading_eigenspace` stops early
    given_covariance: Float[Array, "site site"] | None = None
    given_loadings: Float[Array, "site factor"] | None = None

    @property
    def unit(self) -> Float[Array, ""]:
        """The largest absolute residual. Dividing by it keeps ΣΣ' from overflowing."""
        largest = jax.lax.stop_gradient(jnp.max(jnp.abs(self.panel.residuals)))
        return jnp.where(largest > 0, largest, 1)

    def graph(
        self, weights: Weights, members: Int[Array, " member"]
    ) -> Float[Array, "member member"]:
        """The symmetric weights among `members`, with none on the diagonal."""
        if callable(weights):
            sites = self.panel.sites[members]
            matrix = weights(distances(sites, sites, self.panel.metric))
        else:
            matrix = weights[members[:, None], members]
            matrix = (matrix + matrix.T) / 2
        return jnp.where(members[:, None] == members, 0, matrix).astype(self.panel.residuals.dtype)

    def spectrum(self, count: int, *, rough: bool = False) -> Float[Array, " value"]:
        """The leading eigenvalues of ΣΣ' in `unit`⁴, averaged over the first few partitions.

        `rough` ones have about six digits, which is plenty for comparing their ratios.
        """
        limits = (_RATIO_TOLERANCE, True) if rough else (_SPECTRUM_TOLERANCE, self.brief)

        def of_group(group: Splits) -> Array:
            first = group.first[:_SPECTRUM_PARTITIONS] & self.panel.present[group.members]
            space = self._solve(group.members, first, None, count, count + 2, *limits)
            return jnp.maximum(space.values[:, :count], 0)

        groups = jax.tree.map(lambda x: x[:_SPECTRUM_PARTITIONS], self.splits)
        return jnp.mean(jax.lax.map(of_group, groups), axis=(0, 1))

    def tested_rank(self, most: int) -> Int[Array, ""]:
        """The rank up to `most` that the test by shifts finds in the first partition."""
        panel, members = self.panel, self.splits.members[0]
        x, seen = (z[:, members].T[:, None] for z in (panel.residuals / self.unit, panel.seen))
        order = jnp.argsort(jnp.argsort(panel.order)[members])
        return tested_rank(x, seen, self.splits.first[0, 0], order, self.half_size, most)

    def loadings(
        self,
        rank: Int[Array, ""],
        max_rank: int,
        tau: Float[Array, ""],
        weights: Weights,
        penalised: Bool[Array, ""],
        tolerance: float = _TOLERANCE,
    ) -> tuple[Float[Array, "group partition member factor"], Bool[Array, ""]]:
        """The leading eigenvectors of ΣΣ' − τL (3.8), and whether they converged.

        A site's row comes from the half that it is in, and columns past `rank` are zero.
        `penalised` is False only where τ is known to be 0 and is not being differentiated.
        """
        strength = tau / self.unit / self.unit / self.unit / self.unit

        def of_partitions(members: Array, first: Array) -> tuple[Array, Array]:
            halves = jnp.concatenate([first, ~first]) & self.panel.present[members]
            if self.given_loadings is not None:
                columns = self.given_loadings[members].T * (jnp.arange(max_rank) < rank)[:, None]
                both = gram_schmidt(halves[:, None] * columns).reshape(2, -1, *columns.shape)
                return jnp.sum(both, axis=0).mT, jnp.ones(len(first), bool)
            graph = only_if(penalised, lambda: strength * self.graph(weights, members))
            laplacian = Laplacian(graph, halves.astype(tau.dtype), penalised)
            # Extra vectors speed up convergence when the eigenvalues decay slowly.
            vectors = max_rank + max_rank // 4
            space = self._solve(members, halves, laplacian, rank, vectors, tolerance, self.brief)
            both = space.vectors[:, :max_rank].reshape(2, -1, max_rank, len(members))
            return jnp.sum(both, axis=0).mT, jnp.full(len(first), space.converged)

        def of_group(group: Splits) -> tuple[Array, Array]:
            return across_devices(functools.partial(of_partitions, group.members), group.first)

        loadings, converged = across_devices(functools.partial(jax.lax.map, of_group), self.splits)
        return loadings, jnp.all(converged)

    def _solve(
        self,
        members: Int[Array, " member"],
        halves: Bool[Array, "half member"],
        laplacian: Laplacian | None,
        rank: Int[Array, ""] | int,
        vectors: int,
        tolerance: float,
        brief: bool,
    ) -> Eigenspace:
        x = self.panel.residuals[:, members] / self.unit
        given, present = self.given_covariance, self.panel.present[members]
        if given is not None:
            given = given[members[:, None], members] / self.unit / self.unit
            given = (given + given.T) / 2 * present[:, None] * present
        covariance = Covariance(x, self.panel.seen[:, members] if self.gaps else None, given)
        whole = CrossCovariance(halves.astype(x.dtype), covariance, laplacian, self.lags)
        operator = PackedOperator(whole, min(self.half_size, len(members)))
        if self.half_size <= max(_DENSE_EACH * vectors, _DENSE_SIZE):
            space = dense_eigenspace(operator, vectors, rank)
        else:
            start = _principal_components(jax.lax.stop_gradient(covariance.data), vectors)
            space = leading_eigenspace(operator, operator.pack(start), rank, tolerance, brief)
        return space._replace(vectors=operator.unpack(space.vectors))


def _principal_components(
    x: Float[Array, "time site"], count: int
) -> Float[Array, "1 vector site"]:
    """Approximate principal components of all sites, plus a little noise, as a start."""
    noise = jax.random.normal(jax.random.key(0), (1, count, x.shape[1]), x.dtype)
    vectors = jax.lax.fori_loop(0, _POWER_STEPS, lambda _, v: orthonormalise(v @ x.T @ x), noise)
    return vectors + _START_NOISE / x.shape[1] ** 0.5 * noise
