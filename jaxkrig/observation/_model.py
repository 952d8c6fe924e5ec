"""What the default models of surveys and of panels offer alike."""

import abc
import functools
from collections.abc import Callable, Iterable, Sequence
from statistics import NormalDist
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, Int

from ..core import Prediction, as_float, check_choice, check_level, check_threshold, origin_of, warn
from ..core.runtime import compiled, elementwise, keeps_float64, known, on_host, one_replicate
from ..core.storage import Saveable
from ._distribution import Distribution
from ._outliers import OutlierMask, Outliers

T = TypeVar("T")
Values = Float[Array, "..."]

TASKS = ("predict", "fill", "forecast")


class ErrorCovariance(NamedTuple):
    """How the errors of estimates at some places covary, on the transformed scale.

    The errors are a sum of independent components: one in a survey, and a panel's five bands. The
    axis of the variables is there even if there is only one.

    Attributes:
        shared: The covariance without the nugget, with shape (variable, component, place, place).
        nugget: The variance that no other place shares, with shape (variable, component, place).
    """

    shared: Float[Array, "variable component place place"]
    nugget: Float[Array, "variable component place"]


class AbstractModel(eqx.Module, Saveable):
    """A model whose predictions have a learned distribution, and which screens its data."""

    status: eqx.AbstractVar[Int[Array, "*batch"]]

    @property
    @abc.abstractmethod
    def bounds(self) -> Values:
        """The least and the greatest value of any result, with a last axis if results have one."""

    @abc.abstractmethod
    def error_covariance(
        self, places: Any, /, *, covariates: Any = None, neighbours: int = ...
    ) -> ErrorCovariance:
        """The covariance of the errors of `predict` among some places."""

    @abc.abstractmethod
    def _distributions(self, task: str) -> Sequence[Distribution]:
        """Each variable's distribution about the predictions of one of `TASKS`."""

    @abc.abstractmethod
    def _find_outliers(self) -> Outliers: ...

    @property
    @keeps_float64
    def outliers(self) -> Any:
        """What the model distrusts.

        `model.outliers` is the boolean mask of the values that were left out, and
        `model.outliers()` gives the reasons, as `Outliers`. A traced array cannot be called, so
        under `jit` and `vmap` a survey's model has only the first form, and a panel's the second.
        """
        found = self._find_outliers()
        return (lambda: found) if isinstance(found.spikes, Tracer) else OutlierMask.of(found)

    @one_replicate
    def interval(
        self,
        prediction: Prediction,
        level: ArrayLike = 0.9,
        *,
        task: str | None = None,
        horizon: ArrayLike | None = None,
    ) -> tuple[Values, Values]:
        """The bounds that hold a new observation with probability `level`.

        They are quantiles with equal chances beyond them. In a panel, where one end lies on a
        bound of the data, the other comes in to keep the level.

        Args:
            prediction: What `predict`, `fill` or `forecast` returned.
            level: The probability, between 0 and 1.
            task: The method whose distribution is used: "predict", "fill" or "forecast". By default
                it is the one that made `prediction`. Name it for a prediction that was built by
                hand or is an argument of a traced function, since those count as "predict".
            horizon: A forecast's steps ahead: one number, or one for each row. By default the rows
                of what `forecast` returned are steps 1, 2, and so on, and otherwise it is 1.

        Returns:
            The lower and the upper ends, each with the shape of the prediction.
        """
        level = as_float(check_level(level), "level", self.bounds)
        scores = on_host(lambda xp, p: [_score(xp, (1 + p) / 2), _score(xp, p)], level)
        lower, upper = self._evaluate(Distribution.interval, scores, prediction, task, horizon)
        return lower, upper

    @one_replicate
    def quantile(
        self,
        prediction: Prediction,
        probability: ArrayLike,
        *,
        task: str | None = None,
        horizon: ArrayLike | None = None,
    ) -> Values:
        """The value that a new observation stays under with some probability.

        The distribution has the skew, the tails and the mass on a bound of withheld values.

        Args:
            prediction: What `predict`, `fill` or `forecast` returned.
            probability: One number, between 0 and 1.
            task: As for `interval`.
            horizon: As for `interval`.

        Returns:
            The quantiles, with the shape of the prediction.
        """
        share = as_float(check_level(probability, "probability"), "probability", self.bounds)
        scores = [on_host(_score, share)]
        return self._evaluate(Distribution.quantile, scores, prediction, task, horizon)[0]

    @one_replicate
    def exceedance(
        self,
        prediction: Prediction,
        threshold: ArrayLike,
        *,
        task: str | None = None,
        horizon: ArrayLike | None = None,
    ) -> Values:
        """The probability that a new observation is above a threshold. It inverts `quantile`.

        Args:
            prediction: What `predict`, `fill` or `forecast` returned.
            threshold: One number, on the data's scale.
            task: As for `interval`.
            horizon: As for `interval`.

        Returns:
            The probabilities, with the shape of the prediction.
        """
        given = [check_threshold(threshold, self.bounds)]
        return self._evaluate(Distribution.exceedance, given, prediction, task, horizon)[0]

    def _evaluate(
        self,
        statistic: Callable,
        arguments: list[Array],
        prediction: Prediction,
        task: str | None,
        horizon: ArrayLike | None,
    ) -> tuple[Values, ...]:
        """A method of `Distribution`, applied to each variable of a prediction."""
        bounds = self.bounds
        origin, shape = origin_of(prediction), np.shape(prediction[0])
        rows = np.array(origin.horizon) if shape == origin.shape and horizon is None else None
        if rows is not None and rows.any() and task in (None, origin.task):
            # Rows that lie past the last data have the distribution of a forecast.
            given = statistic, arguments, Prediction(*prediction)
            ahead = self._evaluate(*given, "forecast", np.maximum(rows, 1))
            if rows.all():
                return ahead
            past = (rows == 0).reshape(-1, *[1] * (len(shape) - 1))
            pairs = zip(self._evaluate(*given, origin.task, None), ahead, strict=True)
            return tuple(on_host(lambda xp, a, b: xp.where(past, a, b), *pair) for pair in pairs)
        task, steps = _check_task(prediction, task, horizon, bounds)
        moments = [as_float(x, "prediction", bounds) for x in prediction]

        def of_variable(distribution: Distribution, *moments: Values) -> tuple[Values, ...]:
            program = functools.partial(_statistic, statistic, distribution, steps, arguments)
            return elementwise(program, *moments, kept=steps.ndim)

        each = self._distributions(task)
        if bounds.ndim == 1:
            return of_variable(each[0], *moments)
        columns = zip(each, variables_of(moments[0]), variables_of(moments[1]), strict=True)
        return stacked(of_variable(one, mean, variance) for one, mean, variance in columns)


def variables_of(x: Float[Array, "*shape variable"]) -> list[Float[Array, "*shape"]]:
    """Each variable's array, from one whose last axis is the variables'."""
    return on_host(lambda xp, x: list(xp.moveaxis(x, -1, 0)), x)


def stacked(trees: Iterable[T], axis: int = -1) -> T:
    """Trees of arrays, stacked along a new axis, which by default is the last."""
    return jax.tree.map(functools.partial(on_host, lambda xp, *each: xp.stack(each, axis)), *trees)


def _check_task(
    prediction: Prediction, task: str | None, horizon: ArrayLike | None, like: Array
) -> tuple[str, Array]:
    """The task and the steps ahead, which are the prediction's own unless they are given."""
    origin, shape = origin_of(prediction), np.shape(prediction[0])
    # Rows that were cut, joined or stacked since the forecast are no longer steps 1, 2, ...
    in_steps = origin.task == "forecast" and origin.shape[:1] == shape[:1]
    in_steps &= len(origin.shape) == len(shape)
    task = task or origin.task
    lacks_horizon = task == "forecast" and horizon is None and not in_steps
    if task is None or (lacks_horizon and origin.task in (None, "forecast")):
        warn(
            "The prediction no longer says how it was made, so it may get the wrong distribution. "
            "Pass `task=`, and for a forecast `horizon=`, the steps ahead of its rows."
        )
    if horizon is None:
        horizon = np.arange(1, shape[0] + 1) if in_steps else 1
    check_choice(task := task or "predict", "task", TASKS)
    steps = as_float(horizon, "horizon", like)
    if steps.shape not in ((), shape[:1]) or known(lambda steps: not (steps >= 1).all(), steps):
        raise ValueError(
            "`horizon` counts the steps ahead from 1. Pass one number, or one for each row of "
            f"the prediction, whose shape is {shape}."
        )
    return task, steps


@compiled(effort="least")
def _statistic(
    method: Callable, distribution: Distribution, steps: Array, arguments: list, *moments: Values
) -> tuple[Values, ...]:
    found = distribution.at_horizons(lambda *x: method(*x, *arguments), steps, Prediction(*moments))
    return tuple(jax.tree.leaves(found))


def _score(xp: ModuleType, share: Array | np.ndarray | np.floating) -> ArrayLike:
    """The normal score of a probability."""
    return np.array(NormalDist().inv_cdf(float(share)), share.dtype) if xp is np else ndtri(share)
