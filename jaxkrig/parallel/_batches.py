"""One compiled program that runs a batch of replicates, on one device or across a mesh."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, Int, PRNGKeyArray, PyTree

from ..core.runtime import memory_limit

# A study has at least this many batches by default, so that it can show and save its progress.
_BATCHES = 10
# On a CPU, a larger batch is no faster.
_CPU_BATCH_BYTES = 2**30


def _as_numbers(leaf: PyTree) -> PyTree:
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(leaf) if is_key else leaf


class Batches:
    """Runs `fn` on the keys of any replicates, and gives the leaves of its results."""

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

        self._one, self._mesh = one, mesh
        self.shapes, self.structure = jax.tree.flatten(one.eval_shape(np.uint32(0)))
        devices = 1 if mesh is None else mesh.size
        each = -(-min(size or -(-replicates // _BATCHES), replicates) // devices)
        self._compile(each * devices)
        if size is None and each > 1:
            use = self._program.memory_analysis()
            needed = use.temp_size_in_bytes + use.output_size_in_bytes if use else 0
            allowed = _CPU_BATCH_BYTES if jax.default_backend() == "cpu" else memory_limit() // 2
            fits = min(each, max(each * allowed // max(needed, 1), 1))
            if mesh is not None and jax.process_count() > 1:  # their memories may differ
                from jax.experimental import multihost_utils

                fits = int(multihost_utils.process_allgather(np.int32(fits)).min())
            if fits < each:
                self._compile(fits * devices)

    def text(self) -> str:
        """The program for one replicate, with its key and all its constants."""
        return self._one.lower(np.uint32(0)).as_text()

    def run(
        self, numbers: Int[np.ndarray, " replicate"]
    ) -> tuple[list[np.ndarray], Bool[np.ndarray, " replicate"]]:
        """The results of at most `size` replicates, and which of them raised an error.

        Those are found by halving the batch, and are given NaN, or 0 in place of an integer.
        """
        padded = np.resize(numbers, self.size).astype(np.uint32)
        if self._mesh is not None:
            sharding = NamedSharding(self._mesh, PartitionSpec(self._mesh.axis_names))
            padded = jax.make_array_from_callback(padded.shape, sharding, padded.__getitem__)
        try:
            leaves = [np.asarray(x)[: len(numbers)] for x in jax.tree.leaves(self._program(padded))]
            return leaves, np.zeros(len(numbers), bool)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            # Only a check inside `fn` is the replicate's fault: not memory, nor a lost process.
            if "callback" not in str(error).lower() or jax.process_count() > 1:
                raise
        if len(numbers) == 1:
            return self.blank(1), np.ones(1, bool)
        leaves, raised = zip(*map(self.run, np.array_split(numbers, 2)), strict=True)
        return [np.concatenate(pair) for pair in zip(*leaves, strict=True)], np.concatenate(raised)

    def blank(self, count: int) -> list[np.ndarray]:
        """Leaves for `count` replicates that have no result."""
        return [
            np.full((count, *s.shape), np.nan if s.dtype.kind in "fc" else 0, s.dtype)
            for s in self.shapes
        ]

    def _compile(self, size: int) -> None:
        batch, mesh, options = jax.vmap(self._one), self._mesh, {}
        if mesh is not None:
            rows = PartitionSpec(mesh.axis_names)
            batch = jax.shard_map(batch, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
            options: dict[str, PyTree] = {
                "in_shardings": NamedSharding(mesh, rows),
                "out_shardings": NamedSharding(mesh, PartitionSpec()),
            }
        numbers = jax.ShapeDtypeStruct((size,), np.uint32, sharding=options.get("in_shardings"))
        self.size, self._program = size, jax.jit(batch, **options).lower(numbers).compile()
