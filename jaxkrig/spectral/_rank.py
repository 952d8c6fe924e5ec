"""The number of factors: an information criterion with its stability scan, or a ratio."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..core.linalg import descending_eigh, divide, epsilon
from ..core.stats import ratio_rank
from ._spectrum import SpectralDensity, half_frequencies

RANK_RULES = ("criterion", "ratio")

_SUBSETS, _SMALLEST_SUBSET = 4, 0.75  # of the series: large enough to hold the same factors
_FREQUENCIES = 96  # the size of the sample of frequencies that eigenvalues are averaged over
_CONSTANTS = np.geomspace(1e-3, 100, 600)  # from no penalty to one that leaves no factor
# An interval of c counts only if its end is this many times its start.
_LEAST_SPAN = 1.5


class Scan(NamedTuple):
    """For each constant c, the criterion's rank on each nested subset of the series."""

    constants: Float[Array, " constant"]
    ranks: Int[Array, "constant subset"]


def stability_scan(spectrum: SpectralDensity, size: int, most: int) -> Scan:
    """The k ≤ `most` + 1 that minimise log(Σ_{j>k} mean_θ λ_j(θ) / n) + k c p.

    The penalty is p = log(1 + m) / m, where m is the smaller of n and √(N / Π(B_k + 1)), for a
    lattice of `size` N.
    """
    count, dtype = spectrum.weighted.shape[1], spectrum.weighted.dtype
    smallest = min(max(_SMALLEST_SUBSET * count, most + 2), count)
    sizes = np.linspace(smallest, count, _SUBSETS).round().astype(int)
    tails = jnp.cumsum(nested_eigenvalues(spectrum, sizes)[:, ::-1], axis=1)[:, ::-1]
    losses = jnp.log(jnp.maximum(divide(tails, tails[:, :1]), 100 * epsilon(tails)))[:, : most + 2]
    m = np.minimum(sizes, (size / math.prod(r + 1 for r in spectrum.reach)) ** 0.5)
    penalties = _CONSTANTS[:, None, None] * (np.log1p(m) / m)[:, None] * np.arange(losses.shape[1])
    ranks = jnp.argmin(losses + penalties.astype(dtype), axis=2)
    return Scan(jnp.asarray(_CONSTANTS, dtype), ranks)


class EigenvalueGrowth(NamedTuple):
    """The leading eigenvalues of the first few series, averaged over the frequencies.

    Attributes:
        sizes: The numbers of series.
        spatiotemporal: The eigenvalues of the density over time and the lattice, for each size.
        temporal: Those of the density over time alone, which ignores the lags on the lattice.
    """

    sizes: Int[Array, "*batch size"]
    spatiotemporal: Float[Array, "*batch size value"]
    temporal: Float[Array, "*batch size value"]


def nested_eigenvalues(
    spectrum: SpectralDensity, sizes: Int[np.ndarray, " size"]
) -> Float[Array, "size series"]:
    """The eigenvalues of the first `sizes` series, averaged over a sample of the frequencies."""
    count, dtype = spectrum.weighted.shape[1], spectrum.weighted.dtype
    theta, inside = half_frequencies(spectrum.reach), np.arange(count) < sizes[:, None]

    def subsets(density: Complex[Array, "block n n"]) -> Float[Array, "block size n"]:
        values = jax.lax.map(
            lambda subset: descending_eigh(density * subset[:, None] * subset)[0],
            jnp.asarray(inside, dtype),
        )
        return jnp.maximum(values, 0).swapaxes(0, 1)

    chosen = np.random.default_rng(0).permutation(len(theta))[:_FREQUENCIES]
    return jnp.mean(spectrum.map(subsets, theta[chosen]), axis=0)


def stable_rank(scan: Scan, most: int) -> Int[Array, ""]:
    """The first rank up to `most`, as c grows, on which all subsets agree over a long interval."""
    agreed = jnp.all(scan.ranks[:, :, None] == jnp.arange(most + 1), axis=1)
    long = jnp.sum(agreed, axis=0) >= math.log(_LEAST_SPAN, _CONSTANTS[1] / _CONSTANTS[0])
    return jnp.max(long * jnp.arange(most + 1))


def rank_by_ratio(values: Float[Array, "frequency series"], most: int) -> Int[Array, ""]:
    """The eigenvalue-ratio rank. A mock first eigenvalue, Σλ / log(n + 1), lets it be 0."""
    means = jnp.maximum(jnp.mean(values, axis=0), 0)
    mock = jnp.sum(means) / math.log(len(means) + 1)
    return ratio_rank(jnp.concatenate([mock[None], means]), most + 1) - 1


def above_noise(
    values: Float[Array, "frequency series"], varying: Int[Array, ""], samples: Float[Array, ""]
) -> Int[Array, ""]:
    """How many leading eigenvalues are larger than white noise would make them.

    For m independent `samples` of n white series, the largest eigenvalue is about (1 + √(n / m))²
    times their mean (Marchenko and Pastur). This caps the rank, since both rank rules assume a
    large m, which gaps or short sides prevent.
    """
    means = jnp.mean(values, axis=0)
    left = jnp.maximum(varying - jnp.arange(len(means)), 0).astype(means.dtype)
    edge = (1 + divide(left, samples) ** 0.5) ** 2
    tails = jnp.cumsum(means[::-1])[::-1]
    return jnp.sum(jnp.cumprod((left * means > edge * tails) & (left > 1)))
