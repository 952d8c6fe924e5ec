import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkrig.core.geometry import chart, chords, distances
from tests.reference import latent as plain
from tests.support import assert_close

RNG = np.random.default_rng(0)


def test_great_circle_distances():
    places = np.r_[RNG.uniform([-180, -90], [360, 90], (20, 2)), [[0, 90], [179.9, 0], [-179.9, 0]]]
    result = distances(jnp.asarray(places), jnp.asarray(places), "great_circle")
    assert_close(result, plain.distances(places, places, "great_circle"), 1e-9)
    assert result[-1, -2] == pytest.approx(22.239, abs=1e-3)


@pytest.mark.parametrize("metric", ["euclidean", "great_circle"])
def test_distance_gradient_is_finite_at_zero_and_at_the_antipode(metric):
    places = jnp.array([[0.0, 0], [0, 0], [180, 0]])
    assert np.isfinite(jax.jit(jax.grad(lambda s: distances(s, s, metric).sum()))(places)).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_points_a_rounding_apart_have_no_slope_and_near_ones_have_theirs(dtype):
    point = jnp.array([[3.0, 4.0]], dtype)
    gradient = jax.grad(lambda other: chords(other, point)[0, 0])
    np.testing.assert_array_equal(gradient(jnp.nextafter(point, 5)), [[0, 0]])
    near = point * (1 + 64 * np.finfo(dtype).eps)
    np.testing.assert_allclose(gradient(near), [[0.6, 0.8]], 1e-2)


def test_the_chart_has_its_slope_at_its_centre():
    centre = jnp.array([10.0, 60.0])
    found = jax.jacfwd(lambda place: chart(place[None], centre, "great_circle")[0])(centre)
    assert_close(found, 6371 * np.radians(np.diag([0.5, 1])))
