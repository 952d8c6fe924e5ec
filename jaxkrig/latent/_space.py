"""Kriging in space (section 4.1): the smoother's bandwidth and its error."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core import (
    Smoother,
    best_bandwidth,
    divide,
    map_blocks,
    masked_mean,
    regression_mean,
    spread,
)
from ._factors import Factors
from ._panel import Panel

# Leave-one-out errors are taken at no more sites than this, so that their cost stays linear.
_PROBES = 256


def krige_in_space(
    smoother: Smoother,
    coefficients: Float[Array, "coefficient site"],
    latent: Float[Array, "time site"],
    targets: Float[Array, "target dim"],
    covariates: Float[Array, "#time #target covariate"],
    bandwidth: Float[Array, ""],
) -> Float[Array, "time target"]:
    """The smoothed regression (4.4) plus the smoothed latent process (4.10)."""
    rows = smoother(jnp.concatenate([coefficients, latent]), targets, bandwidth)
    return regression_mean(rows[: len(coefficients)], covariates) + rows[len(coefficients) :]


class Probes(eqx.Module):
    """Sites that are predicted from the others, with their data."""

    index: Int[Array, " probe"]
    y: Float[Array, "time probe"]
    seen: Bool[Array, "time probe"]
    covariates: Float[Array, "#time #probe covariate"]
    spacing: Float[Array, ""]
    extent: Float[Array, ""]

    def __init__(
        self,
        panel: Panel,
        smoother: Smoother,
        y: Float[Array, "time site"],
        covariates: Float[Array, "#time #site covariate"],
    ):
        index = self.index = spread(panel.order, panel.present, _PROBES)
        self.seen = panel.seen[:, index]
        self.y = jnp.where(self.seen, y[:, index], 0)
        self.covariates = covariates if covariates.shape[1] == 1 else covariates[:, index]
        nearest, farthest = smoother.reach(panel.sites[index], index)
        extent = masked_mean(farthest, panel.present[index])
        spacing = masked_mean(nearest, panel.present[index] & (nearest > 0))
        # Sites may all have a twin, or all coincide; any positive length will do for the last.
        self.extent = jnp.where(extent > 0, extent, 1).astype(y.dtype)
        fallback = self.extent / jnp.maximum(jnp.sum(panel.present), 1)
        self.spacing = jnp.where(spacing > 0, spacing, fallback).astype(y.dtype)

    def bandwidth(
        self, panel: Panel, smoother: Smoother, latent: Float[Array, "time site"]
    ) -> Float[Array, ""]:
        """The bandwidth that best predicts each probe from the signal at the other sites."""
        weigher = smoother.weigher(panel.sites[self.index], self.index)

        def loss(bandwidth: Float[Array, ""]) -> Float[Array, ""]:
            weights = weigher(bandwidth).T
            mean = regression_mean(panel.coefficients @ weights, self.covariates)
            return masked_mean((mean + latent @ weights - self.y) ** 2, self.seen)

        return best_bandwidth(loss, self.spacing / 4, self.extent / 2)


class SpatialError(eqx.Module):
    """The mean squared error of kriging in space, as a function of place."""

    smoother: Smoother
    errors: Float[Array, " probe"]
    far_error: Float[Array, ""]
    spacing: Float[Array, ""]
    extent: Float[Array, ""]

    def __init__(
        self,
        panel: Panel,
        factors: Factors,
        smoother: Smoother,
        probes: Probes,
        bandwidth: Float[Array, ""],
    ):
        index = probes.index
        weights = smoother.weigher(panel.sites[index], index)(bandwidth)
        # The neighbours' signal was projected from data that include the probe. Taking its own
        # weight out, and scaling up the rest, makes the error that of a site never seen.
        effective = factors.project(weights)
        own = jnp.minimum(effective[jnp.arange(len(index)), index], 0.5)
        latent = (panel.residuals @ effective.T - own * panel.residuals[:, index]) / (1 - own)
        estimate = regression_mean(panel.coefficients @ weights.T, probes.covariates) + latent
        squared = (estimate - probes.y) ** 2
        # One site's error is dominated by its single level, so it is shrunk toward the average.
        average = masked_mean(squared, probes.seen)
        self.errors = 0.75 * masked_mean(squared, probes.seen, axis=0) + 0.25 * average
        variance = masked_mean((probes.y - masked_mean(probes.y, probes.seen)) ** 2, probes.seen)
        self.far_error = jnp.maximum(2 * variance, average)
        self.smoother = Smoother(panel.sites[index], panel.present[index], panel.metric, "constant")
        thinning = jnp.maximum(jnp.sum(panel.present) / len(index), 1) ** 0.5
        self.spacing, self.extent = (probes.spacing * thinning).astype(average.dtype), probes.extent

    def __call__(self, targets: Float[Array, "target dim"]) -> Float[Array, " target"]:
        """The nearby probes' error, rising with distance to that between two unrelated sites."""

        def block(targets: Float[Array, "block dim"]) -> Float[Array, " block"]:
            near = self.smoother.weigher(targets)(3 * self.spacing) @ self.errors
            nearest, _ = self.smoother.reach(targets)
            beyond = jnp.maximum(nearest.astype(near.dtype) - 2 * self.spacing, 0)
            return near - jnp.maximum(self.far_error - near, 0) * jnp.expm1(
                -2 * divide(beyond, self.extent)
            )

        return map_blocks(block, targets, entries_per_row=self.smoother.sites.size)
