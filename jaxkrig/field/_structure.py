"""What was learned or given, and the programs that apply it to data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..core import Prediction
from ..core.linalg import cholesky, diagonal, divide, masked_mean, root
from ..observation import Distribution, ErrorCovariance, Transform, draw_counts, stacked
from ._calibration import FieldCalibration
from ._design import TrendDesign
from ._extremes import Extremes, WithExtremes
from ._indirect import Indirect, pseudo_readings
from ._inputs import FieldData
from ._outliers import STANDS_OUT, screen
from ._points import Layout, Points, first_alike
from .covariance import AbstractCovariance, Revisited
from .solve import (
    AbstractSystem,
    ExactSystem,
    Kriged,
    NeighbourSystem,
    Visits,
    draw,
    jitter,
    with_diagonal,
)


class FieldPosterior(NamedTuple):
    """Data on the model's scale, with their kriging equations."""

    z: Float[Array, " reading"]
    system: AbstractSystem
    suspect: Bool[Array, ""]  # whether some value may be an outlier
    finite: Bool[Array, ""]
    extremes: Extremes | None = None
    indirect: Indirect | None = None
    visits: Visits | None = None


class FieldStructure(eqx.Module):
    """The covariance, the trend, and how readings depend on the field."""

    form: AbstractCovariance
    # A file keeps only the name of a user's own module, so its arrays are listed here.
    parameters: list[Array]
    design: TrendDesign
    transform: Transform
    ridge: Float[Array, " term"]
    learned: bool = eqx.field(static=True)
    family: str = eqx.field(static=True, default="gaussian")
    masses: Float[Array, "2 variable"] | None = None  # the bounds that censor, or else NaN

    def __init__(
        self,
        covariance: AbstractCovariance,
        design: TrendDesign,
        transform: Transform,
        ridge: Float[Array, " term"],
        learned: bool,
        family: str,
        masses: Float[Array, "2 variable"] | None,
    ):
        self.parameters = list(filter(_is_number, jax.tree.leaves(covariance)))
        self.form, self.design, self.transform = covariance, design, transform
        self.ridge, self.learned, self.family, self.masses = ridge, learned, family, masses

    @property
    def covariance(self) -> AbstractCovariance:
        """The covariance, whose numbers are taken from `parameters`."""
        values = iter(self.parameters)
        return jax.tree.map(lambda x: next(values) if _is_number(x) else x, self.form)

    def around(self, extremes: Extremes | None) -> AbstractCovariance:
        """The covariance with a local term around any extremes, which is what kriging uses."""
        return self.covariance if extremes is None else WithExtremes(self.covariance, extremes)

    def condition(
        self,
        data: FieldData,
        left_out: Bool[Array, "point variable"],
        neighbours: tuple[int, int] | None,
        extremes: Extremes | None = None,
    ) -> FieldPosterior:
        """Solve for kriging from all values, or from so many near and far `neighbours`."""
        seen, covariance = ~jnp.isnan(data.y) & ~left_out, self.around(extremes)
        measured = data.measurements(seen, self.transform, self.family, self.masses)
        survey = self.design.survey(data.layout, seen, measured.noise.reshape(seen.shape))
        z, indirect, trend = measured.values, None, None
        if data.indirect or self.masses is not None:
            (z, noise), indirect, trend = pseudo_readings(covariance, survey, measured, self.ridge)
            survey = survey._replace(noise=noise)
        # Pseudo-readings have no usual size of error, against which one could stand out.
        direct = jnp.array(True) if indirect is None else ~jnp.any(indirect.readings)
        sites = data.layout.sites
        visits = None if sites is None else Visits.of(survey.points.position, sites, survey.seen)
        if neighbours is not None:
            constants = self.design.constants
            system = NeighbourSystem.of(covariance, survey, z, self.ridge, constants, neighbours)
            system = system if trend is None else system.with_trend(trend, ~direct)
            system = dataclasses.replace(system, visits=visits)
            finite = jnp.isfinite(z @ z + jnp.sum(system.coefficient_covariance))
            return FieldPosterior(z, system, direct, finite, extremes, indirect, visits)
        system = ExactSystem.of(covariance, survey, z, self.ridge, self.learned)
        dual_weights = system.kriging.contrast @ z
        scores = divide(jnp.abs(dual_weights), root(diagonal(system.kriging.contrast)))
        suspect = direct & (jnp.max(scores) > STANDS_OUT * masked_mean(scores, survey.seen))
        return FieldPosterior(
            z, system, suspect, jnp.isfinite(dual_weights @ z), extremes, indirect, visits
        )

    def targets(
        self, posterior: FieldPosterior, layout: Layout
    ) -> tuple[Points, Float[Array, "reading term"]]:
        """The readings to predict, and their trend's terms.

        Under repeat visits, a place where exactly one site stands is that site, and any other place
        is a new one.
        """
        (targets, trend), data = self.design.targets(layout), posterior.system.survey.points
        if posterior.visits is None or data.site is None:
            return targets, trend
        first = posterior.visits.first_at(data.position, targets.position)
        site = jnp.where(first < 0, -1 - first_alike(layout.coordinates), data.site[first])
        return targets._replace(site=site.astype(data.site.dtype)), trend

    def outliers(self, posterior: FieldPosterior) -> Bool[Array, "point variable"]:
        """The values whose kriging errors are far larger than those around them."""
        found = screen(self.covariance, posterior.system, posterior.z) & posterior.suspect
        return found.reshape(-1, self.design.variables)

    def extremes(self, posterior: FieldPosterior, found: Bool[Array, "point variable"]) -> Extremes:
        """The size and the reach of the outliers that were `found`."""
        return Extremes.of(self.covariance, posterior.system, posterior.z, found.ravel())

    def predict(
        self, posterior: FieldPosterior, calibration: FieldCalibration, layout: Layout
    ) -> tuple[Prediction, Prediction]:
        """The mean and variance of a new reading of each variable at each point, and the latent."""
        targets, covariance = self.targets(posterior, layout), self.around(posterior.extremes)
        kriged = posterior.system.krige(covariance, posterior.z[:, None], *targets)
        if kriged.variance.dtype == jnp.float32:  # whose rounding can eat into the nugget
            nugget = covariance._nugget(targets[0])
            kriged = kriged._replace(variance=jnp.maximum(kriged.variance, nugget))
        return self._by_variable(_moments, calibration, posterior, kriged, targets[0])

    def from_others(
        self,
        posterior: FieldPosterior,
        calibration: FieldCalibration,
        rows: Int[Array, " row"],
        itself: bool,
    ) -> tuple[Prediction, Prediction]:
        """As `predict`, for each reading in some rows of the data, from all the others.

        With `itself`, a count or a censored value also informs its own latent value.
        """
        variables, covariance = self.design.variables, self.around(posterior.extremes)
        index, system = (
            (rows[:, None] * variables + jnp.arange(variables)).ravel(),
            posterior.system,
        )
        kriged = system.from_others(covariance, posterior.z[:, None], index)
        if posterior.indirect is not None:
            indirect = posterior.indirect.readings[index]
            noise = indirect * system.survey.noise[index]
            variance = jnp.maximum(kriged.variance - noise, 0)
            gain = itself * indirect * divide(variance, variance + noise)
            moved = kriged.values + (gain * (posterior.z[index] - system.estimate(kriged)))[:, None]
            kriged = Kriged(moved, (1 - gain) * variance, kriged.bias)
        points = system.survey.points.subset(index)
        return self._by_variable(_moments, calibration, posterior, kriged, points)

    def sample(
        self,
        posterior: FieldPosterior,
        calibration: FieldCalibration,
        layout: Layout,
        count: int,
        key: PRNGKeyArray,
        exact: bool,
    ) -> Float[Array, "draw point variable"]:
        """Conditional simulations: the estimates, plus kriging's errors on unconditional fields."""
        (targets, trend), system = self.targets(posterior, layout), posterior.system
        points, seen, _, noise = system.survey
        new, dtype, covariance = len(trend), trend.dtype, self.around(posterior.extremes)
        # Listing the data last keeps every draw the same when they are padded.
        normal = jax.random.normal(key, (trend.shape[1] + new + len(seen), count), dtype)
        slopes, normal = jnp.split(normal, [trend.shape[1]])
        real, noise = jnp.pad(seen, (new, 0), constant_values=True), jnp.pad(noise, (new, 0))
        points = targets.join(points)
        if exact or not isinstance(self.covariance, Revisited):
            fields = draw(covariance, points, real, noise, normal, exact)
        else:
            fields = _draw_revisited(
                self.covariance, posterior.extremes, points, real, noise, normal, key
            )
        columns = jnp.column_stack([posterior.z, fields[new:]])
        kriged = system.krige(covariance, columns, targets, trend)
        errors = fields[:new] - kriged.values[:, 1:]
        errors += kriged.bias @ _square_root(system.coefficient_covariance) @ slopes
        errors = errors.T.reshape(count, -1, self.design.variables)
        draws = self._by_variable(_draws, calibration, posterior, kriged, targets, errors)
        if calibration.sizes is None:
            return draws
        return draw_counts(self.family, calibration.sizes, draws, jax.random.fold_in(key, 1))

    def errors(self, posterior: FieldPosterior, layout: Layout, around: int) -> ErrorCovariance:
        """The covariance of each variable's errors at some points, from so many values `around`."""
        (targets, trend), count = self.targets(posterior, layout), self.design.variables
        covariance = self.around(posterior.extremes)
        joint = posterior.system.error_covariance(covariance, targets, trend, around)
        each = jnp.stack([joint[first::count, first::count] for first in range(count)])
        nugget = covariance._nugget(targets).reshape(-1, count).T
        return ErrorCovariance(with_diagonal(each, -nugget)[:, None], nugget[:, None])

    def residuals(self, posterior: FieldPosterior, variable: int) -> tuple[Array, Points, Array]:
        """One variable's values less their trend, with their points and measurement variances."""
        (points, seen, trend, noise), z = posterior.system.survey, posterior.z
        rows = jnp.arange(variable, len(z), self.design.variables)
        rest = jnp.where(seen, z - trend @ posterior.system.coefficients, jnp.nan)
        return rest[rows], points.subset(rows), noise[rows]

    def _by_variable(
        self,
        fn: Callable,
        calibration: FieldCalibration,
        posterior: FieldPosterior,
        kriged: Kriged,
        targets: Points,
        *arrays: Array,
    ) -> Any:
        """`fn(distribution, latent mean and variance, kriging's variance, *arrays)` by variable."""
        shape, covariance = (-1, self.design.variables), self.around(posterior.extremes)
        mean, variance = (
            x.reshape(shape) for x in (posterior.system.estimate(kriged), kriged.variance)
        )
        distributions = stacked(calibration.distributions(self.transform))
        latent = jax.vmap(Distribution.calibrated, -1, -1)(
            distributions, Prediction(mean, variance)
        )
        if isinstance(covariance, WithExtremes):
            # Their variance passes the ceiling, until an interval would reach past the largest.
            seen, z = (x.reshape(shape) for x in (posterior.system.survey.seen, posterior.z))
            room = (jnp.max(z, axis=0, where=seen, initial=0) - latent.mean) ** 2 / 4
            local = jnp.minimum(covariance.local_variance(targets).reshape(shape), variance)
            latent = latent._replace(
                variance=jnp.maximum(latent.variance, jnp.minimum(local, room))
            )
        return jax.vmap(fn, -1, -1)(distributions, latent, variance, *arrays)


def _draw_revisited(
    covariance: Revisited,
    extremes: Extremes | None,
    points: Points,
    real: Bool[Array, " reading"],
    noise: Float[Array, " reading"],
    normal: Float[Array, "reading draw"],
    key: PRNGKeyArray,
) -> Float[Array, "reading draw"]:
    """Large fields whose lasting part is drawn once for each site, so that it never changes."""
    rest, sites = covariance._without_lasting(), points.in_space()
    changing = draw(
        rest if extremes is None else WithExtremes(rest, extremes),
        points,
        real,
        noise,
        normal,
        False,
    )
    first = first_alike(jnp.column_stack([sites.row, real]))
    normal = jax.random.normal(jax.random.fold_in(key, 2), normal.shape, normal.dtype)
    once = real & (first == jnp.arange(len(first)))
    return changing + draw(covariance.lasting, sites, once, 0 * noise, normal, False)[first]


def _moments(
    distribution: Distribution, latent: Prediction, _: Array
) -> tuple[Prediction, Prediction]:
    return distribution.moments(latent), latent


def _draws(
    distribution: Distribution,
    latent: Prediction,
    variance: Float[Array, " point"],
    errors: Float[Array, "draw point"],
) -> Float[Array, "draw point"]:
    return jax.vmap(distribution.values, (None, 0))(latent, divide(errors, root(variance)))


def _is_number(x: object) -> bool:
    return isinstance(x, float) or eqx.is_array(x)


def _square_root(matrix: Float[Array, "term term"]) -> Float[Array, "term term"]:
    if len(matrix) <= 1:
        return root(matrix)
    size = root(diagonal(matrix))
    unit, floor = divide(1, size), jitter(len(size), size) + (size == 0)
    return size[:, None] * cholesky(with_diagonal(matrix * unit * unit[:, None], floor))[0]
