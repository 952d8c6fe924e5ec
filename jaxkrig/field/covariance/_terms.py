"""The Matérn terms whose mixture stands for a field of any smoothness and several scales."""

from collections.abc import Sequence

from jaxtyping import Array, Float

from ...core.stats import matern

SMOOTHNESS = (0.5, 1.5, 2.5)
TERMS = len(SMOOTHNESS)


def matern_terms(
    distances: Sequence[Float[Array, "a b"]],
    size_a: Float[Array, "part a"],
    size_b: Float[Array, "part b"],
) -> list[Float[Array, "a b"]]:
    """Each term's covariance, from distances in units of its range and its amplitudes."""
    return [
        size_a[term, :, None] * matern(distances[term], smoothness) * size_b[term]
        for term, smoothness in enumerate(SMOOTHNESS)
    ]
