"""The fitted default model."""

from types import ModuleType
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from ...core import (
    Prediction,
    as_float,
    check_count,
    check_key,
    check_panel,
    made_by,
)
from ...core.runtime import (
    Numbers,
    check_memory,
    constant,
    crop,
    keeps_float64,
    known,
    on_host,
    one_replicate,
    pad,
)
from ...field.solve import MOST_AROUND
from ...observation import (
    TASKS,
    Distribution,
    ErrorCovariance,
    Outliers,
)
from ..space import BANDS
from . import _programs as programs
from ._inference import AbstractPanelModel
from ._readings import (
    check_errors,
    rows_with_data,
)
from ._steps import (
    MOST_NEW_SITES,
    GivenCovariates,
    GivenPlaces,
    GivenRows,
    HybridSteps,
    cropped,
    joined,
)

MAX_SAMPLE_PLACES = 5000  # at which the covariances of all bands take several GB


class HybridModel(HybridSteps, AbstractPanelModel):
    """The default model, as returned by `fit`.

    Attributes:
        status: A `jaxkrig.Status` code, which is 0 when all is well.
        most_new_sites: How many sites `condition` can add to those that were fitted.
    """

    most_new_sites: ClassVar[int] = MOST_NEW_SITES

    @property
    def transform(self) -> str | None:
        """The function of the data that is modelled: "sqrt", "log", a learned "asinh", or None."""
        learned = known(lambda knee: np.isfinite(knee).any(), self.knee)
        return "asinh" if learned else self._scale.name

    @property
    @keeps_float64
    def knee(self) -> Float[Array, "*batch"]:
        """The c of the learned transform asinh(y / c), or infinity if none was learned."""
        none = on_host(lambda xp, x: xp.full_like(x, np.inf), constant(self._scale.unit))
        return none if self._scale.knee is None else self._scale.knee

    @property
    def lone_sites(self) -> Bool[Array, "*batch site"]:
        """The sites that are unlike their neighbours throughout, and are kept as their own."""
        added = 0 if self._newcomers is None else self._newcomers.sites.shape[-2]
        return on_host(
            lambda xp, x: xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, added)]), self._screen.lone
        )

    @property
    def reasons(self) -> Int[Array, "*batch time site"]:
        """What screening made of each value, as a `Reason`."""

        def join(xp: ModuleType, reasons: Numbers, added: Numbers) -> Numbers:
            times = reasons.shape[-2]
            widths = [(0, 0)] * (added.ndim - 2) + [(0, times), (0, 0)]
            return xp.concatenate([reasons, xp.pad(added, widths)[..., :times, :]], axis=-1)

        reasons, new = self._screen.reasons, self._newcomers
        return reasons if new is None else on_host(join, reasons, new.reasons)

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
    def periods(self) -> tuple[float, ...]:
        """The lengths in steps of the cycles whose harmonics are in the mean."""
        return tuple(sorted({period for period, _ in self._structure.design.waves}))

    @property
    def large(self) -> bool:
        """Whether the model works through neighbours, with no matrix over all the sites."""
        return self._structure.large

    @property
    @keeps_float64
    def withheld_error(self) -> dict[str, Float[Array, "*batch"]]:
        """The root mean squared error of "predict", "fill" and a one-step "forecast".

        It was measured during the fit, on withheld sites, values and times. If a `transform`
        was asked for, it is on that scale.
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
        count, targets, z, rows, steps = self._check_request(new_sites, covariates, times, False)
        found = programs.predict(self._padded(), targets, z, rows, steps)
        found = cropped(self._with_nearby(found, rows, targets), (count,))
        if not steps or rows is None or not known(np.size, rows):
            return found
        return made_by("predict", found, self._horizons(rows)[:count])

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
        steps, empty = check_count(steps, "steps", 1), len(self._y) - self._length
        targets = None if sites is None else self._check_sites(sites, "sites")
        z = self._check_covariates(
            covariates, steps, len(self.sites if targets is None else targets)
        )
        found = self._forecast(empty, empty + steps, targets, z)
        return made_by("forecast", found, range(empty + 1, empty + steps + 1) if empty else ())

    @one_replicate
    def fill(self) -> Prediction:
        """Estimate the gaps in the data.

        Returns:
            Means and variances with the data's shape. Observed values are kept, with variance 0.
            Empty rows at the end of the data get what `forecast` would give without them.
        """
        return self._fill(0.0, 1.0)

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
            times: The rows that are wanted; by default all those of the data. Rows past them lie
                in the future, and their draws have the distribution of `forecast`.

        Returns:
            Draws with shape (count, time, new site).
        """
        length, targets, z, rows, steps = self._check_request(new_sites, covariates, times, True)
        if (places := len(targets)) > MAX_SAMPLE_PLACES:
            raise ValueError(
                f"Simulating {places} places jointly needs several matrices of that size "
                f"squared. Ask for at most {MAX_SAMPLE_PLACES}: a coarser grid or a smaller region."
            )
        key, count = check_key(key, "to sample"), check_count(count, "count", 1)
        sites = jax.device_put(np.int32(self._y.shape[1]))
        size = 3.0 * count * places * len(self._posterior.volatility if rows is None else rows)
        check_memory(
            size * self._y.itemsize, f"{count:,} draws", "Ask for fewer draws, times or places"
        )
        asked = targets, z, rows, steps, sites
        draws = programs.sample(self._padded(), self._extremes, key, count, *asked)
        return crop(draws, (count, length))

    @one_replicate
    def condition(
        self,
        y: Real[ArrayLike, "time site"],
        *,
        covariates: GivenCovariates = None,
        start: ArrayLike | None = None,
        new_sites: GivenPlaces | None = None,
        measurement_error: ArrayLike | None = None,
    ) -> "HybridModel":
        """Apply what was learned to other times, without a refit.

        The values are screened as `fit` screens them, against what was usual in the fitted data.

        Args:
            y: Values with a column for each of `sites`, then one for each of `new_sites`.
            covariates: Their values at those times and sites, if the model has covariates.
            start: The number of steps from the first time that was fitted to the first of `y`. A
                seasonal model needs it, unless it saw its cycle only once and finds it from `y`.
            new_sites: The coordinates of sites that have opened since the fit.
            measurement_error: As for `fit`. Values whose error is more than was usual at their site
                count for less.

        Returns:
            A model of those data.
        """
        sites = self._with(new_sites)
        y = as_float(check_panel(y, sites), "y", self._y)
        errors = check_errors(measurement_error, y)
        return self._conditioned(y, rows_with_data(y), sites, covariates, start, errors)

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
        series = crop(programs.error_series(self._padded()), (1, len(BANDS), self._length))
        return pad(series, (1, len(BANDS), len(self._y)))

    def _distributions(self, task: str) -> list[Distribution]:
        return [self._distribution(task)]

    def _find_outliers(self) -> Outliers:
        return self._screen.outliers(self.reasons)

    def _with(self, new_sites: GivenPlaces | None) -> Float[Array, "site dim"]:
        """The model's sites, followed by any new ones."""
        added = [] if new_sites is None else [self._check_sites(new_sites, "new_sites")]
        return joined([self.sites, *added], 0)
