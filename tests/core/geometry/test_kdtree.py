"""The tree's searches, against SciPy and brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.spatial

from jaxkrig.core.geometry import KDTree, spread
from jaxkrig.core.runtime import enable_x64

RNG = np.random.default_rng(0)
SITES, TARGETS = RNG.normal(size=(3001, 2)) ** 3, RNG.normal(size=(200, 2))
PRESENT = RNG.random(3001) < 0.9


@pytest.mark.parametrize("leaf_size", [1, 64])
def test_leaves_hold_every_site_once_and_the_nearest_are_found(leaf_size):
    @jax.jit
    def search():
        tree = KDTree(jnp.asarray(SITES), jnp.asarray(PRESENT), leaf_size)
        return tree, jax.vmap(lambda target: tree.nearest(target, 30)[0])(TARGETS)

    tree, found = search()
    assert sorted(np.asarray(tree.members)[tree.real]) == np.flatnonzero(PRESENT).tolist()
    nearest = np.flatnonzero(PRESENT)[scipy.spatial.KDTree(SITES[PRESENT]).query(TARGETS, 30)[1]]
    assert np.mean(found == nearest) > 0.99


@pytest.mark.parametrize("count", [40, 70, 3001])
def test_the_rim_of_a_leaf_is_the_nearest_of_the_other_sites(count):
    @jax.jit
    def search():
        tree = KDTree(jnp.asarray(SITES[:count]), jnp.asarray(PRESENT[:count]), 64)
        return tree.members[0], tree.real[0], *tree.around_leaf(jnp.array(0), 56)

    members, real, rim, found = map(np.asarray, search())
    inside, others = (
        SITES[members[real]],
        np.setdiff1d(np.flatnonzero(PRESENT[:count]), members[real]),
    )
    gaps = np.linalg.norm(SITES[others] - SITES[others].clip(inside.min(0), inside.max(0)), axis=1)
    assert sorted(rim[found]) == sorted(others[np.argsort(gaps)[:56]])


@pytest.mark.parametrize("centred", [False, True])
def test_a_spread_of_many_sites_is_even_in_32_bits(centred):
    count, most = 300_007, 10_000
    with enable_x64(False):
        chosen = spread(jnp.arange(count), jnp.ones(count, bool), most, centred=centred)
    np.testing.assert_array_equal(chosen, ((np.arange(most) + centred / 2) * count // most))
