"""Choosing the dimension of a factor space, and comparing two such spaces."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._checks import as_float
from ..linalg import descending_eigh, divide, epsilon, root
from ..runtime import compiled, keeps_float64, known


def ratio_rank(
    eigenvalues: Float[Array, " value"], largest: Int[Array, ""] | int
) -> Int[Array, ""]:
    """The j ≤ `largest` that maximises λ_j / λ_{j+1}, for eigenvalues in descending order."""
    if len(eigenvalues) == 1:
        return jnp.ones((), int)
    # Below rounding level the ratios are 0/0 and would win by chance.
    values = jnp.maximum(eigenvalues, 4 * epsilon(eigenvalues) * eigenvalues[0])
    ratios = divide(values[:-1], values[1:])
    return jnp.argmax(jnp.where(jnp.arange(len(ratios)) < largest, ratios, 0)) + 1


def share_rank(
    variances: Float[Array, " value"], share: Float[Array, ""], largest: Int[Array, ""] | int
) -> Int[Array, ""]:
    """The fewest leading `variances`, up to `largest`, that reach `share` of the positive ones."""
    sums = jnp.cumsum(jnp.maximum(variances, 0))
    return jnp.minimum(1 + jnp.sum(sums < share * sums[-1]), largest)


@keeps_float64
def in_data_units(
    eigenvalues: Float[Array, "*shape"], unit: Float[Array, "*batch"]
) -> Float[Array | np.ndarray, "*shape"]:
    """Scale eigenvalues of squared covariances of standardised data by `unit`⁴.

    Data beyond about 1e±9 take the result out of float32's range. Outside tracing it is then a
    NumPy array in float64.
    """
    unit = unit.reshape(unit.shape + (1,) * (eigenvalues.ndim - unit.ndim))
    scaled, tiny = eigenvalues * unit * unit * unit * unit, jnp.finfo(unit.dtype).tiny
    if known(lambda a, b: (np.isinf(b) | ((a > 0) & (b < tiny))).any(), eigenvalues, scaled):
        return np.asarray(eigenvalues, np.float64) * np.asarray(unit, np.float64) ** 4
    return scaled


def subspace_distance(a: ArrayLike, b: ArrayLike) -> Float[Array, ""]:
    """The distance between the column spaces of two matrices: 0 if equal, 1 if orthogonal.

    This is √(1 − tr(P_a P_b) / max(d_a, d_b)) for projectors P of dimension d (Huang, Yao and
    Zhang, section 6.1). Columns need not be orthonormal, and zero columns do not count.

    Args:
        a: A matrix with one column for each basis vector, such as a model's loadings.
        b: Another, with the same rows and any number of columns.

    Returns:
        The distance, from 0 to 1.

    Example:
        >>> round(float(subspace_distance(jnp.eye(3)[:, :2], jnp.eye(3)[:, 1:])), 3)
        0.707
    """
    a, b = as_float(a, "a"), as_float(b, "b")
    if a.ndim != 2 or b.ndim != 2 or len(a) != len(b):
        raise ValueError(
            f"The two bases have shapes {a.shape} and {b.shape}. Pass two matrices with the "
            "same rows and one column for each basis vector."
        )
    return _subspace_distance(a, b)


@compiled
def _subspace_distance(a: Float[Array, "row _a"], b: Float[Array, "row _b"]) -> Float[Array, ""]:
    a, b = (x * divide(1, root(jnp.sum(x**2, axis=0))) for x in (a, b))

    def span(x: Float[Array, "row column"]) -> Float[Array, "row column"]:
        values, vectors = descending_eigh(x.T @ x)
        return x @ vectors * divide(values > 100 * epsilon(x) * values[0], root(values))

    a, b = span(a), span(b)
    dimension = jnp.round(jnp.maximum(jnp.sum(a**2), jnp.sum(b**2)))
    return root(divide(dimension - jnp.sum((a.T @ b) ** 2), dimension))
