"""A fitted field, and what it can be asked."""

from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..core import Prediction, as_float, check_count, check_key, check_level, check_threshold
from ..core.runtime import (
    at_hand,
    check_memory,
    compiled,
    crop,
    factorising,
    keeps_float64,
    known,
    on_host,
    one_replicate,
    pad,
)
from ..core.storage import Saveable
from ._conditioning import SolverPlan, admit, conditioned, report_field, tell
from ._distribution import Distribution
from ._inputs import FieldData, check_alike, check_data, check_layout, padded_size
from ._points import Layout
from ._structure import FieldPosterior, FieldStructure
from ._transform import TRANSFORMS
from .covariance import AbstractCovariance, Variogram, binned
from .solve import INDEFINITE, MOST_EXACT, NeighbourSystem

Given = ArrayLike | Any

_FEW_PAIRS = 2**21  # of a value and a target, up to which compiling takes longer than kriging


class FieldModel(eqx.Module, Saveable):
    """One Gaussian field given its readings, as returned by `fit`.

    Results have a last axis for the variable if the values had one.

    Attributes:
        status: A `jaxkrig.Status` code, which is 0 when all is well.
    """

    status: Int[Array, "*batch"]
    _structure: FieldStructure
    _distribution: Distribution
    _posterior: FieldPosterior
    _data: FieldData  # as given: all else may be padded
    _outliers: Bool[Array, "*batch _point variable"]
    _plan: SolverPlan = eqx.field(static=True)

    @property
    def covariance(self) -> AbstractCovariance:
        """The covariance that was given or learned, of the transformed values."""
        return self._structure.covariance

    @property
    def transform(self) -> str | tuple[str, ...]:
        """The function of each variable that is modelled: "none", "sqrt" or "log"."""
        names = tuple(TRANSFORMS[kind] for kind in np.asarray(self._structure.transform.kind))
        return names[0] if self._plan.single else names

    @property
    @keeps_float64
    def slopes(self) -> Float[Array, "..."]:
        """The change in the transformed value for a unit of each covariate."""
        design, count = self._structure.design, self._data.layout.covariates.shape[-1]
        own = self._posterior.system.coefficients[..., design.constants :]
        own = own[..., : count * design.variables].reshape(*own.shape[:-1], count, design.variables)
        unit = design.unit[..., :count, None]
        return self._shaped(own / jnp.where(unit > 0, unit, 1))

    @property
    def outliers(self) -> Bool[Array, "..."]:
        """Which values the model distrusts, and leaves out."""
        return self._shaped(crop(self._outliers, self._data.y.shape))

    @property
    def bounds(self) -> Float[Array, "..."]:
        """The least and the greatest value that any result has."""
        return self._shaped(self._distribution.bounds)

    @property
    def exact(self) -> bool:
        """Whether each estimate draws on all the values, and not on neighbours."""
        return not isinstance(self._posterior.system, NeighbourSystem)

    @one_replicate
    def predict(
        self, new_points: Given, *, times: Given = None, covariates: Given = None
    ) -> Prediction:
        """Estimates at new points, with their `times` and `covariates` if the model has those."""
        layout = self._layout(new_points, times, covariates)
        few = self.exact and self._posterior.z.size * len(layout.times) <= _FEW_PAIRS
        return self._result(_predict_few if few else _predict, layout)

    @one_replicate
    def leave_one_out(self) -> Prediction:
        """Each value as all the others predict it, under the same covariance.

        The other variables at its own point count among those others.
        """
        return self._at_rows(np.arange(len(self._data.y)))

    @one_replicate
    def fill(self) -> Prediction:
        """The values with their gaps estimated. Those that were observed stay, with no variance."""
        y = self._data.y
        rows = np.flatnonzero(np.isnan(y).any(axis=1)) if at_hand(y) else np.arange(len(y))
        found = self._at_rows(rows if len(rows) else np.zeros(1, int))

        def merge(xp: Any, y: Any, mean: Any, variance: Any) -> Prediction:
            slot = np.minimum(np.searchsorted(rows, np.arange(len(y))), len(mean) - 1)
            gap = xp.isnan(y)
            return Prediction(xp.where(gap, mean[slot], y), xp.where(gap, variance[slot], 0))

        return on_host(merge, self._shaped(y), *found)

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
        """Joint draws of new observations given the data, with shape (count, new point)."""
        layout, y = self._layout(new_points, times, covariates), self._data.y
        count, total = check_count(count, "count", 1), y.size + len(layout.times) * y.shape[1]
        check_memory(6 * count * total * y.itemsize, f"{count:,} draws", "Draw fewer at a time")
        options = count, check_key(key, "to draw samples"), total <= MOST_EXACT
        with factorising(total * options[-1]):
            draws = _sample(self._structure, self._posterior, self._distribution, layout, *options)
            return self._shaped(_finite(draws))

    @one_replicate
    def interval(self, prediction: Prediction, level: ArrayLike = 0.9) -> tuple[Array, Array]:
        """The bounds that hold a new observation with probability `level`, about a prediction."""
        level = as_float(check_level(level), "level", self._data.y)
        shares = on_host(lambda xp, p: xp.stack([1 - p, 1 + p]) / 2, level)
        lower, upper = self._quantiles(prediction, shares)
        if self._distribution.hurdle is not None:  # then both may lie on the bound
            upper = on_host(lambda xp, *both: xp.maximum(*both), upper, prediction.mean)
        return lower, upper

    @one_replicate
    def quantile(self, prediction: Prediction, probability: ArrayLike) -> Float[Array, "..."]:
        """The value that a new observation stays under with this `probability`."""
        share = as_float(check_level(probability, "probability"), "probability", self._data.y)
        return self._quantiles(prediction, on_host(lambda _, p: p[None], share))[0]

    @one_replicate
    def exceedance(self, prediction: Prediction, threshold: ArrayLike) -> Float[Array, "..."]:
        """The probability that a new observation is above `threshold`."""
        given = self._moments(prediction), check_threshold(threshold, self._data.y)
        return self._shaped(_exceedance(self._distribution, self._structure.transform, *given))

    @one_replicate
    def condition(
        self,
        values: Given,
        points: Given,
        *,
        times: Given = None,
        covariates: Given = None,
        measurement_error: Given = None,
    ) -> "FieldModel":
        """The same covariance and transform on other data. The trend is estimated from those."""
        structure, old = self._structure, self._data
        values = as_float(values, "values", old.y)
        data = check_data(
            values, points, times, covariates, measurement_error, structure.design.metric
        )
        check_alike(data.layout, old.layout)
        if data.y.shape[1] != old.y.shape[1]:
            raise ValueError(f"`values` has {data.y.shape[1]} variables. Pass {old.y.shape[1]}.")
        law, beyond = admit(structure, self._distribution, data.padded().y)
        status, posterior, outliers = conditioned(structure, data, self._plan, beyond, None)
        report_field(status)
        tell(outliers)
        status = on_host(lambda xp, *both: xp.maximum(*both), status, self.status)
        return FieldModel(status, structure, law, posterior, data, outliers, self._plan)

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
        """`field.variogram` of the transformed values less their trend, with the `fitted` one."""
        structure = self._structure
        variable = check_count(variable, "variable", 0, structure.design.variables - 1)
        y, points, noise = _residuals(structure, self._posterior, variable)
        layout = jax.tree.map(lambda x: pad(x, y.shape), self._data.layout)
        options = bins, max_distance, direction, tolerance
        return binned(
            y, layout, structure.design.metric, *options, (self.covariance, points, noise)
        )

    def _at_rows(self, rows: Int[np.ndarray, " row"]) -> Prediction:
        index = np.resize(rows, padded_size(len(rows)))
        found = self._result(_from_others, jax.device_put(index))
        return jax.tree.map(lambda x: crop(x, rows.shape), found)

    def _errors(
        self, new_points: Given, times: Given, covariates: Given, around: int
    ) -> tuple[Float[Array, "variable point point"], Float[Array, "variable point"]]:
        """See `Structure.errors`."""
        layout = self._layout(new_points, times, covariates)
        with factorising(around * (not self.exact)):
            return _errors(self._structure, self._posterior, layout, around)

    def _moments(self, prediction: Prediction) -> Prediction:
        """A prediction with an axis for the variable."""
        parts = (as_float(x, "prediction", self._data.y) for x in prediction)
        return Prediction(
            *(on_host(lambda _, x: x[..., None], x) if self._plan.single else x for x in parts)
        )

    def _quantiles(self, prediction: Prediction, shares: Float[Array, " share"]) -> list[Array]:
        moments, scores = self._moments(prediction), on_host(_scores, shares)
        found = _quantiles(self._distribution, self._structure.transform, moments, scores)
        return on_host(lambda _, x: list(x), self._shaped(found))

    def _result(self, program: Any, targets: Any) -> Prediction:
        with factorising(0):
            found = program(self._structure, self._posterior, self._distribution, targets)
            return jax.tree.map(lambda x: self._shaped(_finite(x)), found)

    def _layout(self, points: Given, times: Given, covariates: Given) -> Layout:
        metric = self._structure.design.metric
        layout = check_layout(points, times, covariates, metric, self._data.y, "new_points")
        if not len(layout.times):
            raise ValueError("`new_points` is empty. Pass at least one point.")
        return check_alike(layout, self._data.layout)

    def _shaped(self, x: Array) -> Array:
        return on_host(lambda _, x: x[..., 0], x) if self._plan.single else x


def _scores(xp: Any, shares: Any) -> Any:
    if xp is not np:
        return ndtri(shares)
    return np.array([*map(NormalDist().inv_cdf, shares.tolist())], shares.dtype)


def _finite(x: Array) -> Array:
    if known(lambda x: np.isnan(x).any(), x):
        raise ValueError(INDEFINITE)
    return x


_predict_few = compiled(FieldStructure.predict, effort="least")
_predict = compiled(FieldStructure.predict, effort="batches")
_from_others = compiled(FieldStructure.from_others, effort="batches")
_sample = compiled(FieldStructure.sample, effort="batches")
_quantiles = compiled(Distribution.quantiles, effort="least")
_residuals = compiled(FieldStructure.residuals, effort="least")
_exceedance = compiled(Distribution.exceedance, effort="batches")
_errors = compiled(FieldStructure.errors, effort="batches")
