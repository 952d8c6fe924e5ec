"""Means over regions and periods, with their block kriging errors.

The standard error of a mean is the mean of the pointwise standard errors, times a factor of at most
1 that depends on how the errors are correlated. The pointwise errors come from every place, and the
factor from a sample of bounded size.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from ...core import warn
from ...observation import nearness, shared_near_bound
from ..read import MOST_POLYGON_POINTS, Regions
from ..results import Result, normal_bounds
from ._query import Inputs, Query, Rows

Covariance = Callable[
    [Inputs],
    tuple[Float[np.ndarray, "variable band point point"], Float[np.ndarray, "variable band point"]],
]
Chunks = Iterable[tuple[Rows, list[np.ndarray]]]
Series = Float[np.ndarray, "variable band time probe"]

MOST_POINTS = 2048  # the largest error covariance matrix that is formed has so many rows
_SETTLED = 0.1  # the share of its standard error by which sampling may move a polygon's mean
_MASKED_POINTS = 4096  # for a polygon that is partly masked
_MOST_VALUES, _BATCH_POINTS = 2**22, 2**20  # points × times in one polygon; points refined at once


class Periods(NamedTuple):
    """The labels of some periods, and the rows of the times in each."""

    labels: pd.Index
    rows: list[Rows]

    @classmethod
    def of(cls, times: pd.Index, freq: Any) -> "Periods":
        """Group times by the argument `freq`: singly for None, together for "all", or in bins."""
        if freq is None:
            return cls(times, list(np.arange(len(times))[:, None]))
        order = times.argsort()
        if isinstance(freq, str) and freq == "all":
            return cls(times[order[:1]], [order])
        try:
            first = _first_rows(times[order], freq).dropna()
        except (TypeError, ValueError) as error:
            raise ValueError(
                f'`freq` is {freq!r}. For dates pass a pandas frequency such as "MS" or "YS", for '
                f'numbered times a length, or else "all". {error}'
            ) from None
        return cls(first.index, np.split(order, first.to_numpy(int)[1:]))

    def mean(
        self, x: Float[np.ndarray, "first time *rest"]
    ) -> Float[np.ndarray, "first period *rest"]:
        """The mean of `x` over the times of each period, along its second axis."""
        counts = np.array([len(rows) for rows in self.rows])
        sums = np.add.reduceat(x[:, np.concatenate(self.rows)], np.cumsum(counts) - counts, axis=1)
        return sums / counts.reshape(-1, *[1] * (x.ndim - 2))


def _first_rows(times: pd.Index, freq: Any) -> Any:
    """A Series from the label of each bin of length `freq` to the first of its sorted `times`."""
    rows = pd.Series(np.arange(len(times)), times)
    if isinstance(times, xr.CFTimeIndex):
        return xr.DataArray(rows.to_numpy(), {"time": times}).resample(time=freq).min().to_series()
    if isinstance(times, pd.PeriodIndex):
        return rows.groupby(times.asfreq(str(freq).removesuffix("S").removesuffix("E"))).min()
    if not pd.api.types.is_numeric_dtype(times):
        return rows.resample(freq).min()
    if isinstance(freq, str) or not freq > 0:
        raise ValueError("These times are numbers.")
    return rows.groupby(np.floor(np.round(times.to_numpy() / freq, 9)).astype(int) * freq).min()


class RegionalMeans(NamedTuple):
    """The weighted means of the pointwise statistics over each region, at each time."""

    query: Query
    regions: Regions  # with only the places that have an estimate, whose weights add up to 1
    means: Result
    masses: Float[np.ndarray, " region"]  # the area or the weight of those places
    sampling_variance: Float[np.ndarray, "time region variable"]  # from a polygon's few points

    @classmethod
    def of(
        cls, query: Query, regions: Regions, chunks: Callable[[np.ndarray], Chunks], blank: Result
    ) -> "RegionalMeans":
        """Accumulate the means. `chunks(used)` gives the statistics at the places that are used.

        A polygon's points are a stratified sample whose consecutive members are neighbours. So the
        variance of their mean is estimated by successive differences, Σ wᵢ wᵢ₊₁ (fᵢ − fᵢ₊₁)² / 2.
        """
        from scipy.sparse import csr_array  # slow to import, and most calls need none

        regions, masses = _normalised(regions, query.wanted)
        rows, weights = map(np.concatenate, zip(*regions.members, strict=True))
        counts, places = np.array([len(x) for x, _ in regions.members]), len(query.places)
        region = np.repeat(np.arange(len(counts)), counts)
        matrix = csr_array((weights, (rows, region)), (places, len(counts)))
        means, variance = np.zeros(blank.shape), np.zeros(blank.shape[1:])
        for index, parts in chunks(np.bincount(rows, minlength=places) > 0):
            some = matrix[index]
            met = np.unique(some.indices)
            shares = some[:, met].toarray()
            for total, part in zip(means, parts, strict=True):
                total[:, met] += _weighted_sums(part, shares)
            if regions.continuous:
                squares = np.diff(parts[0], axis=1) ** 2 / 2
                variance[:, met] += _weighted_sums(squares, shares[1:] * shares[:-1])
        means[:, :, counts == 0] = np.nan
        return cls(query, regions, means, masses, variance)

    def sampling_error(self, periods: Periods) -> Float[np.ndarray, "period region variable"]:
        """The standard error that sampling adds to each period's mean, if it lasts through it."""
        return periods.mean(np.sqrt(self.sampling_variance)[None])[0]

    def settled(
        self,
        first: Regions,
        sd: Float[np.ndarray, "period region variable"],
        periods: Periods,
        evaluate: Callable[[Regions], "RegionalMeans"],
    ) -> "RegionalMeans":
        """These means of the regions `first`, with more points in each polygon that needs them.

        A polygon needs them while its sampling error is not small beside its kriging error `sd`, or
        while the outline of a mask within it is known only roughly.
        """
        if first.refined is None:
            return self
        means, masses, variance = (x.copy() for x in self[2:])
        result = self._replace(means=means, masses=masses, sampling_variance=variance)
        counts, kept = (np.array([len(x) for x, _ in r.members]) for r in (first, self.regions))
        least = np.where((kept > 0) & (kept < counts), _MASKED_POINTS, 0)
        most = np.clip(_MOST_VALUES // self.query.rows, _MASKED_POINTS // 4, MOST_POLYGON_POINTS)
        while True:
            sampling = np.mean(result.sampling_error(periods) ** 2, axis=0)
            excess = _over(sampling, _SETTLED**2 * np.mean(sd**2, axis=0)).max(axis=1)
            wanted = np.maximum(counts * np.clip(excess, 4, 16), least).clip(max=most).astype(int)
            pending = np.flatnonzero(((excess > 1) | (counts < least)) & (counts < most))
            if not len(pending):
                return result
            batch = pending[np.cumsum(wanted[pending]) <= _BATCH_POINTS]
            finer, counts[batch] = evaluate(first.refined(batch, wanted[batch])), wanted[batch]
            means[:, :, batch], masses[batch], variance[:, batch] = finer[2:]


def _weighted_sums(
    x: Float[np.ndarray, "time place variable"], weights: Float[np.ndarray, "place region"]
) -> Float[np.ndarray, "time region variable"]:
    return np.moveaxis(np.tensordot(x, weights, (1, 0)), 2, 1)


def _normalised(
    regions: Regions, wanted: Bool[np.ndarray, " place"]
) -> tuple[Regions, Float[np.ndarray, " region"]]:
    """The regions at the `wanted` places, with weights that add up to 1; and the old sums."""
    used = ((rows, masses, wanted[rows] & (masses > 0)) for rows, masses in regions.members)
    kept = [(rows[index], masses[index]) for rows, masses, index in used]
    sums = np.array([masses.sum() for _, masses in kept], float)
    if empty := regions.labels[sums == 0].tolist():
        problem = f"The regions {empty[:5]} hold no place with coordinates, covariates and a weight"
        if len(empty) == len(kept):
            raise ValueError(f"{problem}. Check the mask, and its reference system.")
        warn(f"{problem}, so their results are NaN.")
    return regions._replace(members=[(rows, x / x.sum()) for rows, x in kept]), sums


def as_totals(means: xr.Dataset, masses: Float[np.ndarray, " region"], unit: str) -> xr.Dataset:
    """Regional means times their regions' `masses`, which are in `unit` if that is known."""
    totals = means.assign_coords(amount=("region", masses, {"units": unit} if unit else {}))
    for name, mean in means.data_vars.items():
        attrs = {k: x for k, x in mean.attrs.items() if k not in ("units", "standard_name")}
        if unit and "units" in mean.attrs:
            attrs["units"] = f"{mean.attrs['units']} {unit}"
        totals[name] = mean.dims, (mean * totals["amount"]).values.astype(mean.dtype), attrs
    if "units" in totals.coords:  # of each of several variables
        units = [f"{x} {unit}" if x and unit else "" for x in totals["units"].values]
        totals.coords["units"] = "variable", units
    return totals


class ErrorStructure(NamedTuple):
    """The covariance of the prediction errors of a query, as a sum over independent bands.

    Without `series`, `covariance` gives it between any pairs of a time and a place. With `series`
    it is separable in each band: `covariance` gives the spatial part, and the inner product of two
    rows of `series` gives the temporal part. Near a bound the errors' sizes change much from place
    to place, as where rain falls in a corner of a region. `pointwise` then gives the estimates and
    the standard errors at some places, and `bounds` each variable's two limits.
    """

    query: Query
    covariance: Covariance
    series: Series | None
    pointwise: Callable[[Rows], Result]
    bounds: Float[np.ndarray, "2 variable"]
    censored: Float[np.ndarray, " variable"] | float  # a panel's share of values on a bound
    ahead: Bool[np.ndarray, " time"]  # the times past a panel's last value

    def of_means(
        self,
        rows: Rows,
        weights: Float[np.ndarray, " row"],
        continuous: bool,
        periods: Periods,
        means: Float[np.ndarray, "statistic time variable"],
    ) -> Float[np.ndarray, "period variable"]:
        """The standard error of one region's mean in each period.

        `rows` and `weights` are the region's places, and `means` holds their mean estimate and
        standard error at each time. In a `continuous` region the nugget averages out.
        """
        sd, near = means[1], nearness(np, means[0], means[1], self.bounds).any()
        region = rows, weights, continuous, near
        if self.series is None:
            each = (self._sampled(times, *region) for times in periods.rows)
            factors = [_over(r[0] * np.sqrt(q[:, 0]), np.sqrt(v[:, 0]) @ w) for q, v, w, r in each]
            return periods.mean(sd[None])[0] * np.array(factors)
        total, variances, shares, uneven = self._sampled(np.zeros(1, int), *region)
        sizes = np.einsum("vbtp,vbtp->vtb", self.series, self.series)
        # Forecast errors are broad. Their mean is given the most that it can have, with none lost.
        broad = periods.mean((self.ahead[:, None] * sd)[None])[0]
        scale = ~self.ahead * _over((uneven * sd).T, np.sqrt(sizes @ variances) @ shares)
        if len(periods.rows) == len(sd):
            return broad + periods.mean(scale * np.sqrt(np.einsum("vtb,vb->vt", sizes, total))).T
        sums = periods.mean(np.moveaxis(self.series, 2, 1) * scale[..., None, None])
        return broad + np.sqrt(np.einsum("vnbp,vnbp,vb->nv", sums, sums, total))

    def _sampled(
        self,
        times: Rows,
        rows: Rows,
        weights: Float[np.ndarray, " row"],
        continuous: bool,
        near: Any,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The variance of the weighted mean error over some times and places, by band.

        Also returns the error variances at the points used, those points' weights, and the factor
        on the standard error that their uneven errors give if a bound is `near`. Beyond
        `MOST_POINTS`, the points are a random sample.
        """
        assert self.query.inputs is not None
        squares, whole = weights @ weights / len(times), len(times) * len(rows) <= MOST_POINTS
        if whole:
            time, place = np.repeat(times, len(rows)), np.tile(rows, len(times))
            shares = np.tile(weights, len(times)) / len(times)
        else:
            rng, shares = np.random.default_rng(0), np.full(MOST_POINTS, 1 / MOST_POINTS)
            time, place = rng.choice(times, MOST_POINTS), rng.choice(rows, MOST_POINTS, p=weights)
        covariance, nugget = self.covariance(self.query.inputs(time, place))
        variances, means = np.diagonal(covariance, 0, 2, 3), covariance @ shares @ shares
        if whole:
            means = np.maximum(means, 0) + nugget @ shares**2 * (not continuous)
        else:  # pairs of distinct draws alone are unbiased
            pairs = (MOST_POINTS * means - variances @ shares) / (MOST_POINTS - 1)
            means = np.maximum(pairs, squares * variances @ shares)
            means += squares * nugget @ shares * (not continuous)
        variances, uneven = np.maximum(variances + nugget, 0), np.ones((1, len(means)))
        if near:
            found = self.pointwise(place)[:2]
            found = found[:, time, np.arange(len(time))][:, None] if self.series is None else found
            parts = covariance.sum(1), nugget.sum(1) * (not continuous), variances.sum(1)
            uneven = self._unevenness(found, shares, *parts)
        return means, variances, shares, uneven

    def _unevenness(
        self,
        found: Float[np.ndarray, "2 time point variable"],
        shares: Float[np.ndarray, " point"],
        covariance: Float[np.ndarray, "variable point point"],
        nugget: Float[np.ndarray, "variable point"],
        variances: Float[np.ndarray, "variable point"],
    ) -> Float[np.ndarray, "time variable"]:
        """A mean's relative error under the standard errors `found`, over that under kriging's."""

        def relative(sd: np.ndarray, common: np.ndarray | float) -> np.ndarray:
            a = shares * _over(sd * (1 - common) ** 0.5, np.sqrt(variances[:, None]))
            variance = np.sum(a @ covariance * a + nugget[:, None] * a**2, axis=2)
            return _over(
                np.sqrt(np.maximum(variance, 0) + (sd * common**0.5 @ shares) ** 2), sd @ shares
            )

        common = shared_near_bound(np, found[0], found[1], self.bounds, self.censored)
        sd, common = (np.moveaxis(x, 2, 0) for x in (found[1], common))
        return _over(relative(sd, common), relative(np.sqrt(variances[:, None]), 0.0)).T


def with_errors(
    means: Result,
    sd: Float[np.ndarray, "period region variable"],
    level: float,
    bounds: np.ndarray,
    interval: Callable[[Result], list[np.ndarray]],
) -> Result:
    """The four statistics of regional means, from the mean pointwise ones and the errors `sd`.

    The interval is a blend. It keeps the pointwise intervals' skew in so far as the errors are
    correlated, and tends to a normal one as they average out. Near a bound it is the model's own
    `interval` for one value with that estimate and error, which may have a mass on the bound.
    """
    estimate, factor = means[0], _over(sd, means[1])
    normal, together = normal_bounds(estimate, sd, level), np.minimum(factor, 1)
    scaled = (estimate + factor * (end - estimate) for end in means[2:])
    ends = (together * a + (1 - together) * b for a, b in zip(scaled, normal, strict=True))
    if (near := nearness(np, estimate, sd, bounds) > 0).any():
        own = interval(np.nan_to_num(np.stack([estimate, sd])))
        ends = (np.where(near, a, b) for a, b in zip(own, ends, strict=True))
    return np.stack([estimate, sd, *(np.clip(end, *bounds) for end in ends)])


def _over(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """`top / bottom`, and 0 where `bottom` is 0."""
    return top / np.where(bottom > 0, bottom, np.inf)
