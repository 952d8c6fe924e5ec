"""The entry point for Monte Carlo studies."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, PRNGKeyArray, PyTree

from ..core import check_count, check_key, warn
from ..core.runtime import check_memory, counted
from ..core.storage import FilePath
from ._batches import Batches
from ._checkpoint import Checkpoint


def monte_carlo(
    fn: Callable[[PRNGKeyArray], PyTree],
    key: PRNGKeyArray,
    replicates: int,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: FilePath | None = None,
) -> PyTree:
    """Run `fn` for many keys, vmapped in batches, and stack its results as NumPy arrays.

    Replicate i has the key `jax.random.fold_in(key, i)`, so the results do not depend on the
    batches, the devices or an interruption, rounding aside.

    A replicate has failed if it has a number that is not finite, a nonzero entry or member
    called `status`, or raised an error. It stays in the results, and a `FitWarning` names it.

    Args:
        fn: Takes a key and returns any pytree of arrays, in which a key becomes its `key_data`.
            It must work under `jit` and `vmap`.
        key: The study's key.
        replicates: How many to run.
        batch_size: How many to run at once, over all devices. By default it is a tenth of them,
            or as many as fit in memory.
        mesh: Devices to share each batch among, along all of its axes. With several processes,
            every one makes the same call and gets all the results.
        checkpoint: A file that holds the finished replicates, from which the same call resumes.

    Returns:
        The pytree that `fn` returns, with NumPy arrays whose first axis is the replicate.

    Example:
        >>> import jax, jaxkrig
        >>> means = jaxkrig.monte_carlo(
        ...     lambda key: jax.random.normal(key, (25,)).mean(), jax.random.key(0), 1000
        ... )
        >>> means.shape, round(float(means.std()), 1)
        ((1000,), 0.2)
    """
    key = check_key(key, "for the study")
    if not jax.numpy.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    if "rbg" in str(jax.random.key_impl(key)):
        raise ValueError(
            "An rbg key draws other numbers in another batch. Pass "
            '`jax.random.key(seed, impl="threefry2x32")`.'
        )
    replicates = check_count(replicates, "replicates", 1, 2**32 - 1)
    batch_size = None if batch_size is None else check_count(batch_size, "batch_size", 1)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError('`mesh` must be a mesh, such as `Mesh(jax.devices(), "device")`.')
    batches = Batches(fn, key, replicates, batch_size, mesh)
    if not batches.shapes:
        raise ValueError("`fn` returns no arrays. Return the scores that the study is about.")
    size = replicates * sum(s.size * s.dtype.itemsize for s in batches.shapes)
    check_memory(size, "The results", "Return fewer numbers from `fn`", host=True)

    file = None if checkpoint is None else Checkpoint(checkpoint, batches, key, replicates)
    leaves, raised, done = batches.blank(replicates), np.zeros(replicates, bool), 0

    def keep(new_leaves: list[np.ndarray], new_raised: np.ndarray) -> int:
        for whole, part in zip([raised, *leaves], [new_raised, *new_leaves], strict=True):
            whole[done : done + len(part)] = part
        return done + len(new_raised)

    if file:
        done = keep(*file.load())
    if mesh is not None and jax.process_count() > 1:
        from jax.experimental import multihost_utils

        multihost_utils.assert_equal(done, "Put the checkpoint where every process can read it.")
    starts = range(done, replicates, batches.size)
    for start in counted(starts, "batches", len(starts)):
        done = keep(*batches.run(np.arange(start, min(start + batches.size, replicates))))
        if file:
            file.save(([x[:done] for x in leaves], raised[:done]), now=done == replicates)

    results = jax.tree.unflatten(batches.structure, leaves)
    failed = np.flatnonzero(raised | _failures(results))
    if len(failed):
        warn(
            f"{len(failed)} of {replicates} replicates failed: {failed[:20].tolist()}"
            f"{' and more' * (len(failed) > 20)}. They are left in the results. To see why "
            "replicate i did, call `fn(jax.random.fold_in(key, i))`."
        )
    return results


def _failures(results: PyTree) -> Bool[np.ndarray, " replicate"]:
    def wrong(path: tuple[object, ...], leaf: np.ndarray) -> np.ndarray:
        names = [jax.tree_util.keystr((step,), simple=True) for step in path]
        # A fitted model keeps its data, gaps included, in private members.
        private = any(name.startswith("_") for name in names)
        flags = leaf != 0 if "status" in names else ~np.isfinite(leaf)
        return np.asarray(flags.reshape(len(leaf), -1).any(axis=1) & (not private))

    return np.asarray(np.any(jax.tree.leaves(jax.tree.map_with_path(wrong, results)), axis=0))
