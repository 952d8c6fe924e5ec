"""The large structure: gaps are filled patch by patch, and places kriged from the nearest sites."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...core import Prediction
from ...core.geometry import KDTree
from ...core.linalg import divide
from ...core.runtime import compiled
from ...core.stats import at_places
from ...field.covariance import Locations
from ...observation import Scale
from .._data import Count, Sites
from .._structure import (
    AbstractStructure,
    Extrapolation,
    Observations,
    Posterior,
    conditioning_status,
)
from ..mean import Design, Records
from ..space import Ensemble, NearestWeights, SpatialFactors, krige_nearest, local_error_covariance
from ..time import Dynamics
from ._forecaster import Forecaster
from ._patches import TOLERANCE, Modes, Patches

NEIGHBOURS = 32  # they screen off farther sites, whose kriging weights would be near 0


class LargeStructure(AbstractStructure[NearestWeights]):
    """What a large fit learns. The sites are in the user's order, and nothing is padded.

    The mean is `design`'s regressors times each site's `coefficients`. The `factors` split the data
    into bands, which the `ensemble` of fields carries to new places.

    Attributes:
        probes: An even sample of the sites, at which errors are measured.
        typical: Each probe's mean squared leave-one-out error.
        probe_weights: The weights that predict each probe from its neighbours.
        tiles: The k-d tree in which the nearest sites are sought.
        places: The sites' locations in the frame of the ensemble's network.
        patches: The overlapping sets of sites within which gaps are filled.
        modes: Each patch's process in time. It is None only during the fit.
        gap_factor: The factor on each site's gap variances, for the error of its level.
        forecaster: The dynamics of the whole network.
    """

    sites: Sites
    design: Design
    coefficients: Float[Array, "coefficient site"]
    ensemble: Ensemble
    factors: SpatialFactors
    typical: Float[Array, " probe"]
    probes: Int[Array, " probe"]
    probe_weights: NearestWeights
    tiles: KDTree
    places: Locations
    patches: Patches
    modes: Modes | None
    gap_factor: Float[Array, " site"]
    forecaster: Forecaster
    records: Records | None = None
    large: ClassVar[bool] = True

    def condition(
        self, data: Observations, scale: Scale, order: Int[Array, " site"], status: Count
    ) -> tuple[Posterior, Count]:
        """Impute the gaps of `data`, one patch at a time."""
        return _condition(self, data, scale, order, status)

    @property
    def locations(self) -> Locations:
        """The sites' locations in the frame of the ensemble's network."""
        return self.places

    def weights(self, places: Locations) -> NearestWeights:
        """Each band's kriging weights on the sites nearest to each of some `places`."""
        return krige_nearest(self.ensemble, self.tiles, self.places, places, NEIGHBOURS)

    def leave_one_out(self) -> tuple[Int[Array, " probe"], NearestWeights]:
        """The probes, and the weights that predict each from its neighbours."""
        return self.probes, self.probe_weights

    def from_others(self, sites: Int[Array, " place"]) -> NearestWeights:
        """The weights that predict each of some `sites` from its neighbours."""
        given = self.ensemble, self.tiles, self.places, self.places.subset(sites)
        return krige_nearest(*given, NEIGHBOURS + 1, leave_out=True)

    def entries_per_place(self, times: int) -> int:
        """The array entries needed to krige one place: its neighbours' data, and its weights."""
        return NEIGHBOURS * times + entries_for_weights(NEIGHBOURS) + len(self.tiles.members)

    def extrapolate(self, posterior: Posterior, steps: int) -> Extrapolation:
        """Forecast the anomalies. A place's variance is a weighted mean of its neighbours'."""
        ahead = self.forecaster.forecast(posterior.anomalies, posterior.gap_variance[:, -1], steps)
        x, variance = (part * self.sites.active for part in ahead)

        def passed_on(near: NearestWeights) -> Float[Array, "step place"]:
            sizes = jnp.abs(near.weights[:, -1:])
            shares = divide(sizes, jnp.sum(sizes, axis=2, keepdims=True))
            return (shares @ variance.T[near.sites])[:, 0].T

        return Extrapolation(Prediction(x, variance), passed_on)

    @property
    def memory(self) -> int:
        """How many of the latest times a forecast depends on."""
        return self.forecaster.dynamics.memory

    def advance(self, x: Float[Array, "site latest"], steps: int) -> Float[Array, "step site"]:
        """The expected anomalies for some `steps` after `x`."""
        return self.forecaster.forecast(x, 0 * x[:, 0], steps).mean * self.sites.active

    def drivers(
        self, weights: NearestWeights
    ) -> tuple[Dynamics, Float[Array, "impulse anchor"], Float[Array, "anchor place"]]:
        """The anchors' dynamics and past shocks, and each place's weights on the anchors."""
        forecaster, place = self.forecaster, jnp.arange(len(weights.sites))[:, None, None]
        through = weights.weights[:, -1, :, None] * forecaster.weights[weights.sites]
        none = jnp.zeros((len(forecaster.anchors), len(place)), through.dtype)
        on_anchors = none.at[forecaster.near[weights.sites], place].add(through)
        return forecaster.dynamics, forecaster.impulses, on_anchors

    def error_covariance(self, places: Locations, around: int) -> Float[Array, "band place place"]:
        """Each band's covariance of kriging errors among `places`, from `around` sites near by."""
        return local_error_covariance(
            self.ensemble, self.tiles, self.places, places, NEIGHBOURS, around
        )

    def band_errors(self, posterior: Posterior) -> Float[Array, "band time probe"]:
        """Each band's leave-one-out errors at the probes."""
        z = self.design.regressors(posterior.steps, at_places(posterior.covariates, self.probes))
        given = self.coefficients, jnp.mean(z, axis=1), posterior.anomalies, posterior.length
        return self.factors.errors(*given, self.probes, self.probe_weights)


def entries_for_weights(count: int) -> int:
    """The array entries needed to solve for one place's weights on `count` neighbours."""
    return 40 * count**2


@compiled(effort="least")
def _condition(
    structure: LargeStructure,
    data: Observations,
    scale: Scale,
    order: Int[Array, " site"],
    status: Count,
) -> tuple[Posterior, Count]:
    rows, precision = data.y.T, data.precision(scale)

    def complete(members: Array, real: Array, modes: Modes) -> tuple[list[Array], Array]:
        in_patch = data._replace(y=rows[members].T, covariates=at_places(data.covariates, members))
        x, seen = structure.departures(in_patch, scale, members)
        active = real & structure.sites.active[members]
        weights = None if precision is None else active * precision[:, members]
        filled, converged = modes.impute(active * x, ~seen & active, TOLERANCE, None, weights)
        variance = structure.gap_factor[members] * modes.gap_variance(~seen & active)
        if weights is not None:
            variance += divide(weights > 0, weights + jnp.diag(modes.precisions()[1]))
            seen &= weights == 0
        return [jnp.where(seen, x, filled).T, variance.T], converged

    (x, variance), converged = structure.patches.gather(complete, len(rows), structure.modes)
    posterior = structure.posterior(data, x, variance)
    return posterior, conditioning_status(status, data.y, scale, x, converged)
