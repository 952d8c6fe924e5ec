"""An error variance at any place, smoothed from leave-one-out errors at a sample of the sites."""

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from ..geometry import spread
from ..linalg import divide, masked_mean, root
from ..runtime import map_blocks
from ._smoother import Smoother

# Leave-one-out errors are taken at no more sites than this, so that their cost stays linear.
_PROBES = 256
# The weight of a site's mean squared error against the network's. It is noisy however long the
# record is, since the error in the site's level counts only once.
_SITE_WEIGHT = 0.75
_BANDWIDTH = 3  # in spacings of the probes: wide enough to average a few dozen
_INSIDE = 2  # a target within this many spacings of a probe is not extrapolated to


class Probes(eqx.Module):
    """An even sample of the sites, at which leave-one-out errors are measured.

    Attributes:
        index: The sampled sites.
        spacing: Their mean distance to the nearest other site.
        extent: Their mean distance to the farthest site.
        smoother: A local constant smoother over the probes alone.
        thinning: The probes' spacing over the sites', √(sites / probes).
    """

    index: Int[Array, " probe"]
    spacing: Float[Array, ""]
    extent: Float[Array, ""]
    smoother: Smoother
    thinning: Float[Array, ""]

    def __init__(self, network: Smoother, order: Int[Array, " site"]):
        index = self.index = spread(order, network.present, _PROBES)
        sites, present = network.sites[index], network.present[index]
        nearest, farthest = network.reach(sites, index)
        extent = masked_mean(farthest, present)
        spacing = masked_mean(nearest, present & (nearest > 0))
        count = jnp.sum(network.present, dtype=extent.dtype)
        # Sites may all have a twin, or all coincide; any positive length will do for the last.
        self.extent = jnp.where(extent > 0, extent, 1)
        self.spacing = jnp.where(spacing > 0, spacing, self.extent / jnp.maximum(count, 1))
        self.smoother = Smoother(sites, present, network.metric, "constant")
        self.thinning = jnp.maximum(count / len(index), 1) ** 0.5

    def bandwidths(self, dtype: DTypeLike) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The range of bandwidths to try: from the nearest site alone to the mean of all."""
        return self.spacing.astype(dtype) / 4, self.extent.astype(dtype) / 2


class ErrorMap(eqx.Module):
    """The mean squared error of prediction as a function of place, for each of some rows.

    Attributes:
        probes: The sites at which errors were measured.
        errors: The mean squared error at each, shrunk to their average.
        far_errors: The limit far from all sites, which is at least twice the data's variance.
    """

    probes: Probes
    errors: Float[Array, "row probe"]
    far_errors: Float[Array, "row 1"]

    def __init__(
        self,
        probes: Probes,
        errors: Float[Array, "row probe"],
        counts: Float[Array, "row probe"] | Bool[Array, "row probe"],
        variances: Float[Array, " row"],
    ):
        """Each of the `errors` is a mean of `counts` squares. `variances` are those of the data."""
        counts = counts.astype(errors.dtype)
        average = divide(jnp.sum(counts * errors, axis=1), jnp.sum(counts, axis=1))[:, None]
        self.probes = probes
        self.errors = average + _SITE_WEIGHT * (counts > 0) * (errors - average)
        self.far_errors = jnp.maximum(2 * variances[:, None], average)

    def overall(self) -> Float[Array, " row"]:
        """The root mean squared error over the probes."""
        return root(masked_mean(self.errors, self.probes.smoother.present[None], 1))

    def __call__(self, targets: Float[Array, "target dim"]) -> Float[Array, "row target"]:
        """The smoothed errors at `targets`, which rise toward `far_errors` outside the network."""
        probes, dtype = self.probes, self.errors.dtype
        spacing = (probes.spacing * probes.thinning).astype(dtype)

        def block(targets: Float[Array, "block dim"]) -> Float[Array, "row block"]:
            near = self.errors @ probes.smoother.weigher(targets)(_BANDWIDTH * spacing).T
            beyond = jnp.maximum(probes.smoother.reach(targets)[0] - _INSIDE * spacing, 0)
            decorrelation = -jnp.expm1(-2 * beyond / probes.extent).astype(dtype)
            return near + jnp.maximum(self.far_errors - near, 0) * decorrelation

        return map_blocks(block, targets, entries_per_row=probes.smoother.sites.size, axis=1)
