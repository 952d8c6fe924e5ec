"""Minimisation by L-BFGS, and the derivatives of the minimum that it finds."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..linalg import custom_jvp, divide, push_forward, ridge_solve
from ..runtime import constant

T = TypeVar("T")
Aux = TypeVar("Aux")
Given = TypeVar("Given")

_MOST_PAIRS = 20
_LONGEST_CORRECTION = 0.25  # a longer Newton step shows a minimum at infinity, which has no place


class _Memory(NamedTuple):
    """The last steps S and changes of gradient Y, newest last, with zeros for any not yet taken.

    They define L-BFGS's inverse Hessian, in the compact form of Byrd, Nocedal and Schnabel (1994).
    That needs the inverse of R, the upper triangle of SY′, which gains a column with each step.
    """

    steps: Float[Array, "pair parameter"]
    changes: Float[Array, "pair parameter"]
    inverse: Float[Array, "pair pair"]

    def add(
        self, step: Float[Array, " parameter"], change: Float[Array, " parameter"]
    ) -> "_Memory":
        """The memory with a new pair in place of its oldest."""
        kept, weight = self.inverse[1:, 1:], divide(1, step @ change)
        column = weight * jnp.append(-kept @ (self.steps[1:] @ change), 1)
        return _Memory(
            jnp.vstack([self.steps[1:], step]),
            jnp.vstack([self.changes[1:], change]),
            jnp.column_stack([jnp.pad(kept, ((0, 1), (0, 0))), column]),
        )

    def newton_step(self, gradient: Float[Array, " parameter"]) -> Float[Array, " parameter"]:
        """The inverse Hessian times a `gradient`."""
        curvatures = jnp.sum(self.steps * self.changes, axis=1)
        scale = divide(curvatures[-1], self.changes[-1] @ self.changes[-1])
        first = self.inverse @ (self.steps @ gradient)
        rest = scale * (gradient - first @ self.changes)
        return rest + (curvatures * first - self.changes @ rest) @ self.inverse @ self.steps


class _Descent(NamedTuple):
    point: Float[Array, " parameter"]
    loss: Float[Array, ""]
    aux: PyTree
    gradient: Float[Array, " parameter"]
    stride: Float[Array, " parameter"]
    memory: _Memory
    stalls: Int[Array, ""]
    evaluations: Int[Array, ""]


def _choose(flag: Bool[Array, ""], a: T, b: T) -> T:
    return jax.tree.map(lambda x, z: jnp.where(flag, x, z), a, b)


def minimise(
    loss: Callable[..., tuple[Float[Array, ""], Aux]],
    starts: list[T],
    *,
    max_evaluations: Int[Array, ""] | int,
    tolerance: float,
    first_aux: Aux | None = None,
) -> tuple[T, Aux]:
    """Descend from the best of `starts` until the loss stops falling by `tolerance`.

    `loss` returns its value and anything else, which comes back with the best parameters. Given a
    `first_aux`, it takes that of the best point so far as a second argument.

    Parameters should be scaled so that a change of 1 is large, since no step is longer. The
    loss must not close over values that are being differentiated: for those, use `argmin`.

    Every pass of one loop evaluates one point, be it a start, a step or a shortened step, so the
    loss is traced once. A loss that is not finite just shortens the step.
    """
    points = jnp.stack([ravel_pytree(start)[0] for start in starts])
    # Dropping any weak type keeps the loop from tracing the loss a second time.
    first, unravel = points[0].astype(points.dtype), ravel_pytree(starts[0])[1]
    pairs = min(_MOST_PAIRS, 2 * first.size)
    blank = _Memory(*(jnp.zeros((pairs, n), first.dtype) for n in (first.size, first.size, pairs)))
    recalled = 0 if first_aux is None else 1
    evaluate = jax.jit(jax.value_and_grad(lambda x, *aux: loss(unravel(x), *aux), has_aux=True))

    def step(state: _Descent) -> _Descent:
        starting = state.evaluations < len(points)
        trial = jnp.where(
            starting, points[state.evaluations % len(points)], state.point + state.stride
        )
        (value, aux), gradient = evaluate(trial, *[state.aux] * recalled)
        predicted = jnp.where(starting, 0, state.gradient @ state.stride)
        better = (value < state.loss + 1e-4 * predicted) & jnp.all(jnp.isfinite(gradient))

        # The L-BFGS update needs positive curvature along the step. Without it, reset the memory.
        change = gradient - state.gradient
        curved = ~starting & (change @ state.stride > 0)
        memory = _choose(curved, state.memory.add(state.stride, change), blank)
        direction = jnp.where(curved, memory.newton_step(gradient), gradient)
        longest = jnp.max(jnp.abs(direction))
        stride = -direction / jnp.where(
            curved | (longest == 0), jnp.maximum(longest, 1), 2 * longest
        )

        slight = ~starting & jnp.where(
            better, state.loss - value < tolerance, -predicted < tolerance
        )
        accepted = _Descent(
            trial, value, aux, gradient, stride, memory, state.stalls, state.evaluations
        )
        refused = state._replace(stride=jnp.where(starting, 1, 0.3) * state.stride)
        return _choose(better, accepted, refused)._replace(
            stalls=jnp.where(slight, state.stalls + 1, jnp.where(better, 0, state.stalls)),
            evaluations=state.evaluations + 1,
        )

    aux = first_aux if recalled else jax.tree.map(jnp.zeros_like, evaluate.eval_shape(first)[0][1])
    zeros, none = jnp.zeros_like(first), jnp.zeros((), int)
    state = _Descent(first, jnp.array(jnp.inf, first.dtype), aux, zeros, zeros, blank, none, none)
    state = jax.lax.while_loop(
        lambda s: (s.stalls < 3) & (s.evaluations < max_evaluations), step, state
    )
    return unravel(state.point), state.aux


def argmin(
    loss: Callable[[T, Given], Float[Array, ""]],
    starts: list[T],
    given: Given,
    *,
    max_evaluations: int,
    tolerance: float,
) -> T:
    """The x that minimises `loss(x, given)`, by `minimise`, with derivatives in `given`."""
    fixed = constant(given)
    best, _ = minimise(
        lambda x: (loss(x, fixed), None),
        starts,
        max_evaluations=max_evaluations,
        tolerance=tolerance,
    )
    return as_minimiser(loss, best, given)


def as_minimiser(loss: Callable[[T, Given], Float[Array, ""]], best: T, given: Given) -> T:
    """A minimum `best` of `loss(x, given)`, found already, made differentiable in `given`.

    The gradient g of the loss in x stays 0 as `given` changes. So by the implicit function theorem
    dx = −H⁻¹ dg, where H is the Hessian in x, and dg is the change of g at a fixed x. Every traced
    array that the loss uses must come through `given`.
    """
    (point, unravel), (arrays, options) = ravel_pytree(best), eqx.partition(given, eqx.is_array)

    def slope(x: Float[Array, " parameter"], arrays: PyTree) -> Float[Array, " parameter"]:
        return jax.grad(lambda x: loss(unravel(x), eqx.combine(arrays, options)))(x)

    return unravel(_stationary_point(jax.jit(slope), jax.lax.stop_gradient(point), arrays))


@functools.partial(custom_jvp, static=1, symbolic=True)
def _stationary_point(slope: Callable[..., Array], point: Array, given: PyTree) -> Array:
    return point


@_stationary_point.defjvp
def _stationary_point_jvp(
    slope: Callable[..., Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    point, given = _stationary_point(slope, *primals), primals[1]
    exact = point
    if point.dtype == jnp.float32:
        # Comparing losses finds a minimum to half of the digits, so a Newton step adds the rest.
        fixed = constant((point, given))
        step = _over_curvature(slope, *fixed, slope(*fixed))
        exact -= jnp.where(jnp.max(jnp.abs(step)) < _LONGEST_CORRECTION, step, 0)
    push = push_forward(functools.partial(slope, exact), given, tangents[1])
    return point, -_over_curvature(slope, exact, given, push)


def _over_curvature(slope: Callable[..., Array], point: Array, given: PyTree, x: Array) -> Array:
    """H⁻¹x. A parameter that the loss ignores has no curvature, and gets 0."""
    return ridge_solve(jax.jacfwd(slope)(point, given), x[:, None])[:, 0]
