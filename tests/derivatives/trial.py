"""One call of the contract as a function of a few numbers, each of which moves one argument."""

import functools

import jax
import jax.numpy as jnp
import numpy as np


class Trial:
    """An array moves along a random direction, and each result is projected on a random one."""

    def __init__(self, call, size, names):
        rng = np.random.default_rng(size)
        self.given, self.function = call.problem(size, rng)
        self.names, self.origin = names, np.zeros(len(names))
        self.step = call.step
        self.directions = {name: direction(name, x, rng) for name, x in self.given.items()}

    def results(self, steps):
        moved = {name: jnp.asarray(x, steps.dtype) for name, x in self.given.items()}
        for i, name in enumerate(self.names):
            moved[name] += steps[i] * self.directions[name].astype(steps.dtype)
        leaves, rng = jax.tree.leaves(self.function(**moved)), np.random.default_rng(0)
        weights = (rng.normal(size=x.shape).astype(steps.dtype) for x in leaves)
        return jnp.stack([jnp.sum(x * w) for x, w in zip(leaves, weights, strict=True)])

    def differences(self, function):
        """Central differences of a function of the steps, along a last axis."""
        steps = self.step * np.eye(len(self.names))
        changes = [np.asarray(function(step)) - np.asarray(function(-step)) for step in steps]
        return np.stack(changes, axis=-1) / (2 * self.step)

    def derivatives(self, modes, wrap):
        """The function of the steps that gives the results, then their derivatives in order.

        Each of `modes` is `jax.jacfwd` or `jax.jacrev`, from the innermost out.
        """

        def raised(lower, mode):
            def higher(steps):
                top, known = mode(lambda x: ((found := lower(x))[-1], found), has_aux=True)(steps)
                return (*known, top)

            return higher

        return wrap(functools.reduce(raised, modes, lambda steps: (self.results(steps),)))


def plainly(function):
    return function


def batched(function):
    """The function under `jit` and `vmap`, as the second of two replicates."""
    both = jax.jit(jax.vmap(function))
    return lambda steps: [x[1] for x in both(np.stack([steps + 1e-3, steps]))]


def direction(name, x, rng):
    if np.ndim(x) == 0 or name == "covariance":
        return np.asarray(x) * rng.uniform(0.5, 1, np.shape(x))
    return 0.3 * np.nanstd(x) * rng.normal(size=x.shape)


def relative_errors(found, expected):
    """The worst error for each argument, or pair of them, over all the results.

    Each result counts in units of its largest derivative, and each argument likewise, so that
    neither a small result nor a weak argument can hide behind the others.
    """
    axes = tuple(range(1, expected.ndim))
    units = np.abs(expected).max(axis=axes, keepdims=True) + 1e-9 * np.abs(expected).max()
    sizes = np.abs(expected / units).max(axis=0)
    if sizes.ndim == 2:
        sizes = np.sqrt(np.outer(sizes.max(axis=0), sizes.max(axis=1)))
    return np.abs((found - expected) / units).max(axis=0) / sizes
