"""The mean: a level at each site, seasonal harmonics and covariates."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.linalg import diagonal, divide, exceeds_rounding, masked_mean, ridge_solve, root

Covariates = Float[Array, "#time #place covariate"]

Waves = tuple[tuple[float, int], ...]  # (period, harmonic)

_HARMONICS = 6  # enough for any pattern of twelve months
_FIRST_HARMONICS = 2
_NEARLY = 0.97  # so much of a cycle counts as all of it: 365 days are a year
_REPEATED = 1.25  # cycles, from which a trend can be told from a season
_ONE_CYCLE = 10.0  # a random walk's power in one whole cycle, over that in its placebos
_TIMES_PER_WAVE = 6  # at least three values for each coefficient
_PLACEBOS = 8  # these fix the noise's power to within about a half


def seasonal_waves(periods: tuple[float, ...], times: int) -> Waves:
    """The harmonics to fit. Seen once, a cycle's details cannot be told from chance."""

    def most(period: float) -> int:
        cycles = times / (_NEARLY * period)
        return _HARMONICS if cycles >= 2 else _FIRST_HARMONICS * (cycles >= 1)

    waves = [(p, h) for h in range(1, _HARMONICS + 1) for p in periods if h <= min(p / 2, most(p))]
    return tuple(waves[: times // _TIMES_PER_WAVE])


class Design(eqx.Module):
    """Builds regressors from the step number and the covariates.

    A covariate that varies in time gets a slope at each site. One that varies by site alone is an
    external drift, which helps to krige the sites' levels, slopes and anomalies.
    """

    centre: Float[Array, " covariate"]
    scale: Float[Array, " covariate"]
    dynamic: Bool[Array, " covariate"]
    waves: Waves = eqx.field(static=True)

    def __init__(
        self,
        covariates: Covariates,
        length: Int[Array, ""],
        present: Bool[Array, " site"],
        waves: Waves,
    ):
        z = jnp.broadcast_to(covariates, (len(covariates), len(present), covariates.shape[2]))
        counted = (present & (jnp.arange(len(z))[:, None] < length))[..., None]
        self.waves, self.dynamic = (
            waves,
            jnp.any(exceeds_rounding(z - z[0], z[0]) & counted, axis=(0, 1)),
        )
        first = z[0, jnp.argmax(present)]  # taken off first, so that a constant comes out as 0
        self.centre = first + masked_mean(z - first, counted, (0, 1))
        varies = jnp.any(exceeds_rounding(z - first, first) & counted, axis=(0, 1))
        self.scale = varies * root(masked_mean((z - self.centre) ** 2, counted, (0, 1)))

    @property
    def groups(self) -> Bool[np.ndarray, "slope slope"]:
        """Which regressors are shrunk together: a harmonic's sine with its cosine."""
        count = len(self.waves)
        label = np.r_[np.arange(count), np.arange(count + len(self.centre))]
        return label[:, None] == label

    def regressors(
        self, steps: Int[Array, " time"], covariates: Covariates
    ) -> Float[Array, " time #place slope"]:
        """Cosines, sines and the covariates that vary in time."""
        z = self.dynamic * divide(covariates - self.centre, self.scale)
        period, harmonic = np.array(self.waves, z.dtype).reshape(-1, 2).T
        angle = 2 * np.pi * harmonic / period * (steps[:, None].astype(z.dtype) % period)
        waves = jnp.concatenate([jnp.cos(angle), jnp.sin(angle) * (2 * harmonic < period)], axis=1)
        shape = (len(steps), z.shape[1])
        return jnp.concatenate(
            [jnp.broadcast_to(x, (*shape, x.shape[2])) for x in (waves[:, None], z)], axis=2
        )

    def drift(self, covariates: Covariates, places: int) -> Float[Array, "place covariate"]:
        """The covariates that vary by site alone, standardised."""
        z = ~self.dynamic * divide(covariates[0] - self.centre, self.scale)
        return jnp.broadcast_to(z, (places, z.shape[1]))


def average_regressors(
    regressors: Float[Array, " time #site slope"], present: Bool[Array, " site"]
) -> Float[Array, "time slope"]:
    """The regressors' mean over the `present` sites."""
    if regressors.shape[1] == 1:
        return regressors[:, 0]
    return masked_mean(regressors, present[:, None], 1)


def fit_mean(
    y: Float[Array, "time site"],
    regressors: Float[Array, " time #site slope"],
    design: Design,
    used: Bool[Array, " time"],
    active: Bool[Array, " site"],
) -> Float[Array, "coefficient site"]:
    """Levels and shrunk slopes, from the `used` times of a panel without gaps.

    Each slope's average over sites, and the departures from it, are shrunk by the share of
    their power that noise explains. That share comes from placebo regressors, the real ones
    times slow cosines, which see the same autocorrelated noise but none of the effect.
    """
    rows, count = used[:, None], regressors.shape[2]
    if not count:
        return masked_mean(y, rows, 0)[None]
    clock = (jnp.arange(len(y), dtype=y.dtype) + 0.5) / jnp.sum(used)
    # A trend would leak into the harmonics, so it is fitted with them and then left to the
    # dynamics. Covariates may be trends themselves, and are not made to compete with one. Nor is
    # a cycle that was seen only once, which no trend can be told from.
    periods = np.array(2 * [period for period, _ in design.waves] + len(design.centre) * [1])
    cycles = jnp.sum(used).astype(y.dtype) / jnp.asarray(periods, y.dtype)
    repeated, inflation = jnp.all(cycles >= _REPEATED), _ONE_CYCLE ** jnp.clip(2 - cycles, 0, 1)
    trend = clock[:, None, None] * (repeated & ~jnp.any(design.dynamic))
    z = jnp.concatenate([regressors, jnp.broadcast_to(trend, (*regressors.shape[:2], 1))], axis=2)
    centre = masked_mean(z - z[0], rows[..., None], 0)  # a constant must come out as exactly 0
    centred, centre = rows[..., None] * (z - z[0] - centre), z[0] + centre
    # Sites are grouped by their regressors: all in one group, or each in its own.
    average = masked_mean(y, rows, 0)
    grouped = (y - average).reshape(len(y), z.shape[1], -1)
    gram = jnp.einsum("tgk,tgl->gkl", centred, centred)
    fitted = jax.vmap(ridge_solve)(gram, jnp.einsum("tgk,tgs->gks", centred, grouped))
    residual = grouped - jnp.einsum("tgk,gks->tgs", centred, fitted)

    cosines = 2**0.5 * jnp.cos(np.pi * clock[:, None] * jnp.arange(2, 2 + _PLACEBOS, dtype=y.dtype))
    scores = jnp.einsum("tjgk,tgs->jkgs", cosines[..., None, None] * centred[:, None], residual)
    placebos = divide(scores, diagonal(gram).T[..., None])[:, :-1].reshape(_PLACEBOS, count, -1)

    def shrink(slopes: Float[Array, "slope _"], placebos: Float[Array, "placebo slope _"]) -> Array:
        noise = inflation * jnp.sum(jnp.mean(placebos**2, axis=0), axis=1)
        power = jnp.sum(slopes**2, axis=1)
        kept = jnp.maximum(1 - divide(noise @ design.groups, power @ design.groups), 0)
        return kept[:, None] * slopes

    slopes = fitted[:, :-1].swapaxes(0, 1).reshape(count, -1)
    shared = [masked_mean(x, active, -1)[..., None] for x in (slopes, placebos)]
    local = [active * (x - common) for x, common in zip((slopes, placebos), shared, strict=True)]
    slopes = active * (shrink(*shared) + shrink(*local))
    level = average - jnp.sum(centre.T[:-1] * slopes, axis=0)
    return jnp.concatenate([level[None], slopes])
