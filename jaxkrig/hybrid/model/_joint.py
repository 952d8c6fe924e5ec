"""The default model of several variables."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from ...core import Prediction, as_float, check_key, check_variables, made_by, origin_of
from ...core.runtime import constant, keeps_float64, on_host, one_replicate
from ...field.solve import MOST_AROUND
from ...observation import (
    Distribution,
    ErrorCovariance,
    Outliers,
    stacked,
    variables_of,
)
from ._cokriging import Cokriging, Completed, borrow, complete, fit_cokriging
from ._inference import AbstractPanelModel
from ._model import HybridModel
from ._readings import check_errors, rows_with_data
from ._steps import GivenCovariates, GivenPlaces, GivenRows, joined


class JointModel(AbstractPanelModel):
    """A `HybridModel` for each variable, linked so that each helps to fill the others' gaps.

    Its methods are those of `HybridModel`, and their results have a last axis over the variables.

    Attributes:
        members: Each variable's own model.
    """

    members: tuple[HybridModel, ...]
    _cokriging: tuple[Cokriging, ...]  # none in a large network, whose variables stand alone

    def __init__(
        self, members: Sequence[HybridModel], _cokriging: Sequence[Cokriging] | None = None
    ):
        self.members = tuple(members)
        if _cokriging is None and not self.members[0].large:
            fixed = constant(self.members)
            everything = _completed(fixed)
            pairs = zip(fixed, _identity(fixed), strict=True)
            _cokriging = [fit_cokriging(m._padded(), everything, target) for m, target in pairs]
        self._cokriging = tuple(_cokriging or ())

    @property
    @keeps_float64
    def status(self) -> Int[Array, "*batch"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The gravest of the members' `jaxkrig.Status` codes."""
        return on_host(lambda xp, x: xp.max(x, -1), stacked(m.status for m in self.members))

    @property
    def sites(self) -> Float[Array, "*batch site dim"]:
        """The coordinates that the model was fitted on, then any that `condition` added."""
        return self.members[0].sites

    @property
    @keeps_float64
    def bounds(self) -> Float[Array, "*batch 2 variable"]:
        """The least and the greatest value that a result can have, for each variable."""
        return stacked(m.bounds for m in self.members)

    @property
    def reasons(self) -> Int[Array, "*batch time site variable"]:
        """What screening made of each value, as a `Reason`."""
        return stacked(m.reasons for m in self.members)

    @one_replicate
    def predict(
        self, new_sites: GivenPlaces, *, covariates: GivenCovariates = None, times: GivenRows = None
    ) -> Prediction:
        """Estimate each variable at new sites, from its own values.

        Args:
            new_sites: Coordinates with shape (new site, dim).
            covariates: As for `HybridModel.predict`.
            times: The rows of the data that are wanted; by default all.

        Returns:
            Means and variances with shape (time, new site, variable).
        """
        options = {"covariates": covariates, "times": times}
        return _together([m.predict(new_sites, **options) for m in self.members])

    @one_replicate
    def forecast(
        self, steps: int, sites: GivenPlaces | None = None, *, covariates: GivenCovariates = None
    ) -> Prediction:
        """Forecast each variable from its own values.

        Args:
            steps: How many times ahead.
            sites: Coordinates with shape (site, dim); by default the model's `sites`.
            covariates: As for `HybridModel.forecast`.

        Returns:
            Means and variances with shape (steps, site, variable).
        """
        return _together([m.forecast(steps, sites, covariates=covariates) for m in self.members])

    @one_replicate
    def fill(self) -> Prediction:
        """Estimate the gaps in the data from all the variables.

        Returns:
            Means and variances with the data's shape. Observed values are kept, with variance 0.
        """
        if not self._cokriging:
            return _together([m.fill() for m in self.members])
        everything = _completed(self.members)
        parts = zip(self.members, self._cokriging, _identity(self.members), strict=True)
        each = (m._fill(*borrow(m._padded(), fit, everything, target)) for m, fit, target in parts)
        return _together(list(each))

    @one_replicate
    def sample(
        self,
        new_sites: GivenPlaces,
        count: int,
        *,
        key: PRNGKeyArray,
        covariates: GivenCovariates = None,
        times: GivenRows = None,
    ) -> Float[Array, "draw time place variable"]:
        """Simulate new observations given the data. The variables' errors are independent.

        Args:
            new_sites: Coordinates with shape (new site, dim).
            count: The number of draws.
            key: The random key.
            covariates: As for `HybridModel.predict`.
            times: As for `HybridModel.sample`.

        Returns:
            Draws with shape (count, time, new site, variable).
        """
        keys = jax.random.split(check_key(key, "to sample"), len(self.members))
        return stacked(
            m.sample(new_sites, count, key=key, covariates=covariates, times=times)
            for m, key in zip(self.members, keys, strict=True)
        )

    @one_replicate
    def condition(
        self,
        y: Real[ArrayLike, "time site variable"],
        *,
        covariates: GivenCovariates = None,
        start: ArrayLike | None = None,
        new_sites: GivenPlaces | None = None,
        measurement_error: ArrayLike | None = None,
    ) -> "JointModel":
        """Apply what was learned to other data, without a refit.

        Args:
            y: Values with shape (time, site, variable).
            covariates: As for `HybridModel.condition`.
            start: As for `HybridModel.condition`.
            new_sites: As for `HybridModel.condition`.
            measurement_error: As for `HybridModel.condition`.

        Returns:
            A model of those data.
        """
        first = self.members[0]
        sites = first._with(new_sites)
        y = as_float(check_variables(y, sites, count=len(self.members)), "y", first._y)
        errors, length = check_errors(measurement_error, y), rows_with_data(y)
        each = [None] * len(self.members) if errors is None else variables_of(errors)
        members = [
            m._conditioned(values, length, sites, covariates, start, variances)
            for m, values, variances in zip(self.members, variables_of(y), each, strict=True)
        ]
        return dataclasses.replace(self, members=members)

    @one_replicate
    def error_covariance(
        self,
        places: GivenPlaces,
        /,
        *,
        covariates: GivenCovariates = None,
        neighbours: int = MOST_AROUND,
    ) -> ErrorCovariance:
        """The covariance of each variable's errors among some places, at one time.

        Args:
            places: Coordinates with shape (place, dim).
            covariates: As for `HybridModel.error_covariance`.
            neighbours: As for `HybridModel.error_covariance`.

        Returns:
            The members' results, joined along their first axis.
        """
        options = {"covariates": covariates, "neighbours": neighbours}
        return joined((m.error_covariance(places, **options) for m in self.members), 0)

    @one_replicate
    def error_series(self) -> Float[Array, "variable band time probe"]:
        """What carries `error_covariance` to pairs of times: see `HybridModel.error_series`.

        Returns:
            The members' results, joined along their first axis.
        """
        return joined((m.error_series() for m in self.members), 0)

    def _distributions(self, task: str) -> list[Distribution]:
        return [m._distribution(task) for m in self.members]

    def _find_outliers(self) -> Outliers:
        return stacked(m._find_outliers() for m in self.members)


def _together(each: Sequence[Prediction]) -> Prediction:
    """The members' predictions as one, which remembers how they were made."""
    origin = origin_of(each[0])
    return made_by(origin.task or "predict", stacked(each), origin.horizon)


def _completed(members: Sequence[HybridModel]) -> Completed:
    return stacked((complete(m._padded()) for m in members), axis=0)


def _identity(members: Sequence[HybridModel]) -> list[Bool[Array, " variable"]]:
    return [jax.device_put(row) for row in np.eye(len(members), dtype=bool)]
