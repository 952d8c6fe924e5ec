"""The entry point for Monte Carlo studies."""

import contextlib
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, PRNGKeyArray, PyTree

from ..core import check_count, check_key, warn
from ..core.runtime import check_memory, check_process, counted, make_room
from ..core.storage import FilePath
from ._batches import Batches, Finished
from ._checkpoint import Checkpoint, design_file, path_names
from ._designs import Design, Designs, Study, check_designs, label
from ._postprocess import Postprocessed


def monte_carlo(
    fn: Callable[..., PyTree],
    key: PRNGKeyArray,
    replicates: int,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: FilePath | None = None,
    *,
    designs: Designs | None = None,
    postprocess: Callable[[PyTree], PyTree] | None = None,
) -> PyTree:
    """Run `fn` for many keys, in compiled batches, and stack its results as NumPy arrays.

    Replicate i has the key `jax.random.fold_in(key, i)` in every design, so the results do not
    depend on the batches, the devices, the other designs or an interruption, rounding aside. An
    accelerator runs a batch under `vmap`, and a CPU runs a batch on each of its cores.

    A replicate has failed if it has a number that is not finite, a nonzero entry or member
    called `status`, or raised an error. It stays in the results, and a `FitWarning` names it.

    Args:
        fn: Takes a key and returns any pytree of arrays, in which a key becomes its `key_data`.
            It must work under `jit` and `vmap`. A design's settings are its keyword arguments.
        key: The study's key.
        replicates: How many to run, for each design.
        batch_size: How many make a batch, over all devices. By default it is a tenth of them or
            fewer. It is halved for as long as a compiler or a device runs out of memory.
        mesh: Devices to share each batch among, along all of its axes. With several processes,
            every one makes the same call and gets all the results.
        checkpoint: A file that holds the finished replicates, or with `designs` a folder. The
            same call resumes from it, and one with more replicates or designs adds to it.
        designs: A mapping from each setting's name to its values, whose combinations are all run,
            or a list of dictionaries of settings. Each is compiled apart, so shapes may differ.
        postprocess: A function in plain Python, such as a competitor written in NumPy. It takes
            one replicate's results as NumPy arrays, and returns the numbers to keep in their place.

    Returns:
        The pytree that `fn` returns, with NumPy arrays whose first axis is the replicate. With
        `designs`, a `Study` that holds one for each.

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
    check_process()

    def run(design: Design, position: int, path: FilePath | None) -> PyTree:
        make_room()
        batches = Batches(functools.partial(fn, **design), key, replicates, batch_size, mesh)
        batches = Postprocessed(batches, postprocess, replicates) if postprocess else batches
        size = replicates * sum(s.size * s.dtype.itemsize for s in batches.shapes)
        check_memory(size, "The results", "Return fewer numbers from `fn`", host=True)
        file = (
            None if path is None else Checkpoint(path, batches, key, replicates, design, position)
        )
        finished = _finish(batches, replicates, file, mesh is not None and jax.process_count() > 1)
        results = jax.tree.unflatten(batches.structure, finished.leaves)
        _warn_of(np.flatnonzero(finished.raised | failures(results)), replicates, design)
        return results

    if designs is None:
        return run({}, 0, checkpoint)
    listed = check_designs(designs)
    paths = [None if checkpoint is None else design_file(checkpoint, design) for design in listed]
    study = Study(list(listed[0]))
    for position, design in counted(enumerate(listed), "designs", len(listed)):
        study[label(design)] = run(design, position, paths[position])
    return study


def _finish(
    batches: Batches | Postprocessed, replicates: int, file: Checkpoint | None, shared: bool
) -> Finished:
    """All the replicates: those that the file has, and then the rest, which it is given."""
    whole, done = Finished.blank(batches.shapes, replicates), 0

    def keep(part: Finished) -> int:
        for into, new in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            into[done : done + len(new)] = new
        return done + len(part.raised)

    if file:
        done = keep(file.load().first(replicates))
    if shared:
        from jax.experimental import multihost_utils

        multihost_utils.assert_equal(done, "Put the checkpoint where every process can read it.")
    count = -(-(replicates - done) // batches.size)
    with contextlib.closing(batches.stream(done, replicates)) as stream:  # which stops its threads
        for batch in counted(stream, "batches", count):
            done = keep(batch)
            if file:
                file.save(whole.first(done), now=done == replicates)
    return whole


def _warn_of(failed: np.ndarray, replicates: int, design: Design) -> None:
    settings = "".join(f", {name}={setting!r}" for name, setting in design.items())
    if len(failed):
        warn(
            f"{len(failed)} of {replicates} replicates failed: {failed[:20].tolist()}"
            f"{' and more' * (len(failed) > 20)}. They are left in the results. To see why "
            f"replicate i did, call `fn(jax.random.fold_in(key, i){settings})`."
        )


def failures(results: PyTree) -> Bool[np.ndarray, " replicate"]:
    """Which replicates have a nonzero `status`, or a number that is not finite."""

    def wrong(path: tuple[object, ...], leaf: np.ndarray) -> np.ndarray:
        names = list(map(str, path_names(path)))
        # A fitted model keeps its data, gaps included, in private members.
        private = any(name.startswith("_") for name in names)
        flags = leaf != 0 if "status" in names else ~np.isfinite(leaf)
        return np.asarray(flags.any(axis=tuple(range(1, leaf.ndim))) & (not private))

    return np.asarray(np.any(jax.tree.leaves(jax.tree.map_with_path(wrong, results)), axis=0))
