"""The default model of several variables."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from ...core import Prediction, check_key, check_variables
from ...core.runtime import constant, keeps_float64, on_host, one_replicate
from ...core.storage import Saveable
from ...observation import Outliers
from ._cokriging import Cokriging, Completed, borrow, complete, fit_cokriging
from ._model import GivenCovariates, GivenPlaces, GivenRows, HybridModel

T = TypeVar("T")


class JointModel(eqx.Module, Saveable):
    """A `HybridModel` for each variable, linked so that each helps to fill the others' gaps.

    Its methods are those of `HybridModel`, and their results have a last axis over the variables.

    Attributes:
        members: Each variable's own model.
    """

    members: tuple[HybridModel, ...]
    _cokriging: tuple[Cokriging, ...]

    def __init__(
        self, members: Sequence[HybridModel], _cokriging: Sequence[Cokriging] | None = None
    ):
        self.members = tuple(members)
        if _cokriging is None and self.members[0].large:
            _cokriging = ()
        elif _cokriging is None:
            fixed = constant(self.members)
            everything = _completed(fixed)
            _cokriging = [
                fit_cokriging(m._padded(), everything, own)
                for m, own in zip(fixed, _identity(fixed), strict=True)
            ]
        self._cokriging = tuple(_cokriging)

    @property
    @keeps_float64
    def status(self) -> Int[Array, "*batch"]:
        """The gravest of the members' `jaxkrig.Status` codes."""
        return on_host(
            lambda xp, *each: xp.max(xp.stack(each), 0), *(m.status for m in self.members)
        )

    @property
    def sites(self) -> Float[Array, "*batch site dim"]:
        """The coordinates that the model was fitted on, then any that `condition` added."""
        return self.members[0].sites

    @one_replicate
    def predict(
        self, new_sites: GivenPlaces, *, covariates: GivenCovariates = None, times: GivenRows = None
    ) -> Prediction:
        """Estimates at new sites, with shape (time, new site, variable)."""
        return _stack(
            m.predict(new_sites, covariates=covariates, times=times) for m in self.members
        )

    @one_replicate
    def forecast(
        self, steps: int, sites: GivenPlaces | None = None, *, covariates: GivenCovariates = None
    ) -> Prediction:
        """Estimates for the next `steps` times, with shape (steps, site, variable)."""
        return _stack(m.forecast(steps, sites, covariates=covariates) for m in self.members)

    @one_replicate
    def fill(self) -> Prediction:
        """The data with their gaps estimated from all the variables."""
        if not self._cokriging:  # a large network's variables stand alone
            return _stack(m.fill() for m in self.members)
        everything = _completed(self.members)
        return _stack(
            m._fill(*borrow(m._padded(), cokriging, everything, own))
            for m, cokriging, own in zip(
                self.members, self._cokriging, _identity(self.members), strict=True
            )
        )

    @one_replicate
    def sample(
        self,
        new_sites: GivenPlaces,
        count: int,
        *,
        key: PRNGKeyArray,
        covariates: GivenCovariates = None,
    ) -> Float[Array, "draw time place variable"]:
        """Conditional simulations. The variables' errors are drawn independently."""
        keys = jax.random.split(check_key(key, "to sample"), len(self.members))
        return _stack(
            m.sample(new_sites, count, key=own, covariates=covariates)
            for m, own in zip(self.members, keys, strict=True)
        )

    @one_replicate
    def interval(
        self,
        prediction: Prediction,
        level: ArrayLike = 0.9,
        *,
        task: str = "predict",
        horizon: ArrayLike = 1,
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The lower and upper bounds that hold a new observation with probability `level`."""
        return _stack(
            m.interval(Prediction(*own), level, task=task, horizon=horizon)
            for m, *own in zip(self.members, *map(variables_of, prediction), strict=True)
        )

    @one_replicate
    def quantile(
        self,
        prediction: Prediction,
        probability: ArrayLike,
        *,
        task: str = "predict",
        horizon: ArrayLike = 1,
    ) -> Float[Array, "*shape"]:
        """The value that a new observation stays under with this `probability`."""
        return _stack(
            m.quantile(Prediction(*own), probability, task=task, horizon=horizon)
            for m, *own in zip(self.members, *map(variables_of, prediction), strict=True)
        )

    @one_replicate
    def exceedance(
        self,
        prediction: Prediction,
        threshold: ArrayLike,
        *,
        task: str = "predict",
        horizon: ArrayLike = 1,
    ) -> Float[Array, "*shape"]:
        """The probability that a new observation is above `threshold`."""
        return _stack(
            m.exceedance(Prediction(*own), threshold, task=task, horizon=horizon)
            for m, *own in zip(self.members, *map(variables_of, prediction), strict=True)
        )

    @one_replicate
    def outliers(self) -> Outliers:
        """The values and the sites that the members distrust."""
        return _stack(m.outliers() for m in self.members)

    @one_replicate
    def condition(
        self,
        y: Real[ArrayLike, "time site variable"],
        *,
        covariates: GivenCovariates = None,
        start: ArrayLike | None = None,
        new_sites: GivenPlaces | None = None,
    ) -> "JointModel":
        """The same learned structure, applied to other times, and with any `new_sites`."""
        y = check_variables(y, self.members[0]._with(new_sites), count=len(self.members))
        members = [
            m.condition(own, covariates=covariates, start=start, new_sites=new_sites)
            for m, own in zip(self.members, variables_of(y), strict=True)
        ]
        return dataclasses.replace(self, members=members)


def variables_of(x: Float[Array, "*shape variable"]) -> list[Float[Array, "*shape"]]:
    """Each variable's own array."""
    return on_host(lambda xp, x: list(xp.moveaxis(x, -1, 0)), x)


def _completed(members: Sequence[HybridModel]) -> Completed:
    return _stack((complete(m._padded()) for m in members), axis=0)


def _identity(members: Sequence[HybridModel]) -> list[Bool[Array, " variable"]]:
    return [jax.device_put(row) for row in np.eye(len(members), dtype=bool)]


def _stack(trees: Iterable[T], axis: int = -1) -> T:
    return jax.tree.map(functools.partial(on_host, lambda xp, *each: xp.stack(each, axis)), *trees)
