"""What every fitted model of labelled data can be asked."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from ...core import check_choice, check_count, warn
from ...core.runtime import timed
from ...core.storage import Saveable
from ..inference import ModelSummary, family_summary
from ..parse import Clock
from ..read import AxesGrid, Form, LabelledData, Panel, Readings, reread
from ..results import Result, Statistics, lazily, writable
from ._fitted import D, E, Fitted
from ._html import card
from ._query import Query
from ._scope import array_scope, default_dtype

SCHEMES = ("sites", "blocks", "future")
_SUPPLIED = {"key", "covariates", "metric"}  # the families' arguments that this layer sets


class Settings(NamedTuple):
    """The options of a fit that do not concern reading the data."""

    seed: int
    dtype: str
    options: Mapping[str, Any]  # for the family
    keep_empty: bool = False  # places without data stay in as NaN, so that folds share a program

    @classmethod
    def checked(cls, seed: int, dtype: Any, options: Mapping[str, Any]) -> "Settings":
        """The settings from the arguments of `fit`."""
        dtype = default_dtype() if dtype is None else dtype
        dtype = dtype if isinstance(dtype, str) else np.dtype(dtype).name
        check_choice(dtype, "dtype", ("float64", "float32"))
        return cls(check_count(seed, "seed", 0), dtype, options)


class Model(Fitted[E, D], Saveable):
    """A fitted model, as returned by `jaxkrig.fit`.

    Results are Datasets with `estimate`, `std_error`, `lower` and `upper`, over `time`, then
    `site` or a grid's own dimensions, then `variable` if there are several. The error and the
    interval are those of a new observation. A call that a method cannot answer names one that can.

    `predict`, `forecast` and `fill` also take `quantiles=`, which adds `quantiles` over `quantile`,
    and `above=`, which adds the probability `exceedance` over `threshold`.

    Attributes:
        method: The name of the family.
        estimator: The family's own module. It holds the places that have data, at their
            coordinates less `origin`.
        origin: The centre of Euclidean coordinates; zero for longitude and latitude.
    """

    _form: ClassVar[Form]
    _schemes: ClassVar[tuple[str, ...]] = SCHEMES  # what cross-validation can withhold from it

    @property
    def sites(self) -> Float[np.ndarray, "site dim"]:
        """The coordinates of the places that have data."""
        return self._data.places.points[self._data.has_data]

    def predict(
        self,
        places: Any,
        level: float = 0.9,
        *,
        times: Any = None,
        quantiles: Any = (),
        above: Any = (),
        chunks: Any = None,
        max_distance: float | None = None,
        weights: bool = False,
        **options: Any,
    ) -> xr.Dataset:
        """Estimates at `places`.

        Args:
            places: A table or an xarray object with the coordinates. A Dataset with one axis
                for each coordinate is a grid, which is NaN where a covariate is. Places in another
                reference system are reprojected, and the result keeps their own.
            level: The probability that the interval holds a new observation.
            times: One time, a list or a slice; by default all those of the data. The name of a
                column of `places` gives one answer for each row, at its own time.
            quantiles: The probabilities whose quantiles are wanted.
            above: The thresholds whose probabilities of exceedance are wanted.
            chunks: This, or `places` backed by dask, gives a lazy result.
            max_distance: Leaves NaN at places that are farther than this from all the data, in
                the unit of the model's coordinates, or in kilometres for longitude and latitude.
            weights: Adds the kriging `weights` of the transformed values, over the data as
                `source`. A panel has a set for each `band`, which holds at all times.
            options: `covariates=` is a table, a Dataset or rasters with those that `places` does
                not hold. `crs=` is the reference system of places that state none; by default it
                is the model's, and WGS 84 for longitude and latitude.

        Returns:
            `estimate`, `std_error`, `lower` and `upper` at each time and place, with `quantiles`,
            `exceedance` and `weights` if they were asked for.
        """
        asked = Statistics.checked(level, quantiles, above)
        grid = AxesGrid.of(places, times, self._data.roles, options.get("crs"), chunks is not None)
        chunks = grid.chunks if grid and chunks is None else chunks
        query = self._ask(grid.outline() if grid else places, times, **options)
        query = self._near(query, max_distance)
        if max_distance is not None and not grid and not query.wanted.any():
            warn(
                f"No place lies within max_distance={max_distance:g} of the data, so every "
                "estimate is NaN. Give it in the coordinates' unit, or in kilometres on the Earth."
            )
        chunks, targets = query.chunks if chunks is None else chunks, query.places
        if weights and chunks is not None:
            raise ValueError("Weights cannot be lazy. Leave `chunks` out, and load the places.")
        with self._scope():
            more = {"weights": self._weights(query)} if weights else {}

        def at(region: tuple[slice, ...], padded: int) -> Result:
            if grid:
                part = self._near(self._ask(grid.region(region), times, **options), max_distance)
                return self._answer(part, np.arange(len(part.places)), asked, padded)
            index = np.ravel_multi_index(tuple(np.mgrid[region]), query.places.frame.shape)
            return self._answer(query, np.ravel(index), asked, padded)

        if chunks is None:
            self._blank(asked, query.rows, len(targets), lazy=True)  # checks the memory needed
            result = self._answer(query, np.arange(len(targets)), asked)
        else:
            shape = asked.size, query.rows, len(self._data.roles.values)
            targets = grid.labelled(targets) if grid else targets
            result = lazily(at, targets, chunks, shape, self._dtype)
        labelled = self._label(result, query.times, targets, asked, query.paired)
        return writable(labelled.assign(more)) if more else labelled

    def forecast(
        self, steps: int, places: Any = None, level: float = 0.9, **options: Any
    ) -> xr.Dataset:
        """Estimates for the next `steps` times, at the model's own places or at `places`.

        Args:
            steps: How many times ahead.
            places: As for `predict`; by default the model's own.
            level: The probability that the interval holds a new observation.
            options: `covariates=` holds the future values of those that vary in time. `crs=`,
                `quantiles=` and `above=` are as for `predict`. The rest go to the family's own.

        Returns:
            The statistics of `predict`, at the times that follow the data.
        """
        raise self._cannot("forecast")

    def fill(self, level: float = 0.9, **options: Any) -> xr.Dataset:
        """The model's data with their gaps estimated. Observed values are kept, with no error.

        A station without data is predicted from the others. A grid cell without data is taken
        for a mask, such as land, and stays NaN here and in `forecast`; `predict` reaches it.

        Args:
            level: The probability that the interval holds a new observation.
            options: `quantiles=` and `above=`, as for `predict`.

        Returns:
            The statistics of `predict`, at the data's own times and places.
        """
        raise self._cannot("fill a record at fixed places; `predict` reaches any place")

    def sample(
        self,
        places: Any,
        count: int,
        *,
        seed: int = 0,
        times: Any = None,
        covariates: Any = None,
        crs: Any = None,
    ) -> xr.DataArray:
        """Conditional simulations of new observations, over `sample`, `time` and the places.

        Unlike the intervals of `predict` they are joint, so they give the uncertainty of a
        regional mean or an annual total.

        Args:
            places: As for `predict`.
            count: The number of draws.
            seed: Seeds the draws.
            times: As for `predict`. They may lie past the data, where draws follow `forecast`.
            covariates: As for `predict`.
            crs: As for `predict`.

        Returns:
            The draws.
        """
        raise self._cannot("simulate")

    def average(
        self,
        regions: Any,
        freq: Any = None,
        level: float = 0.9,
        *,
        times: Any = None,
        covariates: Any = None,
        crs: Any = None,
        weights: Any = None,
        total: bool = False,
    ) -> xr.Dataset:
        """Means weighted by area, over `time` and `region`, whose errors allow for correlation.

        Args:
            regions: Polygons, as a GeoDataFrame, GeoJSON, or shapely's alone or in a list or dict.
                Or a mask, as a DataArray: of booleans, of weights, of the regions' labels with NaN
                outside, or with a dimension `region`.
            freq: Also average the times in each period: a pandas frequency such as "MS", a length
                if the times are numbers, or "all". The coordinate `steps` counts them.
            level: The probability that the interval holds the true mean.
            times: As for `predict`.
            covariates: As for `predict`.
            crs: As for `predict`.
            weights: A DataArray of the amount in each cell, such as people, to weight by in place
                of area.
            total: Whether to multiply each mean by its region's area, in km² if the reference
                system is known, or by its amount of `weights`. The coordinate `amount` holds that.

        Returns:
            `estimate`, `std_error`, `lower` and `upper` of each region's mean in each period.
        """
        raise self._cannot("average over regions")

    def suggest_sites(
        self,
        candidates: Any,
        count: int,
        *,
        over: Any = None,
        covariates: Any = None,
        crs: Any = None,
    ) -> pd.DataFrame:
        """The `count` candidates at which new stations would cut the map's error most.

        Args:
            candidates: Places, as for `predict`.
            count: How many to choose.
            over: The places of the map; by default the candidates.
            covariates: As for `predict`.
            crs: As for `predict`.

        Returns:
            The places in the order of their choice. `gain` is the share of the map's mean squared
            error that each is expected to remove, after those before it.
        """
        raise self._cannot("suggest sites")

    def summary(self, level: float = 0.9) -> ModelSummary:
        """What was fitted: coefficients and covariance with intervals, the likelihood, the methods.

        Args:
            level: The probability that an interval holds the true value.

        Returns:
            A `ModelSummary`, which prints as a report.
        """
        level = Statistics.checked(level).level
        with self._scope():
            return self._report(level)

    def residuals(self, *, seed: int = 0) -> pd.DataFrame:
        """Each reading beside its prediction from the others, under the fitted model.

        A survey leaves out one value at a time, and a panel one whole site.

        Args:
            seed: Draws the `pit` of a value with a chance of its own, such as a zero in rain.

        Returns:
            A row for each value, with its time, its place's labels and any `variable`. `observed`,
            `estimate` and `std_error` are in the data's units, and `z` is the error over
            `std_error`. `pit` is the predicted chance of a smaller value, which should be uniform.
        """
        with self._scope():
            return self._residuals(check_count(seed, "seed", 0))

    def trend(
        self, places: Any, times: Any = None, level: float = 0.9, **options: Any
    ) -> xr.Dataset:
        """A map of change: the least-squares slope of what happened at each place in a period.

        The interval is for that slope, and allows for kriging errors that last from one time to
        the next. It is no test of whether the change will go on.

        Args:
            places: As for `predict`.
            times: A slice or a list of times; by default all those of the data.
            level: The probability that the interval holds the slope of the true values.
            options: `covariates=` and `crs=` are as for `predict`. A panel's line is fitted beside
                each cycle that the period holds twice, unless `seasonal=False`.

        Returns:
            `estimate`, `std_error`, `lower` and `upper` at each place, in the data's units for
            each year, or for each unit of a time that is a number.
        """
        return self._trend(places, times, Statistics.checked(level), **options)

    def outliers(self) -> pd.DataFrame:
        """The values and the sites that the fit distrusted, and why.

        Returns:
            A table whose rows have the `time`, which is missing for a whole site, the place's
            labels, the `variable`, the `value` and the `reason`.
        """
        raise self._cannot("look for outliers")

    def effects(self, level: float = 0.9) -> pd.DataFrame:
        """Each covariate's effect: the change in the mean if it had one value everywhere.

        Args:
            level: The probability of the intervals.

        Returns:
            A table with the `covariate`, its `value` or class, and `estimate`, `std_error`, `lower`
            and `upper` on the transformed scale. An amount has values across the data's range.
        """
        raise self._cannot("give the effects of covariates", "field")

    def rate(self) -> Self:
        """The same model of counts, for the rate or the chance that lies behind a new count.

        Returns:
            A model whose `predict`, `sample` and `fill` need no exposure or trials.
        """
        raise self._cannot("model counts", "field")

    def components(self, **options: Any) -> xr.Dataset:
        """The parts that a factor or functional model splits the data into, with their labels.

        Args:
            options: `level=0.9` adds a `_std_error`, `_lower` and `_upper` for the loadings or
                curves, from fits to resamples. `replicates=`, `block=`, `batch_size=`, `mesh=` and
                `checkpoint=` are then as for `bootstrap`, `rotate=` as for `align`, and `seed=`
                seeds the resamples. Any others are on the method's page in the manual.

        Returns:
            The parts, such as factors and their loadings.
        """
        raise self._cannot("split the data into components", "latent")

    def condition(
        self, new_data: Any, *, crs: Any = None, stations: Any = None, covariates: Any = ()
    ) -> Self:
        """The same learned structure on other data, without a refit.

        Args:
            new_data: As for `fit`. The hybrid method takes stations that have opened since.
            crs: As for `predict`.
            stations: A newer table of stations.
            covariates: Newer rasters, such as those of later times.

        Returns:
            A model of the new data.
        """
        given = self._data, self._form, self._clock, crs, stations, covariates
        readings = reread(new_data, *given)
        with self._scope():
            return self._conditioned(self._arrange(readings, self._clock))

    def __repr__(self) -> str:
        with self._scope():
            return "\n  ".join([self._title(), *self._summary()])

    def _repr_html_(self) -> str:
        with self._scope():
            return card(self._title(), self._summary(), self._data)

    def _ask(self, places: Any, times: Any, **options: Any) -> Query:
        """The places and times that a call asks about, with a way to estimate them."""
        raise self._cannot("predict at new places")

    def _report(self, level: float) -> ModelSummary:
        held = getattr(self, "_held", self._data.has_data)
        fitted = self.method, self.estimator, self._data, held
        return family_summary(self._title(), *fitted, self._withheld_error(), level)

    def _withheld_error(self) -> Mapping[str, Any]:
        """The estimator's own. For a list of readings, that at a fifth of the places."""
        data, model = self._data, cast(Any, self)
        if not isinstance(data, Readings):
            return model.estimator.withheld_error
        out = np.random.default_rng(0).permutation(len(data.places))[data.place] % 5 == 0
        if out.all() or not out.any():
            return {}
        estimate = model._conditioned(data.where(~out))._at_readings(data, out, 0.9)[0]
        return {"predict": np.mean((estimate - data.values[0][out]) ** 2) ** 0.5}

    def _residuals(self, seed: int) -> pd.DataFrame:
        raise self._cannot(
            "leave readings out, as `cross_validate(predictions=True)` does by refitting"
        )

    def _trend(self, places: Any, times: Any, asked: Statistics, **options: Any) -> xr.Dataset:
        raise self._cannot("give the error of a trend")

    def _weights(self, query: Query) -> xr.DataArray:
        raise self._cannot("give kriging weights")

    # What each method must offer. These run within `array_scope`, which sets the precision.

    @classmethod
    def _estimate(cls, data: D, settings: Settings) -> "Model":
        """Fit the family's estimator to the data, and wrap it."""
        raise NotImplementedError

    def _conditioned(self, data: D) -> Self:
        """This model with the same learned structure on other `data`."""
        raise NotImplementedError

    def _summary(self) -> list[str]:
        """The lines that describe the fit, below the title."""
        raise NotImplementedError

    # What they share.

    @classmethod
    def _arrange(cls, readings: Readings, clock: Clock | None = None) -> D:
        """The readings in the form that the method works on."""
        return cast(D, Panel.of(readings, clock) if cls._form.panel else readings.observed())

    @classmethod
    def _fit(cls, data: D, settings: Settings) -> "Model":
        with array_scope(settings.dtype, data.roles), timed("compiling and fitting"):
            return cls._estimate(data, settings)


def check_options(options: Mapping[str, object], *fits: Callable, switch: str = "") -> None:
    """Refuse an option that is neither a keyword of the family's `fits` nor a `switch` of ours."""
    parameters = (p for fit in fits for p in inspect.signature(fit).parameters.values())
    names = {p.name for p in parameters if p.kind == p.KEYWORD_ONLY} | set(switch.split())
    allowed = sorted(names - _SUPPLIED)
    if unknown := sorted(set(options) - set(allowed)):
        raise ValueError(f"This method has no option {unknown[0]!r}. Its options are {allowed}.")


def centre(
    data: LabelledData, places: np.ndarray | slice = slice(None)
) -> Float[np.ndarray, " dim"]:
    """The origin of the coordinates that a family is given: the mean of some `places`."""
    return data.places.points[places].mean(axis=0) * (not data.roles.on_earth)
