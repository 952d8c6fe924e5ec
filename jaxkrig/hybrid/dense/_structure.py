"""A Gaussian process in time among all the sites, and kriging from them all."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...core import Prediction
from ...core.linalg import divide, root
from ...core.runtime import compiled
from ...field.covariance import Locations
from ...observation import Scale
from .._data import Count, Mask, Panel, Sites
from .._structure import (
    AbstractStructure,
    Extrapolation,
    Observations,
    Posterior,
    accumulated,
    conditioning_status,
)
from ..mean import Design, Records, average_regressors
from ..space import BANDS, Ensemble, ExactKriging, ExactWeights, SpatialFactors
from ..time import TemporalProcess, gap_variance, impute

TOLERANCE = 1e-4  # of imputing, far below the error of any gap


class DenseStructure(AbstractStructure[ExactWeights]):
    """The sites are in canonical order."""

    sites: Sites
    design: Design
    coefficients: Float[Array, "coefficient site"]
    ensemble: Ensemble
    factors: SpatialFactors
    typical: Float[Array, " site"]
    kriging: ExactKriging
    process: TemporalProcess
    gap_factor: Float[Array, " site"]  # from the process's gap variances to calibrated ones
    shock_variance: Float[Array, " site"]
    left_out: Float[Array, "band site"]  # the variances of leave-one-out errors
    records: Records | None = None
    large: ClassVar[bool] = False

    def condition(
        self, data: Observations, scale: Scale, order: Int[Array, " site"], status: Count
    ) -> tuple[Posterior, Count]:
        """See `AbstractStructure`. Its two long programs are those of the fit."""
        data, x, seen, zeros, tolerance = _departures(self, data, scale, order)
        imputed = impute(self.process, x, seen, data.length, tolerance, zeros)
        variance = gap_variance(self.process, seen, data.length)
        return _posterior(self, data, scale, status, x, seen, variance, *imputed)

    @property
    def own(self) -> Locations:
        """See `AbstractStructure`."""
        return self.ensemble.network.locations

    def weights(self, places: Locations) -> ExactWeights:
        """See `AbstractStructure`."""
        return ExactWeights(*self.kriging.weights(self.ensemble, places), self.sites.active)

    def leave_one_out(self) -> tuple[Int[Array, " probe"], ExactWeights]:
        """See `AbstractStructure`."""
        sites = jnp.arange(len(self.typical))
        return sites, self.from_others(sites)

    def from_others(self, sites: Int[Array, " place"]) -> ExactWeights:
        """See `AbstractStructure`."""
        maker = self.kriging.residual_maker[:, sites].mT
        weights = (jnp.arange(maker.shape[1])[:, None] == sites) - maker
        return ExactWeights(weights, self.left_out[:, sites], self.sites.active)

    def entries_per_place(self, times: int) -> int:
        """See `AbstractStructure`."""
        return len(BANDS) * len(self.typical) + times

    def extrapolate(self, posterior: Posterior, steps: int) -> Extrapolation:
        """See `AbstractStructure`."""
        dynamics, responses = self.process.dynamics, self.process.responses(steps)
        x = dynamics.forecast(posterior.anomalies.T, posterior.length, steps)
        # Scaled so that the first step has each site's own calibrated variance.
        responses *= root(divide(self.shock_variance, jnp.sum(responses[0] ** 2, axis=0)))
        unknown = posterior.gap_variance[:, posterior.length - 1]

        def passed_on(weights: ExactWeights) -> Float[Array, "step place"]:
            energy = jnp.sum((responses @ weights.weights[-1]) ** 2, axis=1)
            return accumulated(energy, weights.gap_error(unknown[:, None])[0])

        variance = accumulated(jnp.sum(responses**2, axis=1), unknown)
        return Extrapolation(Prediction(x, variance), passed_on, responses[..., 0].size)

    @property
    def memory(self) -> int:
        """See `AbstractStructure`."""
        return self.process.dynamics.memory

    def advance(self, x: Float[Array, "site latest"], steps: int) -> Float[Array, "step site"]:
        """See `AbstractStructure`."""
        return self.process.dynamics.forecast(x.T, x.shape[1], steps)

    def bands(self, posterior: Posterior) -> Float[Array, "band time site"]:
        """The data's bands at the sites."""
        regressors = self.design.regressors(posterior.steps, posterior.covariates)
        shared = average_regressors(regressors, self.sites.present)
        return self.factors.bands(self.coefficients, shared, posterior.anomalies, posterior.length)

    def error_covariance(self, places: Locations, around: int) -> Float[Array, "band place place"]:
        """See `AbstractStructure`."""
        return self.kriging.error_covariance(self.ensemble, places)

    def band_errors(self, posterior: Posterior) -> Float[Array, "band time site"]:
        """See `AbstractStructure`."""
        return self.bands(posterior) @ self.kriging.residual_maker.mT


@compiled(effort="least")
def _departures(
    structure: DenseStructure, data: Observations, scale: Scale, order: Int[Array, " site"]
) -> tuple[Observations, Panel, Mask, Panel, Float[Array, ""]]:
    data = data.subset(order)
    x, seen = structure.departures(data, scale)
    return data, x, seen, jnp.zeros_like(x), jnp.array(TOLERANCE, x.dtype)


@compiled(effort="least")
def _posterior(
    structure: DenseStructure,
    data: Observations,
    scale: Scale,
    status: Count,
    x: Panel,
    seen: Mask,
    variance: Panel,
    imputed: Panel,
    converged: Bool[Array, ""],
) -> tuple[Posterior, Count]:
    rows = jnp.where(seen, x, imputed).T
    posterior = structure.posterior(data, rows, (structure.gap_factor * variance).T)
    return posterior, conditioning_status(status, data.y, scale, rows, converged)
