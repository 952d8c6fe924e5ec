"""The ordering, the searches and the approximations, against brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from jaxkrig import field
from jaxkrig.field import _conditioning, _model
from jaxkrig.field.solve import _simulate
from jaxkrig.field.solve._likelihood import VecchiaLikelihood, forest
from tests.field.world import exponential, gaussian_field, lagrange, scatter
from tests.support import KEY

POINTS = scatter(900)
COVARIANCE = field.Exponential(2.0, 3.0) + field.Nugget(0.05)
AMONG = exponential(POINTS, POINTS) + 0.05 * np.eye(900)


@pytest.fixture(autouse=True)
def nothing_is_exact(monkeypatch):
    for module in (_conditioning, _model, _simulate):
        monkeypatch.setattr(module, "MOST_EXACT", 100)


@pytest.fixture(scope="module")
def blocks():
    seen = jnp.arange(900) >= 50
    found = jax.jit(lambda x: VecchiaLikelihood.of(forest(x, seen), x, 10))(POINTS)
    return jax.tree.map(lambda x: np.asarray(x)[:850], found)


def test_neighbours_are_the_nearest_predecessors(blocks):
    assert sorted(blocks.scored) == list(range(50, 900)) and blocks.real.all()
    apart, hits = cdist(POINTS[blocks.scored], POINTS[blocks.scored]), 0
    for turn, (near, found) in enumerate(zip(blocks.near, blocks.found, strict=True)):
        assert set(near[found]) <= set(blocks.scored[:turn]) and found.sum() == min(turn, 10)
        hits += len(set(near[found]) & set(blocks.scored[np.argsort(apart[turn, :turn])[:10]]))
    assert hits > 0.99 * blocks.found.sum()


def test_the_ordering_loses_little_more_than_the_exact_maximin_one(blocks):
    def divergence(order):
        logs = 0
        for turn, point in enumerate(order):
            near = order[np.argsort(-AMONG[point, order[:turn]])[:10]]
            own = AMONG[point, near]
            logs += np.log(AMONG[point, point] - own @ np.linalg.solve(AMONG[near][:, near], own))
        return logs - np.linalg.slogdet(AMONG[50:, 50:])[1]

    apart, maximin = cdist(POINTS[50:], POINTS[50:]), [0]
    gaps = apart[0]
    for _ in range(849):
        maximin.append(np.argmax(gaps))
        gaps = np.minimum(gaps, apart[maximin[-1]])
    ours, best = divergence(blocks.scored), divergence(50 + np.array(maximin))
    assert ours < 2 * best < divergence(np.arange(50, 900))


def test_far_points_bring_a_wide_hole_near_to_exact_kriging():
    inside = np.linalg.norm(POINTS - 5, axis=1) < 3.5
    height, y = np.cos(3 * POINTS[:, 0]), gaussian_field(AMONG)
    y, trend = y + 2 * height, np.c_[np.ones(900), height]
    known = ~inside
    exact = lagrange(
        AMONG[known][:, known], AMONG[known][:, inside], 2.05, y[known], trend[known], trend[inside]
    )

    def excess(**options):
        model = field.fit(
            y[known], POINTS[known], covariance=COVARIANCE, covariates=height[known], **options
        )
        assert not model.exact and abs(model.slopes[0] - 2) < 0.2
        mean, variance = model.predict(POINTS[inside], covariates=height[inside])
        return np.mean((mean - exact[0]) ** 2 / exact[1]), np.mean(variance / exact[1])

    (ours, variance), (nearest, _) = excess(), excess(neighbours=64)
    assert ours < min(0.02, nearest) and abs(variance - 1) < 0.03


def test_sequential_fields_have_the_covariance():
    draws = np.asarray(field.simulate(KEY, COVARIANCE, POINTS, 4000))
    assert np.abs(np.cov(draws.T) - AMONG).mean() < 0.035  # sampling alone leaves 0.027
    white = np.linalg.solve(np.linalg.cholesky(AMONG), draws.T)
    assert abs(white.var() - 1) < 0.01


def test_samples_from_neighbours_have_the_predictions_moments():
    model = field.fit(gaussian_field(AMONG)[:200], POINTS[:200], covariance=COVARIANCE)
    draws, (mean, variance) = model.sample(POINTS[-40:], 4000, key=KEY), model.predict(POINTS[-40:])
    np.testing.assert_allclose(draws.mean(0), mean, atol=0.06)
    np.testing.assert_allclose(draws.var(0), variance, rtol=0.1)
