"""The number of factors, by comparison with data whose sites are shifted apart in time.

A circular shift keeps each site's own variance and autocorrelation, and removes what sites share.
Factors are tested one at a time, and each is taken out before the next, since the shifts would
turn its variance into noise that hides weaker ones.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..linalg import divide, epsilon, root

Halves = Float[Array, "2 row column time"]

_SHIFTS = 19
_DEVIATIONS = 3  # above the shifted eigenvalues' mean; their largest must be passed too
_POWER_STEPS = 30
_GAP_ROUNDS = 20  # each multiplies the effect of the estimates in gaps by about the share missing


def tested_rank(
    x: Float[Array, "site variable time"],
    seen: Bool[Array, "site variable #time"],
    first: Bool[Array, " site"],
    order: Int[Array, " site"],
    half_size: int,
    max_rank: int,
    *,
    of_variables: bool = False,
) -> Int[Array, ""]:
    """How many eigenvalues of the squared covariance between two halves exceed those of noise.

    Args:
        x: Centred values, with estimates in their gaps, and 0 at sites without data.
        seen: Which were observed.
        first: Which sites are in the first half.
        order: An ordering of the sites that does not depend on how they were listed.
        half_size: A bound on the sites in each half.
        max_rank: The largest rank.
        of_variables: Counts the factors of the variables, in place of those of the sites.
    """
    x, times = jax.lax.stop_gradient(x), x.shape[2]
    inside = jnp.stack([first, ~first])[:, order] & jnp.any(seen, axis=(1, 2))[order]
    listed = jnp.argsort(~inside, axis=1, stable=True)[:, :half_size]
    real = jnp.take_along_axis(inside, listed, axis=1)[..., None, None]
    halves, seen = x[order[listed]] * real, seen[order[listed]]
    # The first shift is none: that of the data themselves.
    shifts = jax.random.randint(jax.random.key(0), (_SHIFTS, *listed.shape, 1, 1), 0, times)
    shifts = jnp.concatenate([0 * shifts[:1], shifts])
    least = 1000 * epsilon(x) * jnp.sum(halves**2)  # what is left below this is rounding error

    def by_row(halves: Array) -> Array:
        return halves.swapaxes(1, 2) if of_variables else halves

    def test(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rank, basis, _ = state
        left = _outside(by_row(halves), basis)
        # The estimates in gaps have errors that the halves share, so the residuals that are tested
        # are those of least squares on the observed values alone.
        kept = by_row(seen)
        observed = jax.lax.fori_loop(
            0,
            _GAP_ROUNDS * jnp.any(real & ~seen),
            lambda _, z: kept * _outside(z, basis),
            kept * left,
        )

        def shifted(shift: Array) -> Float[Array, ""]:
            moved = jnp.take_along_axis(
                by_row(observed), (jnp.arange(times) + shift) % times, axis=3
            )
            # Gaps or volatility that the halves share raise the covariances' sampling errors.
            energy = jnp.sum(jnp.prod(jnp.sum(moved**2, axis=(1, 2)), axis=0))
            return divide(_leading(*by_row(moved))[0], energy)

        values = jax.lax.map(shifted, shifts)
        noise = jnp.maximum(values[1:].max(), values[1:].mean() + _DEVIATIONS * values[1:].std())
        if not of_variables:
            # What is left lies in `rank` fewer dimensions, and the shifts spread it over them all.
            sites = jnp.sum(real[0], dtype=x.dtype)
            noise *= sites / jnp.maximum(sites - rank.astype(x.dtype), 1)
        found = (values[0] > noise) & (jnp.sum(observed**2) > least)
        vectors = jax.vmap(_leading)(left, left[::-1])[1]
        return rank + found, basis.at[..., rank].set(vectors), found

    basis = jnp.zeros((*by_row(halves).shape[:2], max_rank), x.dtype)
    start = jnp.zeros((), int), basis, jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2] & (state[0] < max_rank), test, start)[0]


def _leading(
    half: Float[Array, "row column time"], other: Float[Array, "row column time"]
) -> tuple[Float[Array, ""], Float[Array, " row"]]:
    """The leading eigenpair of Σ_c X_c Z′Z X_c′, for a half's columns X_c and the `other` Z."""
    a, b = (z.reshape(-1, z.shape[2]) for z in (half, other))
    image, rows = (
        jnp.linalg.multi_dot([a, b.T, b]).reshape(len(half), -1),
        a.reshape(len(half), -1),
    )

    def step(_: Array, vector: Array) -> Array:
        return image @ (_unit(vector) @ rows)

    product = jax.lax.fori_loop(0, _POWER_STEPS, step, jnp.sum(image * rows, axis=1))
    return _unit(product) @ step(jnp.array(0), product), _unit(product)


def _unit(vector: Float[Array, " row"]) -> Float[Array, " row"]:
    vector = divide(vector, jnp.max(jnp.abs(vector)))  # lest its squares overflow
    return divide(vector, root(vector @ vector))


def _outside(halves: Halves, basis: Float[Array, "2 row factor"]) -> Halves:
    """Each half, less its projection on its `basis`."""
    flat = halves.reshape(*halves.shape[:2], -1)
    return (flat - basis @ (basis.mT @ flat)).reshape(halves.shape)
