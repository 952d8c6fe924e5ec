"""A covariance function over space, which reaches places without data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core import chords, divide, matern, minimise
from ._criterion import misfit, precision_on, with_diagonal
from ._network import Places

_SMOOTHNESS = (0.5, 1.5, 2.5)
_TERMS = len(_SMOOTHNESS)


class Field(NamedTuple):
    """Three Matérn terms under one warp, each with a smooth amplitude, and a nugget.

    All but `stretch` and `warp` are logarithms. Every band of the data has its own mixture of
    the terms, of the nugget and of a linear term for each trait.
    """

    ranges: Float[Array, " term"]
    mixture: Float[Array, " part"]
    band_mixture: Float[Array, "band part"]
    stretch: Float[Array, "axis axis"]
    warp: Float[Array, "bump axis"]
    amplitudes: Float[Array, "bump 4"]
    site_nuggets: Float[Array, " site"]

    def between(self, a: Places, b: Places) -> Float[Array, "band a b"]:
        """The covariance without the nugget."""
        distance = chords(self._warped(a), self._warped(b))
        size_a, size_b = self._amplitudes(a), self._amplitudes(b)
        terms = [
            size_a[term, :, None]
            * matern(distance * jnp.exp(-self.ranges[term]), smoothness)
            * size_b[term]
            for term, smoothness in enumerate(_SMOOTHNESS)
        ]
        terms += [jnp.outer(x, z) for x, z in zip(a.traits.T, b.traits.T, strict=True)]
        return jnp.tensordot(self._shares()[:, :-1], jnp.stack(terms), 1)

    def variance(self, places: Places) -> Float[Array, "band place"]:
        """The variance at new places, with a typical nugget."""
        size = self._amplitudes(places)
        return (
            self._shares() @ jnp.concatenate([size[:_TERMS], places.traits.T, size[_TERMS:]]) ** 2
        )

    def among(self, sites: Places) -> Float[Array, "band site site"]:
        """The covariance among the sites, each with its own nugget."""
        # A site whose anomalies are noisy tends to have an odd level too, though less surely.
        power = jnp.ones_like(self.band_mixture[:, :1]).at[0].set(0.5)
        nuggets = self.nugget(sites) * jnp.exp(power * self.site_nuggets)
        return with_diagonal(self.between(sites, sites), nuggets)

    def nugget(self, places: Places) -> Float[Array, "band place"]:
        """The typical nugget."""
        return self._shares()[:, -1:] * self._amplitudes(places)[-1] ** 2

    def _shares(self) -> Float[Array, "band part"]:
        return jnp.exp(self.mixture + self.band_mixture)

    def _warped(self, places: Places) -> Float[Array, "place axis"]:
        stretch = (self.stretch + self.stretch.T) / 2
        return places.position + places.position @ stretch + places.bumps @ self.warp

    def _amplitudes(self, places: Places) -> Float[Array, "4 place"]:
        return jnp.exp(places.bumps @ self.amplitudes).T


# For each of a field's parameters: its prior standard deviation, and the size of a long step.
_PRIOR = (1.5, 3.0, 0.5, 0.3, 0.1, 0.3, 0.5)
_STEP = (0.6, 0.6, 0.6, 0.2, 0.1, 0.24, 1.0)


class Kriging(NamedTuple):
    """The parts of ordinary kriging, with 1 a vector of ones and K the sites' covariance."""

    contrast: Float[Array, "site site"]  # K⁻¹ with the unknown constant projected out
    average: Float[Array, " site"]  # K⁻¹1 / 1'K⁻¹1, which estimates that constant
    average_variance: Float[Array, ""]
    logdet: Float[Array, ""]  # as in restricted maximum likelihood

    @staticmethod
    def of(covariance: Float[Array, "site site"], kept: Bool[Array, " site"]) -> "Kriging":
        """Ordinary kriging from the `kept` sites."""
        inverse, logdet = precision_on(covariance, kept)
        pull = jnp.sum(inverse, axis=1)
        total = jnp.where(jnp.any(kept), jnp.sum(pull), 1)
        return Kriging(
            inverse - jnp.outer(pull, pull / total),
            pull / total,
            1 / total,
            logdet + jnp.log(total),
        )

    def solve(
        self, cross: Float[Array, "site place"]
    ) -> tuple[Float[Array, "site place"], Float[Array, " place"]]:
        """The weights for places with covariances `cross`, and how much variance they remove."""
        local = self.contrast @ cross
        removed = jnp.sum(cross * local, axis=0) + 2 * self.average @ cross - self.average_variance
        return local + self.average[:, None], removed


def fit_field(
    sites: Places,
    kept: Bool[Array, " site"],
    scatters: Float[Array, "band site site"],
    replicates: Float[Array, " band"],
    spacing: Float[Array, ""],
    flexible: Bool[Array, ""],
) -> Field:
    """The field that best suits each band's `scatters`, which count as so many `replicates`.

    One that is not `flexible` is stationary and isotropic, has one mixture for the levels and
    one for all other bands, and is fitted by likelihood alone.
    """
    dtype, (count, axes), bands = scatters.dtype, sites.position.shape, len(scatters)
    bumps, traits = sites.bumps.shape[1], sites.traits.shape[1]
    shapes = [
        (_TERMS,),
        (_TERMS + traits + 1,),
        (bands, _TERMS + traits + 1),
        (axes, axes),
        (bumps, axes),
        (bumps, _TERMS + 1),
        (count,),
    ]
    zero = Field(*(jnp.zeros(shape, dtype) for shape in shapes))
    centre = zero._replace(
        ranges=jnp.log(jnp.array([(2 * spacing) ** 0.7, 0.7 * spacing**0.5, 1], dtype)),
        mixture=jnp.array([-1, 0, 0, *[-2] * traits, -2], dtype),
    )
    own_mixture = jnp.where(flexible, 1, 2.8 * (jnp.arange(bands) == 0)).astype(dtype)[:, None]
    freedom = Field(1, 1, own_mixture, *[flexible] * 4)  # pyright: ignore[reportArgumentType]
    # How much a trait matters can differ without bound: height sets levels, not anomalies.
    freedom = freedom._replace(
        band_mixture=own_mixture * jnp.array([*[1] * _TERMS, *[4] * traits, 1], dtype)
    )
    contrasts = jnp.sum(kept, dtype=dtype) - 1

    def field(knobs: Field) -> Field:
        return Field(
            *(c + s * f * k for c, s, f, k in zip(centre, _STEP, freedom, knobs, strict=True))
        )

    def invert(covariance: Float[Array, "site site"]) -> tuple[Array, Array]:
        kriging = Kriging.of(covariance, kept)
        return kriging.contrast, kriging.logdet

    def loss(knobs: Field) -> tuple[Float[Array, ""], None]:
        blend = 0.5 * flexible.astype(dtype)
        losses, _ = misfit(
            field(knobs).among(sites), invert, scatters, contrasts, blend, one_size=False
        )
        prior = sum(jnp.sum((k * s / p) ** 2) for k, s, p in zip(knobs, _STEP, _PRIOR, strict=True))
        return divide(replicates @ losses + prior / contrasts, 2 * jnp.sum(replicates)), None

    return field(minimise(loss, [zero], max_evaluations=40, tolerance=1e-5)[0])
