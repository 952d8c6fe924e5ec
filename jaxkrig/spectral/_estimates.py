"""The estimates in the data's shape: the common component, the gaps and the future."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core import Prediction
from ..core.linalg import divide, masked_mean, root
from ..core.runtime import only_if
from ._lags import Field, apply_filter
from ._projection import Offsets, Points, all_points, box, past, project, window_radii
from ._spectrum import Vectors, filter_taps, frequency_weights

Values = Float[Array, "..."]

_FILL_ROUNDS = 8  # each multiplies the error by about the share of values missing
_MAX_LEVERAGE = 0.95  # keeps the leave-one-out error, residual / (1 − leverage), finite
_LEAST_IDIOSYNCRATIC = 0.01  # of a series' variance, so that no series outweighs all the others


def mean_square(x: Values, seen: Bool[Array, "..."]) -> Float[Array, " series"]:
    """Each series' mean square where it is `seen`."""
    return masked_mean(jnp.where(seen, x, 0) ** 2, seen, tuple(range(x.ndim - 1)))


class ScaledFit(NamedTuple):
    """A fit, with its data `x` and the `history` that it was fitted to centred and scaled."""

    x: Values  # NaN in the gaps, like `history`
    history: Values
    values: Float[Array, "frequency series"]
    vectors: Vectors
    reach: tuple[int, ...]
    gaps: bool

    def filtered(self, extend: bool) -> tuple[Values, Values]:
        """The data with χ in their gaps, and χ. To `extend` them adds a margin of predictions."""
        margin = self._radii(1) if extend else (0,) * len(self.reach)
        x = jnp.pad(self.x, [(r, r) for r in (*margin, 0)], constant_values=jnp.nan)
        if extend:
            empty = jnp.all(jnp.isnan(x), axis=-1)
            x = jnp.where(empty[..., None], self._nearby(x, empty).mean, x)
        common = self._common(x)
        return jnp.where(jnp.isnan(x), common, x), common

    def inside(self, x: Values) -> Values:
        """`x` without any margin that `filtered` added."""
        sides = zip(x.shape, self.x.shape[:-1], strict=False)
        return x[*(slice((m - n) // 2, (m + n) // 2) for m, n in sides)]

    def common_share(self, extend: bool, interior: Bool[Array, "..."]) -> Float[Array, " series"]:
        """1 − var ξ / var x. The residuals keep only the share 1 − leverage of ξ's variance."""
        seen, residuals = ~jnp.isnan(self.x), self.x - self.inside(self.filtered(extend)[1])
        inside = seen & interior[..., None]
        used = jnp.where(jnp.any(inside, axis=tuple(range(interior.ndim))), inside, seen)
        whole, rest = mean_square(self.x, used), mean_square(residuals, used)
        return jnp.maximum(divide(whole - rest / (1 - self._leverage), whole), 0)

    def left_out_variance(self, common: Values) -> Float[Array, " series"]:
        """The mean square of each value's error when it is left out of the `common` component."""
        return mean_square(self.x - common, ~jnp.isnan(self.x)) / (1 - self._leverage) ** 2

    def fill(self, nearby: bool) -> Prediction:
        """Estimates for the gaps: projections, at every point if `nearby`, and otherwise χ.

        χ has too little to go on at a point that lacks most of its series, which is always
        projected.
        """
        seen = ~jnp.isnan(self.x)
        missing = jnp.mean(~seen, axis=-1, dtype=self.x.dtype)
        wanted = missing > (0 if nearby else 0.5)
        projected = only_if(wanted, lambda: self._nearby(self.x, wanted))
        if nearby:
            return projected
        common = self._common(self.x)
        whole = mean_square(self.x, seen)
        # An isolated gap has the leave-one-out error variance. That rises toward the series' whole
        # variance as more of the other series are missing at the same point.
        alone = jnp.minimum(self.left_out_variance(common), whole)
        filtered = Prediction(common, alone + (whole - alone) * missing[..., None] ** 3)
        return jax.tree.map(lambda a, b: jnp.where(wanted[..., None], a, b), projected, filtered)

    def forecast(self, steps: int, order: int, radius: int) -> Prediction:
        """The projection of each step ahead on the last `order` times, within `radius` cells."""
        recent, radii = self.x[-order:], self._radii(radius)[1:]
        cells = all_points((1, *recent.shape[1:-1]))

        def ahead(step: Int[Array, ""]) -> Prediction:
            points = cells.at[:, 0].set(len(recent) - 1 + step)
            found = self._project(recent, past(radii, order, step), points, points[:, 0] > 0)
            return jax.tree.map(lambda z: z.reshape(recent.shape[1:]), found)

        return jax.lax.map(ahead, jnp.arange(1, steps + 1))

    @property
    def _leverage(self) -> Float[Array, " series"]:
        """The weight of each value in its own χ, the diagonal of C(0)."""
        squares = jnp.sum(self.vectors.real**2 + self.vectors.imag**2, axis=2)
        return jnp.minimum(frequency_weights(self.reach, squares) @ squares, _MAX_LEVERAGE)

    def _radii(self, radius: int) -> tuple[int, ...]:
        return window_radii(self.history.shape[:-1], self.reach, radius)

    def _common(self, x: Field) -> Field:
        """χ. Gaps are iteratively replaced by it."""
        seen, taps = ~jnp.isnan(x), filter_taps(self.vectors, self.reach)
        if not self.gaps:
            return apply_filter(taps, jnp.where(seen, x, 0), self.reach)

        def improve(step: Array, common: Field) -> Field:
            filled = jnp.where(seen, x, common)
            again = ~seen | (step == 0)
            return only_if(again, lambda: apply_filter(taps, filled, self.reach), common)

        return jax.lax.fori_loop(0, _FILL_ROUNDS, improve, jnp.zeros_like(x))

    def _nearby(self, x: Field, wanted: Bool[Array, "..."]) -> Prediction:
        """The projection of the `wanted` points' gaps on the values within one step."""
        found = self._project(x, box(self._radii(1)), all_points(wanted.shape), wanted.ravel())
        return jax.tree.map(lambda z: z.reshape(x.shape), found)

    def _project(
        self, x: Values, offsets: Offsets, points: Points, wanted: Bool[Array, " point"]
    ) -> Prediction:
        """`project`, in units of each series' idiosyncratic standard deviation."""
        weights, size = frequency_weights(self.reach, x), self.vectors.shape[2]
        squares = self.vectors.real**2 + self.vectors.imag**2
        common = jnp.einsum("f,fk,fsk->s", weights, self.values[:, :size], squares)
        whole = mean_square(self.history, ~jnp.isnan(self.history))
        # The eigenvalues may be in another unit, but their mean sum is the sum of the variances.
        common *= divide(jnp.sum(whole), jnp.sum(weights @ self.values))
        sd = root(jnp.maximum(whole - common, _LEAST_IDIOSYNCRATIC * whole))
        history, x = (rescaled(z, 0.0, divide(1, sd)) for z in (self.history, x))
        mean, variance = project(history, x, offsets, points, wanted)
        return Prediction(sd * mean, sd**2 * variance)


def rescaled(x: Values, level: Array | float, scale: Float[Array, " series"]) -> Values:
    """(x − level) × scale, in a form that keeps the NaN of the gaps out of derivatives."""
    gaps = jnp.isnan(x)
    return jnp.where(gaps, jnp.nan, jnp.where(gaps, 0, x - level) * scale)
