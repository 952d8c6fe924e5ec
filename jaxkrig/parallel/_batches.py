"""One compiled program that runs a batch of replicates, on one device or across a mesh."""

import collections
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, Int, PRNGKeyArray, PyTree

from ..core.linalg import waits_for_threads
from ..core.runtime import cores, device_in_use, enable_x64, factorising, memory_limit

# A study has at least this many batches by default, so that it can show and save its progress, and
# this many for each core, so that none waits long for the last.
_BATCHES, _BATCHES_PER_CORE = 10, 8
_MOST_ON_A_CPU = 2**16  # replicates in a batch

Numbers = Int[np.ndarray, " replicate"]


class Finished(NamedTuple):
    """The leaves of some replicates' results, and which of those replicates raised an error."""

    leaves: list[np.ndarray]
    raised: Bool[np.ndarray, " replicate"]

    @staticmethod
    def blank(shapes: list[jax.ShapeDtypeStruct], count: int) -> "Finished":
        """Replicates that have no result: NaN, or 0 in place of an integer."""
        fills = [np.nan if s.dtype.kind in "fc" else 0 for s in shapes]
        leaves = [
            np.full((count, *s.shape), x, s.dtype) for s, x in zip(shapes, fills, strict=True)
        ]
        return Finished(leaves, np.ones(count, bool))

    def first(self, count: int) -> "Finished":
        """The first `count` replicates."""
        return jax.tree.map(lambda x: x[:count], self)


def _as_numbers(leaf: PyTree) -> PyTree:
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(leaf) if is_key else leaf


def _out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


class Batches:
    """Runs `fn` on the keys of any replicates.

    An accelerator runs a batch under `vmap`. A CPU is quicker with one replicate at a time, whose
    arrays stay in its caches, so there a batch is a loop, and each core has a batch of its own.
    """

    def __init__(
        self,
        fn: Callable[[PRNGKeyArray], PyTree],
        key: PRNGKeyArray,
        replicates: int,
        size: int | None,
        mesh: Mesh | None,
    ):
        key_data, kind = np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)

        @jax.jit  # so that `fn` is traced once, however often it is batched
        def one(number: jax.Array) -> PyTree:
            study_key = jax.random.wrap_key_data(jnp.asarray(key_data), impl=kind)
            return jax.tree.map(_as_numbers, fn(jax.random.fold_in(study_key, number)))

        self._shared = mesh is not None and jax.process_count() > 1
        self._device = device_in_use() if mesh is None else mesh.local_devices[0]
        self._one, self._mesh, self._devices = one, mesh, 1 if mesh is None else mesh.size
        self.shapes, self.structure = jax.tree.flatten(one.eval_shape(np.uint32(0)))
        if not self.shapes:
            raise ValueError("`fn` returns no arrays. Return the scores that the study is about.")
        self._loops = self._device.platform == "cpu"
        self.workers = cores() if self._loops and self._devices == 1 else 1
        usual = -(-replicates // max(_BATCHES, _BATCHES_PER_CORE * self.workers))
        usual = min(usual, _MOST_ON_A_CPU) if self._loops else usual
        self._compile(-(-min(size or usual, replicates) // self._devices))

        use, each = self._program.memory_analysis(), self.size // self._devices
        needed = max(use.temp_size_in_bytes + use.output_size_in_bytes if use else 0, 1)
        room = memory_limit(self._device) // 2
        self.workers = max(min(self.workers, room // needed), 1)
        if self.workers > 1 and waits_for_threads(self._program.as_text() or ""):
            self.workers = 1
        fits = each if size or self._loops else min(each, max(each * room // needed, 1))
        if self._shared:  # their memories may differ
            from jax.experimental import multihost_utils

            fits = int(multihost_utils.process_allgather(np.int32(fits)).min())
        if fits < each:
            self._compile(fits)

    def text(self) -> str:
        """The program for one replicate, with its key and all its constants."""
        return self._one.lower(np.uint32(0)).as_text()

    def stream(self, start: int, stop: int) -> Generator[Finished, None, None]:
        """The results from replicate `start` up to `stop`, in order, a batch at a time."""
        while start < stop:
            try:
                for batch in self._side_by_side(start, stop):
                    start += len(batch.raised)
                    yield batch
            except jax.errors.JaxRuntimeError as error:
                least = self.workers == 1 and (self._loops or self.size == self._devices)
                if not _out_of_memory(error) or least or self._shared:
                    raise
                if self._loops:
                    self.workers //= 2
                else:
                    self._compile(self.size // self._devices // 2)

    def _side_by_side(self, start: int, stop: int) -> Iterator[Finished]:
        batches = (np.arange(i, min(i + self.size, stop)) for i in range(start, stop, self.size))
        if self.workers == 1:
            yield from map(self.run, batches)
            return
        pool, waiting = ThreadPoolExecutor(self.workers), collections.deque()
        narrow = jax.dtypes.canonicalize_dtype(float) == np.float32
        try:
            with factorising(0):  # every core is busy already
                for numbers in batches:
                    waiting.append(pool.submit(self._run_in_thread, numbers, narrow))
                    if len(waiting) > 2 * self.workers:
                        yield waiting.popleft().result()
                while waiting:
                    yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _run_in_thread(self, numbers: Numbers, narrow: bool) -> Finished:
        with enable_x64(not narrow):  # a scope of JAX's does not reach other threads
            return self.run(numbers)

    def run(self, numbers: Numbers) -> Finished:
        """The results of at most `size` replicates. Those that raise are found by halving."""
        padded, count = np.resize(numbers, self.size).astype(np.uint32), len(numbers)
        if self._mesh is not None:
            sharding = NamedSharding(self._mesh, PartitionSpec(self._mesh.axis_names))
            padded = jax.make_array_from_callback(padded.shape, sharding, padded.__getitem__)
        try:
            leaves = [np.asarray(x)[:count] for x in jax.tree.leaves(self._program(padded))]
            return Finished(leaves, np.zeros(count, bool))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            # Only a check inside `fn` is the replicate's fault: not memory, nor a lost process.
            if "callback" not in str(error).lower() or jax.process_count() > 1:
                raise
        if count == 1:
            return Finished.blank(self.shapes, 1)
        halves = map(self.run, np.array_split(numbers, 2))
        return jax.tree.map(lambda *pair: np.concatenate(pair), *halves)

    def _compile(self, each: int) -> None:
        """Compile for `each` replicates on a device, or for half as many until they fit."""
        try:
            self.size, self._program = each * self._devices, self._compiled(each * self._devices)
        except jax.errors.JaxRuntimeError as error:
            if each == 1 or not _out_of_memory(error):
                raise
            self._compile(each // 2)

    def _compiled(self, size: int) -> Any:
        def loop(numbers: jax.Array) -> PyTree:
            return jax.lax.map(self._one, numbers)

        batch, mesh, options = loop if self._loops else jax.vmap(self._one), self._mesh, {}
        if mesh is not None:
            rows = PartitionSpec(mesh.axis_names)
            batch = jax.shard_map(batch, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
            options: dict[str, PyTree] = {
                "in_shardings": NamedSharding(mesh, rows),
                "out_shardings": NamedSharding(mesh, PartitionSpec()),
            }
        numbers = jax.ShapeDtypeStruct((size,), np.uint32, sharding=options.get("in_shardings"))
        return jax.jit(batch, **options).lower(numbers).compile()
