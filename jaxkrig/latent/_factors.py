"""Projection of the data on each half's loadings, averaged over partitions (3.9 to 3.11)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.linalg import divide
from ._splits import Splits


class HalfLoadings(eqx.Module):
    """The partitions of the sites, and the loadings (3.8) of both halves of each."""

    splits: Splits
    loadings: Float[Array, "group partition member factor"]

    def aggregate(
        self,
        transform: Callable[..., Float[Array, "half row factor"]] | None,
        *panels: Float[Array, "_row site"],
    ) -> Float[Array, "row site"]:
        """The average (3.11) over partitions of A f(A′x), for each half's loadings A.

        A′x are that half's factors (3.9), computed for each of `panels`, and f is `transform`. None
        means the identity.
        """
        count = panels[0].shape[1]

        def estimate(group: Splits, loadings: Array) -> Array:
            halves = jnp.concatenate([group.first, ~group.first])[..., None]
            basis = halves * jnp.concatenate([loadings, loadings])
            if transform is None:  # with few sites, einsum sums the projectors first
                return jnp.einsum("ts,hsk,hrk->tr", panels[0][:, group.members], basis, basis)
            factors = (jnp.einsum("ts,hsk->htk", x[:, group.members], basis) for x in panels)
            return jnp.einsum("htk,hsk->ts", transform(*factors), basis)

        def add(total: Array, group: tuple[Splits, Array]) -> tuple[Array, None]:
            return total.at[:, group[0].members].add(estimate(*group) * group[0].kept), None

        groups = (self.splits, self.loadings)
        one = jax.tree.map(lambda x: x[0], groups)
        partitions = self.loadings.shape[1]
        if len(self.loadings) == 1:  # a single group holds every site exactly once
            return estimate(*one)[:, jnp.argsort(self.splits.members[0])] / partitions
        like = jax.eval_shape(estimate, *one)
        total, _ = jax.lax.scan(add, jnp.zeros((like.shape[0], count), like.dtype), groups)
        visits = jnp.zeros(count, like.dtype).at[self.splits.members].add(self.splits.kept)
        return divide(total, partitions * visits)

    def project(self, x: Float[Array, "row site"]) -> Float[Array, "row site"]:
        """The aggregated estimate (3.11) of the latent process in each row."""
        return self.aggregate(None, x)

    def leverages(self, count: int) -> Float[Array, " site"]:
        """The weight of each of `count` sites' own value in its aggregated estimate."""
        members, kept = self.splits.members, self.splits.kept
        weights = jnp.mean(jnp.sum(self.loadings**2, axis=3), axis=1)
        zeros = jnp.zeros(count, weights.dtype)
        return divide(zeros.at[members].add(kept * weights), zeros.at[members].add(kept))
