"""The block bootstrap, and the alignment of loadings that it needs."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree, Real

from ..core import as_float, check_count, check_key, check_sites
from ..core.geometry import KDTree, embed
from ..core.linalg import polar
from ..core.runtime import compiled, known
from ..core.storage import FilePath
from ._study import monte_carlo

Draw = Callable[[PRNGKeyArray], PyTree]

_SITE_BLOCKS = 16  # few, so that each is wider than the correlation, and enough to vary


def bootstrap(
    statistic: Callable[[PyTree], PyTree],
    y: PyTree,
    *,
    key: PRNGKeyArray,
    replicates: int = 200,
    block: int | None = None,
    sites: Real[ArrayLike, "site dim"] | None = None,
    site_index: Int[ArrayLike, " reading"] | None = None,
    metric: str = "euclidean",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: FilePath | None = None,
) -> PyTree:
    """Compute a statistic on resamples of the data, whose spread estimates its standard error.

    A resample joins blocks of consecutive times that start at random, and wrap round the end. With
    `sites`, it keeps a random half of the compact blocks of sites, and the other values are NaN. A
    half differs from the whole by as much as the whole differs from the truth, and unlike a draw
    with replacement it puts no two sites at one place.

    Args:
        statistic: Takes a resample, which has the form of `y`, and returns any pytree of arrays.
            It must work under `jit` and `vmap`. Pass loadings through `align`.
        y: An array with time first, or a pytree of them that are resampled together. With
            `sites`, the values of the readings.
        key: Draws the resamples.
        replicates: How many to draw.
        block: The times in a block, by default the root of their number. With `sites`, the most
            sites in a block, by default a sixteenth. A block should outlast the correlation.
        sites: Coordinates with shape (site, dim), for curves.
        site_index: With `sites`, the row of it for each reading.
        metric: "euclidean", or "great_circle" for (longitude, latitude).
        batch_size: As for `monte_carlo`.
        mesh: As for `monte_carlo`.
        checkpoint: As for `monte_carlo`: a file from which the same call resumes.

    Returns:
        The pytree that `statistic` returns, with the replicate as a first axis. If the data or the
        key are traced, the replicates are a loop of that program, with no batches or checkpoint.

    Example:
        >>> import jax, jaxkrig
        >>> y = jax.random.normal(jax.random.key(0), (400,))
        >>> means = jaxkrig.bootstrap(jax.numpy.mean, y, key=jax.random.key(1), block=4)
        >>> means.shape, abs(float(means.std()) - 400**-0.5) < 0.015
        ((200,), True)
    """
    key, y = check_key(key, "to resample"), jax.tree.map(_as_array, y)
    lengths = {x.shape[0] if x.ndim else 0 for x in jax.tree.leaves(y)}
    if len(lengths) != 1 or min(lengths) < 2:
        raise ValueError(
            f"The arrays of `y` have {sorted(lengths)} rows. Pass arrays with one number of times "
            "along their first axis, and at least two."
        )
    if sites is None and site_index is None:
        draw = _blocks_of_time(y, lengths.pop(), block)
    elif sites is None or site_index is None:
        raise ValueError("Blocks of sites need both `sites` and `site_index`. Pass both, or none.")
    else:
        draw = _half_of_sites(as_float(y, "y"), site_index, sites, metric, block)

    def replicate(key: PRNGKeyArray) -> PyTree:
        return statistic(draw(key))

    if not any(isinstance(x, Tracer) for x in jax.tree.leaves((key, y, sites, site_index))):
        return monte_carlo(replicate, key, replicates, batch_size, mesh, checkpoint)
    if mesh is not None or checkpoint is not None:
        raise ValueError("A traced call takes no `mesh` or `checkpoint`. Call it outside `jit`.")
    numbers = jnp.arange(check_count(replicates, "replicates", 1), dtype=jnp.uint32)
    return jax.lax.map(lambda number: replicate(jax.random.fold_in(key, number)), numbers)


def _as_array(x: ArrayLike) -> Array:
    plain = isinstance(x, (np.ndarray, jax.Array)) and not isinstance(x, np.ma.MaskedArray)
    return jnp.asarray(x) if plain else as_float(x, "y")


def _blocks_of_time(y: PyTree, times: int, block: int | None) -> Draw:
    """The circular block bootstrap of Politis and Romano."""
    block = round(math.sqrt(times)) if block is None else block
    block = check_count(block, "block", 1, max(times // 2, 1), ", half of the times")

    def draw(key: PRNGKeyArray) -> PyTree:
        starts = jax.random.randint(key, (-(-times // block), 1), 0, times)
        rows = (starts + jnp.arange(block)).ravel()[:times] % times
        return jax.tree.map(lambda x: x[rows], y)

    return draw


def _half_of_sites(
    values: Array, site_index: ArrayLike, sites: ArrayLike, metric: str, block: int | None
) -> Draw:
    """Half-samples of the leaves of a k-d tree over the sites."""
    sites, index = check_sites(sites, metric), jnp.asarray(site_index)
    whole = index.shape == values.shape and jnp.issubdtype(index.dtype, jnp.integer)
    if not whole or known(lambda i: ((i < 0) | (i >= len(sites))).any(), index):
        raise ValueError("`site_index` must hold the row of `sites` for each value of `y`.")
    block = -(-len(sites) // _SITE_BLOCKS) if block is None else block
    block = check_count(block, "block", 1, len(sites) // 4, ", a quarter of the sites")
    leaf, used = _leaves(values, index, sites, metric, block)

    def draw(key: PRNGKeyArray) -> Array:
        turn = jnp.argsort(jnp.argsort(jax.random.uniform(key, used.shape) + ~used))
        return jnp.where((turn < jnp.sum(used) // 2)[leaf], values, jnp.nan)

    return draw


@compiled
def _leaves(values: Array, index: Array, sites: Array, metric: str, block: int) -> tuple:
    """Each reading's block, and which blocks have readings."""
    present = jnp.zeros(len(sites), bool).at[index].max(~jnp.isnan(values))
    tiles = KDTree(embed(sites, metric), present, block)
    numbers = tiles.real * jnp.arange(len(tiles.real))[:, None]
    leaf = jnp.zeros(len(sites), int).at[tiles.members].max(numbers)
    return leaf[index], jnp.any(tiles.real, axis=1)


def align(loadings: ArrayLike, reference: ArrayLike, *, rotate: bool = False) -> Array:
    """Loadings or eigenfunctions, with the signs and the order that best match a reference.

    An eigenvector's sign is arbitrary, and close eigenvalues may swap. So a resample's estimates
    must be aligned to the fit's before the two are compared.

    Args:
        loadings: Columns along a last axis, in the shape of `reference` after any leading axes.
        reference: The columns to match, with shape (..., factor).
        rotate: Allows any orthogonal transformation (Procrustes), which leaves only the difference
            between the two spaces. Use it where eigenvalues are too close to tell their vectors
            apart.

    Returns:
        The aligned columns, in the shape of `loadings`.

    Example:
        >>> align(jnp.array([[0.0, -2.0], [3.0, 0.0]]), jnp.eye(2)).tolist()
        [[2.0, 0.0], [0.0, 3.0]]
    """
    loadings = as_float(loadings, "loadings")
    reference = as_float(reference, "reference", loadings)
    if reference.ndim < 2 or loadings.shape[-reference.ndim :] != reference.shape:
        raise ValueError(
            f"`loadings` has shape {loadings.shape}, and `reference` {reference.shape}. Pass the "
            "same rows and columns, with the factors last."
        )
    return _align(loadings, reference, bool(rotate)) if loadings.size else loadings


@compiled
def _align(loadings: Array, reference: Array, rotate: bool) -> Array:
    target = reference.reshape(-1, reference.shape[-1])
    each = loadings.reshape(-1, *target.shape)
    products = jnp.nan_to_num(each).mT @ jnp.nan_to_num(target)
    turns = polar(products) if rotate else jax.vmap(_signed_permutation)(products)
    return (each @ turns).reshape(loadings.shape)


def _signed_permutation(products: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Pair the rows with the columns, taking the largest absolute product left each time."""

    def pair(_: Array, turn: Array) -> Array:
        free = ~jnp.any(turn, axis=1, keepdims=True) & ~jnp.any(turn, axis=0)
        best = jnp.divmod(jnp.argmax(jnp.where(free, jnp.abs(products), -1)), len(turn))
        return turn.at[best].set(jnp.where(products[best] < 0, -1, 1).astype(turn.dtype))

    return jax.lax.fori_loop(0, len(products), pair, jnp.zeros_like(products))
