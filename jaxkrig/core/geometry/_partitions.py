"""Random splits of the sites that do not depend on the order in which the sites are listed."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray


def canonical_order(
    sites: Float[Array, "site dim"],
    y: Float[Array, "time site"],
    metric: str,
    present: Bool[Array, " site"] | None = None,
) -> Int[Array, " site"]:
    """An order of the sites that reordering, shifting and rescaling leave as it is.

    Sites are sorted by their last coordinate, then by the others, then by their values.
    Those that are not `present` do not affect the order, and come last as they were listed.
    """
    sites, y = jax.lax.stop_gradient((sites, y))
    keys = list(sites.T)
    if metric == "great_circle":
        # Measured from the network's middle, longitudes sort alike in every convention.
        unit_circle = jnp.exp(1j * jnp.radians(keys[0]))
        keys[0] = jnp.angle(unit_circle * jnp.conj(jnp.sum(unit_circle, where=present) + 0.1))
    keys = [jnp.nanmean(y, axis=0), *keys]
    return jnp.lexsort(
        keys if present is None else [*(jnp.where(present, k, 0) for k in keys), ~present]
    )


def shuffle(
    key: PRNGKeyArray, order: Int[Array, " site"], present: Bool[Array, " site"]
) -> Int[Array, " site"]:
    """The sites in random order, with those that are not `present` last.

    Draws are assigned along `order`, so a canonical one makes the result ignore the listing.
    """
    # Numbering only the present sites keeps their draws the same when empty ones are added.
    number = jnp.cumsum(present[order])
    draws = jax.vmap(lambda i: jax.random.bits(jax.random.fold_in(key, i), dtype="uint32"))(number)
    return order[jnp.argsort(jnp.where(present[order], draws >> 1, jnp.uint32(2**31)))]


def deal(
    key: PRNGKeyArray, order: Int[Array, " site"], present: Bool[Array, " site"], folds: int
) -> Int[Array, " site"]:
    """A random fold for each site. The `present` sites in two folds differ by at most one."""
    places = jnp.arange(len(order))
    return jnp.zeros_like(places).at[shuffle(key, order, present)].set(places % folds)


def random_halves(
    key: PRNGKeyArray, order: Int[Array, " site"], present: Bool[Array, " site"], count: int
) -> Bool[Array, "partition site"]:
    """`count` random partitions, True for the first half, which has ⌈p/2⌉ of the p sites."""
    return jax.vmap(lambda k: deal(k, order, present, 2) == 0)(jax.random.split(key, count))


def spread(
    order: Int[Array, " site"],
    present: Bool[Array, " site"],
    most: int,
    *,
    centred: bool = False,
) -> Int[Array, " chosen"]:
    """At most `most` distinct sites, evenly spaced in `order`, present ones first.

    The present sites are cut into equal runs. Each gives its first, or if `centred` its middle.
    """
    listed = order[jnp.argsort(~present[order], stable=True)]
    if len(order) <= most:
        return listed
    # This is halves × count // (2 × most), taken apart so that no product overflows 32 bits.
    halves, count = 2 * jnp.arange(most) + centred, jnp.maximum(jnp.sum(present), most)
    return listed[halves * (count // (2 * most)) + halves * (count % (2 * most)) // (2 * most)]
