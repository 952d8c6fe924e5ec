"""The readings, their sums at each site, and the estimators that need no pairs of sites."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.linalg import congruence, divide, masked_mean, root
from ..core.runtime import map_few
from ..core.stats import GroupSums, Splines
from ._regression import Equations, least, products, unpack

# A spline in time is sparsely observed if its count of readings is below both this share of the
# average count and this number.
_SPARSE_SHARE, _SPARSE_COUNT = 0.03, 10


class CurveScales(NamedTuple):
    """The span of times, and the level and unit of the values."""

    span: Float[Array, " 2"]
    level: Float[Array, ""]
    unit: Float[Array, ""]

    def scaled(self, times: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Times on [0, 1], in the values' dtype."""
        return divide(times - self.span[0], self.span[1] - self.span[0]).astype(self.unit.dtype)


class Curve(NamedTuple):
    """A spline function of one time, or of two."""

    splines: Splines
    coefficients: Float[Array, " spline *second"]

    def __call__(self, *times: Float[Array, "..."]) -> Float[Array, "..."]:
        """The function's values at `times`."""
        first = self.splines(times[0]) @ self.coefficients
        return first if len(times) == 1 else jnp.sum(first * self.splines(times[1]), axis=-1)


class ScaledReadings(NamedTuple):
    """Values centred and scaled to about 1, or 0 where not `seen`, at times scaled to [0, 1]."""

    y: Float[Array, " reading"]
    t: Float[Array, " reading"]
    site: Int[Array, " reading"]
    seen: Bool[Array, " reading"]
    counts: Float[Array, " site"]

    @staticmethod
    def of(
        values: Array, site: Array, times: Array, sites: int, scales: CurveScales
    ) -> "ScaledReadings":
        """Checked readings, in which NaN means missing, on these `scales`."""
        seen, site = ~jnp.isnan(values), jnp.clip(site, 0, sites - 1)
        y = (jnp.where(seen, values - scales.level, 0) / scales.unit).astype(scales.unit.dtype)
        count = jax.ops.segment_sum(seen.astype(y.dtype), site, sites)
        t = scales.scaled(jnp.where(seen, times, scales.span[0]))
        return ScaledReadings(y, t, site, seen, count)

    def less(self, mean: Curve) -> "ScaledReadings":
        """The readings with the `mean` curve subtracted."""
        return self._replace(y=self.seen * (self.y - mean(self.t)))

    def by_site(self, x: Float[Array, " reading *rest"]) -> Float[Array, " site *rest"]:
        """The sum of `x` over each site's readings."""
        return jax.ops.segment_sum(x, self.site, len(self.counts))

    def basis(self, splines: Splines) -> Float[Array, "reading spline"]:
        """The splines at each reading's time."""
        return splines(self.t) * self.seen[:, None]

    def sparsity(self, splines: Splines) -> Curve:
        """A curve that is 0 at times with readings around them, and rises to 1 without."""
        counts = jnp.sum(self.basis(splines), axis=0)
        enough = jnp.minimum(_SPARSE_SHARE * jnp.mean(counts), _SPARSE_COUNT)
        return Curve(splines, jnp.maximum(1 - divide(counts, enough), 0))

    def sums(self, splines: Splines) -> GroupSums:
        """Each site's sums of BB′, yB and y², with BB′ packed as in `products`."""
        basis, y = self.basis(splines), self.y
        gram, moment, squares = map(self.by_site, (products(basis), y[:, None] * basis, y**2))
        return GroupSums(gram, moment, squares, self.counts)

    def sums_on(self, basis: Curve) -> GroupSums:
        """The same sums for a `basis` of combinations of the splines, with BB′ as a matrix."""
        sums, onto = self.sums(basis.splines), basis.coefficients
        return sums._replace(gram=congruence(onto, unpack(sums.gram)), moment=sums.moment @ onto)


def fit_curve(
    equations: Callable[[Splines], Equations],
    knots: int | None,
    most: int,
    smoothing: float = 0.0,
) -> Curve:
    """The solution of `equations` with these `knots`, or else with BIC's, up to `most`."""

    def solve(knots: Int[Array, ""]) -> tuple[Array, Array]:
        splines = Splines(knots, most)
        normal = equations(splines)
        return normal.solve([splines] * normal.moment.ndim, smoothing)

    if knots is None:
        chosen = least(map_few(lambda k: solve(k)[1], jnp.arange(most + 1)))
    else:
        chosen = jnp.asarray(knots, int)
    return Curve(Splines(chosen, most), solve(chosen)[0])


def mean_equations(data: ScaledReadings, splines: Splines) -> Equations:
    """Equation (22), or (15) for readings that were squared."""
    basis = data.basis(splines)
    return Equations(basis.T @ basis, data.y @ basis, data.y @ data.y, jnp.sum(data.counts))


def levelled_mean_equations(data: ScaledReadings, splines: Splines) -> Equations:
    """Equation (22) with a random level at each site, by generalised least squares.

    Otherwise the mean would jump whenever a high site with many readings begins or ends.
    Subtracting the right share of each site's average whitens its readings.
    """
    count = data.counts
    average = divide(data.by_site(data.y), count)
    within = jnp.sum(data.seen * (data.y - average[data.site]) ** 2)
    within = divide(within, jnp.sum(jnp.maximum(count - 1, 0)))
    between = masked_mean(
        (average - masked_mean(average, count > 0)) ** 2 - divide(within, count), count > 0
    )
    share = 1 - root(divide(within, within + count * jnp.maximum(between, 0)))
    share = jnp.where(within > 0, jnp.minimum(share, 0.999), 0)
    basis = data.basis(splines)
    y = data.seen * (data.y - (share * average)[data.site])
    basis -= data.seen[:, None] * (divide(share, count)[:, None] * data.by_site(basis))[data.site]
    return Equations(basis.T @ basis, y @ basis, y @ y, jnp.sum(count))


def same_site_equations(data: ScaledReadings, splines: Splines) -> Equations:
    """Equation (13): sums over all pairs of a site's readings, less each reading with itself."""
    sums, basis, square = data.sums(splines), data.basis(splines), data.y**2
    self_pairs = products(basis)
    pairs = jnp.sum(data.counts * (data.counts - 1))
    paired = data.counts > 1
    shared = paired[data.site][:, None]
    return Equations(
        (sums.gram.T * paired) @ sums.gram - (shared * self_pairs).T @ self_pairs,
        (sums.moment.T * paired) @ sums.moment - (shared * basis).T * square @ basis,
        sums.squares @ sums.squares - square @ square,
        pairs,
    )
