"""Readings that are not Gaussian given the latent field u: counts, successes and censored values.

| family | the reading |
| --- | --- |
| "gaussian" | u plus any measurement error, or only that this is below or above a limit |
| "poisson" | Poisson with the mean size × exp(u), where the size is an exposure |
| "binomial" | Binomial with the chance 1 / (1 + exp(−u)), where the size is the trials |

The field's nugget is part of u, and so gives a count its extra dispersion.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr, ndtr
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..core import Prediction, check_choice
from ..core.linalg import divide, epsilon, root
from ..core.runtime import constant, map_blocks
from ._warped import Warped

Values = Float[Array, "..."]
Readings = Float[Array, " reading"]

FAMILIES = ("gaussian", "poisson", "binomial")
SIZES = {"poisson": "exposure", "binomial": "trials"}  # the argument that gives a count its size

_HERMITE, _LEGENDRE = 24, 32  # nodes, for a reading's posterior and for each piece of a count's law
_MODE_STEPS = 12
_LOG_ROOT_TAU = float(np.log(2 * np.pi) / 2)


def size_of(family: str, **sizes: Any) -> Any:
    """The argument, `exposure` or `trials`, that a `family` takes. The other is refused."""
    check_choice(family, "family", FAMILIES)
    for other, name in SIZES.items():
        if sizes[name] is not None and family != other:
            raise ValueError(f'`{name}` is for family="{other}". Pass that too, or leave it out.')
    return sizes.get(SIZES.get(family, ""))


class Measurements(eqx.Module):
    """What each reading says of its latent value u.

    Attributes:
        values: The counts, or the transformed values and limits.
        noise: The variances of Gaussian measurement errors.
        sides: −1 where the value is below a limit, 1 where it is above one, and 0 elsewhere.
        sizes: The exposures or the trials.
        centres: What is added to u to give a count's logarithm or logit.
        family: One of `FAMILIES`.
    """

    values: Readings
    noise: Readings
    sides: Int[Array, " reading"]
    sizes: Readings
    centres: Readings
    family: str = eqx.field(static=True)

    @property
    def indirect(self) -> Bool[Array, " reading"]:
        """Which readings are not Gaussian, and so need a pseudo-reading."""
        return (self.sides != 0) | (self.family != "gaussian")

    def first_guess(self, variance: Readings) -> Prediction:
        """Rough pseudo-readings, for a field with this prior `variance`."""
        y, sizes = self.values, self.sizes
        if self.family == "gaussian":
            guess = y + self.sides * root(variance) / 2, variance
        elif self.family == "poisson":
            guess = jnp.log((y + 0.5) / sizes) - self.centres, 1 / (y + 0.5)
        else:
            odds, noise = (y + 0.5) / (sizes - y + 0.5), 1 / (y + 0.5) + 1 / (sizes - y + 0.5)
            guess = jnp.log(odds) - self.centres, noise
        return self._where_indirect(*guess)

    def pseudo_readings(self, cavity: Prediction) -> tuple[Prediction, Readings]:
        """The Gaussian readings that move a `cavity` as the true ones do, and their likelihoods.

        The cavity N(m, v) is what the other readings say of u. Let Z(m) be the probability of the
        true reading under it, α = ∂log Z/∂m and β = −∂²log Z/∂m². A Gaussian reading of m + α/β
        with the variance 1/β − v gives u the same posterior mean and variance.

        Returns those values and variances, and log Z.
        """
        v = cavity.variance
        tilted = self._censored if self.family == "gaussian" else self._counted
        slope, noise, log_probability = tilted(cavity)
        # A reading that adds nothing would have an infinite variance.
        noise = jnp.clip(noise, epsilon(v) * v, v * epsilon(v) ** -0.5)
        return self._where_indirect(cavity.mean + slope * (v + noise), noise), log_probability

    def _where_indirect(self, values: Readings, noise: Readings) -> Prediction:
        pairs = (values, self.values), (noise, self.noise)
        return Prediction(*(jnp.where(self.indirect, a, b) for a, b in pairs))

    def _censored(self, cavity: Prediction) -> tuple[Readings, Readings, Readings]:
        """α, 1/β − v and log Z, from the moments of a truncated normal."""
        total = cavity.variance + self.noise
        score = self.sides * (cavity.mean - self.values) / root(total)
        held = jnp.clip(score, -(epsilon(total) ** -0.125), 8)  # beyond, rounding takes over
        ratio = jnp.exp(-(held**2) / 2 - _LOG_ROOT_TAU - log_ndtr(held))
        slope = self.sides * (ratio + jnp.maximum(held - score, 0)) / root(total)
        return slope, total / (ratio * (ratio + held)) - cavity.variance, log_ndtr(score)

    def _counted(self, cavity: Prediction) -> tuple[Readings, Readings, Readings]:
        """α, 1/β − v and log Z, by Gauss and Hermite's rule about Laplace's approximation.

        With l the log likelihood, 1/β − v = var(u) / cov(u, −l′(u)) under the posterior, by Stein's
        identity. That form cancels no digits, however much or little a count says.
        """
        (y, sizes), v = (self.values, self.sizes), cavity.variance
        prior, guess = cavity.mean + self.centres, self.first_guess(v)

        def toward_mode(_: Array, u: Readings) -> Readings:
            expected, curvature = _expected(self.family, sizes, u)
            return u + jnp.clip((y - expected - (u - prior) / v) / (curvature + 1 / v), -2, 2)

        start = prior + (guess.mean - cavity.mean) * v / (v + guess.variance)
        mode = jax.lax.fori_loop(0, _MODE_STEPS, toward_mode, start)
        sd = jax.lax.rsqrt(_expected(self.family, sizes, mode)[1] + 1 / v)
        nodes, weights = (
            x.astype(v.dtype)[:, None] for x in np.polynomial.hermite_e.hermegauss(_HERMITE)
        )
        steps, away = sd * nodes, mode - prior
        logs = _log_ratio(self.family, y, sizes, mode, steps) - steps * (steps / 2 + away) / v
        masses = weights * jnp.exp(logs + nodes**2 / 2)
        total = jnp.sum(masses, axis=0)
        offset = jnp.sum(masses * steps, axis=0) / total
        expected = _expected(self.family, sizes, mode + steps)[0]
        centred = masses * (steps - offset) / total
        variance = jnp.sum(centred * (steps - offset), axis=0)
        information = jnp.sum(centred * (expected - expected[_HERMITE // 2]), axis=0)
        at_mode = _log_mass(self.family, y, sizes, mode) - away**2 / (2 * v)
        log_probability = at_mode + jnp.log(total * sd * jax.lax.rsqrt(v)) - _LOG_ROOT_TAU
        noise = variance / jnp.maximum(information, epsilon(v) * variance / v)
        return (away + offset) / v, noise, log_probability


class Counts(eqx.Module):
    """The distribution of a new count, whose rate or chance has a `Warped` one.

    Attributes:
        rate: The distribution of the mean count for a size of 1.
        sizes: The exposure or the trials of each new count.
        family: "poisson" or "binomial".
    """

    rate: Warped
    sizes: Values
    family: str = eqx.field(static=True)

    def moments(self, latent: Prediction) -> Prediction:
        """The mean and variance of the count."""
        (mean, variance), n = self.rate.moments(latent), self.sizes
        if self.family == "poisson":
            return Prediction(n * mean, n * mean + n**2 * variance)
        return Prediction(n * mean, n * mean * (1 - mean) + n * (n - 1) * variance)

    def latent(self, moments: Prediction) -> Prediction:
        """The latent mean and variance that give the count these `moments`, or the nearest."""
        n, mean = self.sizes, moments.mean / self.sizes
        if self.family == "poisson":
            variance = (moments.variance - moments.mean) / n**2
        else:  # one trial depends on the mean alone
            variance = divide(moments.variance - moments.mean * (1 - mean), n * (n - 1))
        return self.rate.latent(Prediction(mean, jnp.maximum(variance, 0)))

    def exceedance(self, latent: Prediction, threshold: Values) -> Values:
        """The chance of a count above `threshold`."""
        parts = jnp.broadcast_arrays(*latent, self.sizes, jnp.floor(threshold))
        flat = (x.ravel() for x in parts)
        return map_blocks(self._above, *flat, entries_per_row=32 * _LEGENDRE).reshape(
            parts[0].shape
        )

    def quantile(self, latent: Prediction, score: Float[Array, ""]) -> Values:
        """The least count that is exceeded no more often than a standard normal exceeds `score`."""
        latent, tail = constant((latent, ndtr(-score)))
        mean, variance = constant(self).moments(latent)
        odds = root((1 - tail) / tail)  # Cantelli's inequality brackets the quantile
        low = jnp.maximum(jnp.floor(mean - root(variance) / odds) - 1, -1)
        high = jnp.minimum(jnp.ceil(mean + root(variance) * odds), 0.5 / epsilon(mean))

        def halve(ends: tuple[Values, Values]) -> tuple[Values, Values]:
            middle = jnp.ceil((ends[0] + ends[1]) / 2)
            enough = (constant(self).exceedance(latent, middle) <= tail) | (middle == ends[1])
            return jnp.where(enough, ends[0], middle), jnp.where(enough, middle, ends[1])

        return jax.lax.while_loop(lambda x: jnp.any(x[1] - x[0] > 1), halve, (low, high))[1]

    def _above(
        self, mean: Readings, variance: Readings, sizes: Readings, count: Readings
    ) -> Readings:
        """P(y > k) = P(u > w), where w is the logarithm of a gamma or the logit of a beta variable.

        The integral over w has three pieces, the middle one about the latent mean, so that it is
        exact whichever of the two is the narrower.
        """
        binomial = self.family == "binomial"
        hits = jnp.clip(count + 1, 1, sizes if binomial else None)
        trials = sizes + binomial
        misses = trials - hits if binomial else jnp.full_like(hits, jnp.inf)
        mode = jnp.log(hits / (misses if binomial else sizes))
        width = 7 * root(1 / hits + 1 / misses)
        low = -jnp.maximum(width, 16 / hits)
        high = jnp.maximum(width, 16 / misses) if binomial else jnp.minimum(width, 3.5)
        origin, sd = mode - self.rate.transform.centre, root(variance)
        ends = (mean - origin + sd * self.rate.shape[k] for k in (3, -4))
        cuts = jnp.stack([low, *(jnp.clip(end, low, high) for end in ends), high])
        nodes, weights = (
            x.astype(sd.dtype)[:, None, None] for x in np.polynomial.legendre.leggauss(_LEGENDRE)
        )
        lengths = jnp.diff(cuts, axis=0)
        w = cuts[:-1] + lengths * (nodes + 1) / 2
        masses = weights * lengths * jnp.exp(_log_ratio(self.family, hits, trials, mode, w))
        beyond = ndtr(-self.rate.score(Prediction(mean, variance), origin + w))
        chance = jnp.sum(masses * beyond, axis=(0, 1)) / jnp.sum(masses, axis=(0, 1))
        return jnp.where(count < 0, 1, jnp.where(binomial & (count >= sizes), 0, chance))


def draw_counts(family: str, sizes: Values, rates: Values, key: PRNGKeyArray) -> Values:
    """Random counts with these rates or chances."""
    sizes, rates = constant((sizes, rates))
    if family == "binomial":
        return jax.random.binomial(key, sizes, rates, dtype=rates.dtype)
    # JAX draws a Poisson count in float32, which distorts a large one. That is near normal.
    mean = sizes * rates
    noise = jax.random.normal(key, mean.shape, mean.dtype)
    large = jnp.round(mean + root(mean) * noise + (noise**2 - 1) / 6)
    return jnp.where(mean > 1e3, large, jax.random.poisson(key, jnp.minimum(mean, 1e3)))


def _expected(family: str, sizes: Values, u: Values) -> tuple[Values, Values]:
    """The mean and the variance of a count, given u."""
    if family == "poisson":
        return (mean := sizes * jnp.exp(u)), mean
    mean = sizes * jax.nn.sigmoid(u)
    return mean, mean * jax.nn.sigmoid(-u)


def _log_mass(family: str, y: Values, sizes: Values, u: Values) -> Values:
    """The log probability of the count y, given u."""
    if family == "poisson":
        return y * (u + jnp.log(sizes)) - sizes * jnp.exp(u) - gammaln(y + 1)
    ways = gammaln(sizes + 1) - gammaln(y + 1) - gammaln(sizes - y + 1)
    return ways + y * jax.nn.log_sigmoid(u) + (sizes - y) * jax.nn.log_sigmoid(-u)


def _log_ratio(family: str, y: Values, sizes: Values, u: Values, step: Values) -> Values:
    """The change of `_log_mass` from u to u + `step`, which keeps its digits for a large count."""
    if family == "poisson":
        return y * step - sizes * jnp.exp(u) * jnp.expm1(jnp.minimum(step, 60))
    flip = jnp.where(u > 0, -1, 1)  # count the rarer outcome
    hits, step = jnp.where(u > 0, sizes - y, y), jnp.minimum(flip * step, 60)
    return hits * step - sizes * jnp.log1p(jax.nn.sigmoid(flip * u) * jnp.expm1(step))
