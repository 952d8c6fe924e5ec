"""The distribution of a survey's new reading: a latent variable, warped and censored.

    y = clip(g⁻¹(m + s Q(x)), bounds),        x ~ N(0, 1).

Kriging gives the `latent` mean m and variance s². Q is the shape of withheld errors, with mean 0
and variance 1, and is the identity for a Gaussian. The estimate and its standard error are the
moments of y, and quantiles, chances and draws are read from the same equation.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, ndtr
from jaxtyping import Array, Bool, Float

from ..core import Prediction
from ..core.linalg import divide, epsilon, root
from ..core.runtime import constant, map_blocks, only_if
from ._bounds import within_bounds
from ._transform import LOG, NONE, SQRT, Transform

Values = Float[Array, "..."]
Shape = Float[Array, " knot"]

# Q is linear between these normal scores, among which are the ends of the usual intervals.
_UPPER = (0.385, 0.674, 1.036, 1.282, 1.645, 1.96, 2.326, 2.576, 2.968, 3.5, 4, 4.6, 5.3, 6, 7, 8)
KNOTS = np.array([*(-x for x in reversed(_UPPER)), 0, *_UPPER])
_NODES = (1 + np.array([-1, 1]) / 3**0.5) / 2  # Gauss's two, as shares of each piece
_MOST_STEPS = 60  # of Newton's method, each of which changes s by at most a factor of e
_STEEPEST = 12.0  # the greatest s at which the quadrature resolves an exponential
_FULLEST = 1 - 1e-4  # of the greatest variance within two bounds, which only an infinite s gives


class Logit(NamedTuple):
    """The map z = logit(p) − centre, with the methods of a `Transform` that `Warped` needs."""

    centre: Float[Array, "..."]

    def inverse(self, z: Values) -> Values:
        """The chances."""
        return jax.nn.sigmoid(z + self.centre)

    def refuses(self, p: Values) -> Bool[Array, "..."]:
        """Whether each chance has no finite logit."""
        return (p <= 0) | (p >= 1)

    def inward(self, p: Values, seen: Bool[Array, "..."]) -> Values:
        """The logits where they are `seen`, and 0 elsewhere."""
        return jnp.where(seen, logit(jnp.where(seen, p, 0.5)) - self.centre, 0)

    def latent(self, moments: Prediction) -> Prediction:
        """The mean and variance of z, to the first order."""
        p = moments.mean
        spread = divide(root(moments.variance), p * (1 - p))
        return Prediction(self.inward(p, ~self.refuses(p)), jnp.minimum(spread, 2) ** 2)


class Warped(eqx.Module):
    """The distribution of one variable, given its latent mean and variance.

    Attributes:
        transform: The function g.
        bounds: The least and the greatest value, within the range of g⁻¹.
        shape: Q at the `KNOTS`.
        gaussian: Whether Q is known to be the identity.
    """

    transform: Transform | Logit
    bounds: Float[Array, " 2"]
    shape: Shape
    gaussian: bool = eqx.field(static=True, default=False)

    def values(self, latent: Prediction, scores: Values) -> Values:
        """The readings that are exceeded as often as a standard normal exceeds `scores`."""
        z = latent.mean + root(latent.variance) * jnp.interp(scores, self._knots, self.shape)
        return self._observed(z)

    def quantile(self, latent: Prediction, score: Float[Array, ""]) -> Values:
        """The quantile with this normal `score`."""
        return self.values(latent, score)

    def exceedance(self, latent: Prediction, threshold: Values) -> Values:
        """The chance of a reading above `threshold`."""
        reached = ~self.transform.refuses(threshold)
        score = self.score(latent, self.transform.inward(threshold, reached))
        return within_bounds(jnp.where(reached, ndtr(-score), 1), threshold, self.bounds)

    def moments(self, latent: Prediction) -> Prediction:
        """The mean and variance of y: in closed form where there is one, else by quadrature."""

        def integrated() -> Prediction:
            middle, offset, variance = self._integrals(latent)
            return Prediction(jnp.clip(middle + offset, *self.bounds), variance)

        if isinstance(self.transform, Logit):
            return integrated()
        return self._unless_closed(integrated, self.transform.moments(latent))

    def latent(self, moments: Prediction) -> Prediction:
        """The latent mean and variance that give y these `moments`, or the nearest possible."""
        start = self.transform.latent(moments)

        def matched() -> Prediction:
            flat = (x.ravel() for x in (*moments, *start))
            found = map_blocks(self._matched, *flat, entries_per_row=64 * len(KNOTS))
            return Prediction(*(x.reshape(moments.mean.shape) for x in found))

        return (
            matched() if isinstance(self.transform, Logit) else self._unless_closed(matched, start)
        )

    @property
    def _knots(self) -> Shape:
        return jnp.asarray(KNOTS, self.shape.dtype)

    def _unless_closed(self, work: Callable[[], Prediction], closed: Prediction) -> Prediction:
        assert isinstance(self.transform, Transform)
        shaped = (self.transform.kind != NONE) & (not self.gaussian)
        needed = jnp.any(jnp.isfinite(self._edges())) | shaped
        found = only_if(needed, work, closed)
        return jax.tree.map(lambda a, b: jnp.where(needed, a, b), found, closed)

    def _observed(self, z: Values) -> Values:
        low, high = self._edges()  # beyond which an exponential could overflow
        inside = self.transform.inverse(jnp.clip(z, low, high))
        return jnp.where(
            z <= low,
            self.bounds[0],
            jnp.where(z >= high, self.bounds[1], jnp.clip(inside, *self.bounds)),
        )

    def _edges(self) -> Float[Array, " 2"]:
        """The bounds on the latent scale, where they are infinite if g⁻¹ never reaches them."""
        reached = jnp.isfinite(self.bounds) & ~self.transform.refuses(self.bounds)
        beyond = jnp.array([-jnp.inf, jnp.inf], self.bounds.dtype)
        return jnp.where(reached, self.transform.inward(self.bounds, reached), beyond)

    def score(self, latent: Prediction, z: Values) -> Values:
        """The normal score x at which the latent variable is z, held within the `KNOTS`."""
        usable = jnp.isfinite(z) & (latent.variance > 0)
        w = divide(jnp.where(usable, z, 0) - latent.mean, root(latent.variance))
        beyond = jnp.where(z >= latent.mean, self._knots[-1], self._knots[0])
        return jnp.where(usable, jnp.interp(w, self.shape, self._knots), beyond)

    def _integrals(self, latent: Prediction) -> tuple[Values, Values, Values]:
        """The reading at the latent mean, the mean's offset from it, and the variance.

        Each piece of Q is cut at the bounds, so that Gauss's rule sees no kink. Offsets keep the
        digits of a mean that is close to a bound.
        """
        low, high = (self.score(latent, edge) for edge in self._edges())
        shapes, weights = _nodes(self.shape, low, high)
        middle = self._observed(latent.mean)
        z = latent.mean[..., None] + root(latent.variance)[..., None] * shapes
        inside = self._observed(z) - middle[..., None]
        masses = [jnp.where(x > KNOTS[0].item(), ndtr(x), 0) for x in (low, -high)]
        ends = [jnp.where(jnp.isfinite(end), end - middle, 0) for end in self.bounds]
        total, first, second = (
            jnp.sum(weights * inside**k, axis=-1)
            + masses[0] * ends[0] ** k
            + masses[1] * ends[1] ** k
            for k in range(3)
        )
        return middle, first / total, jnp.maximum(second / total - (first / total) ** 2, 0)

    def _matched(
        self, mean: Values, variance: Values, level: Values, spread: Values
    ) -> tuple[Values, Values]:
        """Solve for the latent moments by Newton's method, from a `level` and a `spread`."""
        lower, upper = self.bounds
        free = (variance > 0) & (spread > 0) & (mean > lower) & (mean < upper)
        # Those that are not free are solved for stand-ins, which keep the derivatives finite.
        inner = jnp.clip(0, *self._edges())
        start = jnp.where(free, level, inner), root(jnp.where(free, spread, 1))
        middle, offset, other = self._integrals(Prediction(*constant((start[0], start[1] ** 2))))
        mean, variance = jnp.where(free, mean, middle + offset), jnp.where(free, variance, other)
        gaps = [jnp.where(jnp.isfinite(x), jnp.abs(mean - x), 1) for x in self.bounds]
        most = jnp.where(jnp.all(jnp.isfinite(self.bounds)), gaps[0] * gaps[1], jnp.inf)
        wanted = mean, jnp.minimum(variance, _FULLEST * most)

        def improve(state: tuple) -> tuple:
            # If no solution is found, s comes to rest and at least the mean is matched.
            stride = 0.8 ** jnp.maximum(state[3] - _MOST_STEPS // 2, 0).astype(mean.dtype)
            m, s, error = constant(self)._newton(state[0], state[1], *constant(wanted), stride)
            return m, s, jnp.max(jnp.where(free, error, 0)), state[3] + 1

        def unsettled(state: tuple) -> Bool[Array, ""]:
            return (state[2] > epsilon(mean) ** 0.5) & (state[3] < _MOST_STEPS)

        first = *constant(start), jnp.ones((), mean.dtype), 0
        m, s = jax.lax.while_loop(unsettled, improve, first)[:2]
        # Two more steps from the solution carry its first and second derivatives.
        m, s = jax.lax.fori_loop(
            0, 2, lambda _, x: self._newton(x[0], x[1], *wanted, 1e-3)[:2], (m, s)
        )
        return jnp.where(free, m, level), jnp.where(free, s**2, 0)

    def _newton(
        self, m: Values, s: Values, mean: Values, variance: Values, stride: Values | float
    ) -> tuple[Values, Values, Values]:
        """One step toward a `mean` and a `variance`, which moves log s by at most `stride`.

        The unknowns are log s, and the distance from m to the nearer edge in units of s. The errors
        are the logarithms of the variance and of the mean's distances from the bounds. Far past an
        edge those are nearly linear in the unknowns. Returns m, s, and the errors before the step.
        """
        edges, finite = self._edges(), jnp.isfinite(self.bounds)
        anchor, (lower, upper) = jnp.clip(m, *edges), jnp.where(finite, self.bounds, 0)

        def moved(shift: Values, growth: Values) -> tuple[Values, Values]:
            return anchor + (m - anchor + s * shift) * jnp.exp(growth), s * jnp.exp(growth)

        def errors(shift: Values, growth: Values) -> tuple[Values, Values]:
            level, sd = moved(shift, growth)
            middle, offset, found = self._integrals(Prediction(level, sd**2))
            below = _log_ratio(middle - lower + offset, mean - lower, finite[0])
            above = _log_ratio(upper - middle - offset, upper - mean, finite[1])
            plain = divide(middle - mean + offset, root(variance))
            return jnp.where(jnp.any(finite), below - above, plain), _log_ratio(found, variance)

        zero, one = jnp.zeros_like(m), jnp.ones_like(m)
        (of_mean, of_variance), derivative = jax.linearize(errors, zero, zero)
        (a, b), (c, d) = jax.vmap(derivative)(jnp.stack([one, zero]), jnp.stack([zero, one]))
        growth = jnp.clip(divide(c * of_mean - a * of_variance, a * d - b * c), -stride, stride)
        steep = isinstance(self.transform, Logit) or self.transform.kind >= LOG
        growth = jnp.where(steep, jnp.minimum(growth, jnp.log(_STEEPEST / s)), growth)
        level, sd = moved(jnp.clip(divide(-of_mean - b * growth, a), -2, 2), growth)
        reach = edges[:, None] - sd * self.shape[np.array([-2, 1]), None]
        return jnp.clip(level, *reach), sd, jnp.abs(of_mean) + jnp.abs(of_variance)


def standard_shape(shape: Shape) -> Shape:
    """A quantile function at the `KNOTS`, made to rise strictly, with mean 0 and variance 1."""
    knots = jnp.asarray(KNOTS, shape.dtype)
    shape = jax.lax.cummax(shape) + 1e-3 * knots
    values, weights = _nodes(shape, knots[0], knots[-1])
    mean = weights @ values / jnp.sum(weights)
    return (shape - mean) / root(weights @ (values - mean) ** 2 / jnp.sum(weights))


def range_of(transform: Transform, bounds: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """The `bounds`, raised to the least value that the inverse transform gives."""
    floored = (transform.kind == SQRT) | (transform.kind == LOG)
    return jnp.maximum(bounds, jnp.where(floored, -transform.shift, -jnp.inf))


def _nodes(shape: Shape, low: Values, high: Values) -> tuple[Values, Values]:
    """Q at the nodes of a quadrature from the score `low` to `high`, and the normal weights."""
    left, right = (np.repeat(x, 2).astype(shape.dtype) for x in (KNOTS[:-1], KNOTS[1:]))
    start, end = (jnp.clip(x[..., None], left, right) for x in (low, high))
    x = start + (end - start) * np.tile(_NODES, len(KNOTS) - 1).astype(shape.dtype)
    values = jnp.repeat(shape[:-1], 2) + jnp.repeat(jnp.diff(shape), 2) * (x - left) / (
        right - left
    )
    return values, (end - start) * jnp.exp(-(x**2) / 2) / (8 * np.pi) ** 0.5


def _log_ratio(a: Values, b: Values, used: Bool[Array, ""] | bool = True) -> Values:
    usable = used & (a > 0) & (b > 0)
    return jnp.log(jnp.where(usable, a, 1)) - jnp.log(jnp.where(usable, b, 1))
