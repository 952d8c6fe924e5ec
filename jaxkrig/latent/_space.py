"""Kriging in space (section 4.1): the smoother's bandwidth and its error."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.linalg import masked_mean
from ..core.stats import ErrorMap, Probes, Smoother, at_places, best_bandwidth, regression_mean
from ._factors import HalfLoadings
from ._panel import Covariates, ResidualPanel

# The leave-one-out correction divides by 1 − leverage, which amplifies noise as that nears 0.
_MAX_LEVERAGE = 0.5


def krige_in_space(
    smoother: Smoother,
    coefficients: Float[Array, "coefficient site"],
    latent: Float[Array, "time site"],
    targets: Float[Array, "target dim"],
    covariates: Covariates,
    bandwidth: Float[Array, ""],
) -> Float[Array, "time target"]:
    """The smoothed regression (4.4) plus the smoothed latent process (4.10)."""
    rows = smoother(jnp.concatenate([coefficients, latent]), targets, bandwidth)
    return regression_mean(rows[: len(coefficients)], covariates) + rows[len(coefficients) :]


class LeaveOneOut(eqx.Module):
    """Leave-one-out prediction at a sample of the sites, which are called the probes."""

    panel: ResidualPanel
    smoother: Smoother
    probes: Probes
    y: Float[Array, "time probe"]
    seen: Bool[Array, "time probe"]
    covariates: Covariates

    def __init__(
        self, panel: ResidualPanel, smoother: Smoother, y: Float[Array, "time site"], z: Covariates
    ):
        self.panel, self.smoother, self.probes = panel, smoother, Probes(smoother, panel.order)
        index = self.probes.index
        self.seen, self.covariates = panel.seen[:, index], at_places(z, index)
        self.y = jnp.where(self.seen, y[:, index], 0)

    def bandwidth(self, latent: Float[Array, "time site"]) -> Float[Array, ""]:
        """The bandwidth that best predicts the probes from the signal at the other sites."""
        panel, probes = self.panel, self.probes
        weigher = self.smoother.weigher(panel.sites[probes.index], probes.index)

        def loss(bandwidth: Float[Array, ""]) -> Float[Array, ""]:
            weights = weigher(bandwidth).T
            mean = regression_mean(panel.coefficients @ weights, self.covariates)
            return masked_mean((mean + latent @ weights - self.y) ** 2, self.seen)

        return best_bandwidth(loss, *probes.bandwidths(self.y.dtype))

    def error(self, factors: HalfLoadings, bandwidth: Float[Array, ""]) -> ErrorMap:
        """The mean squared error of kriging in space, as a function of place."""
        panel, index, y, seen = self.panel, self.probes.index, self.y, self.seen
        weights = self.smoother.weigher(panel.sites[index], index)(bandwidth)
        # The neighbours' signal was projected from data that include the probe. Removing the
        # probe's weight (its leverage) and rescaling the rest gives the error at a new site.
        effective = factors.project(weights)
        leverage = jnp.minimum(effective[jnp.arange(len(index)), index], _MAX_LEVERAGE)
        others = panel.residuals @ effective.T - leverage * panel.residuals[:, index]
        latent = others / (1 - leverage)
        estimate = regression_mean(panel.coefficients @ weights.T, self.covariates) + latent
        errors = masked_mean((estimate - y) ** 2, seen, 0)
        variance = masked_mean((y - masked_mean(y, seen)) ** 2, seen)
        return ErrorMap(self.probes, errors[None], jnp.sum(seen, 0, y.dtype)[None], variance[None])
