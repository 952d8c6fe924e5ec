"""What a function may ask of a value that may be traced, or be one of many replicates."""

import functools
from collections.abc import Callable, Sequence
from operator import attrgetter, itemgetter
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Bool, Int, PyTree

from ._precision import keeps_float64

P = ParamSpec("P")
T = TypeVar("T")


def each_replicate(fn: Callable[[PyTree], T], model: PyTree) -> T:
    """`fn(model)`, over the leading axes too if the model was returned by `vmap`."""
    for _ in model.status.shape:
        fn = jax.vmap(fn)
    return keeps_float64(fn)(model)


def one_replicate(method: Callable[P, T]) -> Callable[P, T]:
    """Make a model's method keep float64, and refuse a batch of models that `vmap` returned."""
    precise = keeps_float64(method)

    @functools.wraps(method)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if batch := attrgetter("status.shape")(args[0]):
            raise ValueError(
                f"This model holds replicates of shape {batch}. Map over them with `vmap`, as in "
                f"`jax.vmap(lambda one: one.{method.__name__}(...))(model)`."
            )
        return precise(*args, **kwargs)

    return wrapped


def constant(tree: T) -> T:
    """`stop_gradient` for a pytree that may hold options beside its arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Tracer) else x, tree)


def known(test: Callable[..., object], *values: PyTree) -> bool:
    """Whether `test(*values)` holds, as far as the host can see: False for traced values.

    It is False too for a value that is split among devices, which would have to be gathered.
    """
    if any(isinstance(value, Tracer) or is_split(value) for value in values):
        return False
    return bool(test(*jax.device_get(values)))


def repeat(count: Int[Array, ""], step: Callable[[T], T], state: T) -> T:
    """Apply `step` `count` times: as a loop of the program when traced, and in Python if not."""
    if isinstance(count, Tracer):
        return jax.lax.fori_loop(0, count, lambda _, state: step(state), state)
    for _ in range(int(count)):
        state = step(state)
    return state


def each_of(fn: Callable[[PyTree], T], items: Sequence[PyTree]) -> list[T]:
    """`fn` of items of one shape: as a loop of the program when traced, and in Python if not."""
    if not any(isinstance(x, Tracer) for x in jax.tree.leaves(items)):
        return list(map(fn, items))
    results = jax.lax.map(fn, jax.tree.map(lambda *x: jnp.stack(x), *items))
    return [jax.tree.map(itemgetter(i), results) for i in range(len(items))]


def is_split(x: object) -> bool:
    """Whether no one device holds all of a concrete array."""
    return isinstance(x, jax.Array) and not isinstance(x, Tracer) and not x.is_fully_replicated


@jax.custom_batching.custom_vmap
def in_any_replicate(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Reduce `flag` over vmapped axes too, so that a `cond` on it still skips its branch."""
    return jnp.any(flag)


@in_any_replicate.def_vmap
def _reduce_replicates(
    size: int, batched: list[bool], flag: Bool[Array, "..."]
) -> tuple[Bool[Array, ""], bool]:
    return in_any_replicate(flag), False


def only_if(flag: Bool[Array, "..."], work: Callable[[], T], otherwise: T | None = None) -> T:
    """`work()` if any flag is set, in any vmapped replicate. It must be harmless when none is.

    Without `otherwise` the result is then zeros. XLA stores it either way, where it might have
    computed it again for each of its uses.
    """

    def skip() -> T:
        if otherwise is None:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(work))
        return otherwise

    return jax.lax.cond(in_any_replicate(flag), work, skip)


def where_present(
    present: Bool[Array, " site *variable"], at_sites: T, elsewhere: Callable[[], T]
) -> T:
    """The arrays `at_sites` where sites are `present`, and those of `elsewhere()` at the rest.

    `elsewhere` is run only if some site is absent.
    """

    def merge() -> T:
        return jax.tree.map(lambda a, b: jnp.where(present, a, b), at_sites, elsewhere())

    return only_if(~present, merge, at_sites)
