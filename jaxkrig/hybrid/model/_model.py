"""The fitted default model."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import ClassVar, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Real

from ...core import (
    Prediction,
    as_float,
    check_count,
    check_covariates,
    check_key,
    check_panel,
    check_rows,
    check_sites,
    made_by,
    report,
)
from ...core.runtime import (
    check_memory,
    compiled,
    constant,
    crop,
    keeps_float64,
    known,
    on_host,
    one_replicate,
    pad,
    round_up,
)
from ...field.solve import MOST_AROUND
from ...observation import (
    TASKS,
    AbstractModel,
    Distribution,
    ErrorCovariance,
    Outliers,
    Scale,
    Screen,
    check_domain,
    warn_of_outliers,
)
from .._data import Count, Panel
from .._structure import AbstractStructure, Observations, Posterior, Targets
from ..mean import Covariates
from ..space import BANDS
from . import _programs as programs
from ._newcomers import admit
from ._padding import observations, pad_covariates, padded_newcomers

T = TypeVar("T")
GivenCovariates = Real[ArrayLike, "#time #place covariate"] | None
GivenRows = Int[ArrayLike, " row"] | Sequence[int] | None
GivenPlaces = Real[ArrayLike, "place dim"]

MAX_SAMPLE_PLACES = 5000  # at which the covariances of all bands take several GB


class HybridModel(programs.HybridState, AbstractModel):
    """The default model, as returned by `fit`.

    Attributes:
        status: A `jaxkrig.Status` code, which is 0 when all is well.
        most_new_sites: How many sites `condition` can add to those that were fitted.
    """

    most_new_sites: ClassVar[int] = 200  # each time costs their cube

    @property
    def transform(self) -> str | None:
        """The function of the data that is modelled: "sqrt", "log" or None."""
        return self._scale.name

    @property
    def bounds(self) -> Float[Array, "*batch 2"]:
        """The least and the greatest value that a result can have. Either may be infinite."""
        return self._screen.bounds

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
        """Estimate the series at new sites.

        Args:
            new_sites: Coordinates with shape (new site, dim).
            covariates: Their values at those times and sites, if the model has covariates. The
                shape is (time, new site, covariate), where either of the first two may be 1.
            times: The rows of the data that are wanted; by default all.

        Returns:
            The means and variances of new observations, with shape (time, new site).
        """
        count, asked = self._check_request(new_sites, covariates, times)
        return _cropped(programs.predict(self._padded(), *asked), (count,))

    @one_replicate
    def forecast(
        self, steps: int, sites: GivenPlaces | None = None, *, covariates: GivenCovariates = None
    ) -> Prediction:
        """Estimate the times that follow the data.

        Args:
            steps: How many times ahead.
            sites: Coordinates with shape (site, dim); by default the model's `sites`.
            covariates: Their future values, with shape (steps, site, covariate), if the model has
                covariates. Either of the first two axes may have length 1.

        Returns:
            The means and variances of new observations, with shape (steps, site).
        """
        steps, model = check_count(steps, "steps", 1), self._padded()
        if sites is not None:
            targets = self._check_sites(sites, "sites")
            z = self._check_covariates(covariates, steps, len(targets))
            return made_by("forecast", programs.forecast(model, steps, targets, z, False))
        z, added = self._parted(self._check_covariates(covariates, steps, len(self.sites)))
        z = pad_covariates(z, steps, len(self._order))
        found = programs.forecast(model, steps, None, z, self._has_all_sites())
        found = _cropped(found, (steps, self._y.shape[1]))
        if (new := model._newcomers) is not None:
            added = pad_covariates(added, steps, len(new.sites))
            found = joined([found, programs.forecast_newcomers(model, new, steps, added)], 1)
            found = _cropped(found, (steps, len(self.sites)))
        return made_by("forecast", found)

    @one_replicate
    def fill(self) -> Prediction:
        """Estimate the gaps in the data.

        Returns:
            Means and variances with the data's shape. Observed values are kept, with variance 0.
        """
        return made_by("fill", self._fill(0.0, 1.0))

    @one_replicate
    def sample(
        self,
        new_sites: GivenPlaces,
        count: int,
        *,
        key: PRNGKeyArray,
        covariates: GivenCovariates = None,
        times: GivenRows = None,
    ) -> Float[Array, "draw time place"]:
        """Simulate new observations given the data, jointly over times and new sites.

        Args:
            new_sites: Coordinates with shape (new site, dim), of at most 5,000 places.
            count: The number of draws.
            key: The random key.
            covariates: As for `predict`.
            times: The rows of the data that are wanted; by default all.

        Returns:
            Draws with shape (count, time, new site).
        """
        length, asked = self._check_request(new_sites, covariates, times)
        if (places := len(asked[0])) > MAX_SAMPLE_PLACES:
            raise ValueError(
                f"Simulating {places} places jointly needs several matrices of that size "
                f"squared. Ask for at most {MAX_SAMPLE_PLACES}: a coarser grid or a smaller region."
            )
        key, count = check_key(key, "to sample"), check_count(count, "count", 1)
        sites = jax.device_put(np.int32(self._y.shape[1]))
        return crop(programs.sample(self._padded(), key, count, *asked, sites), (count, length))

    @one_replicate
    def condition(
        self,
        y: Real[ArrayLike, "time site"],
        *,
        covariates: GivenCovariates = None,
        start: ArrayLike | None = None,
        new_sites: GivenPlaces | None = None,
    ) -> "HybridModel":
        """Apply what was learned to other times, without a refit.

        Args:
            y: Values with a column for each of `sites`, then one for each of `new_sites`.
            covariates: Their values at those times and sites, if the model has covariates.
            start: The number of steps from the first time that was fitted to the first of `y`. A
                seasonal model needs it, unless it saw its cycle only once and finds it from `y`.
            new_sites: The coordinates of sites that have opened since the fit.

        Returns:
            A model of those data.
        """
        sites = self._with(new_sites)
        y, transform = as_float(check_panel(y, sites), "y", self._y), self._scale.transform
        check_domain(y, transform)
        if start is None and self._structure.design.waves and not self._one_cycle:
            raise ValueError(
                "The model has a seasonal cycle, so it must know when `y` begins. Pass `start=`, "
                "the number of steps after the first time that was fitted."
            )
        z, new_z = self._parted(self._check_covariates(covariates, *y.shape))
        y, new_y = self._parted(y, shared=False)
        screen = self._screen.again(y, transform)
        screen.warn()
        trusted, offset = screen.cleaned(y, transform), 0 if start is None else start
        given = observations(trusted, z, offset, len(self._order), self.large)
        if start is None and self._structure.design.waves:
            phase = _phase(self._structure, constant(given), self._scale, self._order)
            given = given._replace(start=phase)
        posterior, status = _condition(
            self._structure, given, self._scale, self._order, self.status
        )
        if not known(np.equal, status, self.status):
            report(status)
        learned = {task: x.within(screen.bounds) for task, x in self._calibrations.items()}
        changes = {"_y": y, "_posterior": posterior, "_screen": screen, "_calibrations": learned}
        model = dataclasses.replace(self, status=status, _newcomers=None, **changes)
        return model._admitting(new_y, sites, new_z) if new_y.shape[1] else model

    @one_replicate
    def error_covariance(
        self,
        places: GivenPlaces,
        /,
        *,
        covariates: GivenCovariates = None,
        neighbours: int = MOST_AROUND,
    ) -> ErrorCovariance:
        """The covariance of kriging's errors among some places, on the transformed scale.

        It has kriging's own variances at a time of typical volatility, before `predict` calibrates
        them and adds the errors of filled gaps.

        Args:
            places: Coordinates with shape (place, dim).
            covariates: Their values at one time, with shape (1, place, covariate).
            neighbours: A `large` model kriges from so many sites around the places.

        Returns:
            The covariance and the nugget, with a component for each of the five bands.
        """
        targets = self._check_sites(places, "places")
        z = self._check_covariates(covariates, 1, len(targets))
        around = check_count(neighbours, "neighbours", 1) * self.large
        return programs.error_covariance(self._padded(), targets, z, around)

    @one_replicate
    def error_series(self) -> Float[Array, "1 band time probe"]:
        """What carries `error_covariance` to pairs of times.

        Returns:
            An array r with shape (variable, band, time, probe). A band's covariance between times
            t and u is its `error_covariance` times the dot product of r[t] and r[u].
        """
        return crop(programs.error_series(self._padded()), (1, len(BANDS), len(self._y)))

    def _distributions(self, task: str) -> list[Distribution]:
        return [self._distribution(task)]

    def _find_outliers(self) -> Outliers:
        return self._screen.outliers(
            *([] if self._newcomers is None else [self._newcomers.reasons])
        )

    def _with(self, new_sites: GivenPlaces | None) -> Float[Array, "site dim"]:
        """The model's sites, followed by any new ones."""
        added = [] if new_sites is None else [self._check_sites(new_sites, "new_sites")]
        return joined([self.sites, *added], 0)

    def _admitting(
        self, y: Float[Array, "time new"], sites: Targets, z: Covariates
    ) -> "HybridModel":
        """The model with the values `y` of sites that opened after the fit: the last of `sites`."""
        (count, new), times = self._y.shape[1:] + y.shape[1:], len(self._posterior.volatility)
        if new > self.most_new_sites:
            raise ValueError(
                f"At most {self.most_new_sites} sites can join a fit, not {new}. Fit again."
            )
        check_memory(64.0 * count * new * len(BANDS), f"Adding {new} sites", "Fit again with them")
        robust, size = self._screen.near is not None, padded_newcomers(new, self.large)
        places = pad(on_host(lambda _, x: x[count:], sites), [size])
        data = pad(y, [times, size], np.nan), places, pad_covariates(z, times, size)
        found = admit(self._structure, self._posterior, self._scale, self.bounds, *data, robust)
        warn_of_outliers(found.reasons)
        return dataclasses.replace(self, _newcomers=found.resized(new))

    def _parted(self, x: Array, shared: bool = True) -> list[Array]:
        """The columns of the fitted sites, and the rest. One column may be `shared` by all."""
        if shared and x.shape[1] == 1:
            return [x, x]
        if x.shape[1] == (count := self._y.shape[1]):
            return [x, jax.device_put(np.zeros((len(x), 0), x.dtype))]
        return on_host(lambda _, x: [x[:, :count], x[:, count:]], x)

    def _fill(self, shift: Panel | float, factor: Panel | float) -> Prediction:
        """The filled data, with a `shift` of the estimates and a `factor` on their variances."""
        model = self._padded()
        found = _cropped(programs.fill(model, shift, factor, self._has_all_sites()), self._y.shape)
        if (new := model._newcomers) is None:
            return found
        found = joined([found, _cropped(programs.fill_newcomers(model, new), self._y.shape[:1])], 1)
        return _cropped(found, (len(self._y), len(self.sites)))

    def _padded(self) -> "HybridModel":
        """A copy with all arrays padded, so that programs do not depend on the data's size."""
        shape, screen = self._posterior.anomalies.shape[::-1], self._screen
        units = pad(screen.shift, shape[1:], 0.0), pad(screen.gain, shape[1:], 1.0)
        screen = Screen(screen.bounds, None, *units, pad(screen.reasons, shape, 0.0), False)
        y, new = pad(self._y, shape, np.nan), self._newcomers
        if new is not None:
            new = new.resized(padded_newcomers(len(new.sites), self.large))
        return dataclasses.replace(self, _y=y, _screen=screen, _newcomers=new)

    def _has_all_sites(self) -> bool:
        """Whether it is known that no site must be kriged for want of data."""
        return known(
            lambda present: present.sum() == self._y.shape[1], self._structure.sites.present
        )

    def _check_request(
        self, new_sites: GivenPlaces, covariates: GivenCovariates, times: GivenRows
    ) -> tuple[int, tuple[Targets, Array, Int[Array, " padded"] | None]]:
        """How many times are asked for, and the targets, covariates and rows, padded in time."""
        targets, rows = self._check_sites(new_sites, "new_sites"), check_rows(times, len(self._y))
        count, size = len(self._y if rows is None else rows), len(self._posterior.volatility)
        if rows is not None:
            rows = pad(rows, [size := round_up(count, least=1, step=1, per_doubling=2)])
        z = self._check_covariates(covariates, count, len(targets))
        return count, (targets, pad_covariates(z, size), rows)

    def _check_sites(self, sites: ArrayLike, name: str) -> Targets:
        fitted = self._structure.sites
        return check_sites(sites, fitted.metric, name, fitted.coordinates.shape[1])

    def _check_covariates(self, covariates: ArrayLike | None, *shape: int) -> Covariates:
        return check_covariates(covariates, shape, self._y, len(self._structure.design.centre))


def _cropped(prediction: Prediction, sizes: tuple[int, ...]) -> Prediction:
    return Prediction(*(crop(x, sizes) for x in prediction))


def joined(trees: Iterable[T], axis: int) -> T:
    """Trees of arrays, concatenated along an axis."""
    return jax.tree.map(functools.partial(on_host, lambda xp, *x: xp.concatenate(x, axis)), *trees)


@compiled(in_parts=True)
def _condition(
    structure: AbstractStructure, given: Observations, scale: Scale, order: Array, status: Count
) -> tuple[Posterior, Count]:
    return structure.condition(given, scale, order, status)


_phase = compiled(AbstractStructure.phase, effort="least")
