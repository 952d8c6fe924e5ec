"""Estimates (4.5) stored so that the predictor can read them cheaply, at any places.

A nonstationary covariance is kept as a matrix among landmark places, and any other as a table over
H. Both are ratios of sums over time, so a block of time can be withheld by leaving out its sums.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.geometry import chords, chords_and_squares
from ..core.linalg import Eigensystem, divide, epsilon, masked_mean, solve
from ..core.stats import matern, matern_curvature
from ._bins import NODES, Grid, Table
from ._kernels import Kernel, KernelSums
from ._pairs import Pairs
from ._structure import PairStructure
from ._survey import SlotData

Places = Float[Array, "place dim"]
LagBandwidths = dict[int, Float[Array, " axis"]]

# The weight of a prior at 0, in pairs, which shrinks estimates that rest on almost no pairs.
_PRIOR = 0.5
_CANDIDATES = 4096  # places among which the landmarks are chosen
_EXACT_PAIRS = 2**14  # the size of the sample of pairs, when H has too many axes to bin
_SAME_PLACE = 1e-3  # in standard deviations of the places
_REMOTE = 6  # in the same units; larger gaps are left out of the landmarks' mean spacing


def filter_factors(
    values: Float[Array, "*value"], cutoff: Float[Array, ""]
) -> Float[Array, "*value"]:
    """Filter factors λ² / (λ² + `cutoff`²) for eigenvalues λ, or 0 for negative ones."""
    square = jnp.maximum(values, 0) ** 2
    return divide(square, square + cutoff**2)


class Landmarks(eqx.Module):
    """Observed places that are spread evenly, between which functions are interpolated."""

    places: Float[Array, "landmark dim"]
    real: Bool[Array, " landmark"]
    lengths: Float[Array, " dim"]
    inverse: Float[Array, "landmark landmark"]

    def __init__(self, data: SlotData, count: int):
        """Choose landmarks one at a time, each at the place farthest from those before it."""
        slots = min(data.y.shape[1], 256)
        _, candidates, seen = data.thinned(_CANDIDATES // slots, slots).flat()
        spread = data.spread()

        def add(gaps: Float[Array, " candidate"], _: None) -> tuple[Array, tuple[Array, Array]]:
            best = jnp.argmax(gaps)
            apart = chords(candidates / spread, candidates[best, None] / spread)[:, 0]
            return jnp.minimum(gaps, apart), (candidates[best], gaps[best])

        # The first is the westernmost, which does not depend on the order of the slots.
        start = seen * (1e3 - (candidates[:, 0] - candidates[jnp.argmax(seen), 0]) / spread[0])
        self.places, gaps = jax.lax.scan(add, start, length=min(count, len(seen)))[1]
        self.real = gaps > _SAME_PLACE
        spacing = jnp.minimum(masked_mean(gaps, self.real & (gaps < _REMOTE)), 1)
        self.lengths = spread * jnp.where(spacing > 0, spacing, 1)
        among = self._closeness(self.places) * self.real[:, None]
        jitter = jnp.where(self.real, epsilon(among) ** 0.4, 1)
        self.inverse = solve(among + jnp.diag(jitter), jnp.diag(self.real).astype(among.dtype))

    def interpolate(
        self, values: Float[Array, "landmark column"], places: Places
    ) -> Float[Array, "place column"]:
        """Functions with these values at the landmarks. They fade to 0 a few spacings away."""
        return self._closeness(places) @ (self.inverse @ values)

    def weights(self, places: Places) -> Float[Array, "place landmark"]:
        """The matrix that takes values at the landmarks to their interpolation at `places`."""
        return self._closeness(places) @ self.inverse

    def _closeness(self, places: Places) -> Float[Array, "place landmark"]:
        pair = places / (2 * self.lengths), self.places / (2 * self.lengths)
        distance, squares = chords_and_squares(*pair)
        return (matern(distance, 2.5) + matern_curvature(2.5) * squares) * self.real


class LandmarkCovariance(NamedTuple):
    """A nonstationary covariance, stored as a matrix among the landmarks at each lag.

    `excess` is the variance of an observation at each landmark, less the overall variance. In a
    refined model it is one number: the noise variance less the overall variance. `filter` removes
    the eigenvectors that are mostly estimation error.
    """

    landmarks: Landmarks
    lagged: dict[int, Float[Array, "landmark landmark"]]
    excess: Float[Array, "..."]
    filter: Float[Array, "landmark landmark"]

    def between(
        self, u: Float[Array, "u dim"], v: Float[Array, "v dim"], lag: int
    ) -> Float[Array, "u v"]:
        """cov(Φ_t(u), Φ_{t−lag}(v))."""
        return self.landmarks.weights(u) @ (self.lagged[lag] @ self.landmarks.weights(v).T)

    def at(self, places: Places) -> tuple[Float[Array, " place"], Float[Array, " place"]]:
        """The variance of Φ, and the variance of an observation less the overall variance."""
        weights = self.landmarks.weights(places)
        signal = jnp.sum(weights @ self.lagged[0] * weights, axis=1)
        if self.excess.ndim:
            return signal, weights @ self.excess
        # Away from the landmarks the signal fades, and the overall variance takes its place.
        return signal, signal + jnp.clip(jnp.sum(weights, axis=1), 0, 1) ** 2 * self.excess


class PairSample(NamedTuple):
    """A sample of the pairs themselves, for an H with too many dimensions to bin."""

    points: Float[Array, "term axis"]
    values: Float[Array, " term"]
    counts: Float[Array, " term"]


class StructuredCovariance(NamedTuple):
    """A covariance that depends on H(u, v), stored as kernel sums at each lag.

    `excess` has the sums for the variance of an observation less the overall variance.
    """

    structure: PairStructure
    kernel: Kernel
    bandwidth: Float[Array, " axis"]
    lagged: dict[int, Table | PairSample]
    excess: Table | PairSample
    lag_bandwidths: LagBandwidths | None = None

    def between(
        self, u: Float[Array, "u dim"], v: Float[Array, "v dim"], lag: int
    ) -> Float[Array, "u v"]:
        """cov(Φ_t(u), Φ_{t−lag}(v))."""
        return self._read(self.lagged[lag], self.structure(u[:, None], v), lag)

    def at(self, places: Places) -> tuple[Float[Array, " place"], Float[Array, " place"]]:
        """The variance of Φ, and the variance of an observation less the overall variance."""
        points = self.structure(places, places)
        return self._read(self.lagged[0], points), self._read(self.excess, points)

    def _read(
        self, source: Table | PairSample, points: Float[Array, "*query axis"], lag: int = 0
    ) -> Float[Array, "*query"]:
        flat = points.reshape(-1, points.shape[-1])
        binned = isinstance(source, Table)
        bandwidth = (self.lag_bandwidths or {}).get(lag, self.bandwidth)
        sums = source(flat) if binned else self.kernel.sums(*source, flat, bandwidth)
        return self.kernel.ratio(sums, bandwidth, _PRIOR).reshape(points.shape[:-1])


Covariance = LandmarkCovariance | StructuredCovariance


class Estimator(eqx.Module):
    """The settings of the kernel estimator (4.5), with `landmarks` if it is nonstationary."""

    structure: PairStructure
    kernel: Kernel
    bandwidth: Float[Array, " axis"]
    landmarks: Landmarks | None
    pairs: str = eqx.field(static=True)
    lag_bandwidths: LagBandwidths | None = None

    def at_lag(self, lag: int) -> "Estimator":
        """The estimator with that lag's own bandwidth, if it has one."""
        bandwidth = (self.lag_bandwidths or {}).get(lag, self.bandwidth)
        return dataclasses.replace(self, bandwidth=bandwidth)

    def grid(self, pairs: Pairs) -> Grid | None:
        """The grid on which these pairs are binned, or None if they are not binned.

        It is cut so that its cells are no wider than the bandwidth. Pairs beyond it are left out,
        and count as uncorrelated.
        """
        if self.landmarks is not None or len(self.bandwidth) not in NODES:
            return None
        structure, bandwidth, now = self.structure, self.bandwidth, pairs.now.flat()
        centre = masked_mean(structure(now.places, now.places), now.seen[:, None] > 0, 0)
        half = NODES[len(bandwidth)] * bandwidth / 2
        return pairs.grid(structure).within(centre - half, centre + half)

    def collect(self, pairs: Pairs, grid: Grid | None) -> KernelSums | PairSample:
        """The statistics of `pairs` for (4.5): sums on the grid or at landmarks, or a sample."""
        if grid:
            return pairs.total(grid.collect, self.structure, 16 * 2 ** len(grid.low))
        if self.landmarks is None:
            return PairSample(*pairs.sample(self.structure, _EXACT_PAIRS))
        places = self.landmarks.places
        if pairs.pairing == "squared":
            now = pairs.now.flat()
            points, queries = (self.structure(x, x) for x in (now.places, places))
            return self.kernel.sums(points, now.y**2, now.seen, queries, self.bandwidth)
        return pairs.factorised(self.kernel, places, places, self.bandwidth)

    def covariances(
        self,
        kept: list[KernelSums | PairSample],
        grids: list[Grid | None],
        variance: Float[Array, ""],
        cutoff: Float[Array, ""],
    ) -> Covariance:
        """The covariance estimate, from `collect`'s results for the squares and the lag-0 pairs.

        The most negative eigenvalue among the landmarks measures the error of estimation.
        Eigenvalues within `cutoff` times that size of zero are filtered out.
        """
        squares, pairs = kept
        if isinstance(squares, PairSample):
            squares = squares._replace(values=squares.values - variance)
        else:
            squares = squares._replace(numerator=squares.numerator - variance * squares.denominator)
        if self.landmarks is None:
            excess, lagged = map(self._smooth, (squares, pairs), grids)
            return StructuredCovariance(
                self.structure,
                self.kernel,
                self.bandwidth,
                {0: lagged},
                excess,
                self.lag_bandwidths,
            )
        matrix = self.among_landmarks(pairs)
        matrix = (matrix + matrix.T) / 2
        system = Eigensystem.of(matrix)
        largest, noise = system.values[0], -jnp.minimum(system.values[-1], 0)
        least = cutoff * noise + epsilon(matrix) ** 0.5 * largest
        projector = system.matrix(lambda values: filter_factors(values, least))
        excess = self.kernel.ratio(squares, self.bandwidth, _PRIOR)  # pyright: ignore[reportArgumentType]
        return LandmarkCovariance(self.landmarks, {0: projector @ matrix}, excess, projector)

    def with_lag(self, covariances: Covariance, data: SlotData, lag: int) -> Covariance:
        """`covariances`, with the estimate at one more lag added."""
        estimator, pairs = self.at_lag(lag), Pairs.of(data, lag, self.pairs)
        grid = estimator.grid(pairs)
        kept = estimator.collect(pairs, grid)
        if isinstance(covariances, LandmarkCovariance):
            new = covariances.filter @ estimator.among_landmarks(kept) @ covariances.filter
        else:
            new = estimator._smooth(kept, grid)
        return covariances._replace(lagged=covariances.lagged | {lag: new})  # pyright: ignore[reportArgumentType, reportOperatorIssue]

    def among_landmarks(self, sums: KernelSums | PairSample) -> Float[Array, "landmark landmark"]:
        """The estimate (4.5) among the landmarks, before its eigenvalues are filtered."""
        assert self.landmarks is not None and isinstance(sums, KernelSums)
        real = self.landmarks.real
        return self.kernel.ratio(sums, self.bandwidth, _PRIOR) * real[:, None] * real

    def _smooth(self, kept: KernelSums | PairSample, grid: Grid | None) -> Table | PairSample:
        if isinstance(kept, PairSample):
            return kept
        assert grid is not None
        return grid.smooth(kept, self.kernel, self.bandwidth)
