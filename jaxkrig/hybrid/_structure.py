"""What a structure must offer, and the estimates that follow for the dense and the large alike.

Everything here is on the model's scale, with the sites in the structure's own order.
"""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core import Prediction, Status, worst_status
from ..core.linalg import divide, epsilon, masked_mean, root
from ..core.runtime import map_blocks, only_if
from ..core.stats import at_places, regression_mean
from ..field.covariance import Locations
from ..observation import Scale
from ._calibration import TaskCalibration, WithheldErrors, kriging_variance, volatility
from ._data import Count, Panel, Rows, Sites, real_times, steps_to_data
from .mean import Covariates, Design, Records, settled
from .space import RUN_UP, AbstractWeights, Ensemble, SpatialFactors
from .time import Dynamics, trend_forecast

Targets = Float[Array, "place dim"]
W = TypeVar("W", bound=AbstractWeights)

_PHASES = 400  # tried at most, which is every day of a year
MOST_RESPONSES = 1024  # steps of the impulse responses, each of which costs sites × impulses


class Observations(NamedTuple):
    """Checked data, whose first time is `start` steps after the one fitted.

    `noise` is the variance of each value's measurement error, beyond its site's usual one.
    """

    y: Panel
    covariates: Covariates
    start: Count
    length: Count
    noise: Panel | None = None

    def subset(self, sites: Int[Array, " some"]) -> "Observations":
        """The observations at some of the sites."""
        z, noise = (at_places(x, sites) for x in (self.covariates, self.noise))  # pyright: ignore[reportArgumentType]
        return self._replace(y=self.y[:, sites], covariates=z, noise=noise)

    def precision(self, scale: Scale) -> Panel | None:
        """The inverse of the `noise` on the model's scale, with 0 for an exact value or a gap."""
        if self.noise is None:
            return None
        variance = scale.transform.noise(self.y, root(self.noise), ~jnp.isnan(self.y))
        # An error far under the values' rounding would only slow the solver.
        return (variance > epsilon(variance) ** 0.5 * scale.unit**2) * divide(
            scale.unit**2, variance
        )


class Posterior(NamedTuple):
    """The anomalies given some observations, with a row for each site.

    `gap_variance` is their error variance, which is 0 where they were seen, and `volatility` is
    each time's factor on the kriging variance.
    """

    start: Count
    length: Count
    covariates: Covariates
    anomalies: Rows
    gap_variance: Rows
    volatility: Float[Array, " time"]

    @property
    def steps(self) -> Int[Array, " time"]:
        """The step number of each time."""
        return self.start + jnp.arange(self.anomalies.shape[1])


class Extrapolation(NamedTuple):
    """The forecast of the anomalies at the sites.

    `passed_on(weights)` is the variance that its errors add where it is kriged by those weights.
    """

    at_sites: Prediction
    passed_on: Callable[..., Float[Array, "step place"]]
    entries: int = 0  # the working memory of that, for each place


class AbstractStructure(eqx.Module, Generic[W]):
    """All that a fit learns: the mean, a process in time, and fields in space."""

    sites: eqx.AbstractVar[Sites]
    design: eqx.AbstractVar[Design]
    coefficients: eqx.AbstractVar[Float[Array, "coefficient site"]]
    ensemble: eqx.AbstractVar[Ensemble]
    factors: eqx.AbstractVar[SpatialFactors]
    typical: eqx.AbstractVar[Float[Array, " probe"]]  # squared leave-one-out errors of anomalies
    records: eqx.AbstractVar[Records | None]  # None only while it is being fitted
    large: ClassVar[bool]

    @abc.abstractmethod
    def condition(
        self, data: Observations, scale: Scale, order: Int[Array, " site"], status: Count
    ) -> tuple[Posterior, Count]:
        """The posterior given `data` in the user's order, and `status` with any failure of this."""

    @property
    @abc.abstractmethod
    def locations(self) -> Locations:
        """The sites' locations, in the form that the spatial covariances take."""

    @abc.abstractmethod
    def weights(self, places: Locations) -> W:
        """The kriging weights at some places."""

    @abc.abstractmethod
    def leave_one_out(self) -> tuple[Int[Array, " probe"], W]:
        """The sites that measure the volatility, and their weights on the others."""

    @abc.abstractmethod
    def from_others(self, sites: Int[Array, " place"]) -> W:
        """The weights of some of the sites on the others."""

    @abc.abstractmethod
    def entries_per_place(self, times: int) -> int:
        """The working memory, in array entries, of kriging one place at so many times."""

    @abc.abstractmethod
    def extrapolate(self, posterior: Posterior, steps: int) -> Extrapolation:
        """The anomalies of the next `steps`."""

    @property
    @abc.abstractmethod
    def memory(self) -> int:
        """How many of the latest times a forecast depends on."""

    @abc.abstractmethod
    def advance(self, x: Float[Array, "site latest"], steps: int) -> Float[Array, "step site"]:
        """The anomalies that are expected to follow `x`."""

    @abc.abstractmethod
    def drivers(
        self, weights: W
    ) -> tuple[Dynamics, Float[Array, "impulse _"], Float[Array, "_ place"]]:
        """What forecast errors follow: dynamics, shocks whose products add up to their covariance,
        and the weights that carry their series to the places that have these `weights`.
        """

    @abc.abstractmethod
    def error_covariance(self, places: Locations, around: int) -> Float[Array, "band place place"]:
        """Each band's covariance of kriging errors among `places`, from the sites `around`."""

    @abc.abstractmethod
    def band_errors(self, posterior: Posterior) -> Float[Array, "band time probe"]:
        """Each band's leave-one-out errors."""

    def mean(
        self,
        steps: Int[Array, " time"],
        covariates: Covariates,
        sites: Int[Array, " site"] | slice = slice(None),
    ) -> Panel:
        """The mean at some of the sites, given their covariates."""
        regressors = self.design.regressors(steps, covariates)
        return regression_mean(self.coefficients[:, sites], regressors)

    def departures(
        self, data: Observations, scale: Scale, sites: Int[Array, " site"] | slice = slice(None)
    ) -> tuple[Panel, Bool[Array, "time site"]]:
        """The anomalies of `data` from some of the sites, with 0 where they are not seen."""
        seen = ~jnp.isnan(data.y) & self.sites.present[sites]
        mean = self.mean(data.start + jnp.arange(len(seen)), data.covariates, sites)
        return seen * (scale.inward(data.y, seen) - mean), seen

    def phase(self, data: Observations, scale: Scale, order: Int[Array, " site"]) -> Count:
        """The `start` within the longest cycle at which the mean suits `data` best."""
        y, z = data.y[:, order], at_places(data.covariates, order)
        seen, steps = ~jnp.isnan(y) & self.sites.active, jnp.arange(len(y))
        y = scale.inward(y, seen)

        def misfit(start: Count) -> Float[Array, ""]:
            return jnp.sum(masked_mean(y - self.mean(start + steps, z), seen, 1) ** 2)

        longest = max(period for period, _ in self.design.waves)
        starts = jnp.arange(0, int(longest), -(-int(longest) // _PHASES))
        return starts[jnp.argmin(jax.lax.map(misfit, starts))]

    def posterior(self, data: Observations, x: Rows, gap_variance: Rows) -> Posterior:
        """The posterior with the imputed anomalies `x`, which give each time's volatility."""
        probes, weights = self.leave_one_out()
        errors = x[probes].T - self.factors.krige(x, data.length, weights)
        factor = volatility(errors, ~jnp.isnan(data.y[:, probes]), self.typical)[:, 0]
        return Posterior(data.start, data.length, data.covariates, x, gap_variance, factor)

    def locate(self, targets: Targets, covariates: Covariates) -> Locations:
        """The locations of `targets`, in the form that the spatial covariances take."""
        return self.ensemble.network.locate(targets, self.design.drift(covariates, len(targets)))

    def fill(self, posterior: Posterior, calibration: TaskCalibration) -> Prediction:
        """The estimates at the sites.

        In a short record, the estimate from the process in time is averaged with kriging's from the
        other sites, whose weight grows with the distance from the site's own values.
        """
        x, records = posterior.anomalies, cast(Records, self.records)
        mean = self.mean(posterior.steps, posterior.covariates)
        seen = (posterior.gap_variance.T == 0) & real_times(x.T, posterior.length)
        steps = steps_to_data(jnp, seen).astype(x.dtype)
        start = Prediction(x, posterior.gap_variance * calibration.in_gaps(steps).T)

        def block(latest: Prediction, sites: Int[Array, " block"]) -> Prediction:
            in_time = Prediction(*(a[sites] for a in start))

            def blend() -> Prediction:
                weights, share = self.from_others(sites), records.weights(sites, steps[:, sites])
                variance = self._variance(posterior._replace(gap_variance=latest.variance), weights)
                variance += records.level_variance[sites] - weights.by_band[0]
                in_space = self.factors.krige(latest.mean, posterior.length, weights), variance
                pairs = zip(in_time, in_space, strict=True)
                return Prediction(*(a + share.T * (b.T - a) for a, b in pairs))

            return only_if(records.shrinkage[sites] > 0, blend, in_time)

        def sweep(latest: Prediction) -> Prediction:
            each, entries = functools.partial(block, latest), self.entries_per_place(x.shape[1])
            return map_blocks(each, jnp.arange(len(x)), entries_per_row=entries)

        filled = only_if(records.shrinkage > 0, lambda: settled(sweep, start), start)
        return Prediction(mean + filled.mean.T, filled.variance.T)

    def predict(
        self,
        posterior: Posterior,
        targets: Targets,
        covariates: Covariates,
        rows: Int[Array, " row"] | None = None,
    ) -> Prediction:
        """Kriging at `targets`, for some `rows` of the data or for all."""
        x, length, steps = posterior.anomalies, posterior.length, posterior.steps
        anomalies = functools.partial(self.factors.krige, x, length)
        if rows is not None:
            anomalies, steps = self.factors.krige_at(x, length, rows), steps[rows]
            posterior = posterior._replace(
                gap_variance=posterior.gap_variance[:, rows], volatility=posterior.volatility[rows]
            )
        variance = functools.partial(self._variance, posterior)
        return self._krige(steps, targets, covariates, anomalies, variance)

    def forecast(
        self,
        posterior: Posterior,
        steps: int,
        horizon: Int[Array, " row"],
        targets: Targets | None,
        covariates: Covariates,
    ) -> Prediction:
        """The times that lie `horizon` ahead, up to `steps`, at the sites or at `targets`."""
        rows = horizon - 1
        future = posterior.start + posterior.length + rows
        (x, variance), passed_on, entries = self.extrapolate(posterior, steps)
        carried, trend_variance = self._trend(posterior, steps)
        x += carried
        if targets is None:
            return Prediction(
                self.mean(future, covariates) + x[rows], (variance + trend_variance)[rows]
            )
        latest = jnp.maximum(posterior.length + jnp.arange(-RUN_UP, 0), 0)
        x = jnp.hstack([posterior.anomalies[:, latest], x.T])

        def total(weights: W) -> Float[Array, "row place"]:
            shared = weights.combine(slice(3, 4), root(trend_variance).T)[0] ** 2  # the slow band
            return (kriging_variance(weights.by_band) + passed_on(weights) + shared)[rows]

        def anomalies(weights: W) -> Float[Array, "row place"]:
            return self.factors.krige(x, RUN_UP + steps, weights)[RUN_UP + rows]

        return self._krige(future, targets, covariates, anomalies, total, entries + steps)

    def _variance(self, posterior: Posterior, weights: W) -> Float[Array, "time place"]:
        kriging = kriging_variance(weights.by_band, posterior.volatility[:, None])
        return kriging + weights.gap_error(posterior.gap_variance)

    def _trend(self, posterior: Posterior, steps: int) -> Prediction:
        """The mean and variance that a forecast gains from the anomalies' level and trends."""
        records, data = cast(Records, self.records), (posterior.anomalies, posterior.length)
        dynamics = self.sites.active, self.advance, self.memory
        found = trend_forecast(*data, *dynamics, steps, records.recent_weight)
        return Prediction(*(records.trend_weight * part for part in found))

    def _krige(
        self,
        steps: Int[Array, " time"],
        targets: Targets,
        covariates: Covariates,
        anomalies: Callable[[W], Array],
        variance: Callable[[W], Array],
        entries: int = 0,
    ) -> Prediction:
        """Krige the mean at some `steps` and add the `anomalies`, in blocks of targets."""

        def block(index: Int[Array, " block"]) -> Prediction:
            z = at_places(covariates, index)
            weights = self.weights(self.locate(targets[index], z))
            coefficients = weights.coefficients(self.coefficients)
            mean = regression_mean(coefficients, self.design.regressors(steps, z))
            return Prediction(mean + anomalies(weights), variance(weights))

        entries += self.entries_per_place(len(steps))
        return map_blocks(block, jnp.arange(len(targets)), entries_per_row=entries, axis=1)


class Fit(NamedTuple):
    """A structure, with what was measured while it was learned."""

    status: Count
    order: Int[Array, " site"]  # the user's column for each of the structure's sites
    structure: AbstractStructure
    anomalies: Rows | None  # of the fit, for as long as they are needed
    withheld: dict[str, WithheldErrors]  # for each task
    series: Float[Array, "time probe"]  # the anomalies at the sites whose forecasts are scored
    shares: dict[str, Float[Array, ""]]

    def checked(self) -> "Fit":
        """A copy whose status is a failure if any error or share is not finite."""
        sums = [jnp.sum(e.errors + e.variances, where=e.scored) for e in self.withheld.values()]
        measured = [*sums, *self.shares.values(), self.structure.ensemble.shares]
        failed = (self.status == 0) & ~jnp.all(
            jnp.isfinite(jnp.hstack([*map(jnp.ravel, measured)]))
        )
        return self._replace(status=jnp.where(failed, int(Status.INVALID_INPUT), self.status))


def conditioning_status(
    before: Count, y: Panel, scale: Scale, x: Rows, converged: Bool[Array, "..."]
) -> Count:
    """The gravest of the status `before`, and that of imputing the anomalies `x` of `y`."""
    valid = ~jnp.any(jnp.isinf(y) | scale.transform.refuses(y)) & jnp.all(jnp.isfinite(x))
    failures = {Status.NOT_CONVERGED: ~jnp.all(converged), Status.INVALID_INPUT: ~valid}
    return jnp.maximum(before, worst_status(failures))


def accumulated(
    energy: Float[Array, "step place"], unknown: Float[Array, " place"], steps: int
) -> Float[Array, "_ place"]:
    """A forecast's variance at each step h: Σ_{k<h} ψₖ² + v ψₕ² / ψ₀², which is never let fall.

    `energy` holds the squared responses ψₖ² to a shock, and `unknown` is the error variance v of
    the last anomaly, which fades as a shock does. If there are more `steps`, the responses go on
    falling at the rate at which they fell between their last two quarters.
    """
    if more := steps + 1 - len(energy):
        quarter = len(energy) // 4
        before, last = jnp.mean(energy[-2 * quarter :].reshape(2, quarter, -1), axis=1)
        log_rate = jnp.log(jnp.clip(divide(last, before), epsilon(last), 1)) / quarter
        ahead = jnp.arange(more, dtype=energy.dtype)[:, None] + (quarter + 1) / 2
        energy = jnp.concatenate([energy, last * jnp.exp(log_rate * ahead)])
    return jax.lax.cummax(jnp.cumsum(energy[:-1], axis=0) + unknown * divide(energy[1:], energy[0]))
