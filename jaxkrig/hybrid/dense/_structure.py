"""The dense structure: one Gaussian process in time for all the sites, and exact kriging."""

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
    MOST_RESPONSES,
    AbstractStructure,
    Extrapolation,
    Observations,
    Posterior,
    accumulated,
    conditioning_status,
)
from ..mean import Design, Records, average_regressors
from ..space import BANDS, Ensemble, ExactKriging, ExactWeights, SpatialFactors
from ..time import Dynamics, TemporalProcess, gap_variance, impute

TOLERANCE = 1e-4  # of the solver that imputes, far below the statistical error of any gap


class DenseStructure(AbstractStructure[ExactWeights]):
    """What a dense fit learns, with the sites in canonical order.

    The mean is `design`'s regressors times each site's `coefficients`. The anomalies follow the
    `process` in time. The `factors` split the data into bands, which the `ensemble` of fields
    carries to new places through the solved `kriging` equations. `typical` holds each site's mean
    squared leave-one-out error, and `shock_variance` its one-step forecast variance.
    """

    sites: Sites
    design: Design
    coefficients: Float[Array, "coefficient site"]
    ensemble: Ensemble
    factors: SpatialFactors
    typical: Float[Array, " site"]
    kriging: ExactKriging
    process: TemporalProcess
    gap_factor: Float[Array, " site"]  # on the process's gap variances, for the level's error
    shock_variance: Float[Array, " site"]
    left_out: Float[Array, "band site"]  # the variances of leave-one-out errors
    records: Records | None = None
    large: ClassVar[bool] = False

    def condition(
        self, data: Observations, scale: Scale, order: Int[Array, " site"], status: Count
    ) -> tuple[Posterior, Count]:
        """Impute the gaps of `data` under the process, with the programs that the fit compiled."""
        data, x, seen, tolerance, zeros, precision = _departures(self, data, scale, order)
        imputed = impute(self.process, x, seen, data.length, tolerance, zeros, precision)
        variance = gap_variance(self.process, seen, data.length)
        return _posterior(self, data, scale, status, x, seen, variance, *imputed)

    @property
    def locations(self) -> Locations:
        """The sites' locations in the frame of the ensemble's network."""
        return self.ensemble.network.locations

    def weights(self, places: Locations) -> ExactWeights:
        """Each band's kriging weights on all the sites, for some `places`."""
        return ExactWeights(*self.kriging.weights(self.ensemble, places), self.sites.active)

    def leave_one_out(self) -> tuple[Int[Array, " probe"], ExactWeights]:
        """All the sites, and the weights that predict each from the others."""
        sites = jnp.arange(len(self.typical))
        return sites, self.from_others(sites)

    def from_others(self, sites: Int[Array, " place"]) -> ExactWeights:
        """The weights that predict some `sites` from the others: I less the residual maker."""
        maker = self.kriging.residual_maker[:, sites].mT
        weights = (jnp.arange(maker.shape[1])[:, None] == sites) - maker
        return ExactWeights(weights, self.left_out[:, sites], self.sites.active)

    def entries_per_place(self, times: int) -> int:
        """The array entries needed to krige one place: each band's weights, and the result."""
        return len(BANDS) * len(self.typical) + times

    def extrapolate(self, posterior: Posterior, steps: int) -> Extrapolation:
        """Forecast the anomalies, with variances from the process's impulse responses.

        The variances include the error of any imputed values at the last time.
        """
        responses = self.process.responses(min(steps, MOST_RESPONSES))
        x = self.process.dynamics.forecast(posterior.anomalies.T, posterior.length, steps)
        # Scaled so that the first step has each site's own calibrated variance.
        responses *= root(divide(self.shock_variance, jnp.sum(responses[0] ** 2, axis=0)))
        last_variance = posterior.gap_variance[:, posterior.length - 1]

        def passed_on(weights: ExactWeights) -> Float[Array, "step place"]:
            squares = jnp.sum((responses @ weights.weights[-1]) ** 2, axis=1)
            return accumulated(squares, weights.gap_error(last_variance[:, None])[0], steps)

        variance = accumulated(jnp.sum(responses**2, axis=1), last_variance, steps)
        return Extrapolation(Prediction(x, variance), passed_on, responses[..., 0].size)

    @property
    def memory(self) -> int:
        """How many of the latest times a forecast depends on."""
        return self.process.dynamics.memory

    def advance(self, x: Float[Array, "site latest"], steps: int) -> Float[Array, "step site"]:
        """The expected anomalies for some `steps` after `x`."""
        return self.process.dynamics.forecast(x.T, x.shape[1], steps)

    def drivers(
        self, weights: ExactWeights
    ) -> tuple[Dynamics, Float[Array, "impulse site"], Float[Array, "site place"]]:
        """The process's dynamics and shocks, and the fast band's weights."""
        return self.process.dynamics, self.process.responses(0)[0], weights.weights[-1]

    def bands(self, posterior: Posterior) -> Float[Array, "band time site"]:
        """The five bands of the data at the sites."""
        regressors = self.design.regressors(posterior.steps, posterior.covariates)
        shared = average_regressors(regressors, self.sites.present)
        return self.factors.bands(self.coefficients, shared, posterior.anomalies, posterior.length)

    def error_covariance(self, places: Locations, around: int) -> Float[Array, "band place place"]:
        """Each band's exact covariance of kriging errors among `places`. It ignores `around`."""
        return self.kriging.error_covariance(self.ensemble, places)

    def band_errors(self, posterior: Posterior) -> Float[Array, "band time site"]:
        """Each band's leave-one-out errors at all the sites."""
        return self.bands(posterior) @ self.kriging.residual_maker.mT


@compiled(effort="least")
def _departures(
    structure: DenseStructure, data: Observations, scale: Scale, order: Int[Array, " site"]
) -> tuple[Observations, Panel, Mask, Float[Array, ""], Panel, Panel | None]:
    """The data in canonical order, then the inputs of `impute` for their anomalies."""
    data = data.subset(order)
    x, seen = structure.departures(data, scale)
    return data, x, seen, jnp.array(TOLERANCE, x.dtype), jnp.zeros_like(x), data.precision(scale)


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
    """The posterior, from the seen anomalies `x` and the `imputed` ones, and its status."""
    variance = structure.gap_factor * variance
    if (precision := data.precision(scale)) is not None:
        noisy = structure.process.noisy_variance(precision)
        variance, seen = variance + noisy, seen & (noisy == 0)
    rows = jnp.where(seen, x, imputed).T
    posterior = structure.posterior(data, rows, variance.T)
    return posterior, conditioning_status(status, data.y, scale, rows, converged)
