"""A fitted field."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..core import Prediction, as_float, check_choice, check_count, check_key, check_level
from ..core.runtime import (
    at_hand,
    check_memory,
    compiled,
    constant,
    crop,
    factorising,
    keeps_float64,
    known,
    on_host,
    one_replicate,
    pad,
)
from ..observation import (
    TASKS,
    TRANSFORMS,
    AbstractModel,
    Distribution,
    ErrorCovariance,
    Estimates,
    Outliers,
    Residuals,
    beyond_bounds,
    reported,
    residuals_of,
)
from ._calibration import FieldCalibration
from ._conditioning import (
    SolverPlan,
    admit,
    check_size,
    find_extremes,
    report_field,
    solve,
    status_of,
    warn_of_values,
)
from ._inputs import FieldData, check_alike, check_data, check_layout, padded_size, with_sites
from ._observed import check_observed, check_sizes
from ._points import Layout
from ._structure import FieldPosterior, FieldStructure
from ._views import evaluate
from .covariance import AbstractCovariance, Variogram, binned
from .inference import (
    FieldSummary,
    kriging_weights,
    over_times,
    partial_effects,
    slopes_in_time,
    summarise_field,
)
from .solve import INDEFINITE, MOST_AROUND, MOST_EXACT, NeighbourSystem

Given = ArrayLike | Any

_LINKS = {"poisson": "log", "binomial": "logit"}
_FEW_PAIRS = 2**21  # of a value and a target, up to which compiling takes longer than kriging


class FieldModel(AbstractModel):
    """One Gaussian field given its readings, as returned by `fit`.

    Results have a last axis for the variable if the values had one.

    Attributes:
        status: A `jaxkrig.Status` code, which is 0 when all is well.
    """

    status: Int[Array, "*batch"]
    _structure: FieldStructure
    _calibration: FieldCalibration
    _posterior: FieldPosterior
    _data: FieldData  # as given: all else may be padded
    _outliers: Bool[Array, "*batch _point variable"]
    _plan: SolverPlan = eqx.field(static=True)
    _estimated: Bool[Array, "*batch"] | None = None  # whether these data gave the covariance

    @property
    def covariance(self) -> AbstractCovariance:
        """The covariance that was given or learned, of the transformed values."""
        return self._structure.covariance

    @property
    def family(self) -> str:
        """The distribution of a reading given the field: "gaussian", "poisson" or "binomial"."""
        return self._structure.family

    @property
    def transform(self) -> str | tuple[str, ...]:
        """The function of each variable that is modelled: "none", "sqrt", "log" or "asinh".

        For counts it is the link: "log" or "logit".
        """
        names = tuple(TRANSFORMS[kind] for kind in np.asarray(self._structure.transform.kind))
        names = tuple(_LINKS.get(self.family) or name for name in names)
        return names[0] if self._plan.single else names

    @property
    @keeps_float64
    def slopes(self) -> Float[Array, "..."]:
        """The change in the transformed value for a unit of each covariate, or its average."""
        design, count = self._structure.design, self._data.layout.covariates.shape[-1]
        slopes = self._posterior.system.coefficients[..., design.constants :]
        shape = *slopes.shape[:-1], count, design.variables
        slopes = slopes[..., : count * design.variables].reshape(shape)
        unit = design.unit[..., :count, None]
        return self._shaped(slopes / jnp.where(unit > 0, unit, 1))

    @property
    def outliers(self) -> Any:
        """What the model distrusts.

        `model.outliers` is the boolean mask of the extreme values, which were kept, and of those
        out of bounds, which were left out. Outside `jit` and `vmap`, `model.outliers()` tells them
        apart, as `spikes` and `out_of_bounds`.
        """
        found = super().outliers
        return (
            found
            if isinstance(found, np.ndarray)
            else self._shaped(crop(self._outliers, self._data.y.shape))
        )

    @property
    def bounds(self) -> Float[Array, "..."]:
        """The least and the greatest value that any result has."""
        bounds = self._calibration.bounds
        if self._calibration.sizes is not None:  # counts, whose trials vary
            bounds = on_host(lambda xp, x: xp.where(x > 0, np.inf, x), bounds)
        return self._shaped(bounds)

    @property
    def automatic(self) -> bool:
        """Whether the model was learned without a given covariance, and so is calibrated."""
        return self._structure.learned

    @property
    def exact(self) -> bool:
        """Whether each estimate draws on all the values, and not on neighbours."""
        return not isinstance(self._posterior.system, NeighbourSystem)

    @one_replicate
    def predict(
        self, new_points: Given, *, times: Given = None, covariates: Given = None
    ) -> Prediction:
        """Estimate a new observation at each of some points.

        Args:
            new_points: Coordinates with shape (new point, dim).
            times: A time for each point, if the model has times.
            covariates: Shape (new point, covariate), if the model has covariates.

        Returns:
            Means and variances on the data's scale, with shape (new point,).
        """
        return self._predict(new_points, times, covariates)[0]

    @one_replicate
    def per(self, size: Given) -> "FieldModel":
        """The same model of counts, for new counts with another exposure or number of trials.

        A fitted model's new counts have a size of 1.

        Args:
            size: The exposure or the trials: one number, or one for each point that is asked about.

        Returns:
            A model whose predictions, intervals and draws are of those counts.
        """
        sizes, variables = as_float(size, "size", self._data.y), self._data.y.shape[1]
        self._check_counts("per")
        if sizes.ndim > 2 or sizes.shape[1:] not in ((), (variables,)):
            raise ValueError(f"`size` has shape {sizes.shape}. Pass one, or one for each point.")
        check_sizes(sizes, self.family)
        shape = *sizes.shape[:1], variables
        return self._viewed(sizes=on_host(lambda xp, x: xp.broadcast_to(x.T, shape[::-1]).T, sizes))

    def rate(self) -> "FieldModel":
        """The same model of counts, for the rate or the chance that lies behind a new count.

        Returns:
            A model whose predictions, intervals and draws are of the rate or the chance.
        """
        self._check_counts("rate")
        return self._viewed(sizes=None)

    @one_replicate
    def leave_one_out(self) -> Prediction:
        """Predict each value from all the others, under the same covariance.

        The other variables at its own point count among those others. A count keeps its own size.

        Returns:
            Means and variances with the shape of the values.
        """
        return self._at_rows(np.arange(len(self._data.y)), False)[0]

    @one_replicate
    def fill(self) -> Prediction:
        """Estimate the values that are missing or are limits, or after `rate` every rate.

        Returns:
            Means and variances with the values' shape. Observed ones are kept, with variance 0.
        """
        y, gaps = self._data.y, self._gaps()
        rows = np.flatnonzero(np.any(gaps, axis=1)) if at_hand(gaps) else np.arange(len(y))
        found = self._at_rows(rows if len(rows) else np.zeros(1, int), True)[0]

        def merge(xp: Any, y: Any, gap: Any, mean: Any, variance: Any) -> Prediction:
            slot = np.minimum(np.searchsorted(rows, np.arange(len(y))), len(mean) - 1)
            return Prediction(xp.where(gap, mean[slot], y), xp.where(gap, variance[slot], 0))

        return on_host(merge, self._shaped(y), self._shaped(gaps), *found)

    @one_replicate
    def sample(
        self,
        new_points: Given,
        count: int,
        *,
        key: PRNGKeyArray,
        times: Given = None,
        covariates: Given = None,
    ) -> Float[Array, "..."]:
        """Simulate new observations given the data, jointly over some points.

        Args:
            new_points: Coordinates with shape (new point, dim).
            count: The number of draws.
            key: The random key.
            times: A time for each point, if the model has times.
            covariates: Shape (new point, covariate), if the model has covariates.

        Returns:
            Draws with shape (count, new point).
        """
        layout, y = self._layout(new_points, times, covariates), self._data.y
        count, total = check_count(count, "count", 1), y.size + len(layout.times) * y.shape[1]
        check_memory(6 * count * total * y.itemsize, f"{count:,} draws", "Draw fewer at a time")
        options = count, check_key(key, "to draw samples"), total <= MOST_EXACT
        with factorising(total * options[-1]):
            draws = _sample(self._structure, self._posterior, self._calibration, layout, *options)
            return self._shaped(_finite(draws))

    @one_replicate
    def condition(
        self,
        values: Given,
        points: Given,
        *,
        times: Given = None,
        sites: Given = None,
        covariates: Given = None,
        measurement_error: Given = None,
        exposure: Given = None,
        trials: Given = None,
        censored: Given = None,
    ) -> "FieldModel":
        """Apply the same covariance and transform to other data, and estimate their trend.

        Args:
            values: Shape (point,) or (point, variable), with the model's variables.
            points: Coordinates with shape (point, dim).
            times: A time for each point, if the model has times.
            sites: The number of each point's site, if the model has repeat visits.
            covariates: Shape (point, covariate), if the model has covariates.
            measurement_error: The known standard deviation of each value's error.
            exposure: As for `fit`.
            trials: As for `fit`.
            censored: As for `fit`.

        Returns:
            A model of those data alone.
        """
        structure, old = self._structure, self._data
        values = as_float(values, "values", old.y)
        data = check_data(
            values, points, times, covariates, measurement_error, structure.design.metric
        )
        if sites is None and old.layout.sites is not None:
            raise ValueError("The model is of repeat visits. Pass the points' `sites`.")
        data = check_observed(with_sites(data, sites), self.family, exposure, trials, censored)
        check_alike(data.layout, old.layout)
        if data.y.shape[1] != old.y.shape[1]:
            raise ValueError(f"`values` has {data.y.shape[1]} variables. Pass {old.y.shape[1]}.")
        padded, solver = data.padded(), self._plan.solver(data.y.size)
        calibration, beyond = admit(structure, self._calibration, padded.y)
        check_size(data, solver)
        posterior = solve(structure, padded, beyond, solver)
        none = on_host(lambda xp, x: xp.zeros_like(x), beyond)
        extreme, extremes = find_extremes(structure, posterior, self._plan, none)
        if extremes is not None:
            posterior = solve(structure, padded, beyond, solver, extremes)
        report_field(status := status_of(structure, data, posterior))
        warn_of_values(padded.y, beyond, extreme)
        status = on_host(lambda xp, *both: xp.maximum(*both), status, self.status)
        outliers = on_host(lambda _, a, b: a | b, beyond, extreme)
        parts = structure, calibration, posterior, data, outliers, self._plan
        return FieldModel(status, *parts, jax.device_put(np.array(False)))

    @one_replicate
    def variogram(
        self,
        variable: int = 0,
        *,
        bins: Given = 15,
        max_distance: Given = None,
        direction: Given = None,
        tolerance: Given = 22.5,
    ) -> Variogram:
        """The empirical variogram of the transformed values less their trend.

        Args:
            variable: The number of the variable.
            bins: The number of bins of distance, or their edges.
            max_distance: The greatest distance, as for `field.variogram`.
            direction: The direction of the pairs that are used, as for `field.variogram`.
            tolerance: The degrees by which a pair may differ from that direction.

        Returns:
            The semivariance in each bin, with the model's own as `fitted`.
        """
        structure = self._structure
        variable = check_count(variable, "variable", 0, structure.design.variables - 1)
        y, points, noise = _residuals(structure, self._posterior, variable)
        layout = jax.tree.map(lambda x: pad(x, y.shape), self._data.layout)
        options = bins, max_distance, direction, tolerance
        return binned(
            y, layout, structure.design.metric, *options, (self.covariance, points, noise)
        )

    @one_replicate
    def error_covariance(
        self,
        places: Given,
        /,
        *,
        times: Given = None,
        covariates: Given = None,
        neighbours: int = MOST_AROUND,
    ) -> ErrorCovariance:
        """The covariance of kriging's errors among some points, on the transformed scale.

        It has kriging's own variances, before `predict` calibrates them.

        Args:
            places: Coordinates with shape (point, dim).
            times: A time for each point, if the model has times.
            covariates: Shape (point, covariate), if the model has covariates.
            neighbours: A model that is not `exact` kriges from so many values around the points.

        Returns:
            Each variable's covariance and nugget, with one component.
        """
        layout = self._layout(places, times, covariates)
        around = check_count(neighbours, "neighbours", 1)
        with factorising(around * (not self.exact)):
            return _errors(self._structure, self._posterior, layout, around)

    @one_replicate
    def summary(self, level: ArrayLike = 0.9, *, references: Sequence[int] = ()) -> FieldSummary:
        """The coefficients, the covariance's parameters and the likelihood, with intervals.

        The coefficients are those of generalised least squares, (F′K⁻¹F)⁻¹F′K⁻¹z, without the
        shrinkage that `slopes` has. Their intervals, unlike their standard errors, allow for the
        error of the covariance. Its own intervals come from the restricted likelihood's curvature.

        Args:
            level: The probability that an interval holds the true value.
            references: The columns of the covariates to hold at zero, such as that of the class
                with which the others are compared.

        Returns:
            A `FieldSummary`.
        """
        given = self._structure, self._posterior, self._data, self._estimated, self._plan.single
        return summarise_field(*given, level, references)

    @one_replicate
    def effects(self, settings: Given, level: ArrayLike = 0.9) -> Estimates:
        """How the trend's mean over the data changes when some covariates are set.

        This is their partial dependence, on the transformed scale, with the shrinkage of `slopes`.

        Args:
            settings: Shape (setting, covariate). NaN leaves a covariate as it is at each point.
            level: The probability of the intervals, which take the covariance as known.

        Returns:
            The change under each setting, with shape (setting,).
        """
        settings, layout = as_float(settings, "settings", self._data.y), self._data.padded().layout
        if settings.shape[1:] != (count := layout.covariates.shape[1],) or not count:
            raise ValueError(
                f"`settings` has shape {settings.shape}, and the model has {count} covariates. "
                "Pass a column for each."
            )
        level = as_float(check_level(level), "level", settings)
        found = partial_effects(self._structure, self._posterior, layout, settings, level)
        return reported(jax.tree.map(self._shaped, found))

    @one_replicate
    def residuals(self, *, key: PRNGKeyArray | None = None) -> Residuals:
        """Each value's residual from `leave_one_out`.

        Args:
            key: Draws the PIT of a count, a censored value or one on a bound from its range.
                Without it, it is the middle.

        Returns:
            `Residuals` with the shape of the values. A censored value has no `z`.
        """
        model, data = self, self._data.padded(len(self._outliers))
        if data.sizes is not None:
            model = self._viewed(sizes=data.sizes)
        mean, variance = (
            pad(on_host(lambda _, x: x.reshape(-1, data.y.shape[1]), x), data.y.shape)
            for x in model.leave_one_out()
        )
        found = residuals_of(
            model._distributions("predict"), data.y, Prediction(mean, variance), key
        )
        found = found if data.censored is None else _beyond_limits(found, data.censored, key)
        return jax.tree.map(lambda x: self._shaped(crop(x, self._data.y.shape)), found)

    @one_replicate
    def trend(
        self, new_points: Given, times: Given, level: ArrayLike = 0.9, *, covariates: Given = None
    ) -> Estimates:
        """The least-squares slope in time of new observations at each of some points.

        Args:
            new_points: Coordinates with shape (new point, dim).
            times: The times of those observations, which all the points share.
            level: The probability that the interval holds the slope of the true values.
            covariates: Shape (time, new point, covariate), if the model has covariates. The first
                axis may have length 1.

        Returns:
            The change on the data's scale for a unit of time, with shape (new point,).
        """
        layout, times = over_times(new_points, times, covariates, self._data.y, self._layout)
        given = self._structure, self._posterior, self._calibration, layout, times
        found = slopes_in_time(*given, as_float(check_level(level), "level", times))
        return reported(jax.tree.map(lambda x: self._shaped(_finite(x)), found))

    @one_replicate
    def weights(
        self, new_points: Given, *, times: Given = None, covariates: Given = None
    ) -> Float[Array, "..."]:
        """The kriging weights of the transformed values, at each of some points.

        A model that is not `exact` adds its slopes times the covariates that these weights miss.
        Counts and censored values are weighted through their Gaussian pseudo-readings.

        Args:
            new_points: Coordinates with shape (new point, dim).
            times: A time for each point, if the model has times.
            covariates: Shape (new point, covariate), if the model has covariates.

        Returns:
            Shape (new point, point), or (new point, variable, point, variable).
        """
        layout, y = self._layout(new_points, times, covariates), self._data.y
        size = 3 * len(layout.times) * y.shape[1] * y.size * y.itemsize
        check_memory(size, f"Weights at {len(layout.times):,} points", "Ask for fewer at a time")
        found = kriging_weights(self._structure, self._posterior, layout)
        found = crop(_finite(found), (*found.shape[:2], len(y)))
        return reported(on_host(lambda _, x: x[:, 0, :, 0], found) if self._plan.single else found)

    def _predict(
        self, new_points: Given, times: Given, covariates: Given
    ) -> tuple[Prediction, Prediction]:
        """The result of `predict`, and the latent means and variances behind it."""
        layout = self._layout(new_points, times, covariates)
        few = self.exact and self._posterior.z.size * len(layout.times) <= _FEW_PAIRS
        return self._result(_predict_few if few else _predict, layout)

    def _at_rows(
        self, rows: Int[np.ndarray, " row"], itself: bool
    ) -> tuple[Prediction, Prediction]:
        index, model = jax.device_put(np.resize(rows, padded_size(len(rows)))), self
        if self._calibration.sizes is not None and (sizes := self._data.sizes) is not None:
            model = self._viewed(sizes=on_host(lambda _, x, i: x[i], sizes, index))
        found = model._result(_from_others, index, itself)
        return jax.tree.map(lambda x: crop(x, rows.shape), found)

    def _gaps(self) -> Bool[Array, "point variable"]:
        """The values that `fill` estimates."""
        y, marks = constant((self._data.y, self._data.censored))
        rates = self.family != "gaussian" and self._calibration.sizes is None
        marks = 0 if marks is None else marks
        return on_host(lambda xp, y, marks: xp.isnan(y) | (marks != 0) | rates, y, marks)

    def _viewed(self, **changes: Any) -> "FieldModel":
        """The model with other `sizes` of new counts, or for `given_latent` predictions."""
        calibration = dataclasses.replace(self._calibration, **changes)
        return dataclasses.replace(self, _calibration=calibration)

    def _check_counts(self, method: str) -> None:
        if self.family == "gaussian":
            raise ValueError(f'`{method}` is for counts. Fit with family="poisson" or "binomial".')

    def _evaluate(
        self,
        statistic: Callable,
        arguments: list[Array],
        prediction: Prediction,
        task: str | None,
        horizon: Any,
    ) -> tuple[Array, ...]:
        if self._calibration.family is None:
            return super()._evaluate(statistic, arguments, prediction, task, horizon)
        check_choice(task or "predict", "task", TASKS)
        moments = Prediction(*(as_float(x, "prediction", self._data.y) for x in prediction))
        given = self._calibration, self._structure.transform, self._plan.single
        return evaluate(statistic.__name__, arguments, moments, *given)

    def _distributions(self, task: str) -> list[Distribution]:
        return self._calibration.distributions(self._structure.transform)

    def _kept(self) -> Bool[Array, "point variable"]:
        """The values that are kriged from. A model from an earlier release left its spikes out."""
        seen = on_host(
            lambda _, x: x.reshape(self._outliers.shape), self._posterior.system.survey.seen
        )
        return crop(seen, self._data.y.shape)

    def _find_outliers(self) -> Outliers:
        def split(xp: Any, listed: Any, y: Any, bounds: Any) -> Outliers:
            beyond = listed & beyond_bounds(y, bounds)
            return Outliers(listed & ~beyond, beyond, xp.zeros_like(y), xp.ones_like(y))

        y, bounds = self._data.y, self._calibration.bounds
        ends = on_host(lambda xp, x: xp.moveaxis(x, -2, 0)[..., None, :], bounds)
        return jax.tree.map(self._shaped, on_host(split, crop(self._outliers, y.shape), y, ends))

    def _result(self, program: Any, *targets: Any) -> tuple[Prediction, Prediction]:
        with factorising(0):
            found = program(self._structure, self._posterior, self._calibration, *targets)
            return jax.tree.map(lambda x: self._shaped(_finite(x)), found)

    def _layout(self, points: Given, times: Given, covariates: Given) -> Layout:
        metric = self._structure.design.metric
        layout = check_layout(points, times, covariates, metric, self._data.y, "new_points")
        if not len(layout.times):
            raise ValueError("`new_points` is empty. Pass at least one point.")
        sizes = self._calibration.sizes
        if sizes is not None and sizes.shape[:-1] not in ((), layout.times.shape[:1]):
            raise ValueError(f"`per` was given {len(sizes)} sizes. Pass as many `new_points`.")
        return check_alike(layout, self._data.layout)

    def _shaped(self, x: Array) -> Array:
        return on_host(lambda _, x: x[..., 0], x) if self._plan.single else x


@compiled(effort="least")
def _beyond_limits(
    found: Residuals, sides: Int[Array, "point variable"], key: PRNGKeyArray | None
) -> Residuals:
    """Residuals whose PIT at a limit is moved into the tail that the value lies in."""
    share = 0.5 if key is None else jax.random.uniform(key, sides.shape, found.pit.dtype)
    pit = jnp.where(sides == 0, found.pit, found.pit + share * ((sides > 0) - found.pit))
    return found._replace(z=jnp.where(sides == 0, found.z, jnp.nan), pit=pit)


def _finite(x: Array) -> Array:
    if known(lambda x: np.isnan(x).any(), x):
        raise ValueError(INDEFINITE)
    return x


_predict_few = compiled(FieldStructure.predict, effort="least")
_predict = compiled(FieldStructure.predict, effort="batches")
_from_others = compiled(FieldStructure.from_others, effort="batches")
_sample = compiled(FieldStructure.sample, effort="batches")
_residuals = compiled(FieldStructure.residuals, effort="least")
_errors = compiled(FieldStructure.errors, effort="batches")
