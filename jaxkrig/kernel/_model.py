"""The fitted kernel model."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from ..core import Prediction, check_count, check_level, check_sites
from ..core.runtime import (
    check_memory,
    compiled,
    each_replicate,
    factorising,
    map_blocks,
    one_replicate,
    only_if,
)
from ..core.stats import NormalIntervals
from ..core.storage import Saveable
from ._bands import LEAST_BLOCKS, CovarianceBand, jackknife
from ._bins import NODES
from ._covariances import Estimator, Places
from ._kernels import KernelSums
from ._levels import Levels
from ._linear import Predictor
from ._mean import Mean
from ._pairs import Pairs
from ._refine import Scores
from ._survey import SlotData, SurveyScales, check_survey

GivenPlaces = Real[ArrayLike, "_place dim"]

# Exact sums are the default up to this many products of a pair of observations and of places.
_MOST_EXACT = 2**28


class KernelModel(eqx.Module, Saveable, NormalIntervals):
    """Kernel estimates of the mean and the covariance, as returned by `fit`.

    Attributes:
        status: A `jaxkrig.Status` code, which is 0 when all is well.
    """

    status: Int[Array, ""]
    _scales: SurveyScales
    _mean: Mean | None
    _levels: Levels | None
    _residuals: SlotData
    _estimator: Estimator
    _predictor: Predictor
    _scores: Scores | None
    _mean_variance: Float[Array, ""]
    _binned: bool | None = eqx.field(static=True)

    @property
    def bandwidth(self) -> Float[Array, "*batch axis"]:
        """The bandwidth on each axis of H; for a nonstationary model, on each axis of a place."""
        bandwidth = self._estimator.bandwidth
        if self._estimator.landmarks is None:
            return bandwidth
        return each_replicate(lambda m: m._estimator.bandwidth[: bandwidth.shape[-1] // 2], self)

    @property
    def mean_bandwidth(self) -> Float[Array, "*batch dim"] | None:
        """The mean's bandwidth on each axis, if there is a mean."""
        return self._mean and self._mean.bandwidth

    @property
    def step_levels(self) -> Bool[Array, "*batch"]:
        """Whether each step has its own level, as the user asked or as the data chose."""
        if self._levels and self._levels.chosen is not None:
            return self._levels.chosen
        return jnp.full(self.status.shape, self._levels is not None)

    @property
    def weights(self) -> Float[Array, "..."] | None:
        """The matrix A of an anisotropic structure, or the α of an index (Remark 4.4)."""
        structure = self._estimator.structure
        if structure.name != "anisotropic":
            return structure.weights
        return each_replicate(lambda m: (w := m._estimator.structure.weights).T @ w, self)

    @property
    def locations(self) -> Float[Array, "*batch time slot dim"] | None:
        """The places fitted, NaN in unused slots. None for great circles, which are not kept."""
        if self._scales.metric == "great_circle":
            return None
        return each_replicate(
            lambda m: jnp.where(m._residuals.seen[..., None] > 0, m._residuals.places, jnp.nan),
            self,
        )

    @property
    def noise_variance(self) -> Float[Array, "*batch"]:
        """σ²: the average of v̂ − ĉ, or the refined estimate."""
        return each_replicate(lambda m: m._predictor.noise * m._scales.unit**2, self)

    @one_replicate
    def mean(self, u: GivenPlaces) -> Float[Array, " place"]:
        """The kernel mean μ̂(u) of (3.3).

        Args:
            u: Places with shape (place, dim).

        Returns:
            The mean at each place.
        """
        return _mean(self, self._check_places(u, "u"))

    @one_replicate
    def covariance(self, u: GivenPlaces, v: GivenPlaces, lag: int = 0) -> Float[Array, "u v"]:
        """The kernel estimate ĉ (4.5) of cov(Y_t(u), Y_{t−lag}(v)).

        It leaves out the noise at u = v, and need not be positive definite.

        Args:
            u: Places with shape (u, dim).
            v: The other places, with shape (v, dim).
            lag: The lag in steps, which may be negative.

        Returns:
            The covariances, with shape (u, v).
        """
        most = len(self._residuals.y) - 1
        lag = check_count(lag, "lag", -most, most, ", within the times fitted")
        u, v = self._check_places(u, "u"), self._check_places(v, "v")
        return _covariance(self, u, v, lag) if lag >= 0 else _covariance(self, v, u, -lag).T

    @one_replicate
    def covariance_band(
        self,
        u: GivenPlaces,
        v: GivenPlaces,
        lag: int = 0,
        level: ArrayLike = 0.9,
        *,
        block: int | None = None,
    ) -> CovarianceBand:
        """Pointwise confidence intervals for `covariance`, which is nearly normal (Remark 4.2).

        The standard error comes from leaving out one block of steps at a time. It does not count
        the kernel's bias, so the band is for the covariance as the bandwidth smooths it.

        Args:
            u: Places with shape (u, dim).
            v: The other places, with shape (v, dim).
            lag: The lag in steps, which may be negative.
            level: The probability that an interval holds that covariance.
            block: The steps in a block, which should outlast the correlation in time; by default
                the root of their number.

        Returns:
            The estimates, their standard errors and the intervals' ends, each with shape (u, v).
        """
        steps, why = len(self._residuals.y), f", which leaves {LEAST_BLOCKS} blocks of steps"
        if steps < LEAST_BLOCKS:
            raise ValueError(f"A band needs {LEAST_BLOCKS} steps, and there are {steps}. Fit more.")
        lag = check_count(lag, "lag", LEAST_BLOCKS - steps, steps - LEAST_BLOCKS, why)
        most = (steps - abs(lag)) // LEAST_BLOCKS
        block = check_count(
            min(round(steps**0.5), most) if block is None else block, "block", 1, most, why
        )
        u, v = self._check_places(u, "u"), self._check_places(v, "v")
        later, earlier = (u, v) if lag >= 0 else (v, u)
        band = _covariance_band(self, later, earlier, abs(lag), check_level(level), block)
        return band if lag >= 0 else CovarianceBand(*(x.T for x in band))

    @one_replicate
    def variance(self, u: GivenPlaces) -> Float[Array, " place"]:
        """The kernel estimate v̂ (4.5) of the variance of an observation, noise included.

        Args:
            u: Places with shape (place, dim).

        Returns:
            The variance at each place.
        """
        return _variance(self, self._check_places(u, "u"))

    @one_replicate
    def predict(
        self,
        values: Real[ArrayLike, "*step slot"],
        locations: Real[ArrayLike, "*step slot dim"],
        new_locations: GivenPlaces,
        lag: int | Sequence[int] = 0,
    ) -> Prediction:
        """The linear predictor (4.6) at `new_locations`, from `values` seen `lag` steps earlier.

        To predict many steps, use `vmap`: the covariances are then estimated once.

        Args:
            values: Shape (slot,), or (lag, slot) for several lags. NaN means missing.
            locations: Their places, with shape (slot, dim) or (lag, slot, dim).
            new_locations: The places to predict, with shape (place, dim).
            lag: The steps from `values` to the time predicted: one number, or one for each row.

        Returns:
            The mean and variance at each new place.
        """
        several, most = np.ndim(lag) > 0, len(self._residuals.y) - 1
        lags = tuple(
            check_count(s, "lag", 0, most, ", within the times fitted")
            for s in np.ravel(lag).tolist()
        )
        axes = ("lag", "slot") if several else ("slot",)
        y, locations = check_survey(
            values, locations, self._scales.metric, axes, "values", self._dim
        )
        if several and not len(y) == len(lags) == len(set(lags)) > 0:
            raise ValueError(f"`values` has {len(y)} rows. Pass one distinct `lag` for each.")
        check_memory(
            8 * y.size**2 * y.itemsize,
            f"Predicting from {y.size} values",
            "Pass the nearest few thousand",
        )
        if not several:
            y, locations = y[None], locations[None]
        with factorising(y.size):
            return _predict(
                self, y, locations, self._check_places(new_locations, "new_locations"), lags
            )

    @property
    def _dim(self) -> int:
        return self._residuals.places.shape[-1]

    @property
    def _anomalies(self) -> SlotData:
        """The Y of (4.5): the residuals, with step levels put back unless the user asked."""
        data, levels = self._residuals, self._levels
        if levels is None or levels.chosen is None:
            return data
        return data._replace(y=data.y + data.seen * levels.values[:, None])

    def _check_places(self, places: ArrayLike, name: str) -> Places:
        return check_places(places, name, self._scales.metric, self._dim)


def check_places(places: ArrayLike, name: str, metric: str, dim: int) -> Places:
    """Finite places with `dim` columns."""
    places = check_sites(places, "euclidean", name, dim)
    if metric == "great_circle":
        check_sites(places[:, :2], metric, name)
    return places


@compiled
def _mean(model: KernelModel, u: Places) -> Float[Array, " place"]:
    scales, mean = model._scales, model._mean
    varying = mean(scales.flatten(u)) if mean else jnp.zeros(len(u), scales.unit.dtype)
    return scales.level + scales.unit * varying


def _sums(
    estimator: Estimator,
    pairs: Pairs,
    queries: Float[Array, "query axis"],
    binned: bool | None,
    parts: int = 1,
) -> KernelSums:
    """The sums of (4.5) at values of H. The `pairs` may be one of several `parts` of them all."""
    structure, kernel, bandwidth = estimator.structure, estimator.kernel, estimator.bandwidth
    many = parts * pairs.size * len(queries) > _MOST_EXACT if binned is None else binned

    def each(sums: KernelSums) -> KernelSums:
        return KernelSums(*jnp.broadcast_arrays(*sums))

    def exact(queries: Float[Array, "block axis"]) -> KernelSums:
        at_queries = functools.partial(kernel.sums, queries=queries, bandwidth=bandwidth)
        return each(pairs.total(at_queries, structure, 4 * len(queries)))

    def all_exact() -> KernelSums:
        return map_blocks(exact, queries, entries_per_row=2**12)

    if not many or len(bandwidth) not in NODES:
        return all_exact()
    grid = pairs.grid(structure)
    result = each(grid.smooth(pairs.total(grid.collect, structure, 64), kernel, bandwidth)(queries))
    # A remote place can make the cells too coarse for the bandwidth.
    return result if binned else only_if(grid.cell > bandwidth / 2, all_exact, result)


def _covariance_sums(
    model: KernelModel,
    u: Float[Array, "u dim"],
    v: Float[Array, "v dim"],
    lag: int,
    pairs: Pairs,
    parts: int = 1,
) -> KernelSums:
    """The sums of (4.5) over `pairs`, each with shape (u, v)."""
    estimator, (u, v) = model._estimator.at_lag(lag), map(model._scales.flatten, (u, v))
    if estimator.landmarks is not None:
        sums = pairs.factorised(estimator.kernel, u, v, estimator.bandwidth)
        return KernelSums(*jnp.broadcast_arrays(*sums))
    queries = estimator.structure(u[:, None], v).reshape(len(u) * len(v), len(estimator.bandwidth))
    sums = _sums(estimator, pairs, queries, model._binned, parts)
    return KernelSums(*(x.reshape(len(u), len(v)) for x in sums))


def _ratio(model: KernelModel, lag: int, sums: KernelSums) -> Float[Array, "..."]:
    estimator = model._estimator.at_lag(lag)
    return model._scales.unit**2 * estimator.kernel.ratio(sums, estimator.bandwidth)


@compiled
def _covariance(
    model: KernelModel, u: Float[Array, "u dim"], v: Float[Array, "v dim"], lag: int
) -> Float[Array, "u v"]:
    pairs = Pairs.of(model._anomalies, lag, model._estimator.pairs)
    return _ratio(model, lag, _covariance_sums(model, u, v, lag, pairs))


@compiled
def _covariance_band(
    model: KernelModel,
    u: Float[Array, "u dim"],
    v: Float[Array, "v dim"],
    lag: int,
    level: Float[Array, ""],
    block: int,
) -> CovarianceBand:
    pairs = Pairs.of(model._anomalies, lag, model._estimator.pairs)
    blocks = pairs.in_blocks(block)

    def sums(part: tuple[SlotData, SlotData]) -> KernelSums:
        return _covariance_sums(model, u, v, lag, Pairs(*part, pairs.pairing), len(blocks[0].y))

    ratio = functools.partial(_ratio, model, lag)
    return jackknife(ratio, jax.lax.map(sums, blocks), level.astype(model._scales.unit.dtype))


@compiled
def _variance(model: KernelModel, u: Places) -> Float[Array, " place"]:
    estimator, u = model._estimator, model._scales.flatten(u)
    pairs, queries = Pairs.with_themselves(model._anomalies), estimator.structure(u, u)
    sums = _sums(estimator, pairs, queries, model._binned)
    return model._scales.unit**2 * estimator.kernel.ratio(sums, estimator.bandwidth)


@compiled
def _predict(
    model: KernelModel, y: Array, locations: Array, targets: Places, lags: tuple[int, ...]
) -> Prediction:
    scales, covariances = model._scales, model._predictor.covariances
    for lag in sorted({abs(a - b) for a in lags for b in (0, *lags)} - {0}):
        if model._scores:
            lagged = covariances.lagged | {lag: model._scores.lagged(lag)}
            covariances = covariances._replace(lagged=lagged)
        else:
            covariances = model._estimator.with_lag(covariances, model._residuals, lag)
    predictor = model._predictor._replace(covariances=covariances)
    given, flat = scales.survey(y, locations), scales.flatten(targets)
    if model._mean:
        given = given._replace(y=given.seen * (given.y - model._mean(given.places)))
    prior, drift = model._levels.prior(lags) if model._levels else (None, 0)
    mean, variance = predictor(given, lags, flat, prior)
    if model._mean:  # far from all data, add the mean's variance over places
        variance += model._mean_variance / (1 + jnp.maximum(model._mean.sums(flat).denominator, 0))
    mean = _mean(model, targets) + scales.unit * mean
    return Prediction(mean, scales.unit**2 * (variance + drift))
