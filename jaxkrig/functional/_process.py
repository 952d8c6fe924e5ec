"""Model (1) as a Gaussian process, with each site's readings reduced to a few numbers.

Curves are coefficients on an orthonormal basis of the splines in time. With its nugget and noise
integrated out, a site's likelihood for its scores ξ has a precision D and an information vector h.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.linalg import solve
from ..core.stats import GroupSums, effect_posterior
from ._spatial import Mixture, RepairedSpectrum


class SiteLikelihood(NamedTuple):
    """Each site's deviance given its scores: `deviance` − 2 h′ξ + ξ′Dξ."""

    precision: Float[Array, "*site component component"]
    information: Float[Array, "*site component"]
    deviance: Float[Array, "*site"]

    def of(self, sites: Array, real: Bool[Array, "..."]) -> "SiteLikelihood":
        """The terms of the given `sites`, with zeros for the padding that is not `real`."""
        return SiteLikelihood(*((x[sites].T * real.T).T for x in self))


class Process(NamedTuple):
    """The parameters of model (1): independent spatial fields, a nugget and noise.

    `loadings` are the fields' curves in time and `spatial` their covariance functions. In the paper
    the fields are the scores ξ, and their loadings are the components ψ. `nugget_root` is a square
    root of Λ, and `noise` is σ².
    """

    loadings: Float[Array, "basis component"]
    spatial: RepairedSpectrum | Mixture
    nugget_root: Float[Array, "basis basis"]
    noise: Float[Array, ""]

    def likelihood(self, sums: GroupSums) -> SiteLikelihood:
        """Each site's likelihood for its scores, by Woodbury's identity."""
        gram, moment = sums.gram / self.noise, sums.moment / self.noise
        spread, logdet = effect_posterior(self.nugget_root, gram)
        loaded = gram @ self.loadings
        nugget = (spread @ moment[..., None])[..., 0]
        deviance = sums.squares / self.noise - jnp.sum(moment * nugget, axis=1) + logdet
        return SiteLikelihood(
            self.loadings.T @ loaded - loaded.mT @ spread @ loaded,
            moment @ self.loadings - (nugget[:, None] @ loaded)[:, 0],
            deviance + sums.counts * jnp.log(self.noise),
        )


def krige_scores(
    likelihood: SiteLikelihood,
    covariance: Float[Array, "site site component"],
    cross: Float[Array, "site component"],
    variance: Float[Array, " component"],
) -> tuple[Float[Array, " component"], Float[Array, "component component"]]:
    """The predictor (23) of a place's scores, k′(I + DK)⁻¹h, and the covariance of its error.

    K is the `covariance` of the sites' scores, and D their precision. Neither need be invertible.
    """
    sites, components = cross.shape
    # DK is formed as a matrix. With four axes, `vmap` of its Jacobian would sum products of seven,
    # which crashes XLA's CPU code in float32 (jaxlib 0.10.2 and 0.11.0).
    precisions = jnp.tile(likelihood.precision.reshape(cross.size, components), (1, sites))
    product = precisions * jnp.repeat(covariance.reshape(sites, cross.size), components, axis=0)
    system = jnp.eye(cross.size, dtype=product.dtype) + product
    right = jnp.concatenate(
        [likelihood.information[..., None], likelihood.precision * cross[:, None]], 2
    )
    solved = solve(system, right.reshape(cross.size, -1))
    gained = jnp.sum(cross[..., None] * solved.reshape(right.shape), axis=0)
    return gained[:, 0], jnp.diag(variance) - gained[:, 1:]
