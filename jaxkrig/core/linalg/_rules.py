"""Custom derivative rules that hold at every order, and errors for unsupported derivatives."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from ..runtime import full_precision

T = TypeVar("T")


class custom_jvp(Generic[T]):
    """`jax.custom_jvp`, with a rule that also applies in second derivatives.

    When JAX linearises a `scan`, it replaces each `jax.custom_jvp` call in the body by the plain
    function. A second derivative then runs through a solver's iterations, and is wrong. JAX does
    not look inside a `checkpoint`, so the plain function here is a checkpointed second copy of the
    function with its rule.

    The first `static` arguments are hashable options. With `symbolic`, the tangent of an argument
    that does not vary is a `SymbolicZero`, which `push_forward` accepts.
    """

    def __init__(self, fn: Callable[..., T], *, static: int = 0, symbolic: bool = False):
        options = tuple(range(static))
        inner = jax.custom_jvp(fn, nondiff_argnums=options)
        kept = jax.checkpoint(inner, prevent_cse=False, static_argnums=options)  # pyright: ignore[reportPrivateImportUsage]
        self._layers, self._symbolic = (inner, jax.custom_jvp(kept, options)), symbolic
        self._call = jax.jit(self._layers[1], static_argnums=options)  # traced once for each shape
        functools.update_wrapper(self, fn)

    def defjvp(self, rule: Callable[..., tuple]) -> None:
        """Set the rule. It must get its value from the decorated function, for higher orders."""
        for layer in self._layers:
            layer.defjvp(full_precision(rule), symbolic_zeros=self._symbolic)

    def __call__(self, *args: Any) -> T:
        return self._call(*args)


def push_forward(fn: Callable[[PyTree], T], primal: PyTree, tangent: PyTree) -> T:
    """The derivative of `fn` along a `tangent`, with no work for its symbolic zeros."""

    def varying(x: Array | SymbolicZero) -> Array | None:
        return None if isinstance(x, SymbolicZero) or x.dtype == jax.dtypes.float0 else x

    value, change = eqx.filter_jvp(fn, (primal,), (jax.tree.map(varying, tangent),))
    return jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, value, change)


def without_derivative(tree: T, message: str) -> T:
    """The same arrays, but any derivative in them raises a `ValueError` with this `message`."""
    return jax.tree.map(lambda x: _refusing(message, x) if isinstance(x, Tracer) else x, tree)


def without_second_derivative(x: Float[Array, "*shape"], message: str) -> Float[Array, "*shape"]:
    """The same array, but a second derivative in it raises a `ValueError` with this `message`."""
    return _refusing_twice(message, x)


@functools.partial(custom_jvp, static=1)
def _refusing(message: str, x: Array) -> Array:
    return x


@_refusing.defjvp
def _refuse(message: str, primals: tuple, tangents: tuple) -> NoReturn:
    raise ValueError(message)


@functools.partial(custom_jvp, static=1)
def _refusing_twice(message: str, x: Array) -> Array:
    return x


@_refusing_twice.defjvp
def _refuse_next(message: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _refusing(message, *primals), tangents[0]
