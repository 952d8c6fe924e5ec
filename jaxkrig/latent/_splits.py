"""Which sites are analysed together, and how they are halved (sections 3.2 and 3.3)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..core.geometry import random_halves, shuffle

SCHEMES = ("blocks", "subsets")


class Splits(NamedTuple):
    """Groups of sites, each with its partitions into two halves.

    Section 3.2 has one group of all sites with J partitions. Section 3.3 has many small groups
    with one partition each. A member's estimate enters the average (3.11) if it is `kept`.
    """

    members: Int[Array, "group member"]
    first: Bool[Array, "group partition member"]
    kept: Bool[Array, "group member"]


def whole_network(first: Bool[Array, "partition site"]) -> Splits:
    """One group of all the sites."""
    count = first.shape[1]
    return Splits(jnp.arange(count)[None], first[None], jnp.ones((1, count), bool))


def divide_and_conquer(
    key: PRNGKeyArray,
    order: Int[Array, " site"],
    present: Bool[Array, " site"],
    *,
    repeats: int,
    block_size: int,
    scheme: str,
) -> Splits:
    """Groups of 2q sites, for q = `block_size`, by either scheme of section 3.3.

    "blocks" divides the sites once into blocks of q and, `repeats` times, joins each to q other
    sites at random, keeping the estimates of the block alone. "subsets" keeps the estimates of all
    2q random sites. Its subsets are cut from `repeats` shuffles, so every site is in some.
    """
    block_key, group_key, half_key = jax.random.split(key, 3)
    count, size = jnp.sum(present), 2 * block_size

    def cut(key: PRNGKeyArray, width: int) -> Int[Array, "block width"]:
        # The last blocks wrap round to the first sites, so that all have one size.
        places = jnp.arange(-(-len(order) // width) * width) % jnp.maximum(count, size)
        return shuffle(key, order, present)[places].reshape(-1, width)

    def join_others(key: PRNGKeyArray, blocks: Int[Array, "block width"]) -> Array:
        # Of 2q random sites at least q lie outside the block.
        pool = jnp.resize(cut(key, size), (len(blocks), size))
        inside = jax.vmap(lambda a, b: jnp.isin(a, b, method="sort"))(pool, blocks)
        others = jnp.take_along_axis(pool, jnp.argsort(inside, axis=1, stable=True), axis=1)
        return jnp.concatenate([blocks, others[:, :block_size]], axis=1)

    keys = jax.random.split(group_key, repeats)
    if scheme == "blocks":
        blocks = cut(block_key, block_size)
        members, kept = jax.lax.map(lambda k: join_others(k, blocks), keys), block_size
    else:
        members, kept = jax.lax.map(lambda k: cut(k, size), keys), size
    members = members.reshape(-1, size)
    first = jax.vmap(lambda k, group: random_halves(k, jnp.arange(size), present[group], 1))(
        jax.random.split(half_key, len(members)), members
    )
    return Splits(members, first, jnp.broadcast_to(jnp.arange(size) < kept, members.shape))
