"""The fitted default model."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from statistics import NormalDist
from types import ModuleType
from typing import TypeVar

import jax
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Real

from ...core import (
    Prediction,
    as_float,
    check_choice,
    check_count,
    check_covariates,
    check_key,
    check_level,
    check_panel,
    check_rows,
    check_sites,
    check_threshold,
    report,
)
from ...core.runtime import (
    check_memory,
    compiled,
    constant,
    crop,
    elementwise,
    keeps_float64,
    known,
    on_host,
    one_replicate,
    pad,
    round_up,
)
from ...core.storage import Saveable
from ...observation import Outliers, Scale, Screen, in_domain, outliers, tell
from .._calibration import TASKS
from .._data import Count, Panel
from .._structure import AbstractStructure, Observations, Posterior, Targets
from ..mean import Covariates
from ..space import BANDS
from . import _results as results
from ._newcomers import MOST_NEWCOMERS, admit
from ._padding import observations, pad_covariates
from ._results import Fitted

T = TypeVar("T")
GivenCovariates = Real[ArrayLike, "#time #place covariate"] | None
GivenRows = Int[ArrayLike, " row"] | Sequence[int] | None
GivenPlaces = Real[ArrayLike, "place dim"]

MAX_SAMPLE_PLACES = 5000  # at which the covariances of all bands take several GB


class HybridModel(Fitted, Saveable):
    """The default model, as returned by `fit`.

    Attributes:
        status: A `jaxkrig.Status` code, which is 0 when all is well.
    """

    @property
    @keeps_float64
    def sites(self) -> Float[Array, "*batch site dim"]:
        """The coordinates that the model was fitted on, then any that `condition` added."""

        def unsort(
            xp: ModuleType, order: ArrayLike, coordinates: ArrayLike, *new: ArrayLike
        ) -> ArrayLike:
            back = xp.argsort(order)[..., : self._y.shape[-1], None]
            return xp.concatenate([xp.take_along_axis(coordinates, back, axis=-2), *new], axis=-2)

        new = [] if self._newcomers is None else [self._newcomers.sites]
        return on_host(unsort, self._order, self._structure.sites.coordinates, *new)

    @property
    def large(self) -> bool:
        """Whether the model works through neighbours, with no matrix over all the sites."""
        return self._structure.large

    @property
    @keeps_float64
    def withheld_error(self) -> dict[str, Float[Array, "*batch"]]:
        """The root mean squared error of "predict", "fill" and a one-step "forecast".

        It was measured during the fit, on withheld sites, values and times. With a transform it
        is on the transformed scale.
        """
        return {task: self._scale.unit * self._calibrations[task].error for task in TASKS}

    @property
    @keeps_float64
    def flexibility(self) -> dict[str, Float[Array, "*batch"]]:
        """For each band, the share of its kriging that nonstationary fields have earned."""
        shares = self._structure.ensemble.shares
        return {band: 1 - shares[..., 0, index] for index, band in enumerate(BANDS)}

    @property
    def variance_shares(self) -> dict[str, Float[Array, "*batch"]]:
        """The variance in time due to the "mean" (seasons, covariates), "dynamics" and "shocks"."""
        return dict(self._shares)

    @one_replicate
    def predict(
        self, new_sites: GivenPlaces, *, covariates: GivenCovariates = None, times: GivenRows = None
    ) -> Prediction:
        """Estimates at new sites, with shape (time, new site).

        `times` lists the rows of the data that are wanted. A model with covariates needs their
        values at those times and the new sites.
        """
        targets, rows = self._check_sites(new_sites, "new_sites"), check_rows(times, len(self._y))
        count = size = len(self._y if rows is None else rows)
        z = self._check_covariates(covariates, count, len(targets))
        if rows is None:
            size = len(self._posterior.volatility)
        else:
            rows = pad(rows, [size := round_up(count, least=1, step=1, per_doubling=2)])
        found = results.predict(self._padded(), targets, pad_covariates(z, size), rows)
        return _cropped(found, (count,))

    @one_replicate
    def forecast(
        self, steps: int, sites: GivenPlaces | None = None, *, covariates: GivenCovariates = None
    ) -> Prediction:
        """Estimates for the next `steps` times, with shape (steps, site), here or at `sites`.

        A model with covariates needs their future values.
        """
        steps, model, new = check_count(steps, "steps", 1), self._padded(), self._newcomers
        if sites is not None:
            targets = self._check_sites(sites, "sites")
            z = self._check_covariates(covariates, steps, len(targets))
            return results.forecast(model, steps, targets, z, False)
        z, added = self._parted(self._check_covariates(covariates, steps, len(self.sites)))
        z = pad_covariates(z, steps, len(self._order))
        own = results.forecast(model, steps, None, z, self._has_all_sites())
        own = _cropped(own, (steps, self._y.shape[1]))
        return (
            own
            if new is None
            else _beside(own, results.forecast_newcomers(model, new, steps, added))
        )

    @one_replicate
    def fill(self) -> Prediction:
        """The data with their gaps estimated. Observed values are kept, with variance 0."""
        return self._fill(0.0, 1.0)

    @one_replicate
    def sample(
        self,
        new_sites: GivenPlaces,
        count: int,
        *,
        key: PRNGKeyArray,
        covariates: GivenCovariates = None,
    ) -> Float[Array, "draw time place"]:
        """Conditional simulations of new observations, jointly over the times and `new_sites`."""
        targets = self._check_sites(new_sites, "new_sites")
        if len(targets) > MAX_SAMPLE_PLACES:
            raise ValueError(
                f"Simulating {len(targets)} places jointly needs several matrices of that size "
                f"squared. Ask for at most {MAX_SAMPLE_PLACES}: a coarser grid or a smaller region."
            )
        z = self._check_covariates(covariates, len(self._y), len(targets))
        key, count = check_key(key, "to sample"), check_count(count, "count", 1)
        sites = jax.device_put(np.int32(self._y.shape[1]))
        draws = results.sample(self._padded(), key, count, targets, self._in_time(z), sites)
        return crop(draws, (count, len(self._y)))

    @one_replicate
    def interval(
        self,
        prediction: Prediction,
        level: ArrayLike = 0.9,
        *,
        task: str = "predict",
        horizon: ArrayLike = 1,
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The lower and upper bounds that hold a new observation with probability `level`.

        `task` names the method that made `prediction`: "predict", "fill" or "forecast". A
        forecast's `horizon` is its number of steps ahead, or one for each row. The ends are
        `quantile`s with equal chances beyond them, unless one lies on a bound of the data.
        """
        level = as_float(check_level(level), "level", self._y)
        scores = on_host(lambda xp, p: [_score(xp, (1 + p) / 2), _score(xp, p)], level)
        return self._apply(results.quantiles, scores, prediction, task, horizon)  # pyright: ignore[reportReturnType]

    @one_replicate
    def quantile(
        self,
        prediction: Prediction,
        probability: ArrayLike,
        *,
        task: str = "predict",
        horizon: ArrayLike = 1,
    ) -> Float[Array, "*shape"]:
        """The value that a new observation stays under with this `probability`.

        The distribution has the skew, the tails and the mass on a bound that withheld values
        showed for this `task` and `horizon`, which are as for `interval`.
        """
        share = as_float(check_level(probability, "probability"), "probability", self._y)
        scores = [on_host(_score, share)]
        return self._apply(results.quantiles, scores, prediction, task, horizon)[0]

    @one_replicate
    def exceedance(
        self,
        prediction: Prediction,
        threshold: ArrayLike,
        *,
        task: str = "predict",
        horizon: ArrayLike = 1,
    ) -> Float[Array, "*shape"]:
        """The probability that a new observation is above `threshold`, by inverting `quantile`."""
        threshold = check_threshold(threshold, self._y)
        return self._apply(results.exceedance, threshold, prediction, task, horizon)[0]

    @one_replicate
    def outliers(self) -> Outliers:
        """The values and the sites that the model distrusts."""
        if (screen := self._screen) is not None:
            found = screen.reasons, screen.shift, screen.gain
        else:
            none = np.zeros(self._y.shape[1], self._y.dtype)
            found = jax.device_put((np.zeros(self._y.shape, "int8"), none, none + 1))
        if (new := self._newcomers) is None:
            return outliers(*found)
        reasons, shift, gain = found
        reasons = _beside(reasons, crop(new.reasons, reasons.shape[:1]))
        return outliers(
            reasons, pad(shift, reasons.shape[1:], 0.0), pad(gain, reasons.shape[1:], 1.0)
        )

    @one_replicate
    def condition(
        self,
        y: Real[ArrayLike, "time site"],
        *,
        covariates: GivenCovariates = None,
        start: ArrayLike | None = None,
        new_sites: GivenPlaces | None = None,
    ) -> "HybridModel":
        """The same learned structure, applied to other times.

        `y` has a column for each of `sites`, then one for each of the `new_sites` that have opened
        since. A seasonal model needs `start`: the number of steps from the first time that was
        fitted to the first time of `y`. One that saw its cycle only once can find that from `y`.
        """
        sites = self._with(new_sites)
        y = as_float(check_values(check_panel(y, sites), self.transform), "y", self._y)
        if start is None and self._structure.design.waves and not self._one_cycle:
            raise ValueError(
                "The model has a seasonal cycle, so it must know when `y` begins. Pass `start=`, "
                "the number of steps after the first time that was fitted."
            )
        z, new_z = self._parted(self._check_covariates(covariates, *y.shape))
        y, new_y = self._parted(y, shared=False)
        screen, calibrations, trusted = self._screen, self._calibrations, y
        if screen is not None:
            screen = screen.again(y, self.transform)
            screen.tell()
            calibrations = {task: own.within(screen.bounds) for task, own in calibrations.items()}
            trusted = screen.cleaned(y, self.transform)
        given = observations(
            trusted, z, 0 if start is None else start, len(self._order), self.large
        )
        if start is None and self._structure.design.waves:
            given = given._replace(
                start=_phase(self._structure, constant(given), self._scale, self._order)
            )
        posterior, status = _condition(
            self._structure, given, self._scale, self._order, self.status
        )
        if not known(np.equal, status, self.status):
            report(status)
        changes = {
            "_y": y,
            "_posterior": posterior,
            "_screen": screen,
            "_calibrations": calibrations,
        }
        model = dataclasses.replace(self, status=status, _newcomers=None, **changes)
        return model._admitting(new_y, sites, new_z) if new_y.shape[1] else model

    def _with(self, new_sites: GivenPlaces | None) -> Float[Array, "site dim"]:
        added = [] if new_sites is None else [self._check_sites(new_sites, "new_sites")]
        return on_host(lambda xp, *each: xp.concatenate(each), self.sites, *added)

    def _admitting(
        self, y: Float[Array, "time new"], sites: Targets, z: Covariates
    ) -> "HybridModel":
        """The model with newcomers, which are the last of `sites`."""
        (count, new), times = self._y.shape[1:] + y.shape[1:], len(self._posterior.volatility)
        if new > MOST_NEWCOMERS:
            raise ValueError(
                f"At most {MOST_NEWCOMERS} sites can join a fit, not {new}. Fit again."
            )
        check_memory(64.0 * count * new * len(BANDS), f"Adding {new} sites", "Fit again with them")
        robust = self._screen is not None and self._screen.near is not None
        data = pad(y, [times], np.nan), on_host(lambda _, x: x[count:], sites), self._in_time(z)
        found = admit(self._structure, self._posterior, self._scale, self.bounds, *data, robust)
        tell(found.reasons)
        return dataclasses.replace(self, _newcomers=found)

    def _parted(self, x: Array, shared: bool = True) -> list[Array]:
        """The columns of the fitted sites, and the rest. One column may be `shared` by all."""
        if shared and x.shape[1] == 1:
            return [x, x]
        if x.shape[1] == (count := self._y.shape[1]):
            return [x, jax.device_put(np.zeros((len(x), 0), x.dtype))]
        return on_host(lambda _, x: [x[:, :count], x[:, count:]], x)

    def _errors(
        self, new_sites: GivenPlaces, covariates: GivenCovariates, around: int
    ) -> tuple[Float[Array, "band place place"], Float[Array, "band place"]]:
        """See `error_covariance`. The covariates are those of one time."""
        targets = self._check_sites(new_sites, "new_sites")
        z = self._check_covariates(covariates, 1, len(targets))
        return results.error_covariance(self._padded(), targets, z, around * self.large)

    def _error_series(self) -> Float[Array, "band time probe"]:
        """See `error_series`."""
        return crop(results.error_series(self._padded()), (len(BANDS), len(self._y)))

    def _apply(
        self,
        statistic: Callable[..., tuple[Array, ...]],
        argument: Array | list[Array],
        prediction: Prediction,
        task: str,
        horizon: ArrayLike,
    ) -> tuple[Array, ...]:
        """A `statistic` of each estimate's distribution."""
        check_choice(task, "task", TASKS)
        steps = as_float(horizon, "horizon", self._y)
        fits = steps.shape in ((), np.shape(prediction.mean)[:1])
        if not fits or known(lambda steps: not (steps >= 1).all(), steps):
            raise ValueError(
                "`horizon` counts the steps ahead from 1. Pass one number, or one for each row of "
                f"the prediction, whose shape is {np.shape(prediction.mean)}."
            )
        given = self._scale, self._calibrations[task], self.bounds, steps, argument
        return elementwise(functools.partial(statistic, *given), *prediction, kept=steps.ndim)

    def _fill(self, shift: Panel | float, factor: Panel | float) -> Prediction:
        """The filled data, with a `shift` of the estimates and a `factor` on their variances."""
        model, new = self._padded(), self._newcomers
        own = _cropped(results.fill(model, shift, factor, self._has_all_sites()), self._y.shape)
        if new is None:
            return own
        return _beside(own, _cropped(results.fill_newcomers(model, new), self._y.shape[:1]))

    def _padded(self) -> "HybridModel":
        """The model as programs take it, with no trace of its data's own size."""
        shape, screen = self._posterior.anomalies.shape[::-1], self._screen
        if screen is not None:
            units = pad(screen.shift, shape[1:], 0.0), pad(screen.gain, shape[1:], 1.0)
            screen = Screen(screen.bounds, None, *units, pad(screen.reasons, shape, 0.0), False)
        return dataclasses.replace(self, _y=pad(self._y, shape, np.nan), _screen=screen)

    def _in_time(self, covariates: Covariates) -> Float[Array, " _ #place covariate"]:
        return pad_covariates(covariates, len(self._posterior.volatility))

    def _has_all_sites(self) -> bool:
        """Whether it is known that no site must be kriged for want of data."""
        return known(
            lambda present: present.sum() == self._y.shape[1], self._structure.sites.present
        )

    def _check_sites(self, sites: ArrayLike, name: str) -> Targets:
        own = self._structure.sites
        return check_sites(sites, own.metric, name, own.coordinates.shape[1])

    def _check_covariates(self, covariates: ArrayLike | None, *shape: int) -> Covariates:
        return check_covariates(covariates, shape, self._y, len(self._structure.design.centre))


def check_values(y: Float[Array, "time site"], transform: str | None) -> Float[Array, "time site"]:
    """Refuse values that the transform does not take."""
    if known(lambda y: not in_domain(y, transform).all(), y):
        remedy = 'Use transform="sqrt" for data with zeros' if np.nanmin(y) == 0 else "Leave it out"
        raise ValueError(
            f'The data go down to {np.nanmin(y):g}, which transform="{transform}" cannot '
            f"take. {remedy}."
        )
    return y


def _cropped(prediction: Prediction, sizes: tuple[int, ...]) -> Prediction:
    return Prediction(*(crop(x, sizes) for x in prediction))


def _beside(fitted: T, new: T) -> T:
    return jax.tree.map(functools.partial(on_host, lambda xp, *both: xp.hstack(both)), fitted, new)


@compiled(in_parts=True)
def _condition(
    structure: AbstractStructure, given: Observations, scale: Scale, order: Array, status: Count
) -> tuple[Posterior, Count]:
    return structure.condition(given, scale, order, status)


_phase = compiled(AbstractStructure.phase, effort="least")


def _score(xp: ModuleType, share: Array | np.ndarray | np.floating) -> ArrayLike:
    """The normal score of a probability."""
    return np.array(NormalDist().inv_cdf(float(share)), share.dtype) if xp is np else ndtri(share)
